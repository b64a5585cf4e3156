"""A start that a user gives in place of the game's own."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.validation import read_initial
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming.frames import holds_labels, is_labelled
from cmg_spiel.model.naming.labels import UNKNOWN, state_labels


def read_start(game: MarkovGame, start: Any) -> Array:
    """`[S]` from a state, `{state: probability}`, an array or a result; the game's own for None."""
    if start is None:
        return game.initial
    # A result stands for its long run, and its game may list the states in another order.
    if isinstance(other := getattr(start, "game", None), MarkovGame) and hasattr(start, "gains"):
        pairs = zip(other.state_names, start.long_run.tolist(), strict=True)
        start = {name: share for name, share in pairs if share}
    names = names_of(game)
    labels = state_labels(names)
    chances: Any = np.zeros(game.num_states)
    if isinstance(start, Mapping) or (is_labelled(start) and holds_labels(start.axes[0], labels)):
        states, given = list(start.keys()), [chance for _, chance in start.items()]
        np.add.at(chances, labels.places_by_name(states), checks.float_array("start", given))
    elif not isinstance(start, Hashable) or (
        isinstance(start, tuple)
        and labels.find(start) == UNKNOWN
        and len(start) == len(chances)
        and all(isinstance(each, float) for each in start)
    ):
        chances = start
    else:
        chances[labels.place(start)] = 1.0
    try:
        return read_initial(chances, names)
    except InputError as error:
        raise InputError(str(error).replace("initial", "start", 1)) from None
