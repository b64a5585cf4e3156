"""Stores a population game in a saved solution: the tables of its functions, and no code."""

from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks
from cmg_spiel.formats.refusals import as_input_error
from cmg_spiel.formats.saved.json_data import SavedEntries, decode_value, encode_value
from cmg_spiel.model.naming.names import make_names_unique, value_to_name
from cmg_spiel.model.populations.game import (
    PopulationGame,
    population_from_rules,
    population_tables_of,
)
from cmg_spiel.model.populations.layout import Layout
from cmg_spiel.model.populations.rules import Rules
from cmg_spiel.model.populations.views import Views
from cmg_spiel.model.populations.vocabulary import FunctionTable, Vocabulary

_VALUES, _RULES = ("worlds", "owns", "actions", "shocks", "roles"), ("reward", "move", "world_move")
_DISTRIBUTIONS = ("shocks", "start", "world_start")
_CSR_PARTS = ("data", "indices", "indptr")


def encode(game: PopulationGame) -> dict[str, Any]:
    """Returns a population game as JSON data."""
    rules = population_tables_of(game).rules
    by_view = rules.views.legal_by_view
    return {
        "players": game.num_players,
        "discount": rules.discount,
        "is_dealt": rules.is_dealt,
        "newcomers": rules.newcomers,
        "layout": rules.views.layout._asdict(),
        "horizon": [rules.words.steps, rules.words.worlds_per_step],
        "legal": rules.views.legal.tolist(),
        "legal_by_view": None if by_view is None else by_view.tolist(),
        "values": {name: _encode_values(getattr(rules.words, name)) for name in _VALUES},
        **{name: getattr(rules, name).tolist() for name in _DISTRIBUTIONS},
        **{name: _encode_rule(getattr(rules, name)) for name in _RULES},
    }


def _encode_values(values: tuple[Any, ...]) -> list[Any]:
    """Returns values as JSON data, or their names if JSON cannot hold them all."""
    try:
        return list(map(encode_value, values))
    except TypeError:
        return make_names_unique(map(value_to_name, values))


def _encode_rule(rule: FunctionTable) -> dict[str, Any]:
    """Returns the table of one of the user's functions as JSON data."""
    data = {"names": rule.names, "sizes": rule.sizes, "codes": rule.codes.tolist()}
    if not sparse.issparse(table := rule.answers):
        return data | {"answers": table.tolist()}
    return data | {key: getattr(table, key).tolist() for key in _CSR_PARTS}


@as_input_error("Its population is damaged")
def decode(data: SavedEntries) -> PopulationGame:
    """Returns the population game that `encode` wrote.

    A file from before version 4 has no roles, no end, and every count of the own states.
    """
    players = checks.integer("players", data["players"], minimum=1)
    values = [decode_value(data["values"].get(name, [])) for name in _VALUES]
    worlds, owns, _ = shape = tuple(map(len, values[:3]))
    layout, by_view = Layout.of_one_group(players, owns), data.get("legal_by_view")
    if "layout" in data:
        layout = Layout(**{key: decode_value(value) for key, value in data["layout"].items()})
    legal = np.array(data["legal"], bool)
    if shape != legal.shape or (len(layout.groups), sum(layout.sizes)) != (owns, players):
        raise ValueError("its values do not fit its legal actions")
    views = Views.cached(layout, legal, None if by_view is None else np.array(by_view, bool))
    widths = 0, owns + layout.has_newcomers, worlds + layout.can_end
    reward, move, world_move = map(_decode_rule, map(data.__getitem__, _RULES), widths)
    shocks, start, world_start = map(data.get_float_array, _DISTRIBUTIONS)
    is_dealt = tuple(np.array(data["is_dealt"], bool, ndmin=1).tolist())
    settings = is_dealt, world_start, float(data["discount"]), tuple(data.get("newcomers", [-1]))
    words = Vocabulary(views, *values, *data.get("horizon", ()))
    return population_from_rules(Rules(words, reward, move, world_move, shocks, start, *settings))


def _decode_rule(data: SavedEntries, width: int) -> FunctionTable:
    """Rebuilds the table of one of the user's functions from what `_encode_rule` wrote.

    Its rows are distributions over `width` values, or rewards if `width` is 0.
    """
    codes = np.array(data["codes"], np.int64)
    if width:
        parts = data.get_float_array("data"), data["indices"], data["indptr"]
        (answers := sparse.csr_array(parts, (len(codes), width))).check_format()
    else:
        answers = data.get_float_array("answers").reshape(len(codes))
    return FunctionTable(tuple(data["names"]), tuple(data["sizes"]), codes, answers)
