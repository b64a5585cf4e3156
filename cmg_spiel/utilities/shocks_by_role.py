"""Shocks and efforts that differ between the roles of a population, and so between its states."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.moves import Choices
from cmg_spiel.utilities.nests import NestDerivatives, Nests
from cmg_spiel.utilities.shocks import Shocks


def join_shocks(by_role: Sequence[Shocks], states: Array) -> Shocks:
    """Returns the shocks that are those of each role in its row of the `[R, S]` mask `states`."""
    if all(_are_equal(own, by_role[0]) for own in by_role):
        return by_role[0]
    # The terminal state has no role and no choice, so it may go with any.
    states = states | (~states.any(axis=0) & (np.arange(len(states)) == 0)[:, None])
    parts = tuple(zip(states, by_role, strict=True))
    nests = tuple((where, own.nests or Nests()) for where, own in parts)
    has_nests = any(own.nests for own in by_role)
    return _ShocksByRole(nests=_NestsByRole(by_role=nests) if has_nests else None, by_role=parts)


def _are_equal(one: Shocks, other: Shocks) -> bool:
    first, second = (
        (own.logit, own.probit, own.nests and (own.nests.scale, own.nests.groups, own.nests.pairs))
        for own in (one, other)
    )
    return bool(first == second)


def _select(parts: Sequence[tuple[Array, Any]], index: Any, compute: Callable[[Any], Any]) -> Any:
    """Returns `compute(part)` where each part applies. `index` maps the last axis to states."""
    return np.select(
        [where[index] for where, _ in parts], [compute(own) for _, own in parts], False
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _NestsByRole(Nests):
    by_role: tuple[tuple[Array, Nests], ...] = ()

    def effort_costs(self, choices: Choices, policy: Array) -> Array:
        return np.asarray(
            _select(self.by_role, choices.states, lambda own: own.effort_costs(choices, policy))
        )

    def clip_to_finite_effort_cost(self, choices: Choices, policy: Array) -> Array:
        def clip(own: Nests) -> Array:
            return own.clip_to_finite_effort_cost(choices, policy)

        return np.asarray(_select(self.by_role, choices.states, clip))

    def temperatures(self, choices: Choices) -> Array:
        return np.asarray(
            _select(self.by_role, choices.states, lambda own: own.temperatures(choices))
        )

    def derivatives(self, choices: Choices, *arguments: Any) -> NestDerivatives:  # type: ignore[override]
        found = []
        for where, own in self.by_role:
            gradient, rows, columns, entries, drift = own.derivatives(choices, *arguments)
            is_own = where[choices.states]
            found.append((gradient * is_own, rows, columns, entries * is_own[rows], drift * is_own))
        gradients, *triplets, drifts = zip(*found, strict=True)
        return NestDerivatives(sum(gradients), *map(np.concatenate, triplets), sum(drifts))  # type: ignore[call-arg,arg-type]


@dataclasses.dataclass(frozen=True, eq=False)
class _ShocksByRole(Shocks):
    by_role: tuple[tuple[Array, Shocks], ...] = ()

    def __bool__(self) -> bool:
        return True

    @property
    def parts(self) -> Sequence[tuple[Any, Shocks]]:
        return self.by_role

    @property
    def size(self) -> float:
        return max(own.size for _, own in self.by_role)

    def without_nests(self) -> Shocks:
        return _ShocksByRole(by_role=tuple((at, own.without_nests()) for at, own in self.by_role))

    def expected_payoff_by_state(self, choices: Choices, policy: Array) -> Array:
        def payoffs(own: Shocks) -> Array:
            return own.expected_payoff_by_state(choices, policy)

        return np.asarray(_select(self.by_role, ..., payoffs))

    def slopes(self, choices: Choices, log_policy: Array) -> tuple[Array, Array]:
        def slopes(own: Shocks) -> Array:
            return np.array(own.slopes(choices, log_policy))

        return tuple(_select(self.by_role, choices.states, slopes))

    def optimal_log_policy(
        self, choices: Choices, payoffs: Array, temperature: float = 0.0
    ) -> Array:
        def best(own: Shocks) -> Array:
            # A role without shocks plays its best actions, as under nests of the scale 0.
            own = own if own or temperature else Shocks(nests=Nests())
            return own.optimal_log_policy(choices, payoffs, temperature)

        return np.asarray(_select(self.by_role, choices.states, best))

    def tabulation_error_bound(self, choices: Choices, payoffs: Array) -> float:
        return max(own.tabulation_error_bound(choices, payoffs) for _, own in self.by_role)
