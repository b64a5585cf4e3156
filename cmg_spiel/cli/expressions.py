"""Builds terms and schedules from the text of `--utility`, `--regularizer` and `--schedule`."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

from cmg_spiel.base import checks
from cmg_spiel.cli.calls import ParsedCall, Value, parse_calls, unquote_name, unquote_path
from cmg_spiel.errors import InputError
from cmg_spiel.formats.game_tables.costs import CostColumns
from cmg_spiel.formats.saved import encoding
from cmg_spiel.formats.sheets import numerals
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming.labels import player_labels
from cmg_spiel.utilities import Cap
from cmg_spiel.utilities.term import Utility, objectives_of

_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def find_class_by_name(kind: str, name: str, classes: Sequence[type]) -> Any:
    """Returns the one of `classes` that has this name, ignoring case, `_` and `-`.

    If there is none, raises an InputError that calls the classes a `kind`, such as "solver".
    """
    for each in classes:
        if re.sub("[_-]", "", name).lower() == each.__name__.lower():
            return each
    names = [re.sub("(?<=[a-z])(?=[A-Z])", "_", each.__name__).lower() for each in classes]
    raise InputError(f"There is no {kind} {name!r}. {checks.suggestion(name, names)}")


def parse_utility(
    texts: Sequence[str],
    game: MarkovGame,
    read_policy: Callable[[str], Any],
    table: CostColumns | None = None,
) -> Utility:
    """Parses the values of `--utility`, and returns the sum of their terms.

    If any term names a player, the result is a list with one sum for each player.

    Args:
        read_policy: Reads the policy in a file that a term names.
        table: The further columns of the game's table, which a limit may name as its cost.
    """

    def convert_argument(call: ParsedCall, key: str, value: Value) -> Any:
        """Converts the typed value of a term's argument `key` to what the term's class expects."""
        names = unquote_name(value) if isinstance(value, str) else list(map(unquote_name, value))
        match key:
            case "reference" | "cost" if isinstance(value, list):
                raise InputError(f"{key} of {call.name} must be one name, not a list.")
            case "reference":
                return read_policy(unquote_path(str(value)))
            case "cost" if table:
                return table.costs(str(names))
            case "cost":
                raise InputError(
                    "The cost of a limit is the title of a column, so it needs a table as --game. "
                    "To limit a state or an action of any game, use cap."
                )
            case "groups":
                return [names] if isinstance(names, list) else names
            case "shared" | "traded":
                return _BOOLEANS.get(str(names).lower(), names)
            case "state" | "action" | "first" | "second":
                known = sum(game.action_names, ()) if key == "action" else game.state_names
                return None if names in ("all", "None") and names not in known else names
        return _parse_numbers(call, key, value)

    terms = []
    for call in (call for text in texts for call in parse_calls(text)):
        player = (
            None if call.player is None else player_labels(names_of(game)).index_of(call.player)
        )
        if call.name.lower() in ("custom", "effort"):
            raise InputError(f"The term {call.name} holds code, so it can be given in Python only.")
        if call.name.lower() != "none" or call.arguments:
            terms.append(
                (player, _instantiate_call(call, "term", encoding.TERMS, convert_argument))
            )

    def sum_of_terms_for(player: int | None) -> Any:
        """Returns the sum of the terms for all players and those for `player`, or None."""
        return sum(term for owner, term in terms if owner in (None, player)) or None

    is_common = all(owner is None for owner, _ in terms)
    utility: Utility = (
        sum_of_terms_for(None)
        if is_common
        else list(map(sum_of_terms_for, range(game.num_players)))
    )
    objectives_of(game, utility)  # Fails now on a name that the game does not have.
    return utility


def parse_schedule(text: str) -> Any:
    """Returns the annealing schedule in a text such as `gated(0.9, patience=500)`."""
    call, *others = parse_calls(text)
    if others or call.player is not None:
        raise InputError("Give one schedule, for all players.")
    return _instantiate_call(call, "schedule", encoding.SCHEDULES, _parse_numbers)


def _instantiate_call(
    call: ParsedCall, noun: str, classes: Sequence[type], convert_argument: Callable[..., Any]
) -> Any:
    """Returns an instance of the one of `classes` that a parsed call names.

    `convert_argument(call, key, value)` converts each argument. In error messages, the class is
    called a `noun`, such as "term".
    """
    kind, given = find_class_by_name(noun, call.name, classes), {}
    fields = [field.name for field in dataclasses.fields(kind)]
    for position, (keyword, value) in enumerate(call.arguments):
        if not keyword and position >= len(fields):
            raise InputError(f"There are too many arguments for {call.name}({', '.join(fields)}).")
        if (key := keyword or fields[position]) in given:
            raise InputError(f"{call.name} is given {key} twice.")
        given[key] = value
    defaults = dict.fromkeys(("state", "action") if kind is Cap else ())
    encoding.check_dataclass_arguments(kind, defaults | given, call.name)
    return kind(
        **defaults | {key: convert_argument(call, key, value) for key, value in given.items()}
    )


def _parse_numbers(call: ParsedCall, key: str, value: Value) -> Any:
    """Parses the value of a call's argument `key` as a number, or as a list of numbers.

    Whole numbers become `int`. Anything that is not a finite number raises InputError.
    """
    if isinstance(value, list):
        return [_parse_numbers(call, key, word) for word in value]
    if math.isnan(number := numerals.parse_number(unquote_name(value))):
        raise InputError(f"{key} of {call.name} must be a finite number, not {value!r}.")
    return int(number) if number.is_integer() and abs(number) < 1e15 else number
