"""Checks a user's counts of play by state and action, and puts them in the order of a game."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.labels import player_labels, state_and_action_labels
from cmg_spiel.model.play import Play, reorder_counts_for_game


def read_counts(game: MarkovGame, play: Any) -> Array:
    """Validates the user's counts of each player's actions by state, and returns them as `[n, S,
    A]`.

    Players with fewer than A actions are padded with zeros. Bad counts raise InputError.
    """
    names = names_of(game)
    given: Any = reorder_counts_for_game(game, play, "play") if isinstance(play, Play) else play
    if labelled.has_labels(given):
        labels, tables = zip(*given.items(), strict=True) if len(given) else ((), ())
        named = dict(zip(player_labels(names).indices_by_name(labels), tables, strict=True))
        given = [named.get(i, np.zeros(legal.shape)) for i, legal in enumerate(game.legal)]
    if not isinstance(given, Iterable) or len(given := list(given)) != game.num_players:
        raise InputError(
            "play must be a log, what read_play or simulate returns, or one [states, actions] "
            f"array of counts for each of the {game.num_players} players, in a list or a dict."
        )
    counts = np.zeros((game.num_players, game.num_states, max(game.num_actions)))
    for player, (table, legal) in enumerate(zip(given, game.legal, strict=True)):
        label = f"The counts of {game.player_names[player]}"
        ordered = labelled.align_by_labels(
            label, table, *state_and_action_labels(names, player), fill=0
        )
        seen = checks.float_array(label, ordered)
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
        counts[player, :, : legal.shape[1]] = seen
    return counts
