"""Builds terms and schedules from the text of `--utility`, `--regularizer` and `--schedule`."""

import dataclasses
import functools
import math
import operator
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

from cmg_spiel.base import checks
from cmg_spiel.cli.calls import Call, Value, parse_calls
from cmg_spiel.errors import InputError
from cmg_spiel.formats.game_tables.costs import GameTable
from cmg_spiel.formats.saved import encoding
from cmg_spiel.formats.sheets import numerals
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming.labels import player_labels
from cmg_spiel.utilities import Cap, Term
from cmg_spiel.utilities.costs import Costs
from cmg_spiel.utilities.term import Utility, objectives_of

_NAMING_FIELDS = ("state", "action", "first", "second")
_EVERY = ("all", "None")
_SWITCHES = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def class_named(kind: str, name: str, classes: Sequence[type]) -> Any:
    """`safe_region`, `safe-region` and `SafeRegion` all name the same class."""
    for each in classes:
        if re.sub("[_-]", "", name).lower() == each.__name__.lower():
            return each
    spelt = [re.sub("(?<=[a-z])(?=[A-Z])", "_", each.__name__).lower() for each in classes]
    raise InputError(f"There is no {kind} {name!r}. {checks.suggestion(name, spelt)}")


def parse_utility(
    texts: Sequence[str],
    game: MarkovGame,
    read_policy: Callable[[str], Any],
    table: GameTable | None = None,
) -> Utility:
    """The sum of all the terms in `texts`: one for all players, or a list if any names a player."""
    terms: list[tuple[int | None, Term]] = []
    for call in (call for text in texts for call in parse_calls(text)):
        player = None
        if call.player is not None:
            player = player_labels(names_of(game)).place(call.player)
        if call.name.lower() != "none" or call.positional or call.keywords:
            terms.append((player, _term(call, game, read_policy, table)))

    def total(player: int | None) -> Term | None:
        own = [term for owner, term in terms if owner in (None, player)]
        return functools.reduce(operator.add, own) if own else None

    shared = all(owner is None for owner, _ in terms)
    utility = total(None) if shared else [total(player) for player in range(game.num_players)]
    objectives_of(game, utility)  # Fails now on a name that the game does not have.
    return utility


def _term(
    call: Call, game: MarkovGame, read_policy: Callable[[str], Any], table: GameTable | None
) -> Term:
    if call.name.lower() == "custom":
        raise InputError("A Custom term is code, so it can be given in Python only.")
    if call.name.lower() == "effort":
        raise InputError("The cost of an Effort is code, so it can be given in Python only.")
    kind = class_named("term", call.name, encoding.TERMS)
    given: dict[str, Any] = dict.fromkeys(("state", "action") if kind is Cap else ())
    for key, value in _arguments(call, kind).items():
        if key in encoding.POLICY_FIELDS:
            if isinstance(value, list):
                raise InputError(f"{key} of {call.name} must be one file, not a list.")
            escaped = os.path.exists(value) and not os.path.exists(value.typed)
            given[key] = read_policy(str(value) if escaped else value.typed)
        elif key == "cost":
            given[key] = _costs(value, table)
        elif key == "groups":
            given[key] = [list(map(str, value))] if isinstance(value, list) else str(value)
        elif key == "shared":
            given[key] = _SWITCHES.get(str(value).lower(), str(value))
        elif key in _NAMING_FIELDS:
            names = sum(game.action_names, ()) if key == "action" else game.state_names
            plain = list(map(str, value)) if isinstance(value, list) else str(value)
            given[key] = None if plain in _EVERY and plain not in names else plain
        else:
            given[key] = _numbers(call, key, value)
    term: Term = encoding.build(kind, given, call.name)
    return term


def _costs(title: Value, table: GameTable | None) -> Costs:
    if table is None or isinstance(title, list):
        raise InputError(
            "The cost of a limit is the title of a column, so it needs a table as --game. "
            "To limit a state or an action of any game, use cap."
        )
    return table.costs(str(title))


def parse_schedule(text: str) -> Any:
    call, *others = parse_calls(text)
    if others or call.player is not None:
        raise InputError("Give one schedule, for all players.")
    kind = class_named("schedule", call.name, encoding.SCHEDULES)
    given = {key: _numbers(call, key, value) for key, value in _arguments(call, kind).items()}
    return encoding.build(kind, given, call.name)


def _arguments(call: Call, kind: Any) -> dict[str, Value]:
    names = [field.name for field in dataclasses.fields(kind)]
    if len(call.positional) > len(names):
        raise InputError(f"There are too many arguments for {call.name}({', '.join(names)}).")
    given = dict(zip(names, call.positional, strict=False))
    for key in given.keys() & call.keywords.keys():
        raise InputError(f"{call.name} is given {key} twice.")
    encoding.check_arguments(kind, call.keywords, call.name)
    return given | call.keywords


def _numbers(call: Call, key: str, value: Value) -> Any:
    if isinstance(value, list):
        return [_numbers(call, key, word) for word in value]
    number = numerals.parse(value)
    if math.isnan(number):
        raise InputError(f"{key} of {call.name} must be a finite number, not {value!r}.")
    return int(number) if number.is_integer() and abs(number) < 1e15 else number
