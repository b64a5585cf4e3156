"""Converts the policies in terms and solvers to arrays, so that neither has to know OpenSpiel."""

import dataclasses
from typing import Any, TypeVar

from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.play import Play, reorder_play_for_game
from cmg_spiel.model.profile import policy_field_label
from cmg_spiel.spiel.policies.conversion import to_profile

_Value = TypeVar("_Value")


def with_policies_as_arrays(value: _Value, game: MarkovGame) -> _Value:
    """Returns a utility or a solver in which every policy field, at any depth, has been converted
    to a profile of arrays for `game`. `value` itself is not changed.
    """
    converted: Any = value
    if type(value) in (list, tuple) and any(map(dataclasses.is_dataclass, converted)):
        converted = type(converted)(with_policies_as_arrays(item, game) for item in converted)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        changes: dict[str, Any] = {}
        for field in dataclasses.fields(value):
            old, label = getattr(value, field.name, None), policy_field_label(field)
            # A log of play holds an occupancy as well, and so stays a log.
            if label and isinstance(old, Play):
                changes[field.name] = reorder_play_for_game(game, old, label)
            elif label and old is not None:
                changes[field.name] = to_profile(game, old, label)
            elif field.init and (new := with_policies_as_arrays(old, game)) is not old:
                changes[field.name] = new
        converted = dataclasses.replace(converted, **changes) if changes else value
    return converted
