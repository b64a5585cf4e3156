"""Simulates a population, with all episodes side by side."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.model.populations.rules import Rules


def simulate_population(
    rules: Rules,
    profile: Profile,
    episodes: int,
    steps: int,
    rng: np.random.Generator,
    firsts: Array | None,
) -> tuple[Array, Array, Array]:
    """Simulates play, and returns the `[episodes, steps, n]` views, actions and rewards.

    Args:
        firsts: The first player's first view in each episode, or None for the game's start.
    """
    views, players = rules.views, rules.views.players
    kinds = {id(policy): policy for policy in profile}
    offsets = views.size * np.array([list(kinds).index(id(policy)) for policy in profile])
    act = _row_sampler(sparse.csr_array(np.concatenate(list(kinds.values()))), rng)
    move, world_move = (_row_sampler(rule.answers, rng) for rule in (rules.move, rules.world_move))
    if firsts is None:
        worlds, owns = _sample_start(rules, episodes, rng)
    else:
        worlds, rivals, own = np.unravel_index(firsts, views.shape)
        owns = np.column_stack([own, rng.permuted(views.rivals.members[rivals], axis=1)])
    shocks = rng.choice(len(rules.shocks), (steps, episodes, 1), p=rules.shocks)
    seen, actions = np.empty((2, episodes, steps, players), np.intp)
    rewards = np.empty(seen.shape)
    for step in range(steps):
        seen[:, step] = views.views_of_all_players(worlds, owns)
        actions[:, step] = act(seen[:, step] + offsets)
        places = rules.situation_indices(seen[:, step], actions[:, step])._replace(
            shocks=shocks[step]
        )
        rewards[:, step], owns = rules.rewards_at(places), move(rules.move.rows(views, places))
        worlds = world_move(rules.world_move.rows(views, places)[:, 0])
    return seen, actions, rewards


def _sample_start(rules: Rules, episodes: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draws `[episodes]` worlds and `[episodes, n]` own states from the game's start."""
    views = rules.views
    worlds = rng.choice(views.num_worlds, episodes, p=rules.world_start)
    if not rules.is_dealt:
        return worlds, rng.choice(views.num_owns, (episodes, views.players), p=rules.start)
    cards = np.arange(views.num_owns).repeat(rules.start.astype(int))
    return worlds, rng.permuted(np.tile(cards, (episodes, 1)), axis=1)


def _row_sampler(lotteries: sparse.csr_array, rng: np.random.Generator) -> Callable[[Array], Array]:
    """Returns a sampler for a stochastic matrix: given row indices, it draws a column for each."""
    totals, starts = lotteries.data.cumsum(), lotteries.indptr
    before = np.append(0.0, totals)[starts]

    def draw(rows: Array) -> Array:
        entries = totals.searchsorted(before[rows] + rng.random(rows.shape), "right")
        return np.asarray(lotteries.indices[np.minimum(entries, starts[rows + 1] - 1)], np.intp)

    return draw
