"""Markov chains: their values, occupancies, endings and long run."""
