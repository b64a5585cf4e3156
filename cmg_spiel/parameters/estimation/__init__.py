"""`fit`: maximum-likelihood estimates of a model's parameters from observed play.

A *cell* is one outcome of a multinomial draw: a player's action in a state, or the next state after
a joint action. The cells of one draw form a *group*. `observations` counts play by cell, a `Market`
predicts each cell's probability, and `scoring` maximizes the `Likelihood` of a `Panel` of markets.
"""
