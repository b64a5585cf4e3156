"""Games with a finite horizon, which hold each distinct step's game once.

There are `T` steps and `S` states at each time. The state `s` at the time `t` has the index
`t * S + s`. Terminal values add the time `T`, and one terminal state comes last.
"""
