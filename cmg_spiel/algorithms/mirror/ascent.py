"""The steps of mirror ascent, and the hints that they leave for the evaluator."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import special

from cmg_spiel.algorithms.mirror.play import ProfileChain, chain_solver
from cmg_spiel.algorithms.mirror.pricing import Answer, Mover, PriceStep, Statistics
from cmg_spiel.base.arrays import Array, Profile, starts_of
from cmg_spiel.evaluation.majorant import Hint
from cmg_spiel.model.moves import Choices
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.objective import Objective

_FLOOR = -36.0
"""Of a log probability that no term holds up. From lower, an action would be slow to come back."""
_ACCURACY = 1e-3
_STIFFNESS, _SOFTEST = 30.0, 1e-4
"""A price moves by at most this many reward ranges for a unit of its statistic."""


@dataclasses.dataclass(eq=False)
class Seat:
    """One player's side, in units of their scale. Arrays go by choice unless they say otherwise."""

    number: int
    objective: Objective
    scale: float
    choices: Choices
    rewards: Array
    statistics: Statistics
    log_policy: Array
    values: Array
    visits: Array
    feature_values: dict[int, Array] = dataclasses.field(default_factory=dict)
    advantages: Array = dataclasses.field(init=False)
    curvatures: Array = dataclasses.field(init=False)
    gradient: Array = dataclasses.field(init=False)


class Ascent:
    def __init__(
        self,
        tables: Tables,
        objectives: Sequence[Objective | None],
        start: Profile,
        scales: Array,
        *,
        compiled: bool = False,
    ) -> None:
        """With `compiled`, a large game's chains go to the kernels, which the evaluator shuns."""
        self.tables, self._solver, self.seats = tables, chain_solver(tables, compiled), []
        self._stiffness = _STIFFNESS
        for i, (given, own) in enumerate(zip(objectives, tables.moves.choices, strict=True)):
            objective = given or Objective.zero(tables, i)
            rewards = (tables.rewards[i] - tables.reward_origins[i]) / scales[i]
            logs = own.log_normalized(np.log(np.maximum(own.pack(start[i]), np.exp(_FLOOR))))
            statistics, values = Statistics(objective, scales[i]), np.zeros((tables.num_states, 1))
            self.seats.append(
                Seat(i, objective, scales[i], own, rewards, statistics, logs, values, values[:, 0])
            )
        self.look()

    def profile(self) -> Profile:
        pairs = zip(self.seats, self.play.policies, strict=True)
        return tuple(seat.choices.spread(policy) for seat, policy in pairs)

    def look(self) -> None:
        """Evaluates the policies."""
        policies = [np.exp(seat.log_policy) for seat in self.seats]
        self.play = play = ProfileChain(self.tables, policies, self._solver, _ACCURACY)
        visits: dict[float, Array] = {}
        for seat in self.seats:
            i, statistics = seat.number, seat.statistics
            if (discount := self.tables.discounts[i]) not in visits:
                visits[discount] = play.visits(i, seat.visits)
            seat.visits, paid = visits[discount], seat.rewards
            if len(statistics.prices):
                time = seat.visits.repeat(self.tables.moves.counts) * play.joint
                statistics.levels = time @ statistics.features + statistics.offsets
                paid = paid - statistics.features @ statistics.prices
            own = self._own_gradient(seat)
            earned = play.by_state(paid) + seat.choices.totals(policies[i] * own)
            seat.values = play.values(i, earned[:, None], seat.values)
            worth = own + play.by_choice(i, play.worth(i, paid, seat.values[:, 0]))
            seat.advantages = play.centred(i, worth)

    def _own_gradient(self, seat: Seat) -> Array:
        objective, own = seat.objective, seat.choices
        gradient, seat.curvatures = objective.shocks.slopes(own, seat.log_policy)
        seat.gradient = np.zeros(0)
        if objective.entropy:
            gradient += objective.slopes - objective.entropies * (self.log_occupancy(seat) + 1)
        if objective.functions:
            seat.gradient = self.custom_gradient(seat, np.exp(self.log_occupancy(seat)))
            gradient += seat.gradient
        seat.curvatures = (seat.curvatures + objective.entropies) / seat.scale
        return np.asarray(gradient / seat.scale)

    def custom_gradient(self, seat: Seat, occupancy: Array) -> Array:
        objective, own = seat.objective, seat.choices
        others = objective.opponents or self.profile()
        return own.pack(objective.custom.tangent(own.spread(occupancy), others)[1])

    def log_occupancy(self, seat: Seat) -> Array:
        return np.asarray(np.log(seat.visits)[seat.choices.states] + seat.log_policy)

    def aim(self, answers: Sequence[Answer]) -> list[Array]:
        """Moves the prices, and gives the log policies that go with them."""
        seats, active = self.seats, [seat.statistics.active() for seat in self.seats]
        firsts = starts_of(np.array(list(map(len, active))))
        movers = [
            Mover(
                seat.choices, policy, seat.advantages, answer, *effects, slice(*firsts[i : i + 2])
            )
            for i, (seat, policy, answer, effects) in enumerate(
                zip(seats, self.play.policies, answers, self._effects(active), strict=True)
            )
        ]
        each = [(seat.statistics, own) for seat, own in zip(seats, active, strict=True)]
        change = np.zeros(0)
        while firsts[-1]:
            # The softer the prices, the nearer their equations are to the identity.
            found = PriceStep.of(movers, each, self._stiffness).solve()
            self._stiffness = (
                self._stiffness / 4 if found is None else min(1.2 * self._stiffness, _STIFFNESS)
            )
            if found is not None or self._stiffness < _SOFTEST:
                change = np.zeros(firsts[-1]) if found is None else found
                self._stiffness = max(self._stiffness, _SOFTEST)
                break
        for seat, mover, own in zip(seats, movers, active, strict=True):
            seat.statistics.prices[own] += change[mover.own]
        return [mover.after(change)[0] for mover in movers]

    def move(self, log_policies: Sequence[Array]) -> None:
        for seat, logs in zip(self.seats, log_policies, strict=True):
            floored = np.where(seat.curvatures > 0, logs, np.maximum(logs, _FLOOR))
            seat.log_policy = seat.choices.log_normalized(floored)
        self.look()

    def _effects(self, active: list[Array]) -> list[tuple[Array, Array]]:
        """Each player's `effects` and `weights`, as a `Mover` takes them."""
        play, count = self.play, sum(map(len, active))
        found = [np.zeros((2, count, seat.choices.size)) for seat in self.seats]
        columns = ((seat, k) for seat, own in zip(self.seats, active, strict=True) for k in own)
        for column, (owner, k) in enumerate(columns):
            if not owner.statistics.sizes[k]:
                continue
            feature = owner.statistics.features[:, [k]].toarray().ravel()
            guess = owner.feature_values.get(k, 0 * owner.values)
            values = play.values(owner.number, play.by_state(feature)[:, None], guess)
            owner.feature_values[k] = values
            worth = play.worth(owner.number, feature, values[:, 0])
            for seat, (effects, weights) in zip(self.seats, found, strict=True):
                effects[column] = play.centred(seat.number, play.by_choice(seat.number, worth))
                weights[column] = effects[column] * owner.visits[seat.choices.states]
        return [(effects.T, weights.T) for effects, weights in found]

    def gap(self) -> float:
        """About the largest gain, in units of the scales. Only the evaluator's bound counts."""
        gaps = []
        for seat in self.seats:
            objective, own, lead = seat.objective, seat.choices, seat.advantages
            if _has_plain_entropy(objective):
                heat = objective.entropy / seat.scale
                gap = heat * (
                    special.logsumexp(self._best_log_occupancy(seat)) - np.log(seat.visits.sum())
                )
            elif not objective.needs_occupancy and objective.shocks:
                heats = own.maxima(seat.curvatures) + 1e-300
                logits = seat.log_policy + lead / heats[own.states]
                top = own.maxima(logits)
                gap = np.max(heats * (top + np.log(own.totals(np.exp(logits - top[own.states])))))
            else:
                gap = lead.max()
            gaps.append(abs(gap) + seat.statistics.gap())
        return float(np.max(gaps))

    def _best_log_occupancy(self, seat: Seat) -> Array:
        """The log occupancy at which the entropy's tangent takes all advantages to 0."""
        heat = seat.objective.entropy / seat.scale
        return np.asarray(self.log_occupancy(seat) + seat.advantages / heat)

    def hints(self) -> dict[int, Hint]:
        hints = {}
        for seat in self.seats:
            is_exact = _has_plain_entropy(seat.objective)
            logs = (self._best_log_occupancy if is_exact else self.log_occupancy)(seat)
            policy = self.play.policies[seat.number]
            hints[seat.number] = seat.statistics.hint(policy, logs, seat.gradient)
        return hints


def _has_plain_entropy(objective: Objective) -> bool:
    """Then the best occupancy under the present values has a closed form."""
    return bool(objective.entropy) and not (objective.functions or objective.shocks)
