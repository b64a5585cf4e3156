"""The registered games. Importing this package registers them with OpenSpiel."""

from cmg_spiel.games import (
    bach_stravinsky,
    coin_game,
    el_farol,
    entry_exit,
    file,
    harvest,
    ipd,
    iterated,
    pathfinding,
    public_goods,
    quality_ladder,
    stag_hunt,
    synthetic,
    warehouse,
)
from cmg_spiel.spiel.playing.game import catalogue

__all__ = [
    "bach_stravinsky",
    "catalogue",
    "coin_game",
    "el_farol",
    "entry_exit",
    "file",
    "harvest",
    "ipd",
    "iterated",
    "pathfinding",
    "public_goods",
    "quality_ladder",
    "stag_hunt",
    "synthetic",
    "warehouse",
]
