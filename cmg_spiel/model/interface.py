"""Exports the game interface, which is defined beside the tables."""

from cmg_spiel.model.tables import Faced, GameInterface

__all__ = ["Faced", "GameInterface"]
