"""Reads the start distribution that a user gives in place of the game's own."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.validation import read_initial_distribution
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.labels import UNKNOWN, LabelLookup, state_labels
from cmg_spiel.model.naming.names import TERMINAL, add_time_prefix


def read_start(game: MarkovGame, start: Any) -> Array:
    """Returns the `[S]` start distribution that the argument `start` stands for.

    It may be a state, `{state: probability}`, an array, a result, or None for the game's own.
    """
    if start is None:
        return game.initial
    names = names_of(game)
    labels, probabilities = state_labels(names), np.zeros(game.num_states)
    is_distribution = isinstance(start, tuple) and len(start) == len(probabilities)
    is_distribution = is_distribution and all(isinstance(x, float) for x in start)
    if isinstance(other := getattr(start, "game", None), MarkovGame) and hasattr(start, "gains"):
        # A result stands for its long run, and its game may list the states in another order.
        theirs, wanted = names_of(other).states, names.states
        if names.untimed and not names_of(other).untimed:
            # Play without a clock stands for the time 0.
            theirs = tuple(
                name if name == TERMINAL else add_time_prefix(0, name) for name in theirs
            )
        places = labelled.label_positions(wanted, theirs)
        for state in np.flatnonzero((places == UNKNOWN) & (start.long_run > 0))[:1]:
            raise InputError(f"In start, {labels.complaint(other.state_names[state])}")
        np.add.at(probabilities, places, start.long_run)
    elif isinstance(start, Mapping) or (
        checks.is_pandas(start) and labelled.axis_holds_labels("start", start.index, labels)
    ):
        states = [_label_at_time_zero(state, labels) for state, _ in start.items()]
        given = checks.float_array("start", [probability for _, probability in start.items()])
        np.add.at(probabilities, labels.indices_by_name(states), given)
    elif not isinstance(start, Hashable) or (is_distribution and not labels.has_value(start)):
        probabilities = checks.float_array("start", start)
    else:
        probabilities[labels.index_of(_label_at_time_zero(start, labels))] = 1.0
    try:
        return read_initial_distribution(probabilities, names)
    except InputError as error:
        raise InputError(str(error).replace("initial", "start", 1)) from None


def _label_at_time_zero(state: Any, labels: LabelLookup) -> Any:
    """Returns the label of `state` at time 0, for a game whose states include a time step.

    A label that the game already knows, or one in a game without time steps, is returned unchanged.
    """
    if labels.untimed and labels.find(state) == UNKNOWN:
        name = labels.untimed.names[labels.untimed.index_of(state)]
        return name if labels.find(name) != UNKNOWN else add_time_prefix(0, name)
    return state
