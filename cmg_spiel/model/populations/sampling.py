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

    Each of the `n` is a place, which a newcomer may take. A view is -1 once the game has ended, and
    an action is -1 where nobody takes one.

    Args:
        firsts: The first view of one player in each episode, or None for the game's start.
    """
    views, players, rules = rules.views, rules.views.players, rules.by_place
    kinds = {id(policy): policy for policy in profile}
    offsets = views.size * np.array([list(kinds).index(id(policy)) for policy in profile])
    act = _row_sampler(sparse.csr_array(np.concatenate(list(kinds.values()))), rng)
    move, world_move = (_row_sampler(rule.answers, rng) for rule in (rules.move, rules.world_move))
    if firsts is None:
        worlds, owns = _sample_start(rules, episodes, rng)
    else:
        worlds = np.where(views.is_terminal(firsts), views.num_worlds, views.worlds_of(firsts))
        owns = _deal_view(rules, firsts, rng)
    # A game that can end draws each shock in its turn, so that more steps only add to its play.
    shocks = rng.choice(
        len(rules.shocks), (steps * (not views.layout.can_end), episodes, 1), p=rules.shocks
    )
    seen, actions = np.empty((2, episodes, steps, players), np.intp)
    rewards = np.empty(seen.shape)
    for step in range(steps):
        is_over = (worlds == views.num_worlds)[:, None]
        now = views.views_of_all_players(worlds % views.num_worlds, owns)
        taken = act(now + offsets)
        shock = (
            shocks[step]
            if len(shocks)
            else rng.choice(len(rules.shocks), (episodes, 1), p=rules.shocks)
        )
        places = rules.situation_indices(now, taken)._replace(shocks=shock)
        seen[:, step] = np.where(is_over, -1, now)
        actions[:, step] = np.where(rules.words.is_acting[now] & ~is_over, taken, -1)
        rewards[:, step] = rules.rewards_at(places) * ~is_over
        owns = np.where(views.is_playing[now], move(rules.move.rows(views, places)), owns)
        worlds = np.where(
            is_over[:, 0], worlds, world_move(rules.world_move.rows(views, places)[:, 0])
        )
    return seen, actions, rewards


def _sample_start(rules: Rules, episodes: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draws `[episodes]` worlds and `[episodes, n]` own states from the game's start."""
    views, hands = rules.views, []
    worlds = rng.choice(views.num_worlds, episodes, p=rules.world_start)
    for role, count in enumerate(np.bincount(rules.words.role_of_players)):
        start = rules.start * np.equal(views.layout.roles, role)
        if rules.is_dealt[role]:
            cards = np.arange(views.num_owns).repeat(start.astype(int))
            hands.append(rng.permuted(np.tile(cards, (episodes, 1)), axis=1))
        else:
            hands.append(rng.choice(views.num_owns, (episodes, count), p=start))
    return worlds, np.hstack(hands)


def _deal_view(rules: Rules, firsts: Array, rng: np.random.Generator) -> Array:
    """Returns `[episodes, n]` own states in which the first player of its role has each view."""
    views = rules.views
    rivals = rng.permuted(views.rival_states[views.rivals_of(firsts)], axis=1)
    owns = np.column_stack([views.owns_of(firsts), rivals])
    return np.take_along_axis(owns, np.take(views.layout.roles, owns).argsort(1, "stable"), 1)


def _row_sampler(lotteries: sparse.csr_array, rng: np.random.Generator) -> Callable[[Array], Array]:
    """Returns a sampler for a stochastic matrix: given row indices, it draws a column for each."""
    totals, starts = lotteries.data.cumsum(), lotteries.indptr
    before = np.append(0.0, totals)[starts]

    def draw(rows: Array) -> Array:
        entries = totals.searchsorted(before[rows] + rng.random(rows.shape), "right")
        return np.asarray(lotteries.indices[np.minimum(entries, starts[rows + 1] - 1)], np.intp)

    return draw
