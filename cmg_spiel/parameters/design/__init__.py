"""`design`: maximizes a function of the equilibrium over a model's parameters."""
