"""One game of a panel with its observed play: its equilibria, and their derivatives by cell."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable

import numpy as np

from cmg_spiel.algorithms import symmetry
from cmg_spiel.algorithms.reductions.symmetry_classes import symmetry_classes
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.parameters import equilibria
from cmg_spiel.parameters.conditions import UNSMOOTHED, EquilibriumConditions, conditions_at_profile
from cmg_spiel.parameters.derivatives import implicit_derivative
from cmg_spiel.parameters.estimation.likelihood import LOG_ZERO
from cmg_spiel.parameters.estimation.next_states import NextStateCells
from cmg_spiel.parameters.estimation.observations import Observations, choice_numbering
from cmg_spiel.parameters.estimation.quotient_cache import CachedDifferences
from cmg_spiel.parameters.estimation.transitions import TransitionCells
from cmg_spiel.parameters.model import Model, ModelInstance
from cmg_spiel.solution import Solution
from cmg_spiel.solving import with_approximation_caveat

_INVERSE_ITERATIONS = 5
_CACHE_BYTES = 3e8
"""The memory that all markets together may use for cached games, and again for factorizations."""
_NOISE = 1e-7
"""A parameter has no effect if it moves play by less than this times its effect on a residual."""


class Market:
    """The model and the observed play of all markets that have the same covariates.

    Its cells are the `C` choices in the order of the conditions, and then the `TransitionCells`
    or a population's `NextStateCells`.

    Args:
        observations: The play, as it was read.
        labels: The labels of the markets that it stands for; empty outside a panel.
        panel_size: The number of `Market` objects that share the memory for caches.

    Attributes:
        cells: The cell of each of the `observations`.
        groups, is_choice, is_effort, shows_policy: By cell, as `Likelihood` takes them.
    """

    def __init__(
        self,
        model: Model,
        observations: Observations,
        labels: tuple[Hashable, ...] = (),
        panel_size: int = 1,
    ) -> None:
        self.model, self.observations, self.labels = model, observations, labels
        problem, self.cells = model.initial.problem, observations.cells.copy()
        self._stack = stack = choice_numbering(problem.game)
        is_transition = self.cells >= stack.size
        observed = self.cells[is_transition] - stack.size
        self._transitions = (
            NextStateCells(problem.game, observed, observations.clusters[is_transition])
            if problem.is_population and len(observed)
            else TransitionCells(problem.game, observed)
        )
        self.cells[is_transition] = stack.size + self._transitions.observed_cells
        policies = stack.states * len(stack.places) + stack.owners
        self.groups = np.append(policies, policies[-1] + 1 + self._transitions.groups)
        self.is_choice = np.arange(len(self.groups)) < stack.size
        self.shows_policy = self.is_choice | isinstance(self._transitions, NextStateCells)
        self.is_effort = np.zeros_like(self.is_choice)
        for objective, indices in zip(problem.objectives, stack.places, strict=True):
            for _, shocks in objective.shocks.parts if objective else ():
                outcomes = [pair[:2] for pair in shocks.nests.pairs] if shocks.nests else []
                self.is_effort[indices] |= np.isin(objective.choices.actions, outcomes)  # type: ignore[union-attr]
        self.is_effort |= self.is_effort.any() & self.shows_policy & ~self.is_choice
        game_bytes, budget = problem.interface.size_in_bytes, _CACHE_BYTES / panel_size
        self._differences = CachedDifferences(model, game_bytes * (len(model.names) + 1) < budget)
        self._keeps_factors = panel_size == 1 or 8 * stack.size**2 < budget

    @functools.cached_property
    def is_symmetric(self) -> bool:
        """Whether only symmetric equilibria are considered, as in a panel they are by default.

        One market's few choices would else pick an asymmetric equilibrium that fits their noise.
        """
        if self.model.initial.problem.is_population:
            return False
        if self.model.symmetric:
            self.model.check_symmetry()
        if self.model.symmetric is not None or not self.labels:
            return bool(self.model.symmetric)
        return symmetry_classes(self.model.perturbed_instance.problem).has_interchangeable_players

    def _choice_counts(self, counts: Array | None = None) -> Array:
        """Returns the `[C]` counts of the choices, with those that the next states imply."""
        if counts is None:
            counts = np.bincount(self.cells, self.observations.counts, len(self.groups))
        counts, later = np.split(counts, [self._stack.size])
        if not isinstance(self._transitions, NextStateCells):
            return counts
        return counts + self._transitions.imputed_counts(self.model.initial.problem.game, later)

    @property
    def is_mostly_unseen(self) -> bool:
        """Whether most of the choices that players have lie in states that play never showed."""
        stack = self._stack
        is_free = stack.policy_totals_by_choice(np.ones(stack.size)) > 1
        is_unseen = stack.policy_totals_by_choice(self._choice_counts()) == 0
        return bool(2 * np.sum(is_free & is_unseen) > is_free.sum())

    def empirical_profile(
        self, rng: np.random.Generator | None = None, counts: Array | None = None
    ) -> Profile:
        """Returns the observed frequencies of the actions as a profile, slightly smoothed.

        Args:
            rng: If given, the profile is drawn from the Dirichlet posterior instead.
            counts: Counts by cell to use in place of the observed ones.
        """
        stack, counts = self._stack, self._choice_counts(counts)
        totals = stack.policy_totals_by_choice(counts)
        weights = counts + min(1.0, 0.01 * totals[totals > 0].mean() if counts.any() else 1.0)
        if rng:
            weights = rng.gamma(weights + 0.5)
        return self.model.initial.problem.expand_to_all_players(
            stack.split(weights / stack.policy_totals_by_choice(weights))
        )

    @np.errstate(divide="ignore")
    def cell_probabilities(self, conditions: EquilibriumConditions) -> tuple[Array, Array]:
        """Returns the log probability of each cell (choice or transition) under `conditions`.

        The second result is a mask of the actions that no shock smooths, which may have probability
        0.
        """
        point, transitions = conditions.point, self._transition_probabilities(conditions)
        is_unsmoothed = point.temperatures[-self._stack.size :] < UNSMOOTHED
        return np.append(point.log_policy, np.log(transitions)), self._pad_with_transition_cells(
            is_unsmoothed
        )

    def describe_cell(self, conditions: EquilibriumConditions, cell: int) -> str:
        if self.is_choice[cell]:
            return conditions.describe_choice(cell)
        return self._transitions.describe(conditions.instance.problem.game, cell - self._stack.size)

    def conditions_at(self, values: Array, profile: Profile) -> EquilibriumConditions:
        """Returns the equilibrium conditions at these parameter values, evaluated at `profile`.

        The profile need not satisfy them.
        """
        instance, profile = self.model.instance_at(values), self._symmetrize(profile)
        return conditions_at_profile(instance, profile, self.model.needs_separate_occupancies)

    def equilibrium(self, values: Array, start: Profile | None) -> EquilibriumConditions:
        """Returns the equilibrium near `start`, or without a start the one that `solve` gives.

        Raises:
            InputError: No isolated equilibrium was found.
        """
        solution, conditions, *_ = self._solve(
            self.model.instance_at(values), start and self._symmetrize(start)
        )
        if conditions is None:
            raise InputError(
                "No isolated equilibrium was found to start from, at "
                f"{self.model.describe(values)}. Try other initial values, or add a Logit term. "
                + ("" if solution.converged else solution.message)
            )
        return conditions

    def equilibrium_from_similar_market(
        self, other: "Market", other_conditions: EquilibriumConditions
    ) -> EquilibriumConditions:
        """Returns this market's equilibrium near `other_conditions`, an equilibrium of market
        `other`.

        Both are at the same parameter values, and differ in their covariates.
        """
        values = other_conditions.instance.values
        instance = self.model.instance_at(values)
        self._differences.copy_step_sizes(other._differences, values)
        try:
            with np.errstate(all="ignore"):
                root = equilibria.newton_solve(
                    other_conditions.with_instance(instance), other_conditions
                )
        except InputError:
            # The covariates have changed the kinds of terms.
            root = None
        root = root or self.equilibrium(values, other_conditions.profile)
        must_be_symmetric = self.model.symmetric and not instance.problem.is_population
        if must_be_symmetric and not symmetry.is_symmetric_profile(
            other.model.perturbed_instance.problem, root.profile
        ):
            self.model.check_symmetry()
        return root

    def correct_to_equilibrium(
        self,
        guess: EquilibriumConditions,
        previous: EquilibriumConditions,
        on_branch: bool,
        may_jump: bool,
    ) -> EquilibriumConditions | None:
        """Returns the equilibrium that Newton's method reaches from a predicted point, or None.

        Args:
            previous: The point from which the guess was predicted.
            on_branch: Whether to reject an equilibrium that is far from the guess.
            may_jump: Whether to fall back on a full solve that starts from `previous`.
        """
        root = equilibria.newton_solve(guess, previous if self._keeps_factors else None)
        if root and (not on_branch or equilibria.is_near_profile(root, guess.profile)):
            return root
        return self._solve(guess.instance, previous.profile).conditions if may_jump else None

    def newton_step(self, conditions: EquilibriumConditions) -> tuple[Array, Array]:
        """Returns one Newton step towards an equilibrium at fixed parameters, in two forms.

        They are the change of each cell's log probability, and the change of the chart coordinates.
        """
        change = self._copy_unless_caching_factors(conditions).solver.unrefined_newton_step(
            conditions.residual
        )
        in_chart = conditions.equations.to_chart_step(conditions.point, change, 0.0)
        return self._log_changes(conditions, change[conditions.policy_indices]), in_chart

    def bifurcation_eigenpair(self, conditions: EquilibriumConditions) -> tuple[Array, float]:
        """Returns the leading eigenvector (by cell) and eigenvalue of `(I - B)^-1`.

        B is the Jacobian of the logit best responses in the log policy. Where another equilibrium
        branches off, the eigenvalue is infinite and the eigenvector points along the new branch.
        """
        solver = self._copy_unless_caching_factors(conditions).solver
        residual = np.zeros(len(conditions.residual))
        mode = np.random.default_rng(0).normal(size=self._stack.size)
        for _ in range(_INVERSE_ITERATIONS):
            mode /= np.linalg.norm(mode) or 1.0
            residual[: len(mode)] = mode * conditions.point.temperatures[-len(mode) :]
            mode = solver.unrefined_newton_step(residual)[conditions.policy_indices]
        return self._pad_with_transition_cells(mode), float(np.linalg.norm(mode))

    def jacobians(
        self, conditions: EquilibriumConditions, directions: Array | None, step: float
    ) -> Iterable[Array]:
        """Returns this market's `log_probabilities`, `coordinates` and `residuals` for `Jacobians`.

        They have a column for each parameter; or if `directions` are given, for each direction, by
        central differences of size `step`.
        """
        conditions = self._copy_unless_caching_factors(conditions)

        def transitions(end: EquilibriumConditions) -> Array:
            """Returns the transitions' probabilities in another game, under the same policy."""
            return self._transitions.probabilities(
                end.instance.problem.game, conditions.point.policy
            )

        if directions is None:
            quotients = self._differences.quotients_by_parameter(
                conditions, lambda end: np.append(end.residual, transitions(end))
            )
        else:
            quotients = (
                self._differences.directional_quotient(conditions, way, step) for way in directions
            )
        columns, probabilities = [], transitions(conditions)
        for quotient in quotients:
            derivative, residual = implicit_derivative(conditions, quotient), quotient.residual
            of_policy = derivative.unknowns[conditions.policy_indices]
            effect = np.abs(of_policy * np.sqrt(conditions.point.policy)).max()
            of_policy *= quotient.has_effect and effect > _NOISE * np.abs(residual).max()
            change = transitions(quotient.above) - transitions(quotient.below)
            is_real = (np.abs(change) > 1e-14) & (probabilities > 0)
            of_transitions = change / quotient.width / np.where(is_real, probabilities, np.inf)
            scores = self._log_changes(conditions, of_policy)
            scores[self._stack.size :] += of_transitions
            columns.append((scores, derivative.coordinates, residual))
        return map(np.transpose, zip(*columns, strict=True))

    def solution(self, conditions: EquilibriumConditions) -> Solution:
        """Returns the equilibrium as a certified `Solution`, and solves again if that fails."""
        solution = equilibria.certified_solution(conditions)
        if not solution.converged:
            solution = self._solve(conditions.instance, conditions.profile).solution
        return with_approximation_caveat(solution)

    def _transition_probabilities(self, conditions: EquilibriumConditions) -> Array:
        return self._transitions.probabilities(
            conditions.instance.problem.game, conditions.point.policy
        )

    def _log_changes(self, conditions: EquilibriumConditions, of_policy: Array) -> Array:
        """Returns how much a small change of the log policy changes each cell's log probability."""
        if not isinstance(self._transitions, NextStateCells):
            return self._pad_with_transition_cells(of_policy)
        game, policy = conditions.instance.problem.game, conditions.point.policy
        # At an effort's corner the log policy has no derivative.
        is_corner = self.is_effort[self.is_choice] & (conditions.point.log_policy < LOG_ZERO)
        of_next = self._transitions.log_changes(game, policy, np.where(is_corner, 0, of_policy))
        return np.append(of_policy, of_next)

    def _pad_with_transition_cells(self, by_choice: Array) -> Array:
        """Extends a `[C]` array with zeros for the cells of transitions."""
        return np.append(by_choice, np.zeros_like(self._transitions.groups, by_choice.dtype))

    def _copy_unless_caching_factors(
        self, conditions: EquilibriumConditions
    ) -> EquilibriumConditions:
        """Returns conditions on which the Jacobian may be factored without exceeding the memory
        budget.

        `EquilibriumConditions` caches its factorization, so where memory is short this is a
        throwaway copy.
        """
        return conditions if self._keeps_factors else dataclasses.replace(conditions)

    def _symmetrize(self, profile: Profile) -> Profile:
        return (
            symmetry.symmetrize(self.model.perturbed_instance.problem, profile)
            if self.is_symmetric
            else profile
        )

    def _solve(self, instance: ModelInstance, start: Profile | None) -> equilibria.Equilibrium:
        if self.is_symmetric:
            problem = dataclasses.replace(instance.problem, symmetric=True)
            instance = instance._replace(problem=problem)
        return equilibria.find_equilibrium(instance, start, self.model.needs_separate_occupancies)
