"""The methods that the paper compares PGL with."""

from cmg_spiel.algorithms.baselines.solvers import MinExploitability, RoundRobin, Simultaneous

__all__ = ["MinExploitability", "RoundRobin", "Simultaneous"]
