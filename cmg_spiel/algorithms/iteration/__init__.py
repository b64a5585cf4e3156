"""Nash value iteration: each state plays an equilibrium of its stage game `r + discount * P V`.

See Shapley, "Stochastic games", PNAS 39, 1953, and Pakes and McGuire, "Computing Markov-perfect
Nash equilibria", RAND Journal of Economics 25, 1994. Here a state keeps its support for as long as
that is an equilibrium, and Newton's method finishes once the supports stand still.
"""
