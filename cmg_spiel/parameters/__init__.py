"""Equilibria as functions of a model's parameters.

At a solution `x` of the homotopy's equations `F(x, theta) = 0`, the implicit function theorem gives
`dx/dtheta = -F_x^-1 F_theta`. `F_theta` is a difference quotient of the model, at a fixed `x`, so
any Python function will do and no equilibrium is solved twice.
"""
