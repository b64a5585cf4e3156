"""A run of mirror ascent: exponentiated steps while they make progress, then projected ones."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from cmg_spiel.algorithms.engine import mirror_ascent
from cmg_spiel.algorithms.engine.estimates import GainEstimate
from cmg_spiel.algorithms.engine.formulation import FirstOrderProblem
from cmg_spiel.algorithms.engine.projected_steps import ProjectedGradientRule
from cmg_spiel.algorithms.stall_counter import StallCounter
from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.base.placement import to_numpy

_FEW_PRICES, _CANDIDATES = 24, 4
"""With more prices than the first number, a zero price is left out, unless its piece is among
the few highest of its maximum."""

_OPENING_WITH_CUSTOM, _CAUTIONS = 25, (6.0, 15.0)


class MirrorAscentRun:
    """One run of mirror ascent, which starts from a profile with all prices at 0.

    Args:
        may_use_kernels: Whether chains may go to Numba.
    """

    def __init__(
        self, formulation: FirstOrderProblem, start: Profile, may_use_kernels: bool
    ) -> None:
        self._may_use_kernels, pricing = may_use_kernels, formulation.pricing
        is_by_choice = not any(own.depends_on_joint_actions for own in formulation.objectives)
        self._has_many = pricing.rules.same_maximum is not None and len(pricing.keys) > _FEW_PRICES
        self._has_many &= is_by_choice
        if self._has_many:
            formulation = formulation.with_prices_for(
                [own.groups < 0 for own in pricing.statistics]
            )
        self._set_formulation(formulation)
        self._state = self.placement.run(
            mirror_ascent.initial_state, formulation.nodes.policy(start)
        )

    def iterate_estimates(self, patience: int, aim: float) -> Iterator[GainEstimate]:
        """Runs mirror ascent, and yields a `GainEstimate` after each step. It takes exponentiated
        steps until the gain stalls, and then projected steps where the terms allow.

        Args:
            patience: In exponentiated steps. Projected ones get three times as many.
            aim: A gain at which a device that takes several steps at once reports early.
        """
        game, chunk = self.formulation.lagrangian, self.placement.steps_between_checks
        most = _OPENING_WITH_CUSTOM if game.custom else np.inf
        yield from self._step_until_stall(
            lambda: self.placement.run(mirror_ascent.take_steps, self._state, chunk, aim),
            *(patience / chunk, most),
        )
        if game.custom or game.regularizer.scales is None:
            self._state = to_numpy(self._state)
            for caution in _CAUTIONS:
                rule = ProjectedGradientRule(caution, self.formulation.nodes.states)
                yield from self._step_until_stall(
                    functools.partial(self._projected_step, rule), 3 * patience, np.inf
                )

    def _projected_step(self, rule: ProjectedGradientRule) -> mirror_ascent.AscentState:
        clock.current().check()
        game = self.formulation.lagrangian._replace(may_use_kernels=self._may_use_kernels)
        return rule(game, self._state)

    def _step_until_stall(
        self, step: Callable[[], mirror_ascent.AscentState], patience: float, most: float
    ) -> Iterator[GainEstimate]:
        stall = StallCounter()
        while stall.stalled_steps < patience and self._state.count < most:
            with np.errstate(all="ignore"):
                if self._has_many:
                    self._update_working_set()
            if not np.isfinite((found := to_numpy(self._state.estimate)).gain):
                return
            yield found
            stall.update(float(found.gain))
            with np.errstate(all="ignore"):
                self._state = step()

    def _set_formulation(self, formulation: FirstOrderProblem) -> None:
        self.formulation, streams = formulation, len(formulation.pricing.rules.slots) + 1
        self.placement = formulation.choose_placement(
            25 * streams, 300 * streams, 0, self._may_use_kernels
        )

    def _update_working_set(self) -> None:
        """Chooses anew which affine pieces have a price: those whose price is positive, and the few
        highest pieces of each maximum.
        """
        at, old, nodes = self._state.at, self.formulation.pricing, self.formulation.nodes
        profile, active = nodes.profile(at.policy), list[Array]()
        for own, classes, states in zip(old.statistics, old.classes, nodes.of_states, strict=True):
            levels = own.levels(profile, at.occupancy[states])
            active.append((own.groups < 0) | np.isin(classes, old.keys[at.prices > 0]))
            for members in own.pieces_by_maximum():
                active[-1][members[np.argsort(-levels[members])[:_CANDIDATES]]] = True
        new = self.formulation.with_prices_for(active)
        if not np.array_equal(new.pricing.keys, old.keys):
            self._set_formulation(new)
            prices = (new.pricing.keys[:, None] == old.keys) @ at.prices
            values = np.zeros((len(new.lagrangian.operator.own_streams), nodes.size))
            values[0] = at.values[0]
            state = self._state._replace(at=at._replace(values=values))
            self._state = self.placement.run(
                mirror_ascent.with_policy_and_prices, state, at.policy, prices
            )
