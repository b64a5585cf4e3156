"""Looks up the rewards and the chance outcomes of one step of play, for OpenSpiel's states."""

import functools
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.populations.rules import Rules
from cmg_spiel.model.tables import Tables

Lottery: TypeAlias = list[tuple[int, float]]
"""The outcomes of a chance node that have a positive probability, each with its probability."""
_PerPlayer: TypeAlias = tuple[int, ...]
_CACHE_SIZE = 20_000


def _lottery(probabilities: Array, outcomes: Array | None = None) -> Lottery:
    """Returns the (outcome, probability) pairs of positive probability.

    If `outcomes` is None, the outcomes are numbered from 0.
    """
    (kept,) = np.nonzero(probabilities)
    named = kept if outcomes is None else outcomes[kept]
    return list(zip(named.tolist(), probabilities[kept].tolist(), strict=True))


def _csr_row_entries(matrix: Any, row: int) -> tuple[Array, Array]:
    """Returns the stored values of one row of a CSR matrix, and their columns."""
    entries = slice(*matrix.indptr[row : row + 2])
    return matrix.data[entries], matrix.indices[entries]


class TableSimulator:
    """Looks up rewards and next-state distributions in a game's tables, and caches them.

    The game continues after a step with the largest of the players' discounts as its probability.
    """

    def __init__(self, tables: Tables) -> None:
        self._tables, self._continuation = tables, float(tables.discounts.max())
        self._steps: dict[tuple[int, _PerPlayer], tuple[list[float], Lottery]] = {}

    @functools.cached_property
    def start_outcomes(self) -> Lottery:
        """The distribution of the first state."""
        return self._lottery_with_termination(
            self._tables.initial, np.arange(self._tables.num_states), 1.0
        )

    def step(self, state: int, actions: _PerPlayer) -> tuple[list[float], Lottery]:
        """Returns the rewards of a legal joint action, and the distribution of the next state."""
        if (state, actions) not in self._steps:
            row = int(self._tables.moves.find(state, actions))
            outcomes = self._lottery_with_termination(
                *_csr_row_entries(self._transitions, row), self._continuation
            )
            self._steps[state, actions] = self._tables.rewards[:, row].tolist(), outcomes
        return self._steps[state, actions]

    def initial_outcomes_for(self, state: int, player: int) -> list[int]:
        """Returns the chance outcomes that start an episode in `state`, even if their probability
        is 0.

        `player` is unused; it matters only in `PopulationSimulator`.
        """
        return [state]

    @functools.cached_property
    def _transitions(self) -> Any:
        return sparse.csr_array(self._tables.transitions).sorted_indices()

    def _lottery_with_termination(
        self, probabilities: Array, states: Array, continuation: float
    ) -> Lottery:
        """Returns the distribution of a chance node whose outcomes are `states` and "the game
        ends".

        Each state has its entry of `probabilities` times `continuation`, the probability of going
        on.

        The rest, and what the tables' terminal states have, goes to one last outcome: the end.
        """
        scaled, ended = continuation * probabilities, self._tables.ended[states]
        return _lottery(
            np.append(scaled * ~ended, 1 - continuation + scaled[ended].sum()),
            np.append(states, self._tables.num_states),
        )


class PopulationSimulator:
    """Looks up rewards and chance outcomes for the individual players of a population game.

    Recent results are cached.

    Attributes:
        outcome_counts: The numbers of outcomes of the three kinds of chance node: the shock or
            the end, the next world or the end, and a player's next own state or their leaving.
        shock_outcomes: The distribution of the shock, with the end as its last outcome.
    """

    def __init__(self, rules: Rules) -> None:
        self.rules, cached = rules, functools.lru_cache(_CACHE_SIZE)
        self.views, self.rewards = cached(self._view_indices), cached(self._rewards)
        self.lotteries = cached(self._next_state_lotteries)
        widths = (rule.answers.shape[1] for rule in (rules.world_move, rules.move))
        self.outcome_counts = len(rules.shocks) + 1, *widths
        self.shock_outcomes = _lottery(np.append(rules.discount * rules.shocks, 1 - rules.discount))

    def _view_indices(self, world: int, *own_states: int) -> _PerPlayer:
        """Returns the index of each player's view, given the world and all own states."""
        views = self.rules.views.views_of_all_players(np.array([world]), np.array([own_states]))
        return tuple(views[0].tolist())

    def _rewards(self, views: _PerPlayer, actions: _PerPlayer) -> list[float]:
        """Returns each player's reward, given each player's view index and action."""
        places = self.rules.situation_indices(np.array([views]), np.array([actions]))
        return list(self.rules.rewards_at(places)[0].tolist())

    def _next_state_lotteries(
        self, views: _PerPlayer, actions: _PerPlayer, shock: int
    ) -> list[Lottery]:
        """Returns the distribution of the next world state, followed by that of each player's next
        own state, given each player's view index and action, and the common shock.
        """
        rules = self.rules
        places = rules.situation_indices(np.array([views]), np.array([actions]))._replace(
            shocks=shock
        )
        worlds, owns = rules.next_worlds(places), rules.next_owns(places)
        rows = ((worlds, 0), *((owns, player) for player in range(len(views))))
        return [_lottery(*_csr_row_entries(*row)) for row in rows]

    def start_outcomes(self, draws: _PerPlayer) -> Lottery:
        """Returns the distribution of the next chance draw at the start of an episode.

        The initial world state is drawn first, and then each player's initial own state in turn.

        Args:
            draws: The world and the own states that have been drawn so far.
        """
        rules, weights = self.rules, self.rules.world_start
        if draws:
            role = rules.words.role_of_players[len(draws) - 1]
            dealt = np.bincount(draws[1:], minlength=len(rules.start)) * rules.is_dealt[role]
            weights = np.maximum(rules.start - dealt, 0) * np.equal(rules.views.layout.roles, role)
        return _lottery(weights / weights.sum())

    def initial_outcomes_for(self, view: int, player: int) -> list[int]:
        """Returns chance outcomes that start an episode with `player` seeing `view`, even if their
        probability is 0.
        """
        views, at = self.rules.views, np.array(view)
        others = views.rival_states[views.rivals_of(at)].tolist()
        owns = [*others[:player], int(views.owns_of(at)), *others[player:]]
        return [int(views.worlds_of(at)), *owns * (views.num_owns > 1)]
