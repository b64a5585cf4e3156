"""Turns an OpenSpiel game, or a Gymnasium environment with a table, into a `MarkovGame`.

`tabularize` is the entry point. `walk` searches the game breadth first, `audit` checks that its
state key is Markov, and `assembly` makes tables of what was found. `time_limit` finds when the
game's time runs out, and `unrolling` then puts the time into the states. A `source` links the
result to the OpenSpiel game, so that policies play there.
"""
