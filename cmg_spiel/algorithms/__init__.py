"""Solvers, and the exact evaluator that judges them."""
