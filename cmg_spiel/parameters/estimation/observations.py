"""Observed play in any form, as tallies of choices and of transitions by cluster."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel import fidelity
from cmg_spiel.algorithms.homotopy.stacking import Stack, stack_of
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.play_logs.columns import Log, read_log
from cmg_spiel.formats.play_logs.reader import rows_of
from cmg_spiel.formats.play_logs.rows import LogRows
from cmg_spiel.formats.sheets.frames import is_frame
from cmg_spiel.model.game import MarkovGame, interface_of, names_of, tables_of
from cmg_spiel.model.naming.labelled import places_among
from cmg_spiel.model.naming.labels import player_labels
from cmg_spiel.model.play import Steps
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.parameters.estimation.counts import read_counts
from cmg_spiel.parameters.estimation.reading import Reading
from cmg_spiel.simulation import Simulation

_CLUSTERS = (("market",), ("subject", "session"), ("episode", "session"))
"""The keys of a log that make a cluster, in order of preference. The first must be there."""


class Tally(NamedTuple):
    """How often each cell was seen in each cluster. A pair of them may recur."""

    cells: Array
    counts: Array
    clusters: Array

    @staticmethod
    def joined(parts: "list[Tally]") -> "Tally":
        return Tally(*map(np.concatenate, zip(_NOTHING, *parts, strict=True)))

    def select(self, entries: Array) -> "Tally":
        return Tally(*(part[entries] for part in self))


_NOTHING = Tally(np.zeros(0, np.intp), np.zeros(0), np.zeros(0, np.intp))


class Observed(NamedTuple):
    """The play in one game.

    Attributes:
        choices: A cell is a place in the game's `Stack`. Forced actions are left out.
        transitions: A cell is `move * S + next state`.
    """

    choices: Tally
    transitions: Tally

    @staticmethod
    def joined(parts: "list[Observed]") -> "Observed":
        return Observed(*(Tally.joined(list(own)) for own in zip(*parts, strict=True)))


def log_of(play: Any, game: MarkovGame) -> Log | None:
    """The log in a file or a frame, or the one behind what `read_play` has returned."""
    if isinstance(play, str | os.PathLike) or is_frame(play):
        return read_log(play, None, None, None, player_labels(names_of(game)))
    return rows.log if (rows := getattr(play, "_rows", None)) else None


def stack_for(game: MarkovGame) -> Stack:
    """All players' choices in one vector. In a population one seat stands for all."""
    moves = interface_of(game).moves
    return stack_of(moves.alone[0] if isinstance(game, PopulationGame) else moves)


def observed_in(game: MarkovGame, play: Any, reading: Reading, cluster: int | None) -> Observed:
    """Reads the play in one game.

    Args:
        cluster: That of all the play. With None, it is each row's market, subject or episode.
    """
    if log := log_of(play, game):
        rows = rows_of(log, game)
        clusters = _clusters_of(rows) if cluster is None else np.full(len(rows.weights), cluster)
        return observed_in_log(game, rows, reading, clusters)
    counts = read_counts(game, play)
    if not isinstance(play, Simulation):
        if reading.transitions or cluster is None:
            need = "transitions=True" if reading.transitions else 'errors="clustered"'
            raise InputError(f"{need} needs a log or a simulation, since counts keep no order.")
        cells = [np.nonzero(own) for own in counts]
        players = np.repeat(np.arange(len(counts)), [len(own[0]) for own in cells])
        states, actions = np.concatenate(cells, axis=1)
        weights = np.concatenate([own[own != 0] for own in counts])
        return Observed(_choices(game, states, players, actions, weights, cluster), _NOTHING)
    return _observed_in_simulation(game, play, reading.transitions, cluster)


def observed_in_log(game: MarkovGame, rows: LogRows, reading: Reading, clusters: Array) -> Observed:
    """The play in a log that was read for this game, given each row's cluster."""
    reading.check(rows)
    weights = rows.weights / (2 if rows.is_mirrored else 1)
    choices = Tally.joined([_choices(game, *seen, weights, clusters) for seen in rows.seen])
    if not reading.transitions:
        return Observed(choices, _NOTHING)
    _check_has_moves(game)
    steps, places = rows.steps(game, bool(fidelity.terminal_states(game).any()))
    return Observed(choices, _transitions(game, steps, clusters[places]))


def _clusters_of(rows: LogRows) -> Array:
    for roles in (roles for roles in _CLUSTERS if roles[0] in rows.keys):
        return rows.codes(*roles)
    raise InputError(
        f'{rows.sheet.path} needs a column market, subject or episode for errors="clustered". For '
        "another title, pass read_play(..., columns={'market': 'city'})."
    )


def _observed_in_simulation(
    game: MarkovGame, play: Simulation, transitions: bool, cluster: int | None
) -> Observed:
    names, own, (episodes, _, players) = names_of(game), names_of(play.game), play.actions.shape
    seen = play.states[..., None] if play._views is None else play._views
    if play._ends is not None:
        seen = np.where(seen < 0, play._ends[:, None, None], seen)
    states = _renumbered(seen, own.states, names.states)
    pairs = zip(places_among(own.players, names.players), names.actions, strict=True)
    actions = np.stack(
        [_renumbered(play.actions[..., i], own.actions[i], wanted) for i, wanted in pairs], axis=-1
    )
    clusters = np.arange(episodes) if cluster is None else np.full(episodes, cluster)
    choices = _choices(game, states, np.arange(players), actions, 1.0, clusters[:, None, None])
    if not transitions:
        return Observed(choices, _NOTHING)
    _check_has_moves(game)
    episode, step = np.nonzero(play.states[:, :-1] >= 0)
    here = states[episode, step, 0]
    waiting = np.transpose([legal.argmax(axis=1)[here] for legal in game.legal])
    joint = np.where(actions[episode, step] < 0, waiting, actions[episode, step])
    steps = Steps(here, joint, states[episode, step + 1, 0], np.ones(len(here)))
    return Observed(choices, _transitions(game, steps, clusters[episode]))


def _renumbered(indices: Array, own: Sequence[str], wanted: Sequence[str]) -> Array:
    """Indices into `own`, as those of the same names in the model. A -1 stays."""
    found = np.append(places_among(wanted, own), -1)[indices]
    for index in indices[(found < 0) & (indices >= 0)][:1]:
        raise InputError(f"play has {own[index]!r}, which the model lacks.")
    return np.asarray(found)


def _choices(
    game: MarkovGame, states: Any, players: Any, actions: Any, weights: Any, clusters: Any
) -> Tally:
    """The tally of arrays that broadcast, in which -1 stands for what was not seen."""
    parts = np.broadcast_arrays(states, players, actions, weights, clusters)
    states, players, actions, weights, clusters = (part.ravel() for part in parts)
    stack, cells = stack_for(game), np.full(len(states), -1)
    is_seen = (states >= 0) & (actions >= 0) & (weights > 0)
    seats = players if len(stack.places) > 1 else 0 * players
    for seat, (own, places) in enumerate(
        zip(interface_of(game).choices, stack.places, strict=False)
    ):
        (rows,) = np.nonzero(is_seen & (seats == seat))
        rows = rows[own.counts[states[rows]] > 1]
        cells[rows] = own.spread(places)[states[rows], actions[rows]]
    return Tally(cells, weights, clusters).select(cells >= 0)


def _transitions(game: MarkovGame, steps: Steps, clusters: Array) -> Tally:
    moves = tables_of(game).moves.find(steps.states, list(steps.actions.T))
    return Tally(moves.astype(np.int64) * game.num_states + steps.targets, steps.counts, clusters)


def _check_has_moves(game: MarkovGame) -> None:
    if isinstance(game, PopulationGame):
        raise InputError(
            "transitions=True takes no population, whose views do not move by one player's action "
            "alone. Use its to_markov_game(), or count the moves yourself and fix those parameters."
        )
