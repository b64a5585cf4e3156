"""Walks a branch, has its points certified, and takes it up again where the tracker stalls."""

import collections
from typing import Any

import numpy as np

from cmg_spiel.algorithms.continuation import tracker
from cmg_spiel.algorithms.continuation.corrector import correct, oriented_at
from cmg_spiel.base.arrays import Profile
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
    is_mark,
    next_mark,
)
from cmg_spiel.parameters.conditions import Conditions, conditions_beside
from cmg_spiel.parameters.model import Model
from cmg_spiel.parameters.regularity import is_isolated
from cmg_spiel.solution import Solution
from cmg_spiel.solving import with_caveat

_MAX_STEPS, _MAX_RESTARTS = 100_000, 200
_GAPS, _SAME_POINT = (1e-3, 1e-2), 1e-4
_NEAR_MOVE, _NEAR_WAY = 0.5, 0.02


class Trace:
    """Gathers the branch as it goes, so that Ctrl-C loses nothing. `folds` are indices."""

    def __init__(self, model: Model, span: Range, bar: Any) -> None:
        self._model, self._span, self._bar = model, span, bar
        self.values: list[float] = []
        self.solutions: list[Solution] = []
        self.folds: list[int] = []
        self.remarks: tuple[str, ...] = ()
        self._last: BranchPoint | None = None
        self._profile: Profile = ()
        """That of the last solution, or of a point of a large branch beyond it."""
        self._newest: BranchPoint | None = None
        """The last point that no curve has made."""
        self._recent: collections.deque[tuple[BranchPoint, float]] = collections.deque(maxlen=8)
        self._supports: set[bytes] = set()
        self._share, self._heading, self._steps = 0.0, 1.0, 0
        self._is_as_solved = False

    def run(self, start: "PolicyLike | None", progress: bool | None) -> tuple[bool, str]:
        solution, here, self.remarks = equilibria.first_equilibrium(self._model, start, progress)
        if not solution.converged:
            return False, f"There is no equilibrium to start from. {solution.message}"
        self._keep(0.0, solution)
        self._is_as_solved = start is None
        self._last = self._point(here, 0.0) if here else None
        here = here or conditions_beside(self._model.first, solution.profile, self._model.own_flows)
        self._recent.append((self._point(here.refreshed(), 0.0), 1.0))
        del here
        shares = self._shares_ahead()
        for _ in range(_MAX_RESTARTS):
            for share in shares:
                solution, here = self._beside_the_last(share)
                if here or not solution.converged:
                    break
            if not solution.converged:
                failure = f"Just beyond, no equilibrium was found. {solution.message}"
                return False, f"{self.stop()} {failure}"
            point = self._point(here, share) if here else self._round_the_ties()
            if point is None:
                break
            if point.parameter in (0, 1):
                self._keep(point.parameter, solution)
                return True, self._summary(point.parameter)
            del here, solution
            point = self._through_continuum(point)
            if (end := _end_at(point.parameter)) is None:
                point = self._point(point.conditions.refreshed(), point.parameter)
                end = self._track(point)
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
        last, instance = self._profile, self._model.at(self._span.values_at(share))
        here = self._last and equilibria.continued(self._last.conditions, instance)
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
            point = self._point(here, share)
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

    def _track(self, start: BranchPoint) -> int | None:
        """Runs the tracker, and gives the end that it reaches, 0 or 1; None if it stalls."""
        curve = BranchCurve(self._model, self._span, start.conditions)
        steps = BranchSteps(curve)
        self._pass(start)
        start.release(self._model)
        try:
            here = oriented_at(curve, start, self._heading)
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
                if curve.is_large and (end_ahead(there) is not None or self._is_near(there.point)):
                    self._profile = there.point.conditions.profile
                    self._pass(there.point)
                # At one value, rounding decides the ties, and may deny a point its certificate.
                elif (
                    end_ahead(there) is None and not self._visit(there.point) and heading_of(there)
                ):
                    return None
                here = there
        except np.linalg.LinAlgError:
            return None
        return end_ahead(here)

    def _visit(self, point: BranchPoint) -> bool:
        """Keeps a point, unless it is the last one again. False if it is no equilibrium."""
        if max(self._gaps_to(point)) > _SAME_POINT:
            if not (solution := equilibria.certified(point.conditions)).converged:
                return False
            self._keep(point.parameter, solution)
        self._pass(point)
        return True

    def _is_near(self, point: BranchPoint) -> bool:
        """Whether a large branch can do without a point, since each solution takes room."""
        move, way = self._gaps_to(point)
        return move < _NEAR_MOVE and way < _NEAR_WAY and not is_mark(point.parameter)

    def _gaps_to(self, point: BranchPoint) -> tuple[float, float]:
        """From the last solution: the largest move of a probability, and the share of the range."""
        here, last = point.conditions, self.solutions[-1].profile
        way = (here.instance.values[0] - self.values[-1]) / (self._span.last - self._span.first)
        return np.abs(here.point.policy - here.equations.stacked(last)).max(), abs(way)

    def _pass(self, point: BranchPoint) -> None:
        self._share, self._last = point.parameter, point
        self._remember(point)

    def _point(self, here: Conditions, share: float) -> BranchPoint:
        """A new point, for which the one before makes room."""
        if self._newest:
            self._newest.release(self._model)
        self._newest = BranchPoint(here, share)
        return self._newest

    def _remember(self, point: BranchPoint) -> None:
        if support := support_of(point.conditions):
            self._recent.append((point, self._heading))
            self._supports.add(support)

    def _keep(self, share: float, solution: Solution) -> None:
        solution, values = with_caveat(solution), self._span.values_at(share)
        self.values.append(float(values[0]))
        self.solutions.append(solution)
        self._share, self._profile = share, solution.profile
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
