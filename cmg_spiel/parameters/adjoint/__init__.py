"""`differentiable`: gradients in all rewards at once."""
