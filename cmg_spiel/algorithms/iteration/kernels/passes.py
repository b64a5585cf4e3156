"""One Gauss-Seidel pass of Nash value iteration over some states."""

import numpy as np

from cmg_spiel.algorithms.iteration.kernels.game import (
    MIXED,
    FlatGame,
    FlatProfile,
    stage_game,
    stage_payoff,
    state_probabilities,
)
from cmg_spiel.algorithms.iteration.kernels.selection import select_equilibrium
from cmg_spiel.algorithms.iteration.kernels.stage import action_values, refine_on_support
from cmg_spiel.base.arrays import Array
from cmg_spiel.base.kernels import inlined_kernel, inner_kernel, kernel


@kernel
def gauss_seidel_pass(
    game: FlatGame, profile: FlatProfile, values: Array, states: Array,
    slack: float, step: float, greedy: bool, seed: int,
) -> tuple[float, int]:  # fmt: skip
    """Solves each state's stage game in turn, and moves its values towards the payoffs.

    Args:
        slack: What a deviation may gain.
        step: The share of the way that the values move.
        greedy: Take the pure equilibrium of highest welfare, and not the nearest.

    Returns:
        The largest distance to a new value, and how many supports have changed.
    """
    players, residual, changes = len(game.discounts), 0.0, 0
    earned = np.empty(players)
    for state in states:
        first, old = game.first_moves[state], profile.moves[state]
        moves, decider = game.first_moves[state + 1] - first, -1
        for player in range(players):
            decider = player if game.counts[state, player] == moves else decider
        has_changed = False
        if decider >= 0 and old != MIXED:
            move, best = _best_action(game, values, decider, first, moves)
            kept = stage_payoff(game, values, decider, first + old) if 0 <= old != move else best
            has_changed = old < 0 or best > kept + slack
            profile.moves[state] = move if has_changed else old
            for player in range(players):
                if player == decider:
                    earned[player] = best if has_changed else kept
                else:
                    earned[player] = stage_payoff(
                        game, values, player, first + profile.moves[state]
                    )
        elif greedy or old < 0 or not _is_pure_equilibrium(game, values, state, old, slack, earned):
            has_changed = _solve_stage_game(
                game, profile, values, state, slack, greedy, seed, earned
            )
        for player in range(players):
            distance = earned[player] - values[state, player]
            values[state, player] += step * distance
            residual = max(residual, abs(distance))
        if has_changed:
            profile.changes[state] += 1
            changes += 1
    return residual, changes


@inlined_kernel
def _best_action(
    game: FlatGame, values: Array, player: int, first: int, moves: int
) -> tuple[int, float]:
    chosen, best = 0, -np.inf
    for move in range(moves):
        paid = stage_payoff(game, values, player, first + move)
        chosen, best = move if paid > best else chosen, max(best, paid)
    return chosen, best


@inlined_kernel
def _is_pure_equilibrium(
    game: FlatGame, values: Array, state: int, move: int, slack: float, earned: Array
) -> bool:
    """Whether no player gains more than `slack` by deviating from the joint action `move`. If so,
    `earned` is left holding each player's payoff.
    """
    stride, first = 1, game.first_moves[state] + move
    for player in range(len(earned) - 1, -1, -1):
        count = game.counts[state, player]
        own, best = move // stride % count, -np.inf
        for action in range(count):
            paid = stage_payoff(game, values, player, first + (action - own) * stride)
            best = max(best, paid)
            if action == own:
                earned[player] = paid
        if best > earned[player] + slack:
            return False
        stride *= count
    return True


@inner_kernel
def _solve_stage_game(
    game: FlatGame, profile: FlatProfile, values: Array, state: int, slack: float, greedy: bool,
    seed: int, earned: Array,
) -> bool:  # fmt: skip
    """Stores an equilibrium of a state's stage game, and writes its payoffs into `earned`.

    It returns True if the support has changed, or if it found no equilibrium.
    """
    payoffs, offsets, floors, spreads = stage_game(game, values, state, slack)
    players, old = len(earned), state_probabilities(game, profile, state)
    slacks, aims = np.empty(players), np.empty(players)
    for player in range(players):
        slacks[player] = slack / spreads[player]
        aims[player] = 1.0 if greedy else (values[state, player] - floors[player]) / spreads[player]
    mix, holds = old.copy(), False
    if profile.moves[state] == MIXED and not greedy:
        holds = refine_on_support(payoffs, offsets, mix, slacks) <= 1
    if not holds:
        start = np.zeros(len(old)) if greedy else old
        mix, holds = select_equilibrium(
            payoffs, offsets, start, slacks, aims, spreads, seed + state
        )

    by_action, move, used, has_changed = action_values(payoffs, offsets, mix), 0, 0, not holds
    for player in range(players):
        total, move = 0.0, move * game.counts[state, player]
        for action in range(offsets[player], offsets[player + 1]):
            total += mix[action] * by_action[action]
            has_changed |= (mix[action] != 0) != (old[action] != 0)
            if mix[action]:
                move, used = move + action - offsets[player], used + 1
        earned[player] = floors[player] + spreads[player] * total
    profile.moves[state] = move if used == players else MIXED
    for action in range(len(mix) if used > players else 0):
        profile.mixes[game.first_choices[state] + action] = mix[action]
    return has_changed
