"""The values and the occupancy of a Markov chain, as the evaluator computes them."""

import numpy as np

from cmg_spiel.base.arrays import Array, Matrix, Profile, scale_columns
from cmg_spiel.model.chains import absorption
from cmg_spiel.model.chains.discounted import solve_discounted
from cmg_spiel.model.tables import GameInterface


def state_values(
    chain: Matrix, continuation: Array, rewards: Array, guess: Array | None = None
) -> Array:
    """Returns the `[S]` solution of `V = rewards + chain @ (continuation * V)`.

    A `guess` only saves time.
    """
    return solve_discounted(scale_columns(chain, continuation), rewards, guess)


def state_occupancy(chain: Matrix, continuation: Array, source: Array) -> Array:
    """Returns the `[S]` solution of `d = source + continuation * (chain.T @ d)`."""
    # A guess with the right total has no error along the slowest-decaying eigenvector.
    guess = source / (1 - continuation.max()) if continuation.max() < 1 else None
    return np.maximum(solve_discounted(scale_columns(chain, continuation).T, source, guess), 0.0)


def player_values(
    game: GameInterface, player: int, chain: Matrix, rewards: Array, guess: Array | None = None
) -> Array:
    """Returns a player's `[S]` state values for a Markov chain and its `[S]` rewards per step.

    It stays accurate for discounts up to 1. A state from which play may incur costs for ever gets
    -inf. A `guess` only saves time.
    """
    if game.horizons[player] <= absorption.TRUSTED_STEPS:
        return state_values(chain, game.continuation[player], rewards, guess)
    endless, discount = endless_states(game, player, chain), game.discounts[player]
    doomed = absorption.reachable_from(chain.T, endless & (rewards != 0))
    values, passing = np.where(doomed, -np.inf, 0.0), game.timed[player] & ~(endless | doomed)
    if passing.any():
        transient = absorption.AbsorbingChain(discount * chain, passing, 1 - discount)
        values[passing] = transient.totals(rewards[passing])
    return values


def player_occupancy(game: GameInterface, player: int, chain: Matrix) -> Array:
    """Returns a player's `[S]` state occupancy in a Markov chain, for any discount up to 1.

    With discount 1 it is inf in the non-terminal states that play visits for ever.
    """
    source, discount = game.sources[player], game.discounts[player]
    if game.horizons[player] <= absorption.TRUSTED_STEPS:
        return state_occupancy(chain, game.continuation[player], source)
    reached = absorption.reachable_from(chain, source > 0) & game.timed[player]
    endless = endless_states(game, player, chain) & reached
    occupancy, passing = np.where(endless, np.inf, 0.0), reached & ~endless
    if passing.any():
        transient = absorption.AbsorbingChain(discount * chain, passing, 1 - discount)
        logs = transient.log_occupancy(source[passing])
        occupancy[passing] = np.exp(np.minimum(logs, np.log(absorption.LARGEST)))
    return occupancy


def endless_states(game: GameInterface, player: int, chain: Matrix) -> Array:
    """Returns a boolean `[S]` mask of the recurrent, non-terminal states of a chain.

    It is all False for a player with a discount below 1.
    """
    if not (game.can_stall and game.undiscounted[player]):
        return np.zeros(game.num_states, bool)
    return (absorption.closed_classes(chain) >= 0) & ~game.ended


def choice_occupancy(occupancy: Array, policy: Array) -> Array:
    """Returns `occupancy * policy`, where an infinite occupancy times the probability 0 is 0."""
    return np.multiply(occupancy, policy, out=np.zeros(len(policy)), where=policy != 0)


def finite_part(occupancy: Array) -> Array:
    """Returns an occupancy with its infinite entries, those of endless play, set to 0."""
    return np.where(occupancy == np.inf, 0.0, occupancy)


def replace_infinite_occupancy(occupancy: Array) -> Array:
    """Replaces the infinite entries of an occupancy by equal finite ones, so that it can be
    plotted.

    Together they get ten times the sum of the finite entries.

    That lets plots and comparisons show play that goes on for ever.
    """
    is_endless = occupancy == np.inf
    if not is_endless.any():
        return occupancy
    return np.where(
        is_endless, 10 * (finite_part(occupancy).sum() or 1.0) / is_endless.sum(), occupancy
    )


def state_occupancies(game: GameInterface, profile: Profile) -> Array:
    """Returns the `[n, S]` state occupancy under a profile, with each player's own discount."""
    chain, discounts = game.chain(profile), game.discounts.tolist()
    by_discount = {
        each: player_occupancy(game, discounts.index(each), chain) for each in set(discounts)
    }
    return np.array([by_discount[each] for each in discounts])


def occupancies(game: GameInterface, profile: Profile) -> Profile:
    """Returns each player's `[S, A_i]` state-action occupancy under a profile."""
    players = zip(game.choices, state_occupancies(game, profile), profile, strict=True)
    return tuple(
        own.spread(choice_occupancy(occupancy[own.states], own.pack(pi)))
        for own, occupancy, pi in players
    )


def effective_horizon(game: GameInterface) -> float:
    """Returns the largest `1 / (1 - discount)` among the players.

    For a player with discount 1, it uses the longest expected episode under uniformly random play.
    """
    longest = 1 / game.units.min()
    for player in np.flatnonzero(game.undiscounted)[:1]:
        chain = game.chain(game.uniform_profile())
        longest = max(longest, player_values(game, player, chain, 1.0 * game.timed[player]).max())
    return float(longest)
