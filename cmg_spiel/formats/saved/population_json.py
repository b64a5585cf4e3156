"""A population in a saved solution: the tables of its functions, and none of their code."""

from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks
from cmg_spiel.errors import InputError
from cmg_spiel.formats.saved.game_arrays import as_json, as_value
from cmg_spiel.model.naming.names import distinct, spelled
from cmg_spiel.model.populations.game import PopulationGame, game_of_rules, population_of
from cmg_spiel.model.populations.rules import Rules
from cmg_spiel.model.populations.views import Views
from cmg_spiel.model.populations.vocabulary import Rule, Vocabulary

_WORDS, _RULES = ("worlds", "owns", "actions", "shocks"), ("reward", "move", "world_move")
_CHANCES = ("shocks", "start", "world_start")


def encode(game: PopulationGame) -> dict[str, Any]:
    rules = population_of(game).rules
    return {
        "players": game.num_players,
        "discount": rules.discount,
        "is_dealt": rules.is_dealt,
        "legal": rules.views.legal.tolist(),
        "values": {name: _encode_values(getattr(rules.words, name)) for name in _WORDS},
        **{name: getattr(rules, name).tolist() for name in _CHANCES},
        **{name: _encode_rule(getattr(rules, name)) for name in _RULES},
    }


def _encode_values(values: tuple[Any, ...]) -> list[Any]:
    """Values that JSON cannot hold come back as their names."""
    try:
        return list(map(as_json, values))
    except TypeError:
        return distinct(map(spelled, values))


def _encode_rule(rule: Rule) -> dict[str, Any]:
    data = {"names": rule.names, "sizes": rule.sizes, "codes": rule.codes.tolist()}
    if not sparse.issparse(table := rule.answers):
        return data | {"answers": table.tolist()}
    return data | {key: getattr(table, key).tolist() for key in ("data", "indices", "indptr")}


def decode(data: dict[str, Any]) -> PopulationGame:
    try:
        players = checks.integer("players", data["players"], minimum=1)
        values = (tuple(map(as_value, data["values"][name])) for name in _WORDS)
        words = Vocabulary(Views.of(players, np.array(data["legal"], bool)), *values)  # type: ignore[arg-type]
        if tuple(map(len, (words.worlds, words.owns, words.actions))) != words.views.legal.shape:
            raise ValueError("its values do not fit its legal actions")
        widths = 0, len(words.owns), len(words.worlds)
        tables = (
            _decode_rule(data[name], width) for name, width in zip(_RULES, widths, strict=True)
        )
        shocks, start, world_start = (checks.float_array(name, data[name]) for name in _CHANCES)
        settings = start, bool(data["is_dealt"]), world_start, float(data["discount"])
        return game_of_rules(Rules(words, *tables, shocks, *settings))  # type: ignore[call-arg, arg-type]
    except (LookupError, TypeError, ValueError, ArithmeticError) as error:
        raise InputError(f"Its population is damaged: {error!r:.300}.") from None


def _decode_rule(data: dict[str, Any], width: int) -> Rule:
    codes = np.array(data["codes"], np.int64)
    if width:
        parts = (
            np.array(data["data"], float),
            np.array(data["indices"], int),
            np.array(data["indptr"], int),
        )
        (answers := sparse.csr_array(parts, (len(codes), width))).check_format()
    else:
        answers = np.array(data["answers"], float).reshape(len(codes))
    return Rule(tuple(data["names"]), tuple(data["sizes"]), codes, answers)
