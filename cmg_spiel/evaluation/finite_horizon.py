"""Evaluates a stationary profile under a time limit, against a deviator who knows the time."""

from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array, Matrix, Profile, segment_starts, weighted_segment_sums
from cmg_spiel.evaluation.exploitability import evaluate_profile
from cmg_spiel.model.episodes import TimeLimitedTables
from cmg_spiel.model.tables import Tables

_PRECISION = 1e-10


class EpisodeValues(NamedTuple):
    """Each player's expected return in an episode, and the most that they gain by deviating."""

    returns: Array
    gains: Array


def backward_induction(episodes: TimeLimitedTables, profile: Profile) -> EpisodeValues:
    """Returns a profile's returns and gains in a game with a time limit, by backward induction.

    `profile` may lack the row of the last state, in which the game is over.
    """
    tables = episodes.tables
    profile = tuple(
        policy if len(policy) == len(legal) else np.vstack([policy, legal[-1]])
        for policy, legal in zip(profile, tables.legal, strict=True)
    )
    returns, best_returns = np.empty((2, tables.num_players))
    for player, own in enumerate(tables.moves.choices):
        averager = tables.moves.probability_matrix(profile, player)
        policy = own.pack(profile[player])
        transitions = tables.discounts[player] * (averager @ tables.transitions)
        rewards, last = (
            averager @ each[player] for each in (tables.rewards, episodes.last_rewards)
        )
        steps = episodes.steps - 1
        chain = weighted_segment_sums(policy, own.starts, transitions)
        expected = own.totals(policy * rewards)
        values = _finite_horizon_values(
            chain, expected, own.totals(policy * last), np.ones_like(own.counts), steps
        )
        best = _finite_horizon_values(transitions, rewards, own.maxima(last), own.counts, steps)
        returns[player], best_returns[player] = tables.initial @ values, tables.initial @ best
    return EpisodeValues(returns, np.maximum(best_returns - returns, 0.0))


def episode_returns_and_gains(game: TimeLimitedTables | Tables, profile: Profile) -> EpisodeValues:
    """Returns a profile's returns and gains in whole episodes, with or without a time limit."""
    if isinstance(game, TimeLimitedTables):
        return backward_induction(game, profile)
    found = evaluate_profile(game, [None] * game.num_players, profile, lambda _: iter(()))
    return EpisodeValues(found.utilities, found.gains)


def _finite_horizon_values(
    transitions: Matrix, rewards: Array, values: Array, counts: Array, steps: int
) -> Array:
    """Returns the `[S]` values after `steps` Bellman backups of the terminal `values`.

    State s has `counts[s]` consecutive rows in `transitions` and `rewards`.
    """
    # With the states by falling count, and every first row before every second one, the maxima
    # are taken over a few long slices. That is about twice as fast as `maximum.reduceat`.
    order = np.argsort(-counts, kind="stable")
    lengths = np.searchsorted(-counts[order], -np.arange(counts.max())).tolist()
    firsts, edges = segment_starts(counts)[order], segment_starts(np.array(lengths)).tolist()
    rows = np.concatenate([firsts[:length] + place for place, length in enumerate(lengths)])
    transitions, rewards, values = transitions[rows][:, order], rewards[rows], values[order]
    for remaining in range(steps, 0, -1):
        q_values = transitions @ values
        q_values += rewards
        before, values = values, q_values[: len(values)]
        for edge, length in zip(edges[1:], lengths[1:], strict=False):
            np.maximum(values[:length], q_values[edge : edge + length], out=values[:length])
        # No later backup changes the values by more than this one did.
        if (
            remaining % 16 == 0
            and np.abs(values - before).max() * remaining <= _PRECISION * np.abs(values).max()
        ):
            break
    return values[order.argsort()]
