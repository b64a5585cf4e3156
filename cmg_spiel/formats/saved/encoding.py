"""Converts terms and solvers to JSON data and back.

A dataclass of this package is saved as its name under "type", and an entry for each field. A field
that refers to the game, such as a policy or a set of states, is converted by its role: see
`_encode_field` and `_decode_field`. Code is only described, and no other class is ever built from
a file.
"""

import dataclasses
import math
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from cmg_spiel import utilities
from cmg_spiel.algorithms import annealing
from cmg_spiel.algorithms.exact import Homotopy, NashIteration
from cmg_spiel.algorithms.gradient.baselines.solvers import (
    MinExploitability,
    RoundRobin,
    Simultaneous,
)
from cmg_spiel.algorithms.gradient.pgl.solver import PGL
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.base import checks
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.formats.saved.json_data import decode_player_arrays
from cmg_spiel.formats.saved.old_releases import with_explicit_logit_groups
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming import labelled, selections
from cmg_spiel.model.naming.labels import labels_of_kind
from cmg_spiel.model.play import Play, reorder_play_for_game
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.model.profile import NamedProfile, policy_field_label
from cmg_spiel.spiel.policies.conversion import to_profile
from cmg_spiel.utilities.cost_curve import CostCurve, SampledCost
from cmg_spiel.utilities.costs import Costs
from cmg_spiel.utilities.objective import Objective
from cmg_spiel.utilities.term import Sum, Term, terms_by_player

TERMS = tuple(
    getattr(utilities, name) for name in utilities.__all__ if name not in ("Term", "Custom")
)
SOLVERS = (Homotopy, NashIteration, PGL, Simultaneous, RoundRobin, MinExploitability)
SCHEDULES = (annealing.Type1, annealing.Type2, annealing.Type3, annealing.Gated, annealing.Constant)
POLICY_FIELDS = {
    field.name
    for kind in TERMS + SOLVERS
    for field in filter(policy_field_label, dataclasses.fields(kind))
}
"""The names of the settings that take a policy."""
_CLASSES = {kind.__name__: kind for kind in (*TERMS, *SOLVERS, *SCHEDULES, Sum, Play, SampledCost)}
_OMITTED_DEFAULTS = (("weight", math.inf), ("groups", None), ("traded", False))
"""Defaults that a file leaves out. JSON has no infinity."""


@dataclasses.dataclass(frozen=True)
class UnsavedTerm(Term):
    """A placeholder for a term that could not be saved because it held code. Using it raises
    InputError.
    """

    description: str

    def _objective(self, game: MarkovGame, zero: Objective) -> Objective:
        raise InputError(
            f"The saved utility holds {self.description}, and a file keeps no code. Pass the "
            "utility again, as in evaluate(game, policy, utility). The command line can only "
            "take another, such as --utility=none."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class UnsavedSolver(Solver):
    """A placeholder for a solver that could not be saved because it held code.

    It keeps the saved `settings`, and raises InputError when it is run.
    """

    settings: dict[str, Any]

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        raise InputError("The saved solver held code, which a file does not keep. Build it again.")


def encode_utility(utility: Any, game: MarkovGame) -> Any:
    """Returns a utility as JSON data: one entry if it is the same for all players, else a list."""
    is_list = isinstance(utility, list | tuple)
    if isinstance(game, PopulationGame) and not is_list:
        return encode(utility, game)
    terms = terms_by_player(utility, game.num_players)
    encoded = [encode(term, game, player) for player, term in enumerate(terms)]
    return encoded if is_list or encoded[1:] != encoded[:-1] else encoded[0]


def encode(value: Any, game: MarkovGame, player: int = 0) -> Any:
    """Returns a term of `player`, a solver, or the value of one of their fields as JSON data."""
    if isinstance(value, utilities.Limit | utilities.Effort):
        value = value._resolved(game, [player])  # Tabulates the cost function.
    match value:
        case None | str() | int() | float():
            return value
        case UnsavedSolver(settings):
            return settings
        case Play() if type(value) is not Play:
            return encode(Play(value.counts, value.occupancy, value.profile), game)
        case CostCurve():
            return encode(value.to_piecewise_linear(), game)
        case Costs(by, label):
            return {
                "type": "Costs",
                "by": by,
                "label": label,
                "values": value.of_player(player).tolist(),
            }
        case _ if type(value) in _CLASSES.values():
            entries = (
                (field.name, _encode_field(field, getattr(value, field.name), game, player))
                for field in dataclasses.fields(value)
                if field.compare
            )
            kept = dict(entry for entry in entries if entry not in _OMITTED_DEFAULTS)
            return {"type": type(value).__name__} | kept
        case _ if hasattr(value, "__array__") and np.asarray(value).dtype != object:
            return np.asarray(value).tolist()
        # An optax optimizer is a named tuple of functions.
        case Iterable() if not hasattr(value, "init"):
            return [encode(item, game, player) for item in value]
        case UnsavedTerm(description):
            pass
        case utilities.Custom(function):
            description = f"Custom({getattr(function, '__name__', type(function).__name__)})"
        case _:
            description = f"{type(value).__module__.partition('.')[0]}.{type(value).__name__}"
    return {"type": "Code", "description": description}


def _encode_field(field: dataclasses.Field[Any], value: Any, game: MarkovGame, player: int) -> Any:
    """Returns a field's value as JSON data that needs neither OpenSpiel nor the user's code.

    The field's role is its metadata, or else its name.
    """
    names = names_of(game)
    match field.metadata or field.name:
        case {"policy": label} if isinstance(value, Play):
            value = reorder_play_for_game(game, value, label)
        case {"policy": label} if value is not None:
            value = to_profile(game, value, label)
        case {"selects": kind}:
            value = selections.encode_selection(kind, value, names, player)
        case {"by": kind}:
            value = labelled.align_by_labels(field.name, value, labels_of_kind(kind, names, player))
        case "groups" if value:
            masks = (selections.action_mask(list(group), names, player) for group in value)
            value = [np.compress(mask, names.actions[player]) for mask in masks]
        case "regularizer":
            return encode_utility(value, game)
    return encode(value, game, player)


def decode_solver(data: Any, game: MarkovGame) -> Solver | None:
    """Returns the solver that `encode` wrote, or an `UnsavedSolver` if it held code."""
    match data:
        case {"type": "Code"} | {"optimizer": {"type": "Code"}}:
            return UnsavedSolver(data)
    if not isinstance(solver := _decode(data, game, 0), Solver | None):
        raise InputError("solver holds no solver.")
    return solver


def decode_utility(data: Any, game: MarkovGame) -> Any:
    """Rebuilds the utility that `encode_utility` wrote.

    Its indices and arrays remember the names of `game`'s states and actions.
    """
    if isinstance(data, list):
        terms_by_player([None] * len(data), game.num_players)  # Checks the length.
        return [_decode(entry, game, player) for player, entry in enumerate(data)]
    return _decode(data, game, 0 if len(set(game.action_names)) == 1 else None)


def _decode(data: Any, game: MarkovGame, player: int | None) -> Any:
    """Returns the object that `encode` wrote.

    Args:
        player: Whose actions the data refers to. None for a term that players with different
            actions share, in which an action is an index.
    """
    match data:
        case list():
            return [_decode(item, game, player) for item in data]
        case {"type": "Code"}:
            return UnsavedTerm(str(data["description"]))
        case {"type": "Costs"}:
            values = (data.get_float_array("values"),) * game.num_players
            return Costs(str(data["by"]), str(data["label"]), values, names_of(game))
        case {"type": name, **entries} if name in _CLASSES:
            check_dataclass_arguments(kind := _CLASSES[name], entries, name)
            fields = {
                field.name: _decode_field(field, entries[field.name], game, player)
                for field in dataclasses.fields(kind)
                if field.name in entries
            }
            return Play(**fields, _game=game) if kind is Play else kind(**fields)
        case dict():
            name = str(data["type"])
            raise InputError(f"There is no type {name!r}. {checks.suggestion(name, _CLASSES)}")
    return data


def _decode_field(
    field: dataclasses.Field[Any], data: Any, game: MarkovGame, player: int | None
) -> Any:
    """Rebuilds the value of a term's or solver's field from what `_encode_field` wrote.

    Policies, selections and arrays remember the names of `game`'s states and actions.
    """
    value, names = _decode(data, game, player), names_of(game)
    match field.metadata or field.name:
        case {"policy": label} if not isinstance(value, Play | None):
            return NamedProfile.from_policy(game, value, label)
        case {"selects": "action"} | {"by": "action"} if player is None:
            pass
        case {"selects": kind}:
            return selections.decode_selection(kind, value, names, player or 0)
        case {"by": kind} if isinstance(value, list):
            value = labelled.ListWithSavedNames(value)
            value.names = labels_of_kind(kind, names, player or 0).names
        case "regularizer":
            return decode_utility(data, game)
        case "counts" | "occupancy" | "profile":
            return decode_player_arrays(field.name, value, game)
        case "terms":
            if not (value and all(isinstance(term, Term) for term in value)):
                raise InputError("A Sum must hold a list of terms.")
            return with_explicit_logit_groups(value)
    return value


def check_dataclass_arguments(kind: Any, given: Collection[Any], name: str) -> None:
    """Raises InputError unless `given` names only fields of a dataclass, and all required ones.

    Args:
        name: What the user calls the dataclass `kind`.
    """
    defaults = {field.name: field.default for field in dataclasses.fields(kind)}
    for key in given:
        if key not in defaults:
            hint = checks.suggestion(key, defaults) if defaults else "It takes none."
            raise InputError(f"{name} has no argument {key!r}. {hint}")
    for key, default in defaults.items():
        if default is dataclasses.MISSING and key not in given:
            raise InputError(f"{name} needs {key}.")
