"""A plain, dense evaluator that shares no code with the package's. Terms go through cvxpy."""

import contextlib
import warnings

import numpy as np

from cmg_spiel import utilities
from cmg_spiel.utilities.term import summands_of, terms_by_player


def faced(game, profile, player, table):
    """Averages `[S, A_1..A_n, ...]` over the opponents, which leaves `[S, A_i, ...]`."""
    for other in reversed(range(game.num_players)):
        if other != player:
            table = np.einsum("sa...,sa->s...", np.moveaxis(table, other + 1, 1), profile[other])
    return table


def ranges(game):
    legal = np.ones((game.num_states, 1), dtype=bool)
    for mask in game.legal:
        legal = (legal[:, :, None] & mask[:, None, :]).reshape(len(mask), -1)
    paid = game.rewards.reshape(game.num_players, *legal.shape)[:, legal]
    spread = np.where(game.discounts == 1, np.abs(paid).max(axis=1), np.ptp(paid, axis=1))
    return np.where(spread > 0, spread, 1.0)


def occupancy(game, profile, player):
    kernel, discount = faced(game, profile, player, game.transitions), game.discounts[player]
    chain = np.einsum("sa,sat->st", profile[player], kernel)
    visits = np.linalg.solve(np.eye(len(chain)) - discount * chain.T, (1 - discount) * game.initial)
    return np.maximum(visits, 0)[:, None] * profile[player]


def gains_by_start(game, profile, player):
    """`[S]`, for rewards alone, by policy iteration. With discount 1, the last state is the end."""
    kernel, discount = faced(game, profile, player, game.transitions), game.discounts[player]
    rewards, legal = faced(game, profile, player, game.rewards[player]), game.legal[player]
    if discount < 1:
        rewards = rewards - rewards[legal].min()
    else:
        kernel = kernel * (np.arange(game.num_states) < game.num_states - 1)

    def values(policy):
        chain = np.einsum("sa,sat->st", policy, kernel)
        return np.linalg.solve(np.eye(len(chain)) - discount * chain, (policy * rewards).sum(1))

    best = own = values(profile[player])
    for _ in range(100):
        choices = np.where(legal, rewards + discount * kernel @ best, -np.inf).argmax(axis=1)
        before, best = best, values(np.eye(legal.shape[1])[choices])
        if not best.sum() > before.sum():
            break
    return (1 - discount or 1) * (best - own)


def utility_and_best(game, profile, player, utility):
    """The player's utility, and that of the response which cvxpy finds.

    The response is played out before it is valued, so the second figure can truly be attained.
    """
    import cvxpy as cp

    kernel, discount = faced(game, profile, player, game.transitions), game.discounts[player]
    earned = [faced(game, profile, player, table) for table in game.rewards]
    legal, scale = game.legal[player], ranges(game)[player]
    floor = earned[player][legal].min()
    own = cp.Variable(legal.shape, nonneg=True)
    total = cp.sum(cp.multiply(np.where(legal, earned[player] - floor, 0), own))
    for term in summands_of(terms_by_player(utility, game.num_players)[player]):
        total += _expression(term, game, profile, player, own, earned)
    inflow = kernel.reshape(own.size, -1).T @ cp.vec(own, order="C")
    flow = cp.sum(own, axis=1) == (1 - discount) * game.initial + discount * inflow
    problem = cp.Problem(cp.Maximize(total / scale), [flow, cp.multiply(~legal * 1.0, own) == 0])

    def value(policy):
        own.value = occupancy(game, (*profile[:player], policy, *profile[player + 1 :]), player)
        return total.value + floor

    with warnings.catch_warnings(action="ignore"):
        with contextlib.suppress(cp.SolverError):
            problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        if own.value is None:
            problem.solve(solver="SCS", eps=1e-9)
    weights = (np.maximum(own.value, 0) + 1e-300) * legal
    return value(profile[player]), value(weights / weights.sum(axis=1, keepdims=True))


def _expression(term, game, profile, player, own, earned):
    import cvxpy as cp

    states = cp.sum(own, axis=1)
    match term:
        case utilities.Entropy():
            return term.weight * cp.sum(cp.entr(own))
        case utilities.Imitation():
            target = np.maximum(occupancy(game, term.reference, player), 1e-12)
            return -term.weight * cp.sum(cp.rel_entr(own, target))
        case utilities.Balance():
            return -term.weight * cp.square(states[term.first] - states[term.second])
        case utilities.Cap():
            rows = slice(None) if term.state is None else term.state
            return -term.weight * cp.pos(cp.sum(own[rows, term.action]) - term.limit)
        case utilities.Limit():
            cost = np.asarray(term.cost, float)
            if cost.ndim > 2 or (cost.ndim == 2 and cost.shape != own.shape):
                cost = faced(game, profile, player, cost)
            mean = cp.sum(cp.multiply(cost.reshape(own.shape[0], -1), own))
            over = 0 if term.at_most is None else cp.pos(mean - term.at_most)
            under = 0 if term.at_least is None else cp.pos(term.at_least - mean)
            return -term.weight * (over + under)
        case utilities.Logit():
            time = cp.vstack([states] * own.shape[1]).T
            return -term.scale * cp.sum(cp.rel_entr(own, time))
        case utilities.SafeRegion():
            by_action = cp.norm(cp.sum(own, axis=0) - term.action_target, "inf")
            by_state = cp.norm(states - term.state_target, "inf")
            excess = cp.pos(by_action - term.action_radius) + cp.pos(by_state - term.state_radius)
            return -term.weight * excess
        case utilities.InequityAversion():
            others = [table for j, table in enumerate(earned) if j != player]
            behind = [cp.sum(cp.multiply(table - earned[player], own)) for table in others]
            costs = [term.envy * cp.pos(gap) + term.guilt * cp.neg(gap) for gap in behind]
            return -sum(costs) / max(len(costs), 1)
    return term.function.convex(own)


def largest_gain(game, profile, utility=None):
    """As a share of the reward range: from every start without terms, else from the game's."""
    gains = []
    for player, term in enumerate(terms_by_player(utility, game.num_players)):
        if term is None:
            by_start = gains_by_start(game, profile, player)
            gains.append(by_start.max() if utility is None else by_start @ game.initial)
        else:
            played, best = utility_and_best(game, profile, player, utility)
            gains.append(best - played)
    return (gains / ranges(game)).max()
