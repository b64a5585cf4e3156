"""Which methods the exact solvers use, and how those share the work.

To add a method, write its file in `methods/`, and give it a row here.
"""

from cmg_spiel.algorithms.methods.annealed_dynamics import AnnealedDynamics
from cmg_spiel.algorithms.methods.best_response_dynamics import BestResponseDynamics
from cmg_spiel.algorithms.methods.mirror_ascent import MirrorAscent
from cmg_spiel.algorithms.methods.path import DampedNewton, LogitPath
from cmg_spiel.algorithms.methods.policy_iteration import PolicyIteration
from cmg_spiel.algorithms.methods.price_search import PriceSearch
from cmg_spiel.algorithms.methods.response_iteration import ResponseIteration
from cmg_spiel.algorithms.methods.slack_limits import SlackLimits
from cmg_spiel.algorithms.methods.value_iteration import ValueIteration
from cmg_spiel.algorithms.turns import Row

HOMOTOPY = (Row(LogitPath()),)

NASH_ITERATION = (
    Row(PolicyIteration()),
    Row(BestResponseDynamics()),
    Row(ValueIteration(), share=40),
    Row(SlackLimits()),
    Row(ResponseIteration(), share=8),
    Row(MirrorAscent(), wait=100),
    Row(DampedNewton(), wait=1, share=8),
    Row(AnnealedDynamics(), wait=20, share=8, waits_for_stall=True),
    Row(PriceSearch(), wait=5, share=3),
    Row(LogitPath(), wait=20),
)
"""Of these, a problem gets the methods that take it, in this order."""
