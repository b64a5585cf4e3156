"""Compatibility code for reading solutions that earlier releases saved."""

import dataclasses
import math

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import segment_indices
from cmg_spiel.model.building.padded import rewards_over_all_joint_actions
from cmg_spiel.model.game import MarkovGame, digest_of_arrays, names_of, tables_of
from cmg_spiel.utilities import Effort, Logit, Term

_MAX_CELLS_OF_VERSION_1 = 200_000_000


def fingerprint_of_version_1(game: MarkovGame) -> str | None:
    """Returns a game's hash as format version 1 computed it, over all joint actions, legal or not.

    A game that was too large for that layout has None.
    """
    tables = tables_of(game)
    if math.prod(tables.moves.shape) > max(_MAX_CELLS_OF_VERSION_1, tables.moves.size):
        return None
    matrix = game.sparse_transitions
    return digest_of_arrays(
        repr((game.num_players, *tables.moves.shape)),
        *(matrix.indptr, matrix.indices, matrix.data),
        *(rewards_over_all_joint_actions(tables), game.discounts, game.initial, *game.legal),
    )


def differs_only_by_merged_terminal_states(saved: MarkovGame, game: MarkovGame) -> bool:
    """Returns whether `saved` is `game` with some terminal states merged into its last state.

    Earlier releases built a Gymnasium environment so, with one state for all of a lake's holes.
    """
    indices = {name: index for index, name in enumerate(saved.state_names)}
    is_end = np.isin(game.state_names, [*{*names_of(game).endings} - {*names_of(saved).endings}])
    merged = np.where(is_end, len(indices) - 1, [indices.get(n, -1) for n in game.state_names])
    if merged.min() < 0 or saved.action_names != game.action_names:
        return False
    old, new, live = tables_of(saved), tables_of(game), np.flatnonzero(~is_end)
    old_rows = segment_indices(old.moves.starts, merged[live])
    new_rows = segment_indices(new.moves.starts, live)
    merge = sparse.eye_array(len(indices), format="csr")[merged]
    return (
        len(old_rows) == len(new_rows)
        and np.array_equal(old.discounts, new.discounts)
        and np.allclose(old.rewards[:, old_rows], new.rewards[:, new_rows], rtol=1e-12, atol=0)
        and np.allclose(old.initial, new.initial @ merge, rtol=0, atol=1e-14)
        and abs(old.transitions[old_rows] - new.transitions[new_rows] @ merge).max() < 1e-14
    )


def with_explicit_logit_groups(terms: list[Term]) -> tuple[Term, ...]:
    """Returns the terms of a saved sum, with `groups=()` for a `Logit` that has none.

    Beside an `Effort`, `groups=None` now gives both outcomes one shock, which it did not before.
    """
    has_effort = Effort in map(type, terms)
    return tuple(
        dataclasses.replace(term, groups=term.groups or ())
        if has_effort and isinstance(term, Logit)
        else term
        for term in terms
    )
