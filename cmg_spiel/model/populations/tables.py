"""The `GameInterface` of a population, and the decision problem that one player faces in it."""

import collections
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array, Matrix, Profile, weighted_segment_sums
from cmg_spiel.base.linear_maps import SparseMatrixMap
from cmg_spiel.errors import InputError
from cmg_spiel.model.chains.absorption import TRUSTED_STEPS, reachable_from
from cmg_spiel.model.operator.interplay import Operator
from cmg_spiel.model.operator.nodes import Nodes
from cmg_spiel.model.populations.dynamics import PopulationDynamics, RivalOutcomeSums
from cmg_spiel.model.populations.endings import episode_length_bound
from cmg_spiel.model.populations.moves import CrowdMoves
from cmg_spiel.model.populations.operator import (
    FactoredMatrix,
    FactoredTransitions,
    RivalOutcomeMap,
    population_node_blocks,
)
from cmg_spiel.model.populations.rules import Rules
from cmg_spiel.model.populations.tallies import Rivals
from cmg_spiel.model.roles import Roles
from cmg_spiel.model.tables import FacedProblem, GameInterface, Tables, net_reward_and_cost_streams

UNEQUAL = (
    "In a population with own states or roles, the players of a role must all play one policy, "
    "under the same terms. For unequal ones, give them different roles, or use to_markov_game()."
)
_FACTORED_FROM = 2_000_000
"""The number of transitions from which products with factors beat building the matrix."""


@dataclasses.dataclass(frozen=True, eq=False)
class PopulationTables(GameInterface):
    """A population as a `GameInterface`, whose states are the views.

    A *seat* is a player of the interface. There is one for each real player, or a single one whose
    policy all play.

    Attributes:
        discounts: One for each seat.
        rewards: By choice, or by move if they depend on the crowd.
        is_factored: Whether transitions and chains are operators, which can only be multiplied
            with.
    """

    dynamics: PopulationDynamics
    rewards: Array
    discounts: Array
    initial: Array
    ended: Array
    is_factored: bool
    can_stall: bool = False
    longest_episode: float = np.inf

    @classmethod
    def from_rules(cls, rules: Rules) -> "PopulationTables":
        """Builds a population's tables from its rules, with a separate policy for each player."""
        dynamics, views, discount = PopulationDynamics(rules), rules.views, rules.discount
        rewards = rules.rewards_at(dynamics.moves.situation_indices("crowd" in rules.reward.names))
        is_factored = dynamics.can_be_factored and dynamics.num_entries > _FACTORED_FROM
        is_factored &= (1 - discount) * TRUSTED_STEPS >= 1
        discounts, ended = np.full(views.players, discount), np.zeros(views.size, bool)
        tables = cls(dynamics, rewards, discounts, rules.initial, ended, is_factored)
        if discount < 1:
            return tables
        if steps := rules.words.steps:
            ended = views.is_terminal(np.arange(views.size)) | ~views.is_playing
            return dataclasses.replace(tables, ended=ended, longest_episode=steps + 1)
        ended = ~reachable_from(tables.adjacency().T, tables.rewarding_states())
        longest = episode_length_bound(dynamics, ended)
        return dataclasses.replace(tables, ended=ended, longest_episode=longest)

    def __reduce__(self) -> tuple[Any, ...]:
        return PopulationTables, tuple(
            getattr(self, each.name) for each in dataclasses.fields(self)
        )

    @property
    def rules(self) -> Rules:
        """The population's tabulated functions, start and discount."""
        return self.dynamics.rules

    @property
    def has_own_states(self) -> bool:
        """Whether the players can differ from each other. If so, one table holds all policies."""
        return self.rules.views.has_own_states

    @functools.cached_property
    def roles(self) -> Roles | None:  # type: ignore[override]
        return self.rules.roles

    @functools.cached_property
    def by_place(self) -> "PopulationTables":  # type: ignore[override]
        if (rules := self.rules.by_place) is self.rules:
            return self
        return dataclasses.replace(self, dynamics=PopulationDynamics(rules))

    def with_one_seat(self) -> "PopulationTables":
        """Returns the same game with a single seat, whose policy all players play."""
        return dataclasses.replace(self, discounts=self.discounts[:1])

    def with_explicit_transitions(self) -> "PopulationTables":
        return dataclasses.replace(self, is_factored=False) if self.is_factored else self

    @property
    def moves(self) -> CrowdMoves:  # type: ignore[override]
        return self.dynamics.moves

    @functools.cached_property
    def acting(self) -> Array:  # type: ignore[override]
        acting, roles = self.rules.words.is_acting, self.roles
        if roles and self.num_players > 1:
            return np.asarray((roles.states & acting)[roles.of_players])
        return np.broadcast_to(acting, (self.num_players, self.num_states))

    @property
    def num_transitions(self) -> int:
        return self.dynamics.num_entries

    @property
    def centred_rewards(self) -> Array:
        """The rewards minus the reward nearest to 0, a shift that preserves precision."""
        return self.rewards - origin if (origin := self.reward_origins[0]) else self.rewards

    def rewards_with_occupancy(
        self, profile: Profile, occupancy: Array
    ) -> Iterator[tuple[Array, Array]]:
        for seat, (own, policy) in enumerate(zip(self.choices, profile, strict=True)):
            weights = occupancy[own.states] * own.pack(policy)
            if len(self.rewards) != own.size:
                weights = weights @ self._problem_of_seat(seat, profile).averager
            yield self.rewards, weights

    def adjacency(self) -> sparse.csr_array:
        # Each outcome gets the weight 1, since in a large crowd some probabilities round to 0.
        every = RivalOutcomeSums(self.dynamics, lambda tally: np.ones(tally.size)).transitions()
        return sparse.csr_array(
            weighted_segment_sums(np.ones(every.shape[0]), self.choices[0].starts, every)
        )

    def chain(self, profile: Profile) -> Matrix:
        return self._problem_of_seat(0, profile).alone.chain_from_move_probabilities(
            self.choices[0].pack(profile[0])
        )

    def faced_by(self, player: int, profile: Profile) -> FacedProblem:
        return self._problem_of_seat(player, profile).as_faced_problem

    def operator(self, nodes: Nodes, scales: Array, costs: Sequence[Sequence[Array]]) -> Operator:
        dynamics, own = self.dynamics, np.zeros((1, *nodes.legal.shape))
        rewards = [self.centred_rewards / scale for scale in scales]
        if len(self.rewards) == self.choices[0].size:
            own[0], rewards = nodes.from_choice_arrays(rewards), [0.0] * len(scales)
        streams = (
            net_reward_and_cost_streams(rewards, costs) if costs or np.ndim(rewards[0]) else []
        )
        payoffs = None
        if streams and not dynamics.is_by_crowd:
            payoffs, streams = population_node_blocks(self.moves.rows, nodes, streams, None), []
        if self.is_factored:
            tally = RivalOutcomeMap.from_tally(dynamics.tally, nodes)  # type: ignore[arg-type]
            factors = FactoredTransitions.from_dynamics(dynamics).reindexed_by_node(nodes, tally)
            return self._assemble_operator(nodes, own, factors, payoffs)
        rows, table = dynamics.explicit_transitions
        return self._assemble_operator(
            nodes, own, population_node_blocks(rows, nodes, streams, table), payoffs
        )

    @property
    def players_per_seat(self) -> int:
        return self.rules.views.players // self.num_players

    def _problem_of_seat(self, seat: int, profile: Profile) -> "ProblemAgainstRivals":
        """Returns the decision problem of the player `seat` when all others follow `profile`."""
        policies, firsts, counts = self._group_seats_by_policy(profile)
        others = (counts - collections.Counter([firsts[seat]])).most_common() or [(firsts[seat], 0)]
        return self.problem_against([(policies[other], count) for other, count in others])

    def _group_seats_by_policy(
        self, profile: Profile
    ) -> tuple[list[Array], list[int], collections.Counter[int]]:
        """Groups the seats by their policies.

        The last result is cached, or a pass over the seats would be quadratic in their number.

        Returns:
            Each seat's policy by choice; for each seat, the first seat with an equal policy; and
                for each such first seat, the number of players with that policy.
        """
        latest = vars(self).get("_latest_kinds")
        if latest and latest[0] is profile:
            return latest[1]
        policies, kinds = list(map(self.moves.choices[0].pack, profile)), dict[bytes, int]()
        keys = (own.tobytes() if len(policies) > 1 else b"" for own in policies)
        firsts = [kinds.setdefault(key, seat) for seat, key in enumerate(keys)]
        counts = collections.Counter(firsts * (self.rules.views.players // len(policies)))
        if len(kinds) > 1 and self.has_own_states:
            raise InputError(UNEQUAL)
        if isinstance(profile, tuple) and len(profile) > 1:
            vars(self)["_latest_kinds"] = profile, (policies, firsts, counts)
        return policies, firsts, counts

    def problem_against(self, rivals: Rivals) -> "ProblemAgainstRivals":
        """Returns the decision problem of one player against `rivals`, a list of (policy, count)
        pairs.

        The last result is cached, since an evaluation asks for the same rivals several times.
        """
        latest: ProblemAgainstRivals | None = vars(self).get("_latest")
        if latest and len(latest.rivals) == len(rivals):
            pairs = zip(latest.rivals, rivals, strict=True)
            if all(old[1] == new[1] and np.array_equal(old[0], new[0]) for old, new in pairs):
                return latest
        # The old result is freed first, since each may be large.
        vars(self)["_latest"] = latest = None
        vars(self)["_latest"] = latest = ProblemAgainstRivals(self, rivals)
        return latest


class RivalDerivative(NamedTuple):
    """The derivative of one player's transitions with respect to the rivals' policy.

    For each of the player's views, one log probability of the rivals' policy is varied.

    Attributes:
        columns: `[S]`: for each view, the rivals' choice whose log probability varies.
        transitions: `[K, S]`: the derivative of the transitions.
        averager: `[K, R]`: the derivative of the moves' probabilities, or None.
    """

    columns: Array
    transitions: Matrix
    averager: Any


class ProblemAgainstRivals(RivalOutcomeSums):
    """The decision problem that one player faces when the rivals' policies are fixed.

    Attributes:
        alone: That problem as a one-player game, whose rewards count from `reward_origins`.
    """

    def __init__(self, tables: PopulationTables, rivals: Rivals) -> None:
        self.rivals = [(policy.copy(), count) for policy, count in rivals]
        super().__init__(dynamics := tables.dynamics, methodcaller("probabilities", self.rivals))
        rewards = tables.centred_rewards
        rewards = rewards if len(rewards) == tables.choices[0].size else self.average(rewards)
        if tables.is_factored:
            factors = FactoredTransitions.from_dynamics(
                dynamics, dynamics.tally.probabilities(self.rivals)
            )
        self.alone = (_FactoredTables if tables.is_factored else Tables)(
            dynamics.moves.alone[0],
            FactoredMatrix(factors) if tables.is_factored else self.transitions(),
            rewards[None],
            tables.discounts[:1],
            tables.initial,
            tables.rules.words.is_acting[None],
            tables.ended,
            longest_episode=tables.longest_episode,
        )

    def average(self, by_move: Any) -> Any:
        """Averages an array by move over the rivals' actions, for each (view, own action)."""
        return self.averager @ by_move

    @property
    def as_faced_problem(self) -> FacedProblem:
        """This decision problem as a `FacedProblem`, the form that the evaluator takes."""
        return FacedProblem(self.alone, self.average)

    def rival_derivatives(self, with_crowds: bool) -> Iterator[RivalDerivative]:
        """Yields the derivatives of the transitions in each log probability of the rivals' shared
        policy.

        If `with_crowds` is true, each also holds the derivative of the moves' probabilities.
        """
        views, ((policy, _),) = self._dynamics.rules.views, self.rivals
        own, seen, is_held = views.choices, np.arange(views.size), views.rival_counts > 0
        groups = is_held.cumsum(axis=1) - 1
        worlds, everyone = views.worlds_of(seen), views.everyone_of(seen)
        for group in range(int(is_held.sum(axis=1).max())):
            states = (np.where(is_held, groups, -1) == group).argmax(axis=1)
            # Where there is no such rival the derivative is 0, and the first rival serves.
            states = np.where(is_held.sum(axis=1) > group, states, is_held.argmax(axis=1))
            others = views.view_among(worlds, everyone, states[views.rivals_of(seen)])
            for place in range(own.counts.max()):
                sums = RivalOutcomeSums(
                    self._dynamics, methodcaller("derivative", policy, group, place)
                )
                # Where there is no such choice the derivative is 0, and any column serves.
                columns = np.minimum(own.starts[others] + place, own.size - 1)
                yield RivalDerivative(
                    columns, sums.transitions(), sums.averager if with_crowds else None
                )


class _FactoredTables(Tables):
    """The MDP that one player of a large population faces when the rivals' policies are fixed, with
    its transitions as a linear operator.

    The transition matrix is too large to build, so only products with it are available.
    """

    transitions: FactoredMatrix

    def chain_from_move_probabilities(self, probabilities: Array) -> Matrix:
        factors = self.transitions.factors
        steps = SparseMatrixMap(
            weighted_segment_sums(probabilities, self.moves.starts, factors.steps.matrix)
        )
        return FactoredMatrix(factors._replace(steps=steps))

    def operator(self, nodes: Nodes, scales: Array, costs: Sequence[Sequence[Array]]) -> Operator:
        rewards = nodes.from_choice_arrays(self.rewards - self.reward_origins[0]) / scales[0]
        return self._assemble_operator(
            nodes, rewards[None], self.transitions.factors.reindexed_by_node(nodes)
        )
