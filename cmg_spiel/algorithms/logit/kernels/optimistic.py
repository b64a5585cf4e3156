"""Optimistic projected gradient steps on a `Quotient`, with prices that look one step ahead."""

from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.base.kernels import inlined, inner, kernel

_SHRINKAGE, _SHORTEST = 0.8, 3e-3


class FlatQuotient(NamedTuple):
    """A *stream* is the reward, or one price's cost.

    Attributes:
        first_choices, first_rows, first_entries: By node, by choice and by row.
        streams: `[1 + X, R]`.
        pays: Boolean `[1 + X, N]`: the streams that matter to each node.
    """

    first_choices: Array
    first_rows: Array
    first_entries: Array
    others: Array
    streams: Array
    pays: Array
    targets: Array
    chances: Array
    priors: Array
    sources: Array
    payers: Array
    offsets: Array
    highest: Array
    softness: Array


class _Chain(NamedTuple):
    """The transitions that the policy uses, which are few once most of it is pure."""

    starts: Array
    targets: Array
    chances: Array


class Motion(NamedTuple):
    """What the steps change.

    Attributes:
        anchor: `[C]`: the sum of the steps so far. `policy` runs ahead of it.
        moves: `[C]`: the last change of the policy.
        values: `[1 + X, N]`: those of each stream.
        lengths: `[N]`: each node's step size.
    """

    policy: Array
    anchor: Array
    moves: Array
    values: Array
    visits: Array
    prices: Array
    lengths: Array


class Tuning(NamedTuple):
    """The settings of one attempt.

    Attributes:
        optimism: How many steps the policy runs ahead.
        window: The steps after which all is set back to its average over them.
        growth: Of a step size in each step, up to `longest`, until its node swings back.
        closing: The share of a level that a price aims to take away in one step.
        stiffness: The most that a price moves for a unit of its level.
        sweeps: Of the values and the visits, in each step.
    """

    optimism: float
    window: int
    growth: float
    longest: float
    closing: float
    stiffness: float
    sweeps: int


@kernel
def take_window(
    game: FlatQuotient, motion: Motion, tuning: Tuning, temperature: float, margin: float
) -> None:
    """Takes a window of steps, with a pull of `temperature` to the uniform policy.

    Args:
        margin: The utility that a player gives up to stay inside a limit.
    """
    worths, earned = np.zeros((len(game.streams), len(game.priors))), np.zeros(motion.values.shape)
    size, leads = len(game.targets), np.zeros(len(game.priors))
    starts, arriving = np.zeros(len(game.sources) + 1, np.uint32), np.zeros(len(game.sources))
    chain = _Chain(starts, np.empty(size, np.uint32), np.empty(size))
    parts = motion.anchor, motion.prices, motion.values.ravel(), motion.visits
    means = [np.zeros(len(part)) for part in parts]
    for _ in range(tuning.window):
        _evaluate(game, motion, worths, earned, chain)
        for choice in range(len(leads)):
            pull = temperature * (motion.policy[choice] - game.priors[choice])
            leads[choice] = worths[0, choice] - pull
            for price in range(len(motion.prices)):
                leads[choice] -= motion.prices[price] * worths[1 + price, choice]
        for price in range(len(motion.prices)):
            _move_price(game, motion, tuning, price, margin, worths[1 + price], leads)
        _move_policy(game, motion, tuning, leads)
        for _ in range(tuning.sweeps):
            _sweep(game, motion, earned, chain, arriving)
        for part, mean in zip(parts, means):  # noqa: B905
            for k in range(len(mean)):
                mean[k] += part[k] / tuning.window
    for part, mean in zip(parts, means):  # noqa: B905
        for k in range(len(mean) if tuning.window else 0):
            part[k] = mean[k]
    for k in range(len(leads)):
        motion.policy[k] = motion.anchor[k]


@inner
def _evaluate(
    game: FlatQuotient, motion: Motion, worths: Array, earned: Array, chain: _Chain
) -> None:
    """Writes each stream's worth by choice and its mean by node, and the chain."""
    policy, values, others, targets = motion.policy, motion.values, game.others, game.targets
    first_rows, first_entries, chances = game.first_rows, game.first_entries, game.chances
    streams, pays, link = game.streams, game.pays, np.uint64(0)
    earned[:], worths[:] = 0.0, 0.0
    for node in range(len(game.sources)):
        for choice in range(game.first_choices[node], game.first_choices[node + 1]):
            for row in range(first_rows[choice], first_rows[choice + 1]):
                chance = 1.0
                for other in range(len(others)):
                    chance *= policy[others[other, row]]
                if chance == 0:
                    continue
                first, last = first_entries[row], first_entries[row + 1]
                joint = chance * policy[choice]
                for stream in range(len(streams)):
                    if pays[stream, node]:
                        worth, k = streams[stream, row], np.uint64(first)
                        earned[stream, node] += joint * worth
                        while k < last:
                            worth += chances[k] * values[stream, targets[k]]
                            k += np.uint64(1)
                        worths[stream, choice] += chance * worth
                for entry in range(first, last if joint else first):
                    chain.targets[link] = targets[entry]
                    chain.chances[link] = joint * chances[entry]
                    link += np.uint64(1)
        chain.starts[node + 1] = link


@inner
def _move_price(
    game: FlatQuotient, motion: Motion, tuning: Tuning, price: int, margin: float, worths: Array,
    leads: Array,
) -> None:  # fmt: skip
    """Sets the price under which the next step brings its level nearer to 0, and charges it."""
    policy, values = motion.policy, motion.values[1 + price]
    level = drift = response = 0.0
    for node in range(len(values)):
        first, last = game.first_choices[node], game.first_choices[node + 1]
        mean = total = used = 0.0
        for choice in range(first, last):
            mean += policy[choice] * worths[choice]
            total, used = total + (policy[choice] > 0) * worths[choice], used + (policy[choice] > 0)
        # Values and visits both lag, and this estimate errs only by the product of their lags.
        level += game.sources[node] * values[node] + motion.visits[node] * (mean - values[node])
        for choice in range(first, last if used > 1 else first):
            effect = (policy[choice] > 0) * (worths[choice] - total / used)
            weight = motion.visits[node] * motion.lengths[node] * effect / game.payers[price]
            drift, response = drift + weight * leads[choice], response + weight * effect
    old, softness = motion.prices[price], game.softness[price]
    level = level / game.payers[price] + game.offsets[price] - softness * old
    level += 0.0 if softness else margin / max(old, 0.01)
    response *= 1 + tuning.optimism
    resistance = response + tuning.closing * (1 / tuning.stiffness + softness)
    new = old + (drift + tuning.closing * level) / resistance
    motion.prices[price] = new = new if softness else min(max(new, 0.0), game.highest[price])
    for choice in range(len(leads)):
        leads[choice] -= (new - old) * worths[choice]


@inner
def _move_policy(game: FlatQuotient, motion: Motion, tuning: Tuning, leads: Array) -> None:
    """Takes each node's step, and shortens its next one if this turns against the last."""
    policy, anchor, moves, ahead = motion.policy, motion.anchor, motion.moves, tuning.optimism
    for node in range(len(game.sources)):
        first, last = game.first_choices[node], game.first_choices[node + 1]
        length, agreement, best = motion.lengths[node], 0.0, -np.inf
        for choice in range(first, last):
            best = max(best, leads[choice])
        for choice in range(first, last):
            anchor[choice] += length * (leads[choice] - best)
        _project(anchor, first, last)
        for choice in range(first, last):
            leads[choice] = anchor[choice] + ahead * length * (leads[choice] - best)
        _project(leads, first, last)
        for choice in range(first, last):
            move, policy[choice] = leads[choice] - policy[choice], leads[choice]
            agreement, moves[choice] = agreement + move * moves[choice], move
        length *= _SHRINKAGE if agreement < -1e-24 else 1 + tuning.growth
        motion.lengths[node] = min(max(length, _SHORTEST), tuning.longest)


@inlined
def _project(point: Array, first: int, last: int) -> None:
    """Onto the simplex, by Michelot's method: J. Optimization Theory and Applications 50, 1986."""
    threshold, higher = -np.inf, -np.inf
    for k in range(first, last):
        higher = max(higher, point[k] - 1)
    while higher > threshold:
        threshold, total, count = higher, -1.0, 0
        for k in range(first, last):
            if point[k] > threshold:
                total, count = total + point[k], count + 1
        higher = total / count
    for k in range(first, last):
        point[k] = max(point[k] - threshold, 0.0)


@inner
def _sweep(
    game: FlatQuotient, motion: Motion, earned: Array, chain: _Chain, arriving: Array
) -> None:
    values, visits, (starts, targets, chances) = motion.values, motion.visits, chain
    for node in range(len(visits)):
        arriving[node] = game.sources[node]
    for node in range(len(visits)):
        first, last, time = starts[node], starts[node + 1], visits[node]
        for k in range(first, last):
            arriving[targets[k]] += chances[k] * time
        for stream in range(len(values)):
            if game.pays[stream, node]:
                total = earned[stream, node]
                for k in range(first, last):
                    total += chances[k] * values[stream, targets[k]]
                values[stream, node] = total
    for node in range(len(visits)):
        visits[node] = arriving[node]
