"""Discounted sums along a Markov chain: values forwards, occupancy backwards."""

import numpy as np

from cmg_spiel.base.arrays import Array, Matrix, Profile, scale_columns
from cmg_spiel.model.chains import absorption
from cmg_spiel.model.chains.discounted import geometric_sum
from cmg_spiel.model.tables import GameInterface


def state_values(
    chain: Matrix, continuation: Array, earned: Array, guess: Array | None = None
) -> Array:
    """`[S]`: the discounted total of what each state earns. A `guess` only saves time."""
    return geometric_sum(scale_columns(chain, continuation), earned, guess)


def state_occupancy(chain: Matrix, continuation: Array, source: Array) -> Array:
    """`[S]`: the time in each state."""
    # With the right total, the error is free of the part that fades most slowly.
    guess = source / (1 - continuation.max()) if continuation.max() < 1 else None
    return np.maximum(geometric_sum(scale_columns(chain, continuation).T, source, guess), 0.0)


def values_of(
    game: GameInterface, player: int, chain: Matrix, earned: Array, guess: Array | None = None
) -> Array:
    """`[S]`: a player's totals at any horizon. Play that costs for ever is worth -inf."""
    if game.horizons[player] <= absorption.TRUSTED_STEPS:
        return state_values(chain, game.continuation[player], earned, guess)
    endless, discount = endless_states(game, player, chain), game.discounts[player]
    doomed = absorption.reached_from(chain.T, endless & (earned != 0))
    values, passing = np.where(doomed, -np.inf, 0.0), game.timed[player] & ~(endless | doomed)
    if passing.any():
        transient = absorption.AbsorbingChain(discount * chain, passing, 1 - discount)
        values[passing] = transient.totals(earned[passing])
    return values


def time_of(game: GameInterface, player: int, chain: Matrix) -> Array:
    """`[S]`: a player's time in each state at any horizon. Where play stays for ever, it is inf."""
    source, discount = game.sources[player], game.discounts[player]
    if game.horizons[player] <= absorption.TRUSTED_STEPS:
        return state_occupancy(chain, game.continuation[player], source)
    reached = absorption.reached_from(chain, source > 0) & game.timed[player]
    endless = endless_states(game, player, chain) & reached
    time, passing = np.where(endless, np.inf, 0.0), reached & ~endless
    if passing.any():
        transient = absorption.AbsorbingChain(discount * chain, passing, 1 - discount)
        logs = transient.log_occupancy(source[passing])
        time[passing] = np.exp(np.minimum(logs, np.log(absorption.LARGEST)))
    return time


def endless_states(game: GameInterface, player: int, chain: Matrix) -> Array:
    """Boolean `[S]`: those that play never leaves for the end, and comes back to for ever."""
    if not (game.can_stall and game.undiscounted[player]):
        return np.zeros(game.num_states, bool)
    return (absorption.closed_classes(chain) >= 0) & ~game.ended


def by_choice(time: Array, policy: Array) -> Array:
    """The product of the two, in which an action that is never taken has no time."""
    return np.multiply(time, policy, out=np.zeros(len(policy)), where=policy != 0)


def finite(time: Array) -> Array:
    """The same time, without that of play which goes on for ever."""
    return np.where(time == np.inf, 0.0, time)


def comparable(time: Array) -> Array:
    """The same time for game and pictures, where for ever counts as ten times all the rest."""
    is_endless = time == np.inf
    if not is_endless.any():
        return time
    return np.where(is_endless, 10 * (finite(time).sum() or 1.0) / is_endless.sum(), time)


def visits(game: GameInterface, profile: Profile) -> Array:
    """`[n, S]`: the time in each state, under each player's own discount."""
    chain, discounts = game.chain(profile), game.discounts.tolist()
    by_discount = {each: time_of(game, discounts.index(each), chain) for each in set(discounts)}
    return np.array([by_discount[each] for each in discounts])


def occupancies(game: GameInterface, profile: Profile) -> Profile:
    """Each player's `[S, A_i]` occupancy."""
    players = zip(game.choices, visits(game, profile), profile, strict=True)
    return tuple(own.spread(by_choice(time[own.states], own.pack(pi))) for own, time, pi in players)


def effective_horizon(game: GameInterface) -> float:
    """About how many steps a value adds up; with discount 1, as many as random play takes."""
    longest = 1 / game.units.min()
    for player in np.flatnonzero(game.undiscounted)[:1]:
        chain = game.chain(game.uniform_profile())
        longest = max(longest, values_of(game, player, chain, 1.0 * game.timed[player]).max())
    return float(longest)
