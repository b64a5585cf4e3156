"""The steps of mirror ascent, and the hints that they leave for the evaluator."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import special

from cmg_spiel.algorithms.chain_solver import ChainSolver
from cmg_spiel.algorithms.mirror.pricing import Answer, Mover, PriceStep, Statistics, tie_prices
from cmg_spiel.base.arrays import Array, Profile, starts_of
from cmg_spiel.evaluation.majorant import Hint
from cmg_spiel.model.interface import GameInterface
from cmg_spiel.model.moves import Choices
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
    statistics: Statistics
    log_policy: Array
    values: Array
    feature_values: dict[int, Array] = dataclasses.field(default_factory=dict)
    visits: Array = dataclasses.field(init=False)
    advantages: Array = dataclasses.field(init=False)
    curvatures: Array = dataclasses.field(init=False)
    gradient: Array = dataclasses.field(init=False)


class Ascent:
    """The policies and prices of a run, with the values and advantages that they lead to."""

    def __init__(
        self,
        game: GameInterface,
        objectives: Sequence[Objective],
        start: Profile,
        scales: Array,
        *,
        compiled: bool = False,
    ) -> None:
        self.game, self._compiled, self._stiffness = game, compiled, _STIFFNESS
        self.seats: list[Seat] = []
        self._visits: dict[int, Array] = {}
        for i, (objective, own) in enumerate(zip(objectives, game.choices, strict=True)):
            logs = own.log_normalized(np.log(np.maximum(own.pack(start[i]), np.exp(_FLOOR))))
            statistics, values = Statistics(objective, scales[i]), np.zeros(game.num_states)
            self.seats.append(Seat(i, objective, scales[i], own, statistics, logs, values))
        self._evaluate()

    def profile(self) -> Profile:
        pairs = zip(self.seats, self.policies, strict=True)
        return tuple(seat.choices.spread(policy) for seat, policy in pairs)

    def _evaluate(self) -> None:
        game, self.policies = self.game, [np.exp(seat.log_policy) for seat in self.seats]
        self.play = play = game.under(self.policies)
        self._chain = ChainSolver(game, play.chain, _ACCURACY, self._compiled)
        self._visits = {i: self._chain.visits(i, self._visits.get(i)) for i in set(game.leaders)}
        for i, seat in enumerate(self.seats):
            seat.visits, statistics = self._visits[game.leaders[i]], seat.statistics
            paid = play.rewards(i) / seat.scale + self._own_gradient(seat)
            if len(statistics.prices):
                statistics.measure(play, seat.visits, self.policies[i])
                charges = statistics.features @ statistics.prices
                paid -= play.average(i, charges) if seat.objective.reads_moves else charges
            seat.values = self._values(seat, paid, seat.values)
            (future,) = play.futures(game.continuation[i] * seat.values, [i])
            seat.advantages = self._centred(seat, paid + future)

    def _values(self, seat: Seat, paid: Array, guess: Array | None) -> Array:
        earned = seat.choices.totals(self.policies[seat.number] * paid)
        return self._chain.values(seat.number, earned * self.game.timed[seat.number], guess)

    def _centred(self, seat: Seat, worth: Array) -> Array:
        """What each choice is worth over its state's policy; 0 once the game is over."""
        own = seat.choices
        lead = worth - own.totals(self.policies[seat.number] * worth)[own.states]
        return np.asarray(lead * self.game.timed[seat.number][own.states])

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
                zip(seats, self.policies, answers, self._effects(active), strict=True)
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
        tie_prices([seat.statistics for seat in seats])
        return [mover.after(change)[0] for mover in movers]

    def move(self, log_policies: Sequence[Array]) -> None:
        for seat, logs in zip(self.seats, log_policies, strict=True):
            floored = np.where(seat.curvatures > 0, logs, np.maximum(logs, _FLOOR))
            seat.log_policy = seat.choices.log_normalized(floored)
        self._evaluate()

    def _effects(self, active: list[Array]) -> list[tuple[Array, Array]]:
        """Each player's `effects` and `weights`, as a `Mover` takes them."""
        play, count, players = self.play, sum(map(len, active)), range(len(self.seats))
        found = [np.zeros((2, count, seat.choices.size)) for seat in self.seats]
        columns = ((seat, k) for seat, own in zip(self.seats, active, strict=True) for k in own)
        for column, (owner, k) in enumerate(columns):
            if not owner.statistics.sizes[k]:
                continue
            i, feature = owner.number, owner.statistics.features[:, [k]].toarray().ravel()
            is_joint = owner.objective.reads_moves
            paid = {j: play.average(j, feature) for j in players} if is_joint else {i: feature}
            owner.feature_values[k] = self._values(owner, paid[i], owner.feature_values.get(k))
            futures = play.futures(self.game.continuation[i] * owner.feature_values[k], players)
            for seat, future, (effects, weights) in zip(self.seats, futures, found, strict=True):
                effects[column] = self._centred(seat, paid.get(seat.number, 0.0) + future)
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
            policy = self.policies[seat.number]
            hints[seat.number] = seat.statistics.hint(policy, logs, seat.gradient)
        return hints


def _has_plain_entropy(objective: Objective) -> bool:
    """Whether the best occupancy under the present values has a closed form."""
    return bool(objective.entropy) and not (objective.functions or objective.shocks)
