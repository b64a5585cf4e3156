"""The linear systems of the path: their Jacobian, its blocks, and their solution."""
