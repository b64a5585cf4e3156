"""Earlier releases merged some of a Gymnasium environment's endings into one state."""

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import runs
from cmg_spiel.model.game import MarkovGame, names_of, tables_of


def differ_in_endings_alone(saved: MarkovGame, game: MarkovGame) -> bool:
    """Whether `saved` is `game` with some named ends, such as a lake's holes, merged into one."""
    places = {name: place for place, name in enumerate(saved.state_names)}
    is_end = np.isin(game.state_names, [*{*names_of(game).endings} - {*names_of(saved).endings}])
    merged = np.where(is_end, len(places) - 1, [places.get(n, -1) for n in game.state_names])
    if merged.min() < 0 or saved.action_names != game.action_names:
        return False
    old, new, (live,) = tables_of(saved), tables_of(game), np.nonzero(~is_end)
    rows, own = runs(old.moves.starts, merged[live]), runs(new.moves.starts, live)
    merge = sparse.eye_array(len(places), format="csr")[merged]
    return (
        len(rows) == len(own)
        and np.array_equal(old.discounts, new.discounts)
        and np.allclose(old.rewards[:, rows], new.rewards[:, own], rtol=1e-12, atol=0)
        and np.allclose(old.initial, new.initial @ merge, rtol=0, atol=1e-14)
        and abs(old.transitions[rows] - new.transitions[own] @ merge).max() < 1e-14
    )
