"""`follow`: the branch of equilibria over a range of one parameter."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cmg_spiel.algorithms.continuation import tracker
from cmg_spiel.algorithms.continuation.corrector import correct, oriented_at
from cmg_spiel.errors import InputError
from cmg_spiel.formats import printout
from cmg_spiel.model import checks
from cmg_spiel.model.arrays import Array
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.model.threads import one_blas_thread
from cmg_spiel.parameters import equilibria
from cmg_spiel.parameters.branch_curve import BranchCurve, BranchPoint, Range
from cmg_spiel.parameters.branch_steps import BranchSteps, Oriented, end_ahead, heading_of
from cmg_spiel.parameters.conditions import Conditions, conditions_beside
from cmg_spiel.parameters.model import REFUSALS, Model, ModelFunction
from cmg_spiel.parameters.reporting import INTERRUPTED, announce
from cmg_spiel.solution import Solution
from cmg_spiel.solving import with_caveat
from cmg_spiel.sweeps.progress import progress_bar

_MAX_STEPS, _MAX_RESTARTS = 100_000, 200
_GAPS, _SAME_POINT = (1e-3, 1e-2), 1e-4
_SHOWN_ROWS = 11


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """Equilibria that join without a jump, in the order in which the branch meets them.

    Attributes:
        name: That of the parameter.
        values: The parameter at each solution. They turn back at a fold.
        solutions: Each has converged, by the exact evaluator.
        folds: The values at which the branch turns back.
        converged: Whether the branch was followed to an end of the range.
        message: Where and why it ends.
    """

    name: str
    values: Array
    solutions: tuple[Solution, ...]
    folds: Array
    converged: bool
    message: str

    def __str__(self) -> str:
        if not self.solutions:
            return self.message
        game = self.solutions[0].game
        at_folds = np.isin(np.arange(len(self.values)), fold_places(self))
        shown = at_folds.copy()
        shown[np.linspace(0, len(shown) - 1, _SHOWN_ROWS).round().astype(int)] = True
        rows = [[self.name, *(f"utility of {printout.one_line(p)}" for p in game.player_names), ""]]
        for k in np.flatnonzero(shown):
            utilities = printout.without_noise(game, self.solutions[k].utilities)
            figures = (f"{figure:.6g}" for figure in (self.values[k], *utilities))
            rows.append([*figures, "fold" * int(at_folds[k])])
        return f"{printout.aligned(rows)}\n\n{self.message}"

    def __repr__(self) -> str:
        return (
            f"Branch(name={self.name!r}, solutions={len(self.solutions)}, "
            f"folds={self.folds.tolist()}, converged={self.converged})"
        )


def fold_places(branch: Branch) -> Array:
    """Among the solutions. A later stretch may pass through the value of a fold."""
    headings = np.sign(np.diff(branch.values))
    turns = 1 + np.flatnonzero(headings[1:] != headings[:-1])
    return np.asarray(turns[np.isin(branch.values[turns], branch.folds)])


def follow(
    model: ModelFunction,
    name: str,
    between: Sequence[float],
    *,
    fixed: Mapping[str, Any] | None = None,
    start: "PolicyLike | None" = None,
    progress: bool | None = None,
) -> Branch:
    """Traces an equilibrium while one parameter moves, through folds and changes of support.

    >>> follow(lambda d: f"cmg_ipd(discount={d})", "d", (0.5, 0.9)).values[[0, 1, -1]]
    array([0.5  , 0.508, 0.9  ])

    Args:
        model: As for `sensitivity`.
        between: The first value of the parameter `name`, and the last, which may be the lower.
        fixed: The model's other arguments.
        start: A policy near the equilibrium at the first value. If left out, that of `solve`.
        progress: Whether to show a progress bar; by default on a terminal only.

    Warns:
        ConvergenceWarning: The branch stops short, as after Ctrl-C. It holds what was found.
    """
    span = _read_range(name, between, fixed)
    bounds = {name: (min(span), max(span))}
    with one_blas_thread(), progress_bar(100, "%", progress) as bar:
        built = Model(model, {name: span.first}, "between", bounds=bounds, fixed=fixed)
        built.at(span.values_at(1))
        trace = _Trace(built, span, bar)
        try:
            converged, message = trace.run(start, progress)
        except KeyboardInterrupt:
            converged, message = False, f"{trace.stop()} {INTERRUPTED}"
        except REFUSALS as error:
            if not trace.solutions:
                raise
            converged, message = False, f"{trace.stop()} {error}"
    solutions = tuple(with_caveat(each)[0] for each in trace.solutions)
    values, folds = (np.array(each, float) for each in (trace.values, trace.folds))
    announce(converged, message, trace.remarks)
    return Branch(name, values, solutions, folds, converged, " ".join([message, *trace.remarks]))


def _read_range(name: Any, between: Any, fixed: Any) -> Range:
    if not isinstance(name, str):
        raise InputError(f"name must be that of one of the model's parameters, not {name!r}.")
    if not isinstance(fixed, Mapping | None):
        raise InputError(f"fixed must be a dict of the model's other arguments, not {fixed!r}.")
    if name in (fixed or {}):
        raise InputError(f"{name} is to be followed, so leave it out of fixed.")
    if np.shape(between) != (2,):
        raise InputError("between must be two numbers: the first value and the last.")
    span = Range(*(checks.number("Each value in between", value) for value in between))
    if span.first == span.last:
        raise InputError(f"between must be two different values, not {span.first:g} twice.")
    return span


class _Trace:
    """Gathers the branch as it goes, so that Ctrl-C loses nothing."""

    def __init__(self, model: Model, span: Range, bar: Any) -> None:
        self._model, self._span, self._bar = model, span, bar
        self.values: list[float] = []
        self.solutions: list[Solution] = []
        self.folds: list[float] = []
        self.remarks: tuple[str, ...] = ()
        self._last: Conditions | None = None
        self._share, self._heading, self._steps = 0.0, 1.0, 0
        self._is_as_solved = False

    def run(self, start: "PolicyLike | None", progress: bool | None) -> tuple[bool, str]:
        solution, self._last, self.remarks = equilibria.first_equilibrium(
            self._model, start, progress
        )
        if not solution.converged:
            return False, f"There is no equilibrium to start from. {solution.message}"
        self._keep(0.0, solution)
        self._is_as_solved = start is None
        shares = self._shares_ahead()
        for _ in range(_MAX_RESTARTS):
            for share in shares:
                solution, here = self._beside_the_last(share)
                if here or not solution.converged:
                    break
            if not solution.converged:
                failure = f"Just beyond, no equilibrium was found. {solution.message}"
                return False, f"{self.stop()} {failure}"
            if here is None:
                break
            if share in (0, 1):
                self._keep(share, solution)
                return True, self._summary(share)
            end = self._track(here.refreshed(), share)
            shares = self._shares_ahead() if end is None else [end]
            if self._steps > _MAX_STEPS:
                break
        return False, (
            f"{self.stop()} It could not be followed further, as when many ties break at once. A "
            "small Logit term, such as Logit(0.01), rounds such corners."
        )

    def stop(self) -> str:
        where = f"at {self._model.names[0]}={self.values[-1]:.8g}" if self.values else "at once"
        return f"The branch stops {where}."

    def _summary(self, end: float) -> str:
        name, (first, last) = self._model.names[0], self._span
        folds = f"{len(self.folds) or 'no'} fold{'s' * (len(self.folds) > 1)}"
        way = f"from {name}={first:g} to {last:g}"
        if not end:
            way = f"from {name}={first:g} and back to it, without reaching {last:g}"
        return f"The branch goes {way}, with {folds} and {len(self.values)} certified equilibria."

    def _shares_ahead(self) -> list[float]:
        """Where to take the branch up again, behind a point at which it is not regular."""
        return [min(max(self._share + self._heading * gap, 0), 1) for gap in _GAPS]

    def _beside_the_last(self, share: float) -> tuple[Solution, Conditions | None]:
        """Without conditions if it is not on the branch; but an end needs none that are settled."""
        last, instance = self.solutions[-1].profile, self._model.at(self._span.values_at(share))
        here = self._last and equilibria.continued(self._last, instance)
        if not (here and (solution := equilibria.certified(here)).converged):
            # Beside a start that `solve` gave, another solve beats a search around it.
            is_at_start = self._is_as_solved and len(self.solutions) == 1
            for near in (None, last) if is_at_start else (last,):
                solution, here, _ = equilibria.equilibrium_of(instance, near, self._model.own_flows)
                if here and equilibria.is_on_branch(here, last):
                    break
        if share in (0, 1) and here is None:
            here = conditions_beside(instance, solution.profile, False)
        return solution, here if here and equilibria.is_on_branch(here, last) else None

    def _track(self, start: Conditions, share: float) -> int | None:
        """The share of the end that it has reached; None if it has stalled."""
        curve = BranchCurve(self._model, self._span, start)
        steps = BranchSteps(curve)
        self._share, self._last = share, start
        try:
            here = oriented_at(curve, BranchPoint(start, share), self._heading)
            for there in tracker.follow(curve, here, steps):
                self._steps += 1
                if self._steps > _MAX_STEPS:
                    return None
                if there is None:
                    continue
                if heading_of(there) == -self._heading:
                    is_smooth = heading_of(here) and not steps.has_turned_corner
                    fold = _fold_between(curve, here, there) if is_smooth else here.point
                    if not self._visit(fold, is_fold=True):
                        return None
                    self._heading = -self._heading
                # At one value, rounding decides the ties, and may deny a point its certificate.
                if end_ahead(there) is None and not self._visit(there.point) and heading_of(there):
                    return None
                here = there
        except np.linalg.LinAlgError:
            return None
        return end_ahead(here)

    def _visit(self, point: BranchPoint, *, is_fold: bool = False) -> bool:
        """Keeps a point, unless it is the last one again. False if it is no equilibrium."""
        here, last = point.conditions, self.solutions[-1].profile
        move = np.abs(here.point.policy - here.equations.stacked(last)).max()
        value = float(here.instance.values[0])
        width = abs(self._span.last - self._span.first)
        if max(move, abs(value - self.values[-1]) / width) > _SAME_POINT:
            if not (solution := equilibria.certified(here)).converged:
                return False
            self._keep(point.parameter, solution)
        self._share, self._last = point.parameter, here
        if is_fold:
            self.folds.append(self.values[-1])
        return True

    def _keep(self, share: float, solution: Solution) -> None:
        self.values.append(float(self._span.values_at(share)[0]))
        self.solutions.append(solution)
        self._share = share
        self._bar.update(round(100 * share) - self._bar.n)


def _fold_between(curve: BranchCurve, before: Oriented, after: Oriented) -> BranchPoint:
    """Where the parameter is at its extreme. An error along the branch enters that squared."""
    from scipy import optimize

    chord, heading = after.point.coordinates - before.point.coordinates, heading_of(before)
    length, found = float(np.linalg.norm(chord * before.metric)), [before.point, after.point]

    def shortfall(share: float) -> float:
        there = correct(curve, before, before.point.coordinates + share * chord, length, False)
        found.extend([there.point] if there else [])
        return -heading * (there or before).point.parameter

    optimize.minimize_scalar(shortfall, bounds=(0, 1), options={"xatol": 1e-4})
    return max(found, key=lambda point: heading * point.parameter)
