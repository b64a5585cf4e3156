"""Reads and writes Gambit's `.nfg` files of one-shot games, in the payoff and outcome forms."""

import math
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.formats.atomic import PathLike
from cmg_spiel.formats.scanner import Scanner
from cmg_spiel.formats.sheets import numerals
from cmg_spiel.formats.text import read_text
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.naming.spelling import quote_truncated

_MAX_PLAYERS = 30  # NumPy limits the axes of an array.
_STRING, _WORD = r'(?s)"((?:[^"\\]|\\.)*+)"', r'[^\s{}",]+'


def read_nfg(path: PathLike, discount: Any, encoding: str | None) -> MarkovGame:
    """Returns the game of one state in an `.nfg` file. Without a `discount`, it is played once."""
    scanner = Scanner(read_text(path, encoding), path, space=r"[\s,]*")
    scanner.expect(r"(?i)NFG[\s,]+1[\s,]+[RD]\b", "'NFG', '1' and 'R' or 'D', as Gambit writes")
    scanner.consume_if_matches(_STRING)  # The title.
    players = _read_names(scanner, "players")
    if len(players) > _MAX_PLAYERS:
        raise InputError(f"{path} has {len(players)} players, and the limit is {_MAX_PLAYERS}.")
    scanner.expect("{", "'{' before the strategies")
    names = (
        [_read_names(scanner, "strategies") for _ in players]
        if scanner.consume_if_matches("(?={)")
        else []
    )
    counts = list(map(len, names)) or [
        _read_integer(
            scanner, range(1, 10**9), f"the number of strategies of {quote_truncated(player)}"
        )
        for player in players
    ]
    scanner.expect("}", f"'}}' after the strategies of the {len(players)} players")
    scanner.consume_if_matches(_STRING)  # A comment.
    payoffs = _read_payoffs(scanner, math.prod(counts), len(players))
    scanner.expect(r"\Z", f"the end of a game of {' x '.join(map(str, counts))} strategies")
    return MarkovGame(
        np.ones((1, *counts, 1)),
        # The first player's strategy changes fastest.
        np.reshape(payoffs, (*reversed(counts), 1, -1)).T,
        0.0 if discount is None else discount,
        state_names=["play"],
        action_names=list(map(_make_names_unique, names or ([""] * count for count in counts))),
        player_names=_make_names_unique(players),
    )


def _read_names(scanner: Scanner, kind: str) -> list[str]:
    """Reads a non-empty list of quoted names in braces."""
    scanner.expect(r'{(?=[\s,]*")', f"'{{' and the quoted names of the {kind}")
    names = []
    while string := scanner.consume_if_matches(_STRING):
        names.append(re.sub(r'\\(["\\])', r"\1", string[1]))
    scanner.expect("}", f"'}}' after the names of the {kind}")
    return names


def _read_integer(scanner: Scanner, allowed: range, expected: str) -> int:
    """Consumes the next token as an integer in `allowed`. An error says that `expected` was
    expected.
    """
    if (number := int(scanner.expect(f"[0-9]{{1,18}}(?!{_WORD})", expected))) not in allowed:
        raise scanner.syntax_error(expected)
    return number


def _read_numbers(scanner: Scanner, count: int) -> list[float]:
    """Reads `count` finite payoffs."""
    payoffs = []
    for position in range(count):
        expected = f"payoff {position + 1} of {count}"
        payoffs.append(numerals.parse_number(scanner.expect(_WORD, expected)))
        if math.isnan(payoffs[-1]):
            raise scanner.syntax_error(expected)
    return payoffs


def _read_payoffs(scanner: Scanner, profiles: int, players: int) -> list[Any]:
    """Reads the players' payoffs in each pure profile, as one list or as numbered outcomes."""
    if not scanner.consume_if_matches("{"):
        return _read_numbers(scanner, profiles * players)
    outcomes = [[0.0] * players]  # Number 0 stands for no outcome.
    while scanner.consume_if_matches("{"):
        scanner.consume_if_matches(_STRING)
        outcomes.append(_read_numbers(scanner, players))
        scanner.expect("}", f"'}}' after the {players} payoffs of an outcome")
    scanner.expect("}", "'}' after the outcomes")
    expected = f"{profiles} outcome numbers from 0 to {len(outcomes) - 1}"
    allowed = range(len(outcomes))
    return [outcomes[_read_integer(scanner, allowed, expected)] for _ in range(profiles)]


def _make_names_unique(names: list[str]) -> list[str]:
    """Returns the names, with each empty or repeated one suffixed by its position from 1."""
    kept: dict[str, None] = {}
    given = set(names)
    for number, name in enumerate(names, 1):
        if not name or name in kept:
            name = f"{name}_{number}" if name else str(number)
            while name in kept or name in given:
                name += "_"
        kept[name] = None
    return list(kept)


def nfg_text(game: MarkovGame) -> str:
    """Returns a game of one state as an `.nfg` file in the payoff form, with named strategies."""
    if game.num_states > 1 or not all(map(np.all, game.legal)):
        raise InputError(
            "An .nfg file holds one state, with every action legal. Write .csv, .xlsx or .npz."
        )
    if game.discounts.any():
        warnings.warn("An .nfg file has no place for the discount: it is left out.", stacklevel=3)

    def braced(names: Iterable[str]) -> str:
        quoted = " ".join('"' + re.sub(r'(["\\])', r"\\\1", name) + '"' for name in names)
        return f"{{ {quoted} }}"

    strategies = " ".join(map(braced, game.action_names))
    lines = [f'NFG 1 R "" {braced(game.player_names)}\n{{ {strategies} }}\n']
    for payoffs in game.rewards.T.reshape(-1, game.num_players):
        lines.append(" ".join(np.format_float_positional(value, trim="-") for value in payoffs))
    return "\n".join(lines) + "\n"
