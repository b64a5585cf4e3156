"""Counts observed play by cell and cluster, from a log, a simulation or tables of counts."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel import fidelity
from cmg_spiel.algorithms.homotopy.stacking import StackedChoices, stacked_choices
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.play_logs.columns import Log, read_log
from cmg_spiel.formats.play_logs.reader import read_log_rows
from cmg_spiel.formats.play_logs.rows import LogRows, PanelSteps
from cmg_spiel.formats.sheets.frames import is_frame
from cmg_spiel.model.game import MarkovGame, interface_of, names_of
from cmg_spiel.model.naming.labelled import label_positions
from cmg_spiel.model.play import ObservedTransitions
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.parameters.estimation.counts import read_counts
from cmg_spiel.parameters.estimation.next_states import encode_steps
from cmg_spiel.parameters.estimation.read_options import ReadOptions
from cmg_spiel.simulation import Simulation

_CLUSTER_KEYS = (("market",), ("subject", "session"), ("episode", "session"))
"""The columns of a log that define a cluster, in order of preference. Each needs its first."""


class Observations(NamedTuple):
    """Observed play in sparse form: entry k says that `cells[k]` was seen `counts[k]` times.

    `clusters[k]` is its cluster for the standard errors. A pair of a cell and a cluster may recur.

    As read, the cell of a choice is its index in the game's `StackedChoices`, and that of a
    transition is `C + move * S + next_state`, or in a population `C` plus what `encode_steps`
    gives. Forced actions are left out.
    """

    cells: Array
    counts: Array
    clusters: Array

    @staticmethod
    def concatenate(parts: "Iterable[Observations]") -> "Observations":
        return Observations(*map(np.concatenate, zip(*parts, strict=True)))

    def select(self, entries: Array) -> "Observations":
        return Observations(*(array[entries] for array in self))


def as_log_or_none(play: Any, game: MarkovGame) -> Log | None:
    """Returns `play` as a `Log` if it is a path, a frame or a result of `read_play`; else None."""
    if isinstance(play, str | os.PathLike) or is_frame(play):
        return read_log(play, None, None, None, game)
    return rows.log if (rows := getattr(play, "_rows", None)) else None


def choice_numbering(game: MarkovGame) -> StackedChoices:
    """Returns the numbering of all players' choices. In a population one player stands for all."""
    moves = interface_of(game).moves
    return stacked_choices(moves.alone[0] if isinstance(game, PopulationGame) else moves)


def read_observations(
    game: MarkovGame, play: Any, options: ReadOptions, cluster: int | None
) -> Observations:
    """Returns the observations in one game's play, in any form that `fit` takes.

    Args:
        cluster: The cluster of all the play. With None, each market, subject or episode is one.
    """
    if log := as_log_or_none(play, game):
        rows = read_log_rows(log, game)
        clusters = (
            _cluster_ids_by_row(rows) if cluster is None else np.full(len(rows.weights), cluster)
        )
        return observations_from_log_rows(game, rows, options, clusters)
    counts = read_counts(game, play)
    if isinstance(play, Simulation):
        return _simulation_observations(game, play, options, cluster)
    if options.transitions or cluster is None:
        option = "transitions=True" if options.transitions else 'errors="clustered"'
        raise InputError(f"{option} needs a log or a simulation, since counts keep no order.")
    players, states, actions = entries = np.nonzero(counts)
    return _choice_observations(game, states, players, actions, counts[entries], cluster)


def observations_from_log_rows(
    game: MarkovGame, rows: LogRows, options: ReadOptions, clusters: Array
) -> Observations:
    """Returns the observations in the rows of a log, given each row's cluster."""
    options.check_log(rows)
    weights = rows.weights / (2 if rows.is_mirrored else 1)
    parts = [_choice_observations(game, *seen, weights, clusters) for seen in rows.seen]
    if rows.panel:
        is_used = (rows.panel.actions == -1) | options.transitions
        used = PanelSteps(*(part[is_used] for part in rows.panel))
        cells = choice_numbering(game).size + encode_steps(game, used)
        parts.append(Observations(cells, np.ones(len(cells)), clusters[used.rows]))
    elif options.includes_transitions(game):
        steps, step_rows = rows.steps(game, bool(fidelity.terminal_states(game).any()))
        parts.append(_transition_observations(game, steps, clusters[step_rows]))
    return Observations.concatenate(parts)


def _cluster_ids_by_row(rows: LogRows) -> Array:
    """Returns each log row's cluster id: by market, or else by subject, or else by episode."""
    for keys in _CLUSTER_KEYS:
        if keys[0] in rows.keys:
            return rows.codes(*keys)
    raise InputError(
        f'{rows.sheet.path} needs a column market, subject or episode for errors="clustered". For '
        "another title, pass read_play(..., columns={'market': 'city'})."
    )


def _simulation_observations(
    game: MarkovGame, play: Simulation, options: ReadOptions, cluster: int | None
) -> Observations:
    """Returns the observations in a simulation, matched by name to the states and actions of
    `game`.
    """
    names, own, (episodes, _, players) = names_of(game), names_of(play.game), play.actions.shape
    views = play.states[..., None] if play._views is None else play._views
    if play._ends is not None:
        views = np.where(views < 0, play._ends[:, None, None], views)
    states = _reindex_by_name(views, own.states, names.states)
    pairs = zip(label_positions(own.players, names.players), names.actions, strict=True)
    actions = np.stack(
        [_reindex_by_name(play.actions[..., i], own.actions[i], wanted) for i, wanted in pairs],
        axis=-1,
    )
    clusters = np.arange(episodes) if cluster is None else np.full(episodes, cluster)
    choices = _choice_observations(
        game, states, np.arange(players), actions, 1.0, clusters[:, None, None]
    )
    if not options.includes_transitions(game):
        return choices
    episode, step = np.nonzero(play.states[:, :-1] >= 0)
    origins = states[episode, step, 0]
    waiting = np.transpose([legal.argmax(axis=1)[origins] for legal in game.legal])
    joint = np.where(actions[episode, step] < 0, waiting, actions[episode, step])
    steps = ObservedTransitions(origins, joint, states[episode, step + 1, 0], np.ones(len(origins)))
    return Observations.concatenate(
        [choices, _transition_observations(game, steps, clusters[episode])]
    )


def _reindex_by_name(indices: Array, old_names: Sequence[str], new_names: Sequence[str]) -> Array:
    """Converts indices into `old_names` to indices into `new_names`. An index of -1 stays."""
    renumbered = np.append(label_positions(new_names, old_names), -1)[indices]
    for index in indices[(renumbered < 0) & (indices >= 0)][:1]:
        raise InputError(f"play has {old_names[index]!r}, which the model lacks.")
    return np.asarray(renumbered)


def _choice_observations(game: MarkovGame, *columns: Any) -> Observations:
    """Returns `Observations` of choices. `columns` are states, players, actions, counts, clusters.

    The five arrays broadcast against each other. A state or action of -1 was not observed.
    """
    states, players, actions, counts, clusters = map(np.ravel, np.broadcast_arrays(*columns))
    stack, cells = choice_numbering(game), np.full(len(states), -1)
    is_seen = (states >= 0) & (actions >= 0) & (counts > 0)
    seats = players if len(stack.places) > 1 else 0 * players
    for seat, indices in enumerate(stack.places):
        own, (rows,) = interface_of(game).choices[seat], np.nonzero(is_seen & (seats == seat))
        rows = rows[own.counts[states[rows]] > 1]
        cells[rows] = own.spread(indices)[states[rows], actions[rows]]
    return Observations(cells, counts, clusters).select(cells >= 0)


def _transition_observations(
    game: MarkovGame, steps: ObservedTransitions, clusters: Array
) -> Observations:
    moves = interface_of(game).moves.find(steps.states, list(steps.actions.T)).astype(np.int64)
    cells = choice_numbering(game).size + moves * game.num_states + steps.targets
    return Observations(cells, steps.counts, clusters)
