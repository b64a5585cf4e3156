"""`design`: the best parameters for an objective."""
