"""Trains OpenSpiel's agents on convex utilities, and measures them exactly."""

from cmg_spiel.learning.environment import Environment
from cmg_spiel.learning.tracker import Tracker

__all__ = ["Environment", "Tracker"]
