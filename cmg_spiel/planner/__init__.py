"""The planner's optimum: one player who picks everyone's actions, and adds up their utilities.

Each player's occupancy is linear in the planner's. So the weighted sum is concave wherever each
term is concave in all occupancies together, and the evaluator certifies it like any best response.
"""

from cmg_spiel.planner.optimizing import Optimum, optimum

__all__ = ["Optimum", "optimum"]
