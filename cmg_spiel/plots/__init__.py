"""Pictures of solutions. Each function returns a matplotlib `Figure`, and saves it if asked to.

They need the extra `plot`, but no display, and leave pyplot's state alone.
"""

from cmg_spiel.plots.branch import plot_branch
from cmg_spiel.plots.convergence import plot_convergence
from cmg_spiel.plots.equilibria import plot_equilibria
from cmg_spiel.plots.files import check_plot_path
from cmg_spiel.plots.occupancy_space import plot_occupancy_space
from cmg_spiel.plots.overview import plot_solution
from cmg_spiel.plots.rollout import plot_rollout

__all__ = [
    "check_plot_path",
    "plot_branch",
    "plot_convergence",
    "plot_equilibria",
    "plot_occupancy_space",
    "plot_rollout",
    "plot_solution",
]
