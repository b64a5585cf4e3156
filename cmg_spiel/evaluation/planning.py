"""The pure profile that maximizes some players' total reward when all players cooperate."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from cmg_spiel.base.arrays import Profile
from cmg_spiel.evaluation.decision_problem import SolvableMDP
from cmg_spiel.model.moves import Choices, Moves
from cmg_spiel.model.tables import Tables


def best_cooperative_profile(
    tables: Tables, players: Sequence[int], near: Profile | None = None
) -> Profile:
    """Returns the pure profile that maximizes the sum of the given players' rewards.

    It is optimal from every state, under the largest of those players' discounts.

    Args:
        near: A profile to start policy iteration from, which only saves time.
    """
    rewards = np.sum([tables.rewards[i] - tables.reward_origins[i] for i in players], axis=0)
    discount = tables.discounts[list(players)].max(keepdims=True)
    team = dataclasses.replace(
        tables,
        moves=Moves([Choices.from_counts(tables.moves.counts)]),
        rewards=rewards[None],
        discounts=discount,
        acting=np.ones_like(tables.acting[:1]),
        can_stall=tables.can_stall and bool(discount == 1),
    )
    problem = SolvableMDP(team, team.moves.choices[0].uniform())
    start = problem.prior if near is None else tables.moves.joint_probabilities(near)
    # A mix of joint actions is no profile, so the search starts from a pure plan, and stays pure.
    best = problem.best_policy(problem.greedy_policy_and_values(start)[0], rewards)
    return tuple(
        own.spread(np.bincount(part, best, own.size))
        for own, part in zip(tables.moves.choices, tables.moves.parts, strict=True)
    )
