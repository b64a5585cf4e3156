"""Games of interchangeable players, held by counts.

A player's *view* is the state of the world, their own state, and how many rivals are in each own
state. If all rivals play one policy of their views, the view is a Markov state for the player who
is left. So a best response over views is a best response in the full game, for that very number of
players. See Pakes and McGuire, "Computing Markov-perfect Nash equilibria", RAND Journal of
Economics 25, 1994.

Each role has own states of its own, so one policy of views holds the policies of all roles.

There are `W` worlds, `L` own states, `M` counts of the rivals' states, and `Z` public shocks.
"""
