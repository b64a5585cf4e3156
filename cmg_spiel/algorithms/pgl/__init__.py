"""Projected-gradient loss minimization, the paper's algorithm."""

from cmg_spiel.algorithms.pgl.solver import PGL, run_batch, solve

__all__ = ["PGL", "run_batch", "solve"]
