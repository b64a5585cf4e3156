"""The compiled loops of a population with own states. Importing `lanes` imports Numba."""
