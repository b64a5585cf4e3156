"""Evaluates a profile of a game with a finite horizon, in one pass from the last step to the first.

A player's values `V`, and the values `W` of their best response, obey

    V_t = E[r_t + discount * V_(t+1)]        W_t = max E[r_t + discount * W_(t+1)]

from the terminal values on, with any shocks added. See Puterman, "Markov Decision Processes", 1994,
sections 4.2 and 4.5.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array, Profile, lazy_zeros
from cmg_spiel.evaluation.mdp import MDP
from cmg_spiel.model.game import MarkovGame, interface_of, tables_of
from cmg_spiel.model.horizons.tables import HorizonTables
from cmg_spiel.model.populations.game import PopulationGame, population_tables_of
from cmg_spiel.model.tables import GameInterface
from cmg_spiel.utilities.equality import all_policies_equal, terms_equal_within_roles
from cmg_spiel.utilities.term import Utility, summands_of, terms_by_player
from cmg_spiel.utilities.within_states import is_shock_or_effort, shocks_of

StepPolicies = Callable[[int, Array], Profile]
"""Gives a stage's profile by seat, from its time and the discounted values of the next time."""


class BackwardPass(NamedTuple):
    """The results of backward induction, by seat.

    Attributes:
        values, gains: `[seats, states]`: `V`, and `W - V`.
        q_values: For each seat, an array by choice for each step, if they were asked for.
    """

    profile: Profile
    responses: Profile
    values: Array
    gains: Array
    q_values: list[list[Array]]


def takes_backward_pass(game: MarkovGame, terms: Utility, profile: Profile | None = None) -> bool:
    """Returns whether a game has a finite horizon that backward induction can take step by step.

    No term may read the occupancy, and a population must have one seat.
    """
    if not isinstance(interface_of(game), HorizonTables):
        return False
    entries = terms_by_player(terms, game.num_players)
    if not all(is_shock_or_effort(term) for entry in entries for term in summands_of(entry)):
        return False
    return not isinstance(game, PopulationGame) or (
        terms_equal_within_roles(game, terms) and (not profile or all_policies_equal(profile))
    )


def horizon_of(game: MarkovGame) -> HorizonTables:
    """Returns the `HorizonTables` of a game, which must have a finite horizon."""
    tables = interface_of(game)
    assert isinstance(tables, HorizonTables)
    return tables


def _seated(stage: MarkovGame) -> GameInterface:
    """Returns a stage's tables, with one seat if it is a population."""
    is_population = isinstance(stage, PopulationGame)
    return population_tables_of(stage).with_one_seat() if is_population else interface_of(stage)


def policies_at(horizon: HorizonTables, profile: Profile, time: int) -> Profile:
    """Returns a profile's policies at one time, over the states of that time's stage."""
    size, legal = horizon.stages.size, horizon.stages.games[time].legal
    pairs = zip(profile, legal, strict=False)
    return tuple(np.vstack([own[time * size :][:size], mask[size:]]) for own, mask in pairs)


def backward_pass(
    game: MarkovGame, terms: Utility, policies: StepPolicies | None, keeps_q_values: bool = False
) -> BackwardPass:
    """Evaluates the profile that `policies` gives step by step, from the last step to the first.

    Without `policies` the game has one player, who plays their best response.
    """
    horizon, seats = horizon_of(game), 1 if isinstance(game, PopulationGame) else game.num_players
    stages, steps, size = horizon.stages, len(horizon.stages.games), horizon.stages.size
    shocks = functools.cache(lambda stage: shocks_of(terms, stage))
    values, gains = (lazy_zeros((seats, (steps + 1) * size + 1)) for _ in range(2))
    if horizon.terminal_values is not None:
        values[:, steps * size : -1] = horizon.terminal_values[:seats]
    profile = tuple(map(functools.partial(_blank_policy, horizon), range(seats)))
    responses = tuple(policy.copy() for policy in profile) if policies else profile
    q_values, discounts = [list[Array]() for _ in range(seats)], horizon.discounts[:seats, None]
    for time in reversed(range(steps)):
        stage, now = stages.games[time], slice(time * size, (time + 1) * size)
        later = discounts * values[:, now.stop : now.stop + size]
        ahead = stages.next_values(time, later)
        if not (policies or shocks(stage)[0] or isinstance(stage, PopulationGame)):
            actions, best = _best_actions(stage, ahead[0])
            profile[0][now][np.arange(size), actions[:size]], values[0, now] = 1.0, best[:size]
            continue
        tables = _seated(stage)
        played = policies(time, later) if policies else tables.uniform_profile()
        further = stages.next_values(time, discounts * gains[:, now.stop : now.stop + size])
        for seat, own in enumerate(tables.choices):
            faced = tables.faced_by(seat, played).tables
            problem = MDP(faced, own.uniform(), shocks=shocks(stage)[seat])
            q = faced.rewards[0] + tables.reward_origins[seat] + faced.transitions @ ahead[seat]
            best_q = q + faced.transitions @ further[seat] if further[seat].any() else q
            response, best = problem.greedy_policy_and_values(best_q)
            policy = own.pack(played[seat]) if policies else response
            found = own.totals(policy * q) - problem.regularization_cost(policy)
            best += problem.shocks.tabulation_error_bound(own, best_q)
            values[seat, now], gains[seat, now] = found[:size], (best - found)[:size].clip(min=0)
            profile[seat][now], responses[seat][now] = (
                own.spread(x)[:size] for x in (policy, response)
            )
            q_values[seat] += [q[: own.starts[size]]] * keeps_q_values
    kept = slice(horizon.num_states)
    return BackwardPass(profile, responses, values[:, kept], gains[:, kept], q_values)


def evaluate_backwards(
    game: MarkovGame, terms: Utility, profile: Profile, keeps_q_values: bool = False
) -> BackwardPass | None:
    """Returns the `backward_pass` of a profile, or None if one of its efforts costs infinity."""
    horizon, seated = horizon_of(game), profile[: 1 if isinstance(game, PopulationGame) else None]
    with np.errstate(invalid="ignore"):
        found = backward_pass(
            game, terms, lambda time, _: policies_at(horizon, seated, time), keeps_q_values
        )
    return found if np.isfinite(found.values).all() else None


def _blank_policy(horizon: HorizonTables, seat: int) -> Array:
    """Returns a policy that is 0 during the steps, and has the one legal action after them."""
    stages = horizon.stages
    policy = lazy_zeros((horizon.num_states, horizon.num_actions[seat]))
    last = stages.final_legal(seat, horizon.terminal_values is not None)
    policy[-len(last) :] = last
    return policy


def _best_actions(stage: MarkovGame, values: Array) -> tuple[Array, Array]:
    """Returns each state's first best action and its Q-value, for one player without shocks."""
    tables = tables_of(stage)
    own, q_values = tables.choices[0], tables.transitions @ values
    q_values += tables.rewards[0]
    if not tables.moves.is_full:
        table = np.full(own.legal.shape, -np.inf)
        table.put(own.cells, q_values)
        q_values = table
    actions = q_values.reshape(own.legal.shape).argmax(axis=1)
    return actions, q_values.take(actions + np.arange(0, q_values.size, own.width))


def forward_pass(
    horizon: HorizonTables, profile: Profile, start: Array, first: int = 0, by_place: bool = False
) -> Iterator[Array]:
    """Yields the `[S]` probability of each state at each time from `first` on.

    The rest of the probability is that of the end.

    Args:
        start: `[times, S]`: the probability with which play starts in each state at each time.
        by_place: Whether a newcomer counts as the player whose place they take.
    """
    stages, size = horizon.stages, horizon.stages.size
    current, latest, inflow = start[first], None, None
    for time in range(first, horizon.num_times - 1):
        yield current
        stage, played = stages.games[time], [own[time * size :][:size] for own in profile]
        # Far from the end the policy seldom changes, and then neither does its chain.
        if not (latest and latest[0] is stage and all(map(np.array_equal, latest[1], played))):
            tables = _seated(stage).by_place if by_place else _seated(stage)
            latest, inflow = (stage, played), tables.chain(policies_at(horizon, profile, time)).T
        if stage.num_states > size:
            current = np.append(current, np.zeros(stage.num_states - size))
        current = (inflow @ current)[stages.next_states] + start[time + 1]
    yield current


def horizon_occupancies(horizon: HorizonTables, profile: Profile, seats: Array) -> Iterator[Array]:
    """Yields some seats' occupancy of the states and actions under a profile by seat."""
    start = horizon.initial[:-1].reshape(horizon.num_times, -1)
    found = [lazy_zeros(policy.shape) for policy in profile]
    for time, probabilities in enumerate(forward_pass(horizon, profile, start)):
        now = slice(time * len(probabilities), (time + 1) * len(probabilities))
        weights = horizon.units * horizon.discounts**time
        for own, policy, weight in zip(found, profile, weights, strict=False):
            np.multiply(policy[now], (weight * probabilities)[:, None], out=own[now])
    for seat, own in enumerate(found):
        if horizon.undiscounted[seat]:
            own[~horizon.timed[seat]] = 0.0
        else:
            own[-1] = max(1 - own.sum(), 0.0) * profile[seat][-1]
    return (found[seat] for seat in seats)


def horizon_distribution(game: MarkovGame, profile: Profile, start: Array, path: Array) -> None:
    """Writes the probability of each state after each step into the rows of `path`, all zeros."""
    horizon = horizon_of(game)
    by_time = start[:-1].reshape(horizon.num_times, -1)
    seated = profile[: 1 if isinstance(game, PopulationGame) else None]
    for first in np.flatnonzero(by_time.any(axis=1)).tolist():
        only = by_time * (np.arange(len(by_time)) == first)[:, None]
        steps = forward_pass(horizon, seated, only, first, by_place=True)
        for step, (row, current) in enumerate(zip(path, steps, strict=False)):
            row[(first + step) * len(current) :][: len(current)] += current
    path[:, -1] = np.maximum(1 - path.sum(axis=1), 0.0)
