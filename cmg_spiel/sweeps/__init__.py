"""`solve_many`, and the dispatch of work to any executor that it shares with `fit` and searches."""

from cmg_spiel.sweeps.cluster import connect
from cmg_spiel.sweeps.failure import Failure
from cmg_spiel.sweeps.sweep import solve_many

__all__ = ["Failure", "connect", "solve_many"]
