"""Terms and solvers as JSON data. Only the package's own classes are ever built from a file."""

import dataclasses
import math
from collections.abc import Iterable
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
from cmg_spiel.base.arrays import Array, Profile, blank
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.chains.occupancy import finite
from cmg_spiel.model.game import MarkovGame, interface_of, names_of
from cmg_spiel.model.naming import labelled, selections
from cmg_spiel.model.naming.labels import labels_for
from cmg_spiel.model.play import Play, in_game
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.model.profile import NamedProfile, policy_label
from cmg_spiel.spiel.policies.conversion import to_profile
from cmg_spiel.utilities.cost_curve import CostCurve, SampledCost
from cmg_spiel.utilities.costs import Costs
from cmg_spiel.utilities.equality import is_symmetric
from cmg_spiel.utilities.objective import Objective
from cmg_spiel.utilities.term import Sum, Term, per_player

TERMS = (
    utilities.Entropy,
    utilities.Imitation,
    utilities.Balance,
    utilities.Cap,
    utilities.Limit,
    utilities.SafeRegion,
    utilities.InequityAversion,
    utilities.Logit,
    utilities.Probit,
    utilities.Effort,
)
SOLVERS = (Homotopy, NashIteration, PGL, Simultaneous, RoundRobin, MinExploitability)
SCHEDULES = (annealing.Type1, annealing.Type2, annealing.Type3, annealing.Gated, annealing.Constant)
POLICY_FIELDS = {
    field.name
    for kind in (*TERMS, *SOLVERS)
    for field in dataclasses.fields(kind)
    if policy_label(field)
}
_CLASSES: dict[str, Any] = {
    k.__name__: k for k in (*TERMS, *SOLVERS, *SCHEDULES, Sum, Play, SampledCost)
}
_CODE, _AS_THE_FIRST = "Code", "as the first"
_LARGE_ARRAY, _MOSTLY_ILLEGAL = 1_000_000, 10


@dataclasses.dataclass(frozen=True)
class UnsavedTerm(Term):
    """Stands where a saved utility held code, so that the term is never silently left out."""

    description: str

    def _objective(self, game: MarkovGame, zero: Objective) -> Objective:
        raise InputError(
            f"The saved utility holds {self.description}, and a file keeps no code. Pass the "
            "utility again, in Python, as in evaluate(game, policy, utility)."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class UnsavedSolver(Solver):
    """The saved `settings` of a solver that held code, such as an optax optimizer."""

    settings: dict[str, Any]

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        raise InputError("The saved solver held code, which a file does not keep. Build it again.")


def encode_utility(utility: Any, game: MarkovGame) -> Any:
    """One entry for all players if that says the same of each, and else one for each."""
    entries = utility if isinstance(utility, list | tuple) else [utility] * game.num_players
    if isinstance(game, PopulationGame) and entries is not utility:
        return encode(utility, game)
    encoded = [encode(entry, game, player) for player, entry in enumerate(entries)]
    return encoded if entries is utility or encoded[1:] != encoded[:-1] else encoded[0]


def encode(value: Any, game: MarkovGame, player: int = 0) -> Any:
    """A player's terms, a solver or one of their settings. Code is only described."""
    if isinstance(value, UnsavedSolver):
        return value.settings
    if isinstance(value, utilities.Limit | utilities.Effort):
        value = value._resolved(game, [player])
    if isinstance(value, CostCurve):
        value = value.sampled()
    if isinstance(value, Costs):
        return {
            "type": "Costs",
            "by": value.by,
            "label": value.label,
            "values": value.of(player).tolist(),
        }
    if isinstance(value, Play):
        value = in_game(game, value, "A log of play")
        value = Play(value.counts, value.occupancy, value.profile)
    if type(value) in _CLASSES.values():
        data = {"type": type(value).__name__}
        for field in (each for each in dataclasses.fields(value) if each.compare):
            setting = getattr(value, field.name)
            if field.name in POLICY_FIELDS and not isinstance(setting, Play | None):
                setting = to_profile(game, setting, field.name)
            if kind := field.metadata.get("selects"):
                setting = selections.for_a_file(kind, setting, names_of(game), player)
            if kind := field.metadata.get("by"):
                setting = labelled.in_order(
                    field.name, setting, labels_for(kind, names_of(game), player)
                )
            if field.name == "groups":
                if setting is None:
                    continue
                names = names_of(game)
                masks = (selections.action_mask(list(each), names, player) for each in setting)
                setting = [np.compress(each, names.actions[player]).tolist() for each in masks]
            if field.name == "regularizer":
                data[field.name] = encode_utility(setting, game)
            # JSON has no infinity, and it is the default where it is allowed.
            elif not (isinstance(setting, float) and setting == field.default == math.inf):
                data[field.name] = encode(setting, game, player)
        return data
    if value is None or isinstance(value, str | int | float):
        return value
    if hasattr(value, "__array__") and np.asarray(value).dtype != object:
        return np.asarray(value).tolist()
    # An optax optimizer is a named tuple of functions.
    if isinstance(value, Iterable) and not hasattr(value, "init"):
        return [encode(item, game, player) for item in value]
    return {"type": _CODE, "description": _describe(value)}


def _describe(code: Any) -> str:
    if isinstance(code, UnsavedTerm):
        return code.description
    if isinstance(code, utilities.Custom):
        return f"Custom({getattr(code.function, '__name__', type(code.function).__name__)})"
    return f"{type(code).__module__.partition('.')[0]}.{type(code).__name__}"


def decode_solver(data: Any, game: MarkovGame) -> Solver | None:
    if isinstance(data, dict) and any(map(_is_code, (data, data.get("optimizer")))):
        return UnsavedSolver(data)
    solver = decode(data, game)
    if not isinstance(solver, Solver | None):
        raise InputError("solver holds no solver.")
    return solver


def decode_utility(data: Any, game: MarkovGame) -> Any:
    """The reverse of `encode_utility`. Indices and arrays come back tied to their names."""
    if isinstance(data, list):
        per_player([None] * len(data), game.num_players)
        return [decode(entry, game, player) for player, entry in enumerate(data)]
    # One entry for players with different actions names each one's by an index.
    return decode(data, game, 0 if len(set(game.action_names)) == 1 else None)


def decode(data: Any, game: MarkovGame, player: int | None = 0) -> Any:
    if isinstance(data, list):
        return [decode(item, game, player) for item in data]
    if not isinstance(data, dict):
        return data
    if _is_code(data):
        return UnsavedTerm(str(data.get("description")))
    name, names = str(data.get("type")), names_of(game)
    if name == "Costs":
        values = (checks.float_array("A Limit's costs", data.get("values")),) * game.num_players
        return Costs(str(data.get("by")), str(data.get("label")), values, names)
    if name not in _CLASSES:
        raise InputError(f"There is no type {name!r}. {checks.suggestion(name, _CLASSES)}")
    fields = {
        key: decode_utility(value, game) if key == "regularizer" else decode(value, game, player)
        for key, value in data.items()
        if key != "type"
    }
    if name == "Play":
        fields = {key: player_arrays(key, value, game) for key, value in fields.items()}
        fields["_game"] = game
    if name == "Sum":
        terms = fields.get("terms")
        if not (isinstance(terms, list) and terms and all(isinstance(t, Term) for t in terms)):
            raise InputError("A Sum must hold a list of terms.")
        fields["terms"] = tuple(_with_shocks_as_saved(terms))
    for field in (each for each in dataclasses.fields(_CLASSES[name]) if each.name in fields):
        setting = fields[field.name]
        if field.name in POLICY_FIELDS and not isinstance(setting, Play | None):
            setting = NamedProfile.of(game, setting, field.name)
        kind = field.metadata.get("selects") or field.metadata.get("by")
        kind = None if kind == "action" and player is None else kind
        if kind and "selects" in field.metadata:
            setting = selections.from_a_file(kind, setting, names, player or 0)
        elif kind and isinstance(setting, list):
            setting = labelled.SavedList(setting)
            setting.names = labels_for(kind, names, player or 0).names
        fields[field.name] = setting
    return build(_CLASSES[name], fields, name)


def _with_shocks_as_saved(terms: list[Term]) -> list[Term]:
    """A `Logit` that was saved without groups beside an `Effort` had none."""
    if not any(isinstance(term, utilities.Effort) for term in terms):
        return terms
    return [
        dataclasses.replace(term, groups=term.groups or ())
        if isinstance(term, utilities.Logit)
        else term
        for term in terms
    ]


def _is_code(data: Any) -> bool:
    return isinstance(data, dict) and data.get("type") == _CODE


def check_arguments(kind: Any, given: Iterable[str], name: str) -> None:
    """`kind` is a dataclass, which the user knows as `name`."""
    fields = [field.name for field in dataclasses.fields(kind)]
    for key in given:
        if key not in fields:
            hint = checks.suggestion(key, fields) if fields else "It takes none."
            raise InputError(f"{name} has no argument {key!r}. {hint}")


def build(kind: Any, given: dict[str, Any], name: str) -> Any:
    check_arguments(kind, given, name)
    needed = [
        field.name for field in dataclasses.fields(kind) if field.default is dataclasses.MISSING
    ]
    if missing := [key for key in needed if key not in given]:
        raise InputError(f"{name} needs {', '.join(missing)}.")
    return kind(**given)


def encode_arrays(arrays: Profile, game: MarkovGame) -> list[Any]:
    """One `[S, A_i]` per player. Of one that is large and mostly illegal, the legal cells alone."""
    if isinstance(game, PopulationGame) and is_symmetric(arrays):
        return [_listed(arrays[0]), *[_AS_THE_FIRST] * (len(arrays) - 1)]
    return [
        {"cells": own.cells.tolist(), "values": _listed(own.pack(array))}
        if array.size > max(_LARGE_ARRAY, _MOSTLY_ILLEGAL * own.size)
        else _listed(array)
        for own, array in zip(interface_of(game).choices, arrays, strict=True)
    ]


def _listed(array: Array) -> Any:
    """JSON has no infinity, so the time of play that never ends becomes a string."""
    is_endless = array == np.inf
    return (
        np.where(is_endless, "inf", array.astype(object)) if is_endless.any() else array
    ).tolist()


def decode_array(name: str, data: Any, shape: tuple[int, ...]) -> Array:
    """`shape` serves if the data lists cells; the caller checks it otherwise."""
    if not isinstance(data, dict):
        return checks.float_array(name, data)
    cells, values = (checks.float_array(name, data.get(key)) for key in ("cells", "values"))
    array = blank(shape)
    if cells.shape != values.shape or not np.all((cells >= 0) & (cells < array.size)):
        raise InputError(f"{name} must list cells from 0 to {array.size - 1}, each with a value.")
    array.put(cells.astype(np.intp), values)
    return array


def player_arrays(name: str, data: Any, game: MarkovGame) -> Profile:
    """One `[S, A_i]` array per player. It is finite, but for the time of play that never ends."""
    may_be_endless = name == "occupancy" and interface_of(game).can_stall
    return arrays_of_shapes(name, data, [mask.shape for mask in game.legal], may_be_endless)


def arrays_of_shapes(
    name: str, data: Any, shapes: list[Any], may_be_endless: bool = False
) -> Profile:
    listed = data if isinstance(data, list) and len(data) == len(shapes) else []
    arrays: list[Array] = []
    for rows, shape in zip(listed, shapes, strict=False):
        arrays.append(
            arrays[0] if arrays and rows == _AS_THE_FIRST else decode_array(name, rows, shape)
        )
    checked = map(finite, arrays) if may_be_endless else arrays
    if [rows.shape for rows in arrays] != shapes or not all(np.isfinite(a).all() for a in checked):
        raise InputError(f"{name} must hold finite arrays of the shapes {shapes}.")
    return tuple(arrays)
