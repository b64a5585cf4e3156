"""Observed play: how often each action was taken, and the policy that this suggests."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array, Profile, normalize_rows
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming import labelled


@dataclasses.dataclass(frozen=True, eq=False)
class Play:
    """A log of real play, for `fit`, as a reference for `Imitation`, or as a policy.

    Attributes:
        counts: One `[S, A_i]` per player: how often each action was seen in each state.
        occupancy: The smoothed counts, scaled to sum to 1 for each player.
        profile: The smoothed counts, scaled to sum to 1 in each state.
    """

    counts: Profile
    occupancy: Profile
    profile: Profile
    _game: MarkovGame | None = dataclasses.field(
        default=None, kw_only=True, repr=False, compare=False
    )
    """The game whose states and actions the counts refer to, if it is known."""
    _smoothing: float = dataclasses.field(default=1.0, kw_only=True, repr=False, compare=False)
    _rows: Any = dataclasses.field(default=None, kw_only=True, repr=False, compare=False)
    """The rows of the log file, if the play was read from one."""


class ObservedTransitions(NamedTuple):
    """The distinct transitions seen in a log of play, and how often each was seen.

    `states`, `targets` (the next states) and `counts` are `[N]`. `actions` is `[N, n]`.
    """

    states: Array
    actions: Array
    targets: Array
    counts: Array


def play_from_counts(counts: Profile, game: MarkovGame, smoothing: float = 1.0) -> Play:
    """Builds a `Play` from observed state-action counts, with additive (Laplace) smoothing.

    Each player gets `smoothing` pseudo-observations in total, spread evenly over their legal
    state-action pairs.
    """
    occupancy, profile = [], []
    for seen, mask in zip(counts, game.legal, strict=True):
        padded = seen + smoothing * (mask / mask.sum()) if seen.any() else mask.astype(float)
        occupancy.append(padded / padded.sum())
        profile.append(normalize_rows(np.where(padded.any(axis=1, keepdims=True), padded, mask)))
    return Play(counts, tuple(occupancy), tuple(profile), _game=game, _smoothing=smoothing)


def reorder_counts_for_game(game: MarkovGame, play: Play, name: str) -> Profile:
    """Returns the observed state-action counts, reordered by name to fit `game`.

    `name` is what error messages call the play.

    Raises:
        InputError: Some observations are of states or actions that the game lacks.
    """
    if play._game is None:
        return play.counts
    counts = labelled.reorder_tables_by_name(
        name, play.counts, names_of(play._game), names_of(game)
    )
    kept, given = (sum(own.sum() for own in each) for each in (counts, play.counts))
    if not np.isclose(kept, given, rtol=1e-12):
        raise InputError(f"{name} has play in states or with actions that this game lacks.")
    return counts


def reorder_play_for_game(game: MarkovGame, play: Play, name: str) -> Play:
    """Reorders observed play for `game`, by matching states, actions and players by name.

    Observations that `game` has no state or action for are dropped. `name` is what error messages
    call the play.
    """
    if play._game is None or names_of(play._game) == names_of(game):
        return play
    tables = labelled.reorder_tables_by_name(
        name, play.counts, names_of(play._game), names_of(game)
    )
    return play_from_counts(tables, game, play._smoothing)
