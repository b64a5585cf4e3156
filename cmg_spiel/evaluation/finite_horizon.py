"""What a stationary profile earns in whole episodes, and what a player who knows the time gains."""

from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array, Matrix, Profile, starts_of, sum_runs
from cmg_spiel.evaluation.exploitability import measure
from cmg_spiel.model.episodes import Episodes
from cmg_spiel.model.tables import Tables

_PRECISION = 1e-10


class EpisodeValues(NamedTuple):
    returns: Array
    gains: Array


def backward_induction(episodes: Episodes, profile: Profile) -> EpisodeValues:
    """`profile` may lack the row of the last state, where the game is over."""
    tables = episodes.tables
    profile = tuple(
        policy if len(policy) == len(legal) else np.vstack([policy, legal[-1]])
        for policy, legal in zip(profile, tables.legal, strict=True)
    )
    returns, best_returns = np.empty((2, tables.num_players))
    for player, own in enumerate(tables.moves.choices):
        averager, policy = tables.moves.played(profile, player), own.pack(profile[player])
        kernel = tables.discounts[player] * (averager @ tables.transitions)
        paid, last = (averager @ each[player] for each in (tables.rewards, episodes.last_rewards))
        steps = episodes.steps - 1
        chain, earned = sum_runs(policy, own.starts, kernel), own.totals(policy * paid)
        values = _best_totals(
            chain, earned, own.totals(policy * last), np.ones_like(own.counts), steps
        )
        best = _best_totals(kernel, paid, own.maxima(last), own.counts, steps)
        returns[player], best_returns[player] = tables.initial @ values, tables.initial @ best
    return EpisodeValues(returns, np.maximum(best_returns - returns, 0.0))


def values_in(game: Episodes | Tables, profile: Profile) -> EpisodeValues:
    """For a game with a time limit, or for the tables of one that has none."""
    if isinstance(game, Episodes):
        return backward_induction(game, profile)
    found = measure(game, [None] * game.num_players, profile, lambda _: iter(()))
    return EpisodeValues(found.utilities, found.gains)


def _best_totals(kernel: Matrix, paid: Array, totals: Array, counts: Array, steps: int) -> Array:
    """`[S]`, with so many steps before those that `totals` holds. Each state has `counts` rows."""
    # With the states by falling count, and every first row before every second one, the maxima
    # are those of a few long slices.
    order = np.argsort(-counts, kind="stable")
    lengths = np.searchsorted(-counts[order], -np.arange(counts.max())).tolist()
    firsts, edges = starts_of(counts)[order], starts_of(np.array(lengths)).tolist()
    rows = np.concatenate([firsts[:length] + place for place, length in enumerate(lengths)])
    kernel, paid, totals = kernel[rows][:, order], paid[rows], totals[order]
    for left in range(steps, 0, -1):
        options = kernel @ totals
        options += paid
        before, totals = totals, options[: len(totals)]
        for edge, length in zip(edges[1:], lengths[1:], strict=False):
            np.maximum(totals[:length], options[edge : edge + length], out=totals[:length])
        # No later step changes them by more than this one.
        if (
            left % 16 == 0
            and np.abs(totals - before).max() * left <= _PRECISION * np.abs(totals).max()
        ):
            break
    return totals[order.argsort()]
