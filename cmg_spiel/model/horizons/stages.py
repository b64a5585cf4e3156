"""Brings the games of a finite horizon into one order of states and actions, and joins them."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.validation import as_dense_or_sparse, has_stochastic_transitions
from cmg_spiel.model.chains.endings import terminal_states
from cmg_spiel.model.game import (
    MarkovGame,
    game_from_tables,
    interface_of,
    names_of,
    tables_of,
    with_tables,
)
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming.labelled import label_positions
from cmg_spiel.model.naming.names import TERMINAL, Names
from cmg_spiel.model.populations.game import population_from_rules, population_tables_of
from cmg_spiel.model.populations.tables import PopulationTables
from cmg_spiel.model.populations.unrolling import Renumbering, unroll_population
from cmg_spiel.model.tables import GameInterface, Tables

_STAGE_DISCOUNT = 0.5
"""Any discount below 1 serves a stage, since the horizon's own is applied to its next values."""
_BYTES_PER_STATE = 300


class Stages(abc.ABC):
    """The game of each step. Steps that were given the same game share one.

    Attributes:
        games: One for each step. Its first `size` states and its actions are in the common order.
        names: The common names of the states, actions and players.
        size: `S`, which leaves out a terminal state.
        next_states: Those states of a stage that stand for the `S` states of the next time.
    """

    games: list[MarkovGame]
    names: Names
    size: int
    next_states: slice

    def next_values(self, time: int, values: Array) -> Array:
        """Returns `[n, S]` values of the next time as an array over the states of a stage."""
        found = np.zeros((len(values), self.games[time].num_states))
        found[:, self.next_states] = values
        return found

    @property
    def has_left(self) -> Array:
        """Boolean `[S]`: the views of a player who has left a population."""
        return np.zeros(self.size, bool)

    def initial(self, total: int) -> Array:
        """Returns the start distribution over the `total` states of the whole horizon."""
        first, initial = self.games[0].initial, np.zeros(total)
        initial[: self.size], initial[-1] = first[: self.size], first[self.size :].sum()
        return initial

    def acting(self, total: int) -> Array:
        """Returns the mask `acting` over the `total` states of the whole horizon."""
        acting = np.hstack([game.acting[:, : self.size] for game in self.games])
        return np.pad(acting, [(0, 0), (0, total - acting.shape[1])])

    def legal(self, player: int, has_terminal_values: bool) -> Array:
        """Returns a player's mask of legal actions over the states of the whole horizon."""
        masks = [interface_of(game).choices[player].legal[: self.size] for game in self.games]
        return np.concatenate([*masks, self.final_legal(player, has_terminal_values)])

    def final_legal(self, player: int, has_terminal_values: bool) -> Array:
        """Returns the rows of `legal` after the last step, which hold one placeholder each."""
        first, last = (self.games[time].legal[player] for time in (0, -1))
        actions = np.append(
            last[: self.size * has_terminal_values].argmax(axis=1), first[0].argmax()
        )
        return np.asarray(actions[:, None] == np.arange(first.shape[1]))

    @abc.abstractmethod
    def one_shot_game(self, time: int, values: Array) -> MarkovGame:
        """Returns the game of one step in which the next states pay the `[n, S]` `values`."""

    @abc.abstractmethod
    def joined(self, terminal_values: Array | None, discounts: Array) -> GameInterface:
        """Returns the tables of the whole horizon, with rows for every time."""


class TableStages(Stages):
    """The stages of games with a row for each joint action."""

    def __init__(self, given: Sequence[MarkovGame]) -> None:
        distinct, first = list(dict.fromkeys(given)), names_of(given[0])
        by_player = [dict[str, Any]() for _ in first.players]
        for names in map(names_of, distinct):
            if names.players != first.players:
                raise InputError("The games must have the same players, in the same order.")
            for known, *own in zip(
                by_player, names.actions, names.action_values or names.actions, strict=True
            ):
                known.update(pair for pair in zip(*own, strict=True) if pair[0] not in known)
        values = tuple(tuple(own.values()) for own in by_player) if first.action_values else ()
        self.names = dataclasses.replace(
            first, actions=tuple(map(tuple, by_player)), action_values=values
        )
        self.size = given[0].num_states - _has_terminal(given[0])
        stages = {game: self._in_common_order(game) for game in distinct}
        self.games, self.next_states = [stages[game] for game in given], slice(self.size)

    def _in_common_order(self, game: MarkovGame) -> MarkovGame:
        tables, own, common = tables_of(game), names_of(game), self.names
        if not has_stochastic_transitions(tables):
            raise InputError("finite_horizon needs transitions that are probability distributions.")
        discounts = np.full(game.num_players, _STAGE_DISCOUNT)
        ended = np.zeros(game.num_states, bool)
        tables = dataclasses.replace(tables, discounts=discounts, ended=ended, can_stall=False)
        if own.actions == common.actions and (
            own.states is common.states or own.states == common.states
        ):
            return game_from_tables(tables, common)
        size = game.num_states - _has_terminal(game)
        for name in set(own.states[:size]) ^ set(common.states[: self.size]):
            raise InputError(
                f"The games must have the same states, but only some have {name!r}. With "
                "from_functions, list all states in start."
            )
        states = np.r_[label_positions(own.states, common.states[:size]), size : game.num_states]
        actions = [
            np.array([known.index(name) if name in known else -1 for name in wanted])
            for known, wanted in zip(own.actions, common.actions, strict=True)
        ]
        masks = zip(tables.legal, actions, strict=True)
        moves = Moves.from_legal_masks([legal[states][:, at] & (at >= 0) for legal, at in masks])
        rows = tables.moves.find(
            states[moves.states], [at[moves.actions(i)] for i, at in enumerate(actions)]
        )
        moved = Tables(
            *(moves, tables.transitions[rows][:, states], tables.rewards[:, rows], discounts),
            *(tables.initial[states], tables.acting[:, states], ended),
        )
        names = (*common.states[:size], *[TERMINAL] * (game.num_states - size))
        return game_from_tables(moved, dataclasses.replace(common, states=names, state_values=()))

    def one_shot_game(self, time: int, values: Array) -> MarkovGame:
        tables = tables_of(game := self.games[time])
        moves = tables.moves
        payoffs = tables.rewards + self.next_values(time, values) @ tables.transitions.T
        # What all of a state's moves pay alike would only cost digits.
        payoffs -= (np.add.reduceat(payoffs, moves.starts[:-1], axis=1) / moves.counts)[
            :, moves.states
        ]
        staying = as_dense_or_sparse(sparse.eye_array(game.num_states, format="csr")[moves.states])
        every = np.full(game.num_states, 1 / game.num_states)
        return with_tables(
            game, transitions=staying, rewards=payoffs, discounts=0 * game.discounts, initial=every
        )

    def joined(self, terminal_values: Array | None, discounts: Array) -> Tables:
        stages, size = list(map(tables_of, self.games)), self.size
        needed = sum(own.size_in_bytes + _BYTES_PER_STATE * size for own in stages)
        advice = "solve and evaluate need none, unless a term reads the occupancy."
        memory.check_fits_in_memory(needed, "A copy of the tables for each step", advice)
        extra = 1 + size * (terminal_values is not None)
        total = len(stages) * size + extra
        matrices = functools.cache(
            lambda own: sparse.csr_array(own.transitions[: own.moves.starts[size]])
        )
        blocks = []
        for time, matrix in enumerate(map(matrices, stages), 1):
            columns = np.append(time * size + np.arange(size), total).clip(max=total - 1)
            entries = matrix.data.copy(), columns[matrix.indices], matrix.indptr.copy()
            blocks.append(sparse.csr_array(entries, (matrix.shape[0], total)))
        ending = sparse.csr_array(
            (np.ones(extra), np.full(extra, total - 1), np.arange(extra + 1)), (extra, total)
        )
        (transitions := sparse.vstack([*blocks, ending], format="csr")).sum_duplicates()
        last = np.zeros((len(discounts), 0)) if terminal_values is None else terminal_values
        rewards = [own.rewards[:, : own.moves.starts[size]] for own in stages]
        return Tables(
            moves=Moves.from_legal_masks([self.legal(i, extra > 1) for i in range(len(discounts))]),
            transitions=as_dense_or_sparse(transitions),
            rewards=np.hstack([*rewards, last, np.zeros((len(discounts), 1))]),
            discounts=discounts,
            initial=self.initial(total),
            acting=self.acting(total),
            ended=(np.arange(total) == total - 1) & (discounts.max() == 1),
            longest_episode=len(stages) + (extra > 1),
        )


def _has_terminal(game: MarkovGame) -> bool:
    """Returns whether a game's last state is the end that the next state None leads to."""
    return names_of(game).states[-1] == TERMINAL and bool(terminal_states(tables_of(game))[-1])


class PopulationStages(Stages):
    """The stages of populations. Each is a population with a horizon of one step."""

    def __init__(self, given: Sequence[MarkovGame]) -> None:
        rules = {game: population_tables_of(game).rules for game in dict.fromkeys(given)}
        self._first, views = rules[given[0]], rules[given[0]].views
        self._actions = tuple(dict.fromkeys(a for own in rules.values() for a in own.words.actions))
        common = dataclasses.replace(self._first.words, actions=self._actions)
        steps = {game: Renumbering(own, common) for game, own in rules.items()}
        self._steps, self.size = [steps[game] for game in given], views.num_worlds * views.per_world
        stages = {
            game: population_from_rules(
                unroll_population(
                    self._first, [step], self._actions, np.zeros(self.size), _STAGE_DISCOUNT
                )
            )
            for game, step in steps.items()
        }
        self.games, self.names = [stages[game] for game in given], common.names
        self.next_states = slice(self.size, -1)

    @property
    def has_left(self) -> Array:
        return ~self._first.views.is_playing[: self.size]

    def one_shot_game(self, time: int, values: Array) -> MarkovGame:
        tables = population_tables_of(game := self.games[time])
        rows = tables.choices[0] if len(tables.rewards) == tables.choices[0].size else tables.moves
        paid = self.next_values(time, values)[0].repeat(rows.counts) / _STAGE_DISCOUNT
        return with_tables(game, rewards=tables.rewards + paid)

    def joined(self, terminal_values: Array | None, discounts: Array) -> PopulationTables:
        final = None if terminal_values is None else terminal_values[0]
        return PopulationTables.from_rules(
            unroll_population(self._first, self._steps, self._actions, final, float(discounts[0]))
        )
