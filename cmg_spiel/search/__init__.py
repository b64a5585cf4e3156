"""`find_equilibria`, which lists many equilibria of one game, and the table of its results."""

from cmg_spiel.search.finder import find_equilibria
from cmg_spiel.search.ranking import ranking_table

__all__ = ["find_equilibria", "ranking_table"]
