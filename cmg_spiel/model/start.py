"""A start that a user gives in place of the game's own."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.validation import read_initial
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.labels import UNKNOWN, Labels, state_labels
from cmg_spiel.model.naming.names import timed_name


def read_start(game: MarkovGame, start: Any) -> Array:
    """`[S]` from a state, `{state: probability}`, an array or a result; the game's own for None."""
    if start is None:
        return game.initial
    names = names_of(game)
    labels, chances = state_labels(names), np.zeros(game.num_states)
    is_tuple_of_chances = isinstance(start, tuple) and len(start) == len(chances)
    is_tuple_of_chances = is_tuple_of_chances and all(isinstance(x, float) for x in start)
    if isinstance(other := getattr(start, "game", None), MarkovGame) and hasattr(start, "gains"):
        # A result stands for its long run, and its game may list the states in another order.
        places = labelled.places_among(names.states, names_of(other).states)
        for state in np.flatnonzero((places == UNKNOWN) & (start.long_run > 0))[:1]:
            raise InputError(f"In start, {labels.complaint(other.state_names[state])}")
        np.add.at(chances, places, start.long_run)
    elif isinstance(start, Mapping) or (
        checks.is_pandas(start) and labelled.holds_labels("start", start.index, labels)
    ):
        states = [_at_the_start(state, labels) for state, _ in start.items()]
        given = checks.float_array("start", [chance for _, chance in start.items()])
        np.add.at(chances, labels.places_by_name(states), given)
    elif not isinstance(start, Hashable) or (is_tuple_of_chances and not labels.has_value(start)):
        chances = checks.float_array("start", start)
    else:
        chances[labels.place(_at_the_start(start, labels))] = 1.0
    try:
        return read_initial(chances, names)
    except InputError as error:
        raise InputError(str(error).replace("initial", "start", 1)) from None


def _at_the_start(state: Any, labels: Labels) -> Any:
    """Where the states hold the time, one without it is at time 0."""
    if labels.untimed and labels.find(state) == UNKNOWN:
        name = labels.untimed.names[labels.untimed.place(state)]
        return name if labels.find(name) != UNKNOWN else timed_name(0, name)
    return state
