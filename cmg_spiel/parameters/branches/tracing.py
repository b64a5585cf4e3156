"""Walks a branch, has its points certified, and takes it up again where the tracker stalls."""

import collections
from typing import Any

import numpy as np

from cmg_spiel.algorithms.continuation import tracker
from cmg_spiel.algorithms.continuation.corrector import correct, oriented_at
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.parameters import equilibria
from cmg_spiel.parameters.branches.corners import round_the_corner, support_of
from cmg_spiel.parameters.branches.curve import BranchCurve, BranchPoint, Range
from cmg_spiel.parameters.branches.steps import (
    MARGIN,
    BranchSteps,
    Oriented,
    end_ahead,
    heading_of,
    next_mark,
)
from cmg_spiel.parameters.conditions import Conditions, conditions_beside
from cmg_spiel.parameters.model import Model
from cmg_spiel.parameters.regularity import is_isolated
from cmg_spiel.solution import Solution

_MAX_STEPS, _MAX_RESTARTS = 100_000, 200
_GAPS, _SAME_POINT = (1e-3, 1e-2), 1e-4


class Trace:
    """Gathers the branch as it goes, so that Ctrl-C loses nothing. `folds` are indices."""

    def __init__(self, model: Model, span: Range, bar: Any) -> None:
        self._model, self._span, self._bar = model, span, bar
        self.values: list[float] = []
        self.solutions: list[Solution] = []
        self.folds: list[int] = []
        self.remarks: tuple[str, ...] = ()
        self._last: Conditions | None = None
        self._recent: collections.deque[tuple[BranchPoint, float]] = collections.deque(maxlen=8)
        self._supports: set[bytes] = set()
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
        first = conditions_beside(self._model.first, solution.profile, self._model.own_flows)
        self._recent.append((BranchPoint((self._last or first).refreshed(), 0.0), 1.0))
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
                if (beyond := self._round_the_ties()) is None:
                    break
                here, share = beyond
            if share in (0, 1):
                self._keep(share, solution)
                return True, self._summary(share)
            here, share = self._through_continuum(BranchPoint(here, share))
            if (end := _end_at(share)) is None:
                end = self._track(here.refreshed(), share)
            shares = self._shares_ahead() if end is None else [end]
            if self._steps > _MAX_STEPS:
                break
        return False, (
            f"{self.stop()} It could not be followed further, as where the model itself jumps, or "
            "where many ties break at once. A small term such as Logit(0.01) removes ties."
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
        """The shares of the range at which to resume, past a point that is not regular."""
        return [min(max(self._share + self._heading * gap, 0), 1) for gap in _GAPS]

    def _beside_the_last(self, share: float) -> tuple[Solution, Conditions | None]:
        """The equilibrium beside the last. Off the branch it lacks conditions, except at an end."""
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

    def _through_continuum(self, point: BranchPoint) -> BranchPoint:
        """Steps in the parameter alone, past a continuum of equilibria, which has no tangent."""
        while (
            _end_at(point.parameter) is None
            and not is_isolated(point.conditions)
            and self._visit(point)
        ):
            mark = next_mark(point.parameter, self._heading)
            for share in (mark, (point.parameter + mark) / 2, (7 * point.parameter + mark) / 8):
                instance = self._model.at(self._span.values_at(share))
                if here := equilibria.continued(point.conditions, instance):
                    break
            else:
                break
            point = BranchPoint(here, share)
        return point

    def _round_the_ties(self) -> BranchPoint | None:
        """The next regular point of the branch, with any turn on the way kept as a fold."""
        found = round_the_corner(self._model, self._span, reversed(self._recent), self._supports)
        if found is None:
            return None
        point, heading = found
        way = point.parameter - self._share
        # On an upright stretch it has no heading yet.
        if self._heading * (way if abs(way) > _SAME_POINT else heading) < 0:
            self._turn()
        if not self._visit(point):
            return None
        if heading != self._heading:
            self._turn()
        return point

    def _turn(self) -> None:
        self.folds.append(len(self.values) - 1)
        self._heading = -self._heading

    def _track(self, start: Conditions, share: float) -> int | None:
        """Runs the tracker, and gives the end that it reaches, 0 or 1; None if it stalls."""
        curve = BranchCurve(self._model, self._span, start)
        steps = BranchSteps(curve)
        self._share, self._last = share, start
        self._remember(BranchPoint(start, share))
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
                    if not self._visit(fold):
                        return None
                    self._turn()
                # At one value, rounding decides the ties, and may deny a point its certificate.
                if end_ahead(there) is None and not self._visit(there.point) and heading_of(there):
                    return None
                here = there
        except np.linalg.LinAlgError:
            return None
        return end_ahead(here)

    def _visit(self, point: BranchPoint) -> bool:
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
        self._remember(point)
        return True

    def _remember(self, point: BranchPoint) -> None:
        if support := support_of(point.conditions):
            self._recent.append((point, self._heading))
            self._supports.add(support)

    def _keep(self, share: float, solution: Solution) -> None:
        self.values.append(float(self._span.values_at(share)[0]))
        self.solutions.append(solution)
        self._share = share
        self._bar.update(round(100 * share) - self._bar.n)


def _end_at(share: float) -> int | None:
    return {MARGIN: 0, 1 - MARGIN: 1}.get(share)


def _fold_between(curve: BranchCurve, before: Oriented, after: Oriented) -> BranchPoint:
    """The point between two at which the parameter turns. Errors along the branch enter squared."""
    from scipy import optimize

    chord, heading = after.point.coordinates - before.point.coordinates, heading_of(before)
    length, found = float(np.linalg.norm(chord * before.metric)), [before.point, after.point]

    def shortfall(share: float) -> float:
        there = correct(curve, before, before.point.coordinates + share * chord, length, False)
        found.extend([there.point] if there else [])
        return -heading * (there or before).point.parameter

    optimize.minimize_scalar(shortfall, bounds=(0, 1), options={"xatol": 1e-4})
    return max(found, key=lambda point: heading * point.parameter)
