"""What a stationary profile earns in whole episodes, and what a player who knows the time gains."""

from typing import NamedTuple

import numpy as np

from cmg_spiel.model.arrays import Array, Profile, sum_runs
from cmg_spiel.model.episodes import Episodes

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
        averager, policy = tables.averager(profile, player), own.pack(profile[player])
        kernel = tables.discounts[player] * (averager @ tables.transitions)
        paid, last = (averager @ each[player] for each in (tables.rewards, episodes.last_rewards))
        chain, earned = sum_runs(policy, own.starts, kernel), own.totals(policy * paid)
        values, best = own.totals(policy * last), own.maxima(last)
        for left in range(episodes.steps - 1, 0, -1):
            before = values, best
            values, best = earned + chain @ values, own.maxima(paid + kernel @ best)
            change = max(np.abs(values - before[0]).max(), np.abs(best - before[1]).max())
            # No later step changes them by more.
            if change * left <= _PRECISION * np.abs(values).max():
                break
        returns[player], best_returns[player] = tables.initial @ values, tables.initial @ best
    return EpisodeValues(returns, np.maximum(best_returns - returns, 0.0))
