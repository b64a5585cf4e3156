"""Counts of play by state and action, checked and put in the order of a game."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.formats.sheets.frames import is_frame
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming.frames import holds_labels
from cmg_spiel.model.naming.labels import Labels, action_labels, player_labels, state_labels
from cmg_spiel.model.play import Play


def read_counts(game: MarkovGame, play: Any) -> Profile:
    """The counts in the states where a player has a choice."""
    given, played_in = play.counts if isinstance(play, Play) else play, getattr(play, "game", None)
    if played_in and played_in.num_players != game.num_players:
        raise InputError(
            f"play is from a game of {played_in.num_players} players, but the model has "
            f"{game.num_players}."
        )
    names = names_of(game)
    if isinstance(given, Mapping):
        named = dict(zip(player_labels(names).places_by_name(given), given.values(), strict=True))
        given = [named.get(i, np.zeros(legal.shape)) for i, legal in enumerate(game.legal)]
    if not isinstance(given, Iterable) or len(tables := list(given)) != game.num_players:
        raise InputError(
            "play must be a log, what read_play or simulate returns, or one [states, actions] "
            f"array of counts for each of the {game.num_players} players, in a list or a dict."
        )
    counts = []
    for player, (table, legal) in enumerate(zip(tables, game.legal, strict=True)):
        seen = checks.float_array(label := f"The counts of {game.player_names[player]}", table)
        axes = state_labels(names), action_labels(names, player)
        if played_in:
            seen = _placed(seen, axes, (played_in.state_names, played_in.action_names[player]))
        elif is_frame(table):
            pairs = zip(cast(Any, table).axes, axes, strict=True)
            seen = _placed(
                seen, axes, [list(a) if holds_labels(a, own) else None for a, own in pairs]
            )
        if seen.shape != legal.shape:
            raise InputError(
                f"{label} have the shape {seen.shape}, but the model has {legal.shape}."
            )
        is_count = np.isfinite(seen) & (seen >= 0)
        for state, action in np.argwhere(~is_count | (~legal & (seen != 0)))[:1]:
            why = "which is illegal there" if is_count[state, action] else "which is no count"
            raise InputError(
                f"{label} have {seen[state, action]:g} for {game.action_names[player][action]!r} "
                f"in state {game.state_names[state]!r}, {why}."
            )
        counts.append(seen * (legal.sum(axis=1, keepdims=True) > 1))
    return tuple(counts)


def _placed(seen: Array, axes: Sequence[Labels], given: Sequence[Any]) -> Array:
    """The counts in the game's order, along each axis that has labels. What is not listed is 0."""
    for own, labels in zip(axes, given, strict=True):
        if labels is not None:
            (used,) = np.nonzero(seen.any(axis=1))
            placed = np.zeros((len(own.names), seen.shape[1]))
            np.add.at(placed, own.places_by_name(labels[k] for k in used), seen[used])
            seen = placed
        seen = seen.T
    return seen
