"""Equilibria as functions of a model's parameters.

At a solution `x` of the logit equations `F(x, theta) = 0`, the implicit function theorem gives
`dx/dtheta = -F_x^-1 F_theta`. The equations and `F_x` come from `algorithms.homotopy`. `F_theta` is
a difference quotient of the model at a fixed `x`, so the model may be any Python function, and no
equilibrium is solved twice.
"""
