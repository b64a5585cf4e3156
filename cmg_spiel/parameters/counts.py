"""Observed play in any form, as counts by state and action."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.formats.play_logs.reader import read_play
from cmg_spiel.formats.sheets.frames import is_frame
from cmg_spiel.model import checks
from cmg_spiel.model.arrays import Array, Profile
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.play import MirroredPlay, Play
from cmg_spiel.model.selections import places_of


def read_counts(game: MarkovGame, play: Any) -> Profile:
    """The counts in the states where a player has a choice. Each observation counts once."""
    if isinstance(play, str | os.PathLike) or is_frame(play):
        play = read_play(play, game)
    given, played_in = play.counts if isinstance(play, Play) else play, getattr(play, "game", None)
    if played_in and played_in.num_players != game.num_players:
        raise InputError(
            f"play is from a game of {played_in.num_players} players, but the model has "
            f"{game.num_players}."
        )
    if isinstance(given, Mapping):
        named = {checks.index_of("player", key, game.player_names): given[key] for key in given}
        given = [named.get(i, np.zeros(legal.shape)) for i, legal in enumerate(game.legal)]
    if not isinstance(given, Iterable) or len(tables := list(given)) != game.num_players:
        raise InputError(
            "play must be a log, what read_play or simulate returns, or one [states, actions] "
            f"array of counts for each of the {game.num_players} players, in a list or a dict."
        )
    counts = []
    for player, (table, legal) in enumerate(zip(tables, game.legal, strict=True)):
        seen = checks.float_array(label := f"The counts of {game.player_names[player]}", table)
        if played_in:
            seen = _placed(
                game, player, seen, played_in.state_names, played_in.action_names[player]
            )
        elif is_frame(table):
            # The numbers that pandas gives by default are positions, and no names.
            axes = (
                None if type(a).__name__ == "RangeIndex" else list(a) for a in cast(Any, table).axes
            )
            seen = _placed(game, player, seen, *axes)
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
        seen *= 0.5 if isinstance(play, MirroredPlay) else 1.0
        counts.append(seen * (legal.sum(axis=1, keepdims=True) > 1))
    if not any(seen.any() for seen in counts):
        raise InputError("play holds no choice between two actions, so there is nothing to fit.")
    return tuple(counts)


def _placed(game: MarkovGame, player: int, seen: Array, states: Any, actions: Any) -> Array:
    """By their labels, where there are any. What has no row or column was never seen."""
    names = names_of(game)
    own = names.action_values[player] if names.action_values else ()
    axes = (
        ("state", states, names.states, names.state_values),
        ("action", actions, names.actions[player], own),
    )
    for kind, labels, known, values in axes:
        if labels is not None:
            (used,) = np.nonzero(seen.any(axis=1))
            placed = np.zeros((len(known), seen.shape[1]))
            np.add.at(placed, places_of(kind, [labels[k] for k in used], known, values), seen[used])
            seen = placed
        seen = seen.T
    return seen
