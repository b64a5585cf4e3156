"""Markov games as arrays, and what follows from a profile of policies."""
