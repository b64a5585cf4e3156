"""The compiled steps of the dynamics. Importing them imports Numba."""
