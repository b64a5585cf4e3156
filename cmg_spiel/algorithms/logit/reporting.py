"""A task on its classes, and the points of its system as the schedule is told of them."""

import functools
import weakref

import numpy as np

from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.logit.staged_game import StagedGame
from cmg_spiel.algorithms.logit.system import LogitPoint, LogitSystem
from cmg_spiel.algorithms.reductions.alike import classes_of
from cmg_spiel.algorithms.reductions.formulating import MOST_PRICES, formulation_of
from cmg_spiel.algorithms.strategy import Step, Task
from cmg_spiel.base.arrays import Profile
from cmg_spiel.evaluation.exploitability import Clues
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.utilities.objective import have_pairs_only, need_occupancy

_MOST_ENTRIES, _WORTH_IT = 3e7, 0.6
_IMPROVEMENTS, _FEW_STATES = 6, 100
_known: weakref.WeakKeyDictionary[Problem, StagedGame] = weakref.WeakKeyDictionary()


def has_simple_terms(problem: Problem) -> bool:
    """Whether a `StagedGame` can hold the terms: no `Custom`, nest or maximum of many pieces."""
    has_others = any(own.functions or own.shocks.nests for own in filter(None, problem.objectives))
    return have_pairs_only(problem.objectives) and not has_others


def suits(task: Task) -> bool:
    """Whether the classes of a task fit in memory, and without terms are few enough to pay."""
    problem = task.problem
    if task.target.temperature or problem.is_population or not has_simple_terms(problem):
        return False
    classes, tables = classes_of(problem), problem.tables
    if not (any(problem.objectives) or problem.symmetric or classes.share_kept < _WORTH_IT):
        return False
    prices = len(np.unique(np.concatenate(classes.statistics))) / 2
    by_move = tables.num_transitions + tables.moves.size * (tables.num_players + prices)
    entries = classes.share_kept * tables.num_players * by_move
    return prices <= MOST_PRICES and entries <= _MOST_ENTRIES


class LogitReporter:
    """Turns points into steps.

    Attributes:
        lowest: The temperature at which gains, and under shocks probabilities, meet the tolerance.
    """

    def __init__(self, task: Task) -> None:
        self._problem = problem = task.problem
        if problem not in _known:
            _known[problem] = StagedGame(formulation_of(problem))
        self.game = _known[problem]
        self.system = LogitSystem(self.game, problem.tables.num_states > _FEW_STATES)
        self._tolerance = problem.tolerance * (problem.tables.reward_ranges / problem.scales).min()
        self._is_smooth = bool(self.system.warmth(0.0).any())
        self.lowest = max(self._tolerance * (1e-3 if self._is_smooth else 0.2), 1e-15)
        self._from_every_start = not need_occupancy(problem.objectives)
        self._reported = 0.0

    def opening(self, name: str) -> Step:
        views = self._problem.tables.num_players * self._problem.tables.num_states
        note = f"{name} on {len(self.game.sources):,} classes of {views:,} states of a player"
        if len(self.game.sources) == views:
            return Step(counts=False)
        return Step(event=Event.REDUCTION, note=note, counts=False)

    def idle(self) -> Step:
        """A step that has led nowhere."""
        work, self._reported = self.system.work - self._reported, self.system.work
        return Step(work)

    def at(self, point: LogitPoint) -> Step:
        gain, policy = self.gain(point), point.policy
        multipliers = (
            point.log_policy,
            point.coordinates[slice(*self.system.edges[:2])],
            point.visits,
            point.prices,
        )
        return self.idle()._replace(
            profile=self.game.profile(policy * (policy > 1e-60)),
            gain=gain,
            is_ready=gain <= 0.8 * self._tolerance,
            clues=functools.partial(self._clues, *multipliers),
            loss=gain,
        )

    def beside(self, profile: Profile, temperature: float) -> LogitPoint:
        """The point of a profile, with the prices that it implies."""
        logs = np.log(self.game.policy(profile) + 1e-100)
        return self.system.beside(logs, self.system.implied_prices(logs), temperature)

    def gain(self, point: LogitPoint) -> float:
        """About the largest gain. Under shocks, it is the error in the probabilities instead."""
        game, own, policy = self.game, self.system.choices, point.policy
        levels, ends = point.levels, game.prices.highest
        with np.errstate(invalid="ignore"):
            misses = np.maximum(levels, 0) * ends - levels * point.prices
        pricing = np.where(ends < np.inf, misses, np.abs(point.excess)).sum()
        if self._is_smooth:
            warmth = self.system.warmth(0.0)
            error = max(self.system.defects(point).max(), point.temperature)
            return float(error / min(warmth[warmth > 0].min(), 1.0) ** 0.5 + pricing)
        leads = point.residual + point.temperature * (point.log_policy - game.log_priors)
        leads -= own.totals(policy * leads)[own.states]
        if self._from_every_start:
            return float(leads.max())
        local = float(point.visits @ own.maxima(leads) + pricing)
        if local > 1e-4:
            return local
        # A deviation may go where play does not, so near the end it takes policy iteration.
        gains = np.zeros(len(point.visits))
        for _ in range(_IMPROVEMENTS):
            ahead = leads + point.kernel @ gains
            if not (own.maxima(ahead) - gains).max() > 0.1 * self._tolerance:
                break
            is_best = ahead == own.maxima(ahead)[own.states]
            best = own.maxima(np.where(is_best, np.arange(own.size), 0))
            gains = self.system.chain_of(point.kernel[best]).values(leads[best], gains, 1e-3)
            self.system.work += self.system.pass_work
        return max(local, float(game.sources @ gains + pricing))

    def _clues(self, *multipliers: np.ndarray) -> Clues:
        return Clues(None, self.game.hints(*multipliers), self._problem.tolerance)
