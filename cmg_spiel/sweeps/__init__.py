"""Many problems at once, in this process or on any executor."""

from cmg_spiel.sweeps.cluster import connect
from cmg_spiel.sweeps.failure import Failure
from cmg_spiel.sweeps.sweep import solve_many

__all__ = ["Failure", "connect", "solve_many"]
