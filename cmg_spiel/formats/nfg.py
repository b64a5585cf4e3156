"""Gambit's `.nfg` files of one-shot games, in the payoff form and the outcome form."""

import math
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.atomic import PathLike
from cmg_spiel.formats.sheets import numerals
from cmg_spiel.formats.text import read_text
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.naming.spelling import shown

_MAX_PLAYERS = 30  # NumPy limits the axes of an array.
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*+"|[{}"]|[^\s{}",]+', re.DOTALL)


class _Tokens:
    """Strings, braces and words. Commas count as spaces."""

    def __init__(self, path: PathLike, text: str) -> None:
        self._path, self._text = path, text
        self._matches = _TOKEN.finditer(text)
        self._position = 0
        self.next = ""  # Empty at the end of the file.
        self.take()

    def take(self) -> str:
        taken, match = self.next, next(self._matches, None)
        self.next = match[0] if match else ""
        self._position = match.start() if match else self._position
        return taken

    def fault(self, expected: str) -> InputError:
        line = self._text.count("\n", 0, self._position) + 1
        found = shown(self.next) if self.next else "the end of the file"
        return InputError(f"{self._path}, line {line}: expected {expected}, but found {found}.")

    def accept(self, *words: str) -> bool:
        return self.next.upper() in words and bool(self.take())

    def expect(self, word: str, purpose: str) -> None:
        if not self.accept(word):
            raise self.fault(f"{word!r} {purpose}")

    def string(self) -> str | None:
        if len(self.next) < 2 or self.next[0] != '"':
            return None
        return re.sub(r'\\(["\\])', r"\1", self.take()[1:-1])

    def strings(self, kind: str) -> list[str]:
        self.expect("{", f"before the names of the {kind}")
        names = list(iter(self.string, None))
        if not names:
            raise self.fault(f"the quoted names of the {kind}")
        self.expect("}", f"after the names of the {kind}")
        return names

    def payoff(self, purpose: str) -> float:
        value = numerals.parse(self.next)
        if math.isnan(value):
            raise self.fault(purpose)
        self.take()
        return value

    def whole_number(self, purpose: str, lowest: int, highest: int) -> int:
        if not (re.fullmatch("[0-9]{1,18}", self.next) and lowest <= int(self.next) <= highest):
            raise self.fault(purpose)
        return int(self.take())


def read_nfg(path: PathLike, discount: Any = None, encoding: str | None = None) -> MarkovGame:
    """A game with one state. Its discount is 0 unless given: it is played once."""
    tokens = _Tokens(path, read_text(path, encoding))
    for word in ("NFG", "1"):
        tokens.expect(word, "at the start of a Gambit strategic game")
    if not tokens.accept("R", "D"):
        raise tokens.fault("'R' or 'D'")
    tokens.string()  # The title.
    players = tokens.strings("players")
    if len(players) > _MAX_PLAYERS:
        raise InputError(f"{path} has {len(players)} players, and the limit is {_MAX_PLAYERS}.")
    tokens.expect("{", "before the strategies")
    names = [tokens.strings("strategies") for _ in players] if tokens.next == "{" else []
    counts = [len(listed) for listed in names] or [
        tokens.whole_number(f"the number of strategies of {shown(player)}", 1, 10**9)
        for player in players
    ]
    tokens.expect("}", f"after the strategies of the {len(players)} players")
    tokens.string()  # A comment.
    read = _read_outcomes if tokens.next == "{" else _read_payoffs
    payoffs = read(tokens, math.prod(counts), len(players))
    if tokens.next:
        raise tokens.fault(f"the end of a game of {' x '.join(map(str, counts))} strategies")
    return MarkovGame(
        np.ones((1, *counts, 1)),
        # The first player's strategy changes fastest.
        payoffs.reshape(*reversed(counts), 1, len(players)).T,
        0.0 if discount is None else discount,
        state_names=["play"],
        action_names=[_distinct(listed) for listed in names or ([""] * n for n in counts)],
        player_names=_distinct(players),
    )


def _read_payoffs(tokens: _Tokens, profiles: int, players: int) -> Array:
    count = profiles * players
    return np.array([tokens.payoff(f"payoff {k + 1} of {count}") for k in range(count)])


def _read_outcomes(tokens: _Tokens, profiles: int, players: int) -> Array:
    outcomes = [[0.0] * players]  # Number 0 stands for no outcome.
    tokens.take()
    while tokens.accept("{"):
        tokens.string()
        outcomes.append([tokens.payoff(f"{players} payoffs in an outcome") for _ in range(players)])
        tokens.expect("}", f"after the {players} payoffs of an outcome")
    tokens.expect("}", "after the outcomes")
    last = len(outcomes) - 1
    purpose = f"{profiles} outcome numbers from 0 to {last}"
    return np.array([outcomes[tokens.whole_number(purpose, 0, last)] for _ in range(profiles)])


def _distinct(names: list[str]) -> list[str]:
    """Gambit allows empty and repeated names: these get their number, counted from 1."""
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
    """The payoff form, with the names of the strategies."""
    if game.num_states > 1 or not all(mask.all() for mask in game.legal):
        raise InputError(
            "An .nfg file holds one state, with every action legal. Write .csv, .xlsx or .npz."
        )
    if game.discounts.any():
        warnings.warn("An .nfg file has no place for the discount: it is left out.", stacklevel=3)

    def braced(names: Iterable[str]) -> str:
        escaped = (re.sub(r'(["\\])', r"\\\1", name) for name in names)
        return "{ " + " ".join(f'"{name}"' for name in escaped) + " }"

    lines = [
        f'NFG 1 R "" {braced(game.player_names)}',
        "{ " + " ".join(map(braced, game.action_names)) + " }",
        "",
    ]
    for payoffs in game.rewards.T.reshape(-1, game.num_players):
        lines.append(" ".join(np.format_float_positional(value, trim="-") for value in payoffs))
    return "\n".join(lines) + "\n"
