"""One game of a panel with the play that was seen in it, and what `fit` does to its conditions.

Its *cells* are all choices, in the order of the conditions, and then the `Successors`.
"""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Iterator

import numpy as np

from cmg_spiel.algorithms import symmetry
from cmg_spiel.algorithms.reductions.alike import classes_of
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.parameters import equilibria
from cmg_spiel.parameters.conditions import Conditions, conditions_beside
from cmg_spiel.parameters.derivatives import Slopes, slopes_of
from cmg_spiel.parameters.differences import Differences, Quotient
from cmg_spiel.parameters.estimation.observations import Observed, Tally, stack_for
from cmg_spiel.parameters.estimation.quotients import Quotients
from cmg_spiel.parameters.estimation.successors import Successors
from cmg_spiel.parameters.model import Instance, Model
from cmg_spiel.solution import Solution
from cmg_spiel.solving import with_caveat

_INVERSE_ITERATIONS = 5
_SPARE_BYTES = 3e8
"""What all markets together may hold in order to save time, as games and again as factors."""


class Market:
    """It stands for all markets with the same covariates.

    Args:
        labels: Theirs. Without `markets`, there are none.
        among: The number of markets in the panel.

    Attributes:
        tally: What was seen, by cell.
        groups: For each cell, a number that it shares with its alternatives.
    """

    def __init__(
        self, model: Model, observed: Observed, labels: tuple[Hashable, ...] = (), among: int = 1
    ) -> None:
        self.model, self.observed, self.labels = model, observed, labels
        problem = model.first.problem
        self._stack = stack = stack_for(problem.game)
        self._successors = successors = Successors(problem.game, observed.transitions)
        later = successors.tally._replace(cells=stack.size + successors.tally.cells)
        self.tally, self.num_choices = Tally.joined([observed.choices, later]), stack.size
        policies = stack.states * len(stack.places) + stack.owners
        self.groups = np.append(policies, policies[-1] + 1 + successors.groups)
        size, room = problem.interface.size_in_bytes, _SPARE_BYTES / among
        self._quotients = Quotients(Differences(model), size * (len(model.names) + 1) < room)
        self._keeps_factors = among == 1 or 8 * stack.size**2 < room

    @functools.cached_property
    def plays_alike(self) -> bool:
        """Whether it keeps to symmetric equilibria. In a panel it does wherever it can.

        One market's few choices would else pick an unequal equilibrium that fits their noise.
        """
        if self.model.first.problem.is_population:
            return False
        if self.model.symmetric:
            self.model.check_symmetry()
        if self.model.symmetric is not None or not self.labels:
            return bool(self.model.symmetric)
        return classes_of(self.model.generic.problem).has_alike_players

    def frequencies(self, rng: np.random.Generator | None = None) -> Profile:
        """The observed frequencies, a little smoothed; or a draw of what they might be."""
        seen = self.observed.choices
        return self.frequencies_of(np.bincount(seen.cells, seen.counts, self._stack.size), rng)

    def frequencies_of(self, counts: Array, rng: np.random.Generator | None = None) -> Profile:
        """The same for any counts by cell."""
        stack, counts = self._stack, counts[: self.num_choices]
        totals = stack.own_totals(counts)
        weights = counts + min(1.0, 0.01 * totals[totals > 0].mean() if counts.any() else 1.0)
        if rng:
            weights = rng.gamma(weights + 0.5)
        return self.model.first.problem.for_all(stack.split(weights / stack.own_totals(weights)))

    def log_chances(self, here: Conditions) -> Array:
        """By cell."""
        with np.errstate(divide="ignore"):
            return np.append(here.point.log_policy, np.log(self._moving_on(here)))

    def label_of(self, here: Conditions, cell: int) -> str:
        if cell < self.num_choices:
            return here.label_of(cell)
        return self._successors.label_of(here.instance.problem.game, cell - self.num_choices)

    def beside(self, values: Array, near: Profile) -> Conditions:
        """The conditions at a profile that need not meet them."""
        return conditions_beside(self.model.at(values), self._alike(near), self.model.own_flows)

    def equilibrium(self, values: Array, near: Profile | None) -> Conditions:
        """The equilibrium beside a profile, or else that of `solve`.

        Raises:
            InputError: None was found that is isolated.
        """
        solution, found, _ = self._solved(self.model.at(values), near and self._alike(near))
        if found is None:
            raise InputError(
                f"No isolated equilibrium was found to start from, at {self.model.place(values)}. "
                "Try other initial values, or add a Logit term. "
                + ("" if solution.converged else solution.message)
            )
        return found

    def like(self, other: "Market", there: Conditions) -> Conditions:
        """The equilibrium that is nearest to that of a similar market, at the same values."""
        values = there.instance.values
        instance = self.model.at(values)
        self._quotients.differences.take_steps_of(other._quotients.differences, values)
        try:
            with np.errstate(all="ignore"):
                found = equilibria.settled(there.at(instance, there.point.coordinates), there)
        except InputError:
            # The covariates have changed the terms.
            found = None
        found = found or self.equilibrium(values, there.profile)
        if self.model.symmetric and not (
            instance.problem.is_population
            or symmetry.is_kept(other.model.generic.problem, found.profile)
        ):
            self.model.check_symmetry()
        return found

    def moved(self, here: Conditions, values: Array, move: Array) -> Conditions | None:
        """The conditions at other values and coordinates. It raises what the model does."""
        instance = self.model.at(values)
        with np.errstate(all="ignore"):
            there = here.at(instance, here.point.coordinates + move)
        return there if np.isfinite(there.residual).all() else None

    def settled(
        self, guess: Conditions, before: Conditions, *, on_branch: bool, may_jump: bool
    ) -> Conditions | None:
        """The equilibrium to which Newton's method leads from a guess.

        Args:
            on_branch: It must lie right beside the guess.
            may_jump: If there is none, take the nearest that a solve finds.
        """
        found = equilibria.settled(guess, before if self._keeps_factors else None)
        if found and (not on_branch or equilibria.is_on_branch(found, guess.profile)):
            return found
        return self._solved(guess.instance, before.profile).conditions if may_jump else None

    def revalued(self, here: Conditions) -> Conditions:
        return here.with_point(here.equations.revalued(here.point))

    def newton_step(self, here: Conditions) -> tuple[Array, Array]:
        """What it would do to the log chances, and to the coordinates."""
        here = self._to_factor(here)
        change = here.solver.rough_change(here.residual)
        offset = np.append(change[here.policy_places], np.zeros(len(self._successors.groups)))
        return offset, here.equations.chart_step(here.point, change, 0.0)

    def softest_mode(self, here: Conditions) -> tuple[Array, float]:
        """By cell, the change of log chances that the players' responses amplify most, and by what.

        That is the leading eigenpair of `(I - B)^-1`, where B is the slope of the best responses.
        Where another equilibrium branches off, the factor is infinite, and it leaves that way.
        """
        here, push = self._to_factor(here), np.zeros(len(here.residual))
        change = np.random.default_rng(0).normal(size=self.num_choices)
        for _ in range(_INVERSE_ITERATIONS):
            change /= np.linalg.norm(change) or 1.0
            push[: len(change)] = change * here.point.temperatures[-len(change) :]
            change = here.solver.rough_change(push)[here.policy_places]
        mode = np.append(change, np.zeros(len(self._successors.groups)))
        return mode, float(np.linalg.norm(change))

    def slopes(self, here: Conditions) -> Slopes:
        """Those in each parameter."""

        def figures(conditions: Conditions) -> Array:
            return np.append(conditions.residual, self._moving_on(conditions))

        here = self._to_factor(here)
        return self._slopes_of(here, self._quotients.at(here, figures))

    def slopes_along(self, here: Conditions, *, directions: Array, step: float) -> Slopes:
        """Those in some directions. It raises `REFUSALS` if there is no room for the step."""
        here, differences = self._to_factor(here), self._quotients.differences
        return self._slopes_of(here, (differences.along(here, way, step) for way in directions))

    def solution(self, here: Conditions) -> Solution:
        """The equilibrium with the evaluator's verdict."""
        solution = equilibria.certified(here)
        if not solution.converged:
            solution = self._solved(here.instance, here.profile).solution
        return with_caveat(solution)

    def _slopes_of(self, here: Conditions, quotients: Iterable[Quotient]) -> Slopes:
        rates: list[Array] = []

        def noted() -> Iterator[Quotient]:
            for each in quotients:
                change = self._moving_on(each.above) - self._moving_on(each.below)
                rates.append(change * (np.abs(change) > 1e-14) / each.width)
                yield each

        slopes, chances = slopes_of(here, noted()), self._moving_on(here)
        logs = np.divide(rates, chances, out=np.zeros(np.shape(rates)), where=chances > 0)
        return slopes._replace(log_chances=np.vstack([slopes.log_chances, logs.T]))

    def _moving_on(self, here: Conditions) -> Array:
        return self._successors.chances(here.instance.problem.game)

    def _to_factor(self, here: Conditions) -> Conditions:
        """The conditions, or a copy of them if its factors are not to be kept."""
        return here if self._keeps_factors else here.with_point(here.point)

    def _alike(self, profile: Profile) -> Profile:
        return symmetry.alike(self.model.generic.problem, profile) if self.plays_alike else profile

    def _solved(self, instance: Instance, near: Profile | None) -> equilibria.Equilibrium:
        if self.plays_alike:
            instance = instance._replace(
                problem=dataclasses.replace(instance.problem, symmetric=True)
            )
        return equilibria.equilibrium_of(instance, near, self.model.own_flows)
