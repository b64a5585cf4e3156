"""How tables differ from their OpenSpiel game: by a discount, restarts or no time limit."""

import contextlib
import dataclasses

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.model import episodes
from cmg_spiel.model.episodes import TimeLimitedTables
from cmg_spiel.model.game import tables_of
from cmg_spiel.spiel.playing.game import DEFAULT_HORIZON, TableGame
from cmg_spiel.spiel.tabularizer import time_limit
from cmg_spiel.spiel.tabularizer.assembly import WalkedGame
from cmg_spiel.spiel.tabularizer.source import NO_LIMIT, Approximation

_LONGEST_REPLAY = 20_000
"""The most steps that are played to find a time limit that the tables leave out."""


def approximation_of_walked_game(
    walked: WalkedGame, discounts: Array, restarts: bool
) -> Approximation | None:
    """Returns how the tables of a searched game differ from the OpenSpiel game, or None if they
    agree.

    They may differ by the given `discounts`, by starting again at the end (if `restarts`), or by
    leaving out a time limit.
    """
    game, tables, own = walked.source.game, walked.tables, walked.own_discount
    if own == 0:
        return None
    changes = _discount_phrase(discounts) if np.any(discounts != own) else ()
    if restarts and own is None:
        changes += ("with restarts",)
    unlimited = TimeLimitedTables(tables, walked.horizon, tables.rewards)
    played: TimeLimitedTables | None = unlimited
    if not time_limit.ends_long_before_time_limit(walked):
        played = None
        steps = len(
            episodes.reachable_states_by_time(tables, min(walked.horizon, _LONGEST_REPLAY + 1))
        )
        if steps <= _LONGEST_REPLAY:
            with contextlib.suppress(time_limit.TimeDependentRulesError):
                played = time_limit.find_effective_time_limit(walked, thorough=False) or unlimited
    if played is not unlimited:
        changes += (NO_LIMIT,)
    spread = (game.max_utility() - game.min_utility()) or 1.0
    return Approximation(changes, played, spread) if changes else None


def approximation_of_table_game(game: TableGame) -> Approximation | None:
    """Returns how a `TableGame` differs from the `MarkovGame` that it plays, or None if they agree.

    It differs only by a horizon that the user has set, and that can bind.
    """
    steps = game.max_game_length()
    if steps == DEFAULT_HORIZON:
        return None
    if game.is_population:
        return Approximation((NO_LIMIT,), None, 1.0)
    tables = episodes.discount_as_termination(tables_of(game.markov_game))
    if not episodes.may_exceed_time_limit(tables, steps):
        return None
    length = min(steps, 1 / max(1 - game.markov_game.discounts.max(), 1 / steps))
    spread = length * tables.reward_ranges.max()
    return Approximation((NO_LIMIT,), TimeLimitedTables(tables, steps, tables.rewards), spread)


def with_discount(departure: Approximation, discounts: Array) -> Approximation | None:
    """Returns the record of how tables differ from their OpenSpiel game, with its entry for the
    discount replaced. Returns None if no difference remains.

    Returns None if the tables then no longer differ from the OpenSpiel game.
    """
    others = (change for change in departure.changes if "discount" not in change)
    changes = (*_discount_phrase(discounts), *others)
    return dataclasses.replace(departure, changes=changes) if changes else None


def _discount_phrase(discounts: Array) -> tuple[str, ...]:
    """Returns a tuple of one phrase, such as "with the discount 0.9"; empty without discounting."""
    if np.all(discounts == 1):
        return ()
    shown = dict.fromkeys(f"{discount:.10g}" for discount in discounts)
    return (f"with the discount {'/'.join(shown)}",)
