"""How tables depart from the OpenSpiel game: by a discount, by restarts, or by having no limit."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from cmg_spiel.model import episodes
from cmg_spiel.model.episodes import Episodes
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.spiel.playing.game import DEFAULT_HORIZON, TableGame
from cmg_spiel.spiel.tabularizer import time_limit
from cmg_spiel.spiel.tabularizer.assembly import Assembly
from cmg_spiel.spiel.tabularizer.audit import Audit, IrregularClock
from cmg_spiel.spiel.tabularizer.source import NO_LIMIT, Departure

_LONGEST_REPLAY = 20_000


def of_walk(
    assembly: Assembly, audit: Audit, markov: MarkovGame, arguments: dict[str, Any]
) -> Departure | None:
    game, tables, own = assembly.source.game, assembly.tables, assembly.own_discount
    changes: tuple[str, ...] = ()
    if own != 0 and np.any(markov.discounts != own):
        changes = _discount_phrase(markov)
    if own is None and arguments["on_terminal"] == "restart":
        changes += ("with restarts",)
    played: Episodes | None = Episodes(tables, game.max_game_length(), tables.rewards)
    if own != 0 and not time_limit.is_out_of_reach(assembly):
        unlimited, played = played, None
        if game.max_game_length() <= _LONGEST_REPLAY or _steps_at_most(assembly) <= _LONGEST_REPLAY:
            with contextlib.suppress(IrregularClock):
                played = time_limit.binding_limit(assembly, audit, thorough=False) or unlimited
        if played is not unlimited:
            changes += (NO_LIMIT,)
    spread = (game.max_utility() - game.min_utility()) or 1.0
    return Departure(changes, played, spread) if changes else None


def _steps_at_most(assembly: Assembly) -> int:
    return len(episodes.layers_of(assembly.tables, _LONGEST_REPLAY + 1))


def of_tables(game: TableGame) -> Departure | None:
    """The departure of a game of this package, whose horizon counts only if the user set it."""
    steps = game.max_game_length()
    if steps == DEFAULT_HORIZON:
        return None
    if game.referee:
        return Departure((NO_LIMIT,), None, 1.0)
    tables = episodes.with_end(tables_of(game.markov_game))
    if not episodes.may_outlast(tables, steps):
        return None
    length = min(steps, 1 / max(1 - game.markov_game.discounts.max(), 1 / steps))
    spread = length * tables.reward_ranges.max()
    return Departure((NO_LIMIT,), Episodes(tables, steps, tables.rewards), spread)


def with_discount(departure: Departure, game: MarkovGame) -> Departure | None:
    """The departure of the same tables under the discount of `game`."""
    others = (change for change in departure.changes if "discount" not in change)
    changes = (*_discount_phrase(game), *others)
    return dataclasses.replace(departure, changes=changes) if changes else None


def _discount_phrase(game: MarkovGame) -> tuple[str, ...]:
    if np.all(game.discounts == 1):
        return ()
    shown = dict.fromkeys(f"{discount:.10g}" for discount in game.discounts)
    return (f"with the discount {'/'.join(shown)}",)
