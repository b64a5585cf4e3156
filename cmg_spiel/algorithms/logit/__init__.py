"""Logit equilibria of a `StagedGame` at a falling temperature, with a price for each limit.

Given the prices, the game is an ordinary one. `system` has its equations, in which each price is
one more row and column, and `cooling` and `damped` take Newton steps on them.
"""
