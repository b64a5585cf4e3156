"""Discount 1 and waiting players, against the enumeration of every path and every pure policy."""

import itertools
import math

import numpy as np
import pytest
from scipy import special

import cmg_spiel as cmg
from cmg_spiel import utilities
from tests.random_games import ending_game, random_profile

SEEDS = range(12)


def paths(game, profile, state, chance=1.0, taken=()):
    """Every play to the end, as its chance and its steps."""
    if state == game.num_states - 1:
        yield chance, taken
        return
    for joint in itertools.product(*(np.flatnonzero(pi[state]) for pi in profile)):
        played = math.prod(pi[state, action] for pi, action in zip(profile, joint, strict=True))
        row = game.transitions[state, *joint]
        for target in np.flatnonzero(row):
            steps = (*taken, (state, joint))
            yield from paths(game, profile, target, chance * played * row[target], steps)


def enumerated(game, profile):
    """The returns, and each player's visits `[S, A_i]` per episode."""
    returns, visits = np.zeros(game.num_players), [np.zeros(pi.shape) for pi in profile]
    for start in np.flatnonzero(game.initial):
        for chance, steps in paths(game, profile, start, game.initial[start]):
            for state, joint in steps:
                returns += chance * game.rewards[:, state, *joint]
                for own, action in zip(visits, joint, strict=True):
                    own[state, action] += chance
    return returns, visits


def best_return(game, profile, player):
    legal = game.legal[player]
    plans = itertools.product(*map(np.flatnonzero, legal))
    policies = (np.eye(legal.shape[1])[list(plan)] for plan in plans)
    profiles = ((*profile[:player], pi, *profile[player + 1 :]) for pi in policies)
    return max(enumerated(game, deviated)[0][player] for deviated in profiles)


def small_game(seed):
    return ending_game(seed, states=4, actions=[(3,), (2, 3), (2, 2, 2)][seed % 3])


@pytest.mark.parametrize("seed", SEEDS)
def test_returns_visits_and_gains(seed):
    game = small_game(seed)
    profile = random_profile(game, seed)
    found, (returns, visits) = cmg.evaluate(game, profile), enumerated(game, profile)
    np.testing.assert_allclose(found.utilities, returns, atol=1e-12)
    for player in range(game.num_players):
        np.testing.assert_allclose(found.occupancy[player], visits[player], atol=1e-12)
        gain = best_return(game, profile, player) - returns[player]
        assert found.gains[player] == pytest.approx(gain, abs=1e-12)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_pure_policy_beats_a_solution(seed):
    solution = cmg.solve(game := small_game(seed))
    assert solution.converged
    for player, earned in enumerate(enumerated(game, solution.profile)[0]):
        assert best_return(game, solution.profile, player) - earned < 1e-6


def terms_and_formulas(game, seed):
    """Each term for the first player, and its value from the returns and their visits."""
    import jax.numpy as jnp

    acts = game.acting[0][:, None]
    reference = random_profile(game, seed + 100)
    target = np.maximum(enumerated(game, reference)[1][0], 1e-12)
    shares, time = np.full(game.num_actions[0], 0.2), np.full(game.num_states, 0.3)

    def outside(own):
        by_action, by_state = (own * acts).sum(0) - shares, own.sum(1) - time
        return max(abs(by_action).max() - 0.1, 0) + max(abs(by_state).max() - 0.2, 0)

    def inequity(returns):
        gaps = returns[1:] - returns[0]
        return np.sum(0.5 * gaps.clip(0) - 0.2 * gaps.clip(None, 0)) / max(len(gaps), 1)

    return [
        (utilities.Entropy(0.3), lambda _, own: 0.3 * special.entr(own * acts).sum()),
        (
            utilities.Imitation(reference, 0.3),
            lambda _, own: -0.3 * (special.kl_div(own, target) * acts).sum(),
        ),
        (utilities.Balance(1, 2, 2.0), lambda _, own: -2 * (own[1].sum() - own[2].sum()) ** 2),
        (
            utilities.Cap(None, 0, 0.2, 3.0),
            lambda _, own: -3 * max((own * acts)[:, 0].sum() - 0.2, 0),
        ),
        (utilities.SafeRegion(shares, 0.1, time, 0.2), lambda _, own: -outside(own)),
        (utilities.InequityAversion(0.5, 0.2), lambda returns, _: -inequity(returns)),
        (
            utilities.Custom(lambda time: -jnp.sum(time.own**2)),
            lambda _, own: -np.sum((own * acts) ** 2),
        ),
    ]


@pytest.mark.parametrize("kind", range(7))
@pytest.mark.parametrize("seed", [1, 2, 4])
@pytest.mark.slow
def test_every_term_per_episode(seed, kind):
    game = small_game(seed)
    term, formula = terms_and_formulas(game, seed)[kind]
    utility = [term] + [None] * (game.num_players - 1)

    def value(policy, others):
        returns, visits = enumerated(game, (policy, *others))
        return returns[0] + formula(returns, visits[0])

    own, *others = profile = random_profile(game, seed)
    found = cmg.evaluate(game, profile, utility)
    assert found.utilities[0] == pytest.approx(value(own, others), abs=1e-9)
    best = value(found.best_responses[0], others)
    assert found.gains[0] == pytest.approx(best - value(own, others), abs=1e-7)
    assert all(value(random_profile(game, k)[0], others) <= best + 1e-7 for k in range(10))

    solution = cmg.solve(game, utility)
    own, *others = solution.profile
    assert solution.converged
    for share, k in itertools.product([0.01, 1], range(5)):
        tried = (1 - share) * own + share * random_profile(game, k)[0]
        assert value(tried, others) <= value(own, others) + 1e-6


def loop(leaving):
    """Going back and forth pays, and `leaving` is the chance that it ends the game."""
    transitions = np.zeros((3, 2, 3))
    transitions[:, :, 2] = 1
    transitions[0, 0], transitions[1, 1] = [0, 1 - leaving, leaving], [1, 0, 0]
    rewards = [[[1, 0], [0, 1], [0, 0]]]
    names = {"state_names": ["here", "there", "out"], "action_names": ["east", "west"]}
    return cmg.MarkovGame(transitions, rewards, 1, initial=[1, 0, 0], **names)


def test_a_game_that_can_go_on_for_ever_is_refused_with_its_cycle():
    with pytest.raises(cmg.InputError, match=r"'here', actions 'east'; then .*'there', .* 'west'"):
        loop(0)


@pytest.mark.parametrize("leaving", [0.5, 0.01])
def test_a_cycle_that_chance_ends_is_fine(leaving):
    solution = cmg.solve(loop(leaving))
    assert solution.converged
    assert solution.utilities == pytest.approx([(2 - leaving) / leaving], abs=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_a_game_is_refused_just_if_some_pure_policy_never_ends(seed):
    rng = np.random.default_rng(seed)
    links = rng.random((5, 2, 5)) < 0.25
    links[np.arange(5)[:, None], np.arange(2), rng.integers(5, size=(5, 2))] = True
    links[4], rewards = np.arange(5) == 4, np.repeat([[1.0]] * 4 + [[0]], 2, axis=1)
    transitions = links / links.sum(axis=2, keepdims=True)
    chains = (transitions[range(4), plan, :4] for plan in itertools.product([0, 1], repeat=4))
    if any(np.abs(np.linalg.eigvals(chain)).max() > 1 - 1e-9 for chain in chains):
        with pytest.raises(cmg.InputError, match="for ever"):
            cmg.MarkovGame(transitions, [rewards], 1)
    else:
        assert cmg.solve(cmg.MarkovGame(transitions, [rewards], 1)).converged


def test_the_end_counts_as_no_action():
    solution = cmg.solve(
        cmg.tabularize("cliff_walking", discount=0.99), utilities.Cap(None, "RIGHT", 0.2, 100)
    )
    assert 100 * solution.utilities == pytest.approx([-8.65], abs=0.005)


def test_a_waiting_player_takes_no_action():
    game = cmg.tabularize("pig(winscore=4)")
    may_stop = [
        mask & (np.array(names) != "roll")
        for mask, names in zip(game.legal, game.action_names, strict=True)
    ]
    never_roll = [
        np.where(own.any(axis=1, keepdims=True), own, mask)
        for own, mask in zip(may_stop, game.legal, strict=True)
    ]
    found = cmg.evaluate(game, never_roll, utilities.Cap(None, "roll", 0, 1))
    np.testing.assert_allclose(found.utilities, 0, atol=1e-12)


@pytest.mark.parametrize(
    "solver",
    [cmg.PGL(steps=3000), cmg.Simultaneous(steps=300), cmg.RoundRobin(steps=300)],
    ids=lambda solver: type(solver).__name__,
)
@pytest.mark.filterwarnings("ignore::cmg_spiel.ConvergenceWarning")
def test_gradient_methods_take_a_game_that_ends(solver):
    game = small_game(1)
    solution = cmg.solve(game, utilities.Entropy(0.3), solver=solver)
    exact = cmg.solve(game, utilities.Entropy(0.3))
    np.testing.assert_allclose(solution.utilities, exact.utilities, atol=0.05)
    assert solution.exploitability < 0.02
