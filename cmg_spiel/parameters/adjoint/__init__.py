"""`differentiable`: the gradient of an equilibrium in all rewards, by the adjoint method."""
