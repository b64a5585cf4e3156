"""Predictor-corrector continuation of any curve `H(x, e) = 0`, independent of games.

See Allgower and Georg, "Introduction to Numerical Continuation Methods", SIAM, 2003.
"""
