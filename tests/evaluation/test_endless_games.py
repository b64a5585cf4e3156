"""Discount 1 where play may never end, and horizons so long that rounding adds up."""

import json
from fractions import Fraction

import gymnasium
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import cmg_spiel as cmg
from cmg_spiel import plots, utilities
from tests.endless_games import endless_game, exact_gains, exact_values, grid_walk, sparse_profile
from tests.releases.record import run_command

build = cmg.MarkovGame.from_functions


@pytest.mark.parametrize("seed", range(30))
def test_values_gains_and_responses_are_those_of_exact_fractions(seed):
    game = endless_game(seed)
    profile = sparse_profile(game, seed)
    found, worst = (cmg.evaluate(game, profile, every_start=every) for every in (False, True))
    for player, response in enumerate(found.best_responses):
        values, gains = exact_values(game, profile, player), exact_gains(game, profile, player)
        assert_allclose(found.values[player], values, atol=1e-12)
        assert_allclose([found.utilities[player], found.returns[player]], values[0], atol=1e-12)
        assert_allclose(
            [found.gains[player], worst.gains[player]], [gains[0], gains.max()], 0, 1e-11
        )
        assert found.gains[player] >= gains[0] - 1e-15
        deviated = (*profile[:player], response, *profile[player + 1 :])
        assert exact_gains(game, deviated, player).max() < 1e-12


def test_those_seeds_have_free_and_costly_cycles_and_policies_that_never_end():
    found = [cmg.evaluate(g := endless_game(seed), sparse_profile(g, seed)) for seed in range(30)]
    endless = [each for each in found if np.isinf(each.occupancy[0]).any()]
    assert sum(np.isfinite(each.utilities).all() for each in endless) >= 1
    assert sum(np.isinf(each.utilities).any() for each in endless) >= 1
    assert sum(np.isinf(each.gains).any() for each in found) >= 1


@pytest.mark.parametrize("solver", [None, cmg.NashIteration()], ids=["default", "iteration"])
@pytest.mark.parametrize("seed", range(15))
def test_no_pure_policy_beats_a_solution(seed, solver):
    solution = cmg.solve(game := endless_game(seed), solver=solver)
    for player in range(game.num_players):
        assert exact_gains(game, solution.profile, player).max() < 3e-7


@pytest.mark.parametrize("seed", range(6))
def test_a_sparse_shortest_path_agrees_with_a_linear_program(seed):
    rng, size = np.random.default_rng(seed), 300
    moves = np.zeros((size, 3, size))
    for chance in (0.7, 0.3):
        targets = (np.arange(size)[:, None] + rng.integers(-4, 5, (size, 3))).clip(0, size - 1)
        targets[:, 0] = np.minimum(np.arange(size) + 1, size - 1)
        moves[*np.indices((size, 3)), targets] += chance
    costs = rng.random((size, 3)) + 0.01
    moves[-1], costs[-1] = np.eye(size)[-1], 0
    slack = (np.eye(size)[:, None] - moves).reshape(-1, size)[:, :-1]
    least = optimize.linprog(-np.ones(size - 1), slack, costs.ravel(), bounds=(None, None)).x
    assert_allclose(cmg.solve(cmg.MarkovGame(moves, [-costs], 1)).values[0, :-1], -least, 1e-8)


def test_the_gridworld_of_sutton_and_barto():
    solution = cmg.solve(game := grid_walk(4, 4))
    assert solution.returns == pytest.approx([-3])
    random = cmg.evaluate(game, [game.legal[0] / game.legal[0].sum(axis=1, keepdims=True)])
    values = dict(zip(game.states, random.values[0], strict=True))
    assert_allclose([values[0, 1], values[0, 2], values[0, 3], values[1, 1]], [-14, -20, -22, -18])
    assert_allclose(cmg.simulate(game, solution, steps=9).rewards.sum(), -3)


def test_the_gambler_may_stake_nothing_and_still_arrives():
    def step(capital, joint):
        outcomes = [(capital + joint[0], 0.4), (capital - joint[0], 0.6)]
        return [0.4 * (outcomes[0][0] == 100)], [
            (s if 0 < s < 100 else None, p) for s, p in outcomes
        ]

    game = build(step, list(range(1, 100)), lambda s: [range(min(s, 100 - s) + 1)], 1)
    solution = cmg.solve(game)
    assert_allclose(solution.values[0, [24, 49, 74]], [0.16, 0.4, 0.64])
    # Staking nothing ties with the best stake in every state, and never wins.
    idle = cmg.evaluate(game, [np.eye(51)[[0] * 100]])
    assert idle.returns == [0] and idle.gains == pytest.approx(solution.returns)


def test_cliff_walking_as_it_is_and_with_a_discount():
    env = gymnasium.make("CliffWalking-v1")
    assert cmg.solve(env).returns == pytest.approx([-13])
    solution = cmg.solve(cmg.tabularize(env, discount=0.99))
    assert "with the discount 0.99" in solution.message and "gains nothing" in solution.message
    assert str(solution).splitlines()[3].split()[1] == "-13"


@pytest.mark.parametrize(("name", "chance"), [("FrozenLake-v1", 14 / 17), ("FrozenLake8x8-v1", 1)])
def test_the_chance_of_ever_crossing_the_lake(name, chance):
    lake = cmg.tabularize(gymnasium.make(name).unwrapped, episodic=True)
    assert cmg.solve(lake).returns == pytest.approx([chance], abs=1e-12)


@pytest.mark.slow
def test_a_limit_on_falling_needs_no_time_limit():
    lake = cmg.tabularize(gymnasium.make("FrozenLake-v1").unwrapped, episodic=True)
    holes = [5, 7, 11, 12]
    assert cmg.solve(lake, utilities.Cap(holes, None, 0)).returns == [0]
    assert cmg.solve(lake, utilities.Cap(holes, None, 0.2)).returns == pytest.approx([14 / 17])
    # To set out in some episodes only, the player would have to remember their choice.
    with pytest.warns(cmg.ConvergenceWarning, match="no equilibrium in policies of the state"):
        cmg.solve(lake, utilities.Cap(holes, None, 0.1))


def hand_game():
    def step(_, hands):
        lead = (hands[0] - hands[1]) % 3
        return [1.0 * (lead == 1), -1.0 * (lead == 1)], {None if lead else 0: 1}

    return build(step, [0], [range(3)] * 2, 1)


def test_a_tie_that_is_replayed():
    assert_allclose(cmg.solve(hand_game()).returns, [0.5, -0.5], atol=1e-7)


def stopping_game(discount):
    def step(mover, joint):
        if joint[mover] == "stop":
            return [(1 / 3, 2), (1, 1 / 3)][mover], {None: 1}
        return [0, 0], {0: 0.5, 1: 0.5}

    return build(step, [0], lambda s: [["go", "stop"] * (i == s) for i in (0, 1)], discount)


@pytest.mark.parametrize("discount", [1 - 1e-6, 1])
def test_a_search_finds_that_either_player_may_stop(discount):
    returns = np.array(
        [each.returns for each in cmg.find_equilibria(stopping_game(discount), starts=8)]
    )
    for expected in ([1, 1 / 3], [1 / 3, 2]):
        assert np.abs(returns - expected).max(axis=1).min() < 1e-4


def test_a_discount_near_1_does_not_hide_a_gain_before_the_end():
    class NeverStop(cmg.Solver):
        def propose(self, game, utility):
            yield [[[1, 0]] * 3] * 2

    with pytest.warns(cmg.ConvergenceWarning, match="use the discount 1"):
        cmg.solve(stopping_game(1 - 1e-9), solver=NeverStop())


@pytest.mark.parametrize(
    "term", [utilities.Entropy(), utilities.Logit(), utilities.Cap((1, 1), None, 2)], ids=repr
)
def test_a_term_on_visits_that_need_not_be_finite_is_refused(term):
    with pytest.raises(cmg.InputError, match="repeat for ever, at the start of the cycle: state"):
        cmg.solve(grid_walk(3, 3), term)


def test_what_needs_a_smooth_path_is_refused():
    with pytest.raises(cmg.InputError, match="temperature"):
        cmg.solve(hand_game(), solver=cmg.Homotopy(temperature=1))
    with pytest.raises(cmg.InputError, match="can go on for ever"):
        cmg.sensitivity(lambda cost: grid_walk(3, 3, cost=cost), {"cost": 1})


@pytest.mark.parametrize("cost", [0, 1])
def test_play_that_never_ends_is_printed_drawn_and_saved(cost, tmp_path):
    # Leaving costs 5 and leads to a trap, and there is no end at all.
    moves, rewards = [[[1, 0], [0, 1]], [[0, 1], [0, 1]]], [[[-cost, -5], [-1, -1]]]
    solution = cmg.solve(cmg.MarkovGame(moves, rewards, 1, initial=[1, 0]))
    assert solution.utilities == [-np.inf if cost else 0] and "inf" in str(solution)
    assert ("go on for ever at a cost" in solution.message) == bool(cost)
    plots.plot_solution(solution)
    solution.save(tmp_path / "solution.json")
    json.loads((tmp_path / "solution.json").read_text(), parse_constant=pytest.fail)
    assert_allclose(cmg.load_solution(tmp_path / "solution.json").occupancy, solution.occupancy)
    for suffix in (".csv", ".npz"):
        cmg.write_game(solution.game, path := tmp_path / f"game{suffix}")
        status, output = run_command("solve", f"--game={path}", "--json")
        assert status == 0
        assert (
            float(json.loads(output, parse_constant=pytest.fail)["returns"][0]) == solution.returns
        )


@pytest.mark.parametrize("shape", [(60, 60, 0.2), (1, 20_000)], ids=["slippery", "corridor"])
def test_a_large_shortest_path(shape):
    solution = cmg.solve(game := grid_walk(*shape), tolerance=1e-9)
    values = np.where(game.legal[0], solution.action_values[0], -np.inf).max(axis=1)
    assert_allclose(solution.values[0], values, 1e-12)
    assert shape[0] > 1 or solution.returns == [-9999]


def long_walk(length, discount=1):
    """Quitting pays 1. Walking on takes about 3 ** length steps, ends for sure, and pays 2."""

    def step(s, joint):
        if joint[0] == "quit":
            return [1], {None: 1}
        return [0.5 * (s == length)], [(max(s - 1, 0), 0.75), (s + 1 if s < length else None, 0.25)]

    return build(step, [0], [["quit", "go"]], discount)


@pytest.mark.parametrize("length", [5, 15, 22, 31, 60, 800])
def test_rounding_in_long_episodes_fakes_neither_a_value_nor_a_certificate(length):
    game = long_walk(length)
    quitting, going = (cmg.evaluate(game, [np.eye(2)[[k] * game.num_states]]) for k in (0, 1))
    assert quitting.utilities == [1] and quitting.gains[0] >= 1 - 1e-12
    assert_allclose(going.values[0, :-1], 2, 1e-10)
    assert length > 600 or going.utilities == pytest.approx([2], 1e-10)
    assert length > 15 or (going.gains[0] < 1e-7 and quitting.gains[0] < 1 + 1e-7)


@pytest.mark.filterwarnings("ignore::cmg_spiel.ConvergenceWarning")
@pytest.mark.slow
def test_a_solve_of_such_a_game_claims_nothing_false():
    solution = cmg.solve(long_walk(31), solver=cmg.Homotopy(max_steps=100))
    assert solution.utilities[0] + solution.gains[0] > 2 - 1e-9


@pytest.mark.parametrize("digits", [6, 10, 14])
def test_a_discount_next_to_1_keeps_the_digits_of_values_and_gains(digits):
    discount = 1 - 10.0**-digits
    moves = np.array([[[0.5, 0.5], [0.75, 0.25]], [[0.25, 0.75], [0.25, 0.75]]])
    game = cmg.MarkovGame(moves, [[[1, 0.875], [0, 0]]], discount, initial=[1, 0])

    def per_step(paid, leaving):
        g = Fraction(discount)
        return float(paid * (1 - g * Fraction(3, 4)) / (1 - g * (Fraction(3, 4) - leaving)))

    played, best = per_step(1, Fraction(1, 2)), per_step(Fraction(7, 8), Fraction(1, 4))
    found = cmg.evaluate(game, [[[1, 0], [1, 0]]])
    assert_allclose([found.utilities[0], found.returns[0] * (1 - discount)], played, 1e-12)
    assert best - played - 1e-15 <= found.gains[0] < best - played + (1e-10 if digits < 12 else 0.1)


@pytest.mark.parametrize("term", [utilities.Logit(0.1), utilities.Probit(0.1)], ids=repr)
def test_shocks_stop_at_the_end(term):
    moves = [[[0.75, 0.25], [0, 1]], [[0, 1], [0, 1]]]
    solution = cmg.solve(cmg.MarkovGame(moves, [[[0.25, 0], [0, 0]]], 1, initial=[1, 0]), term)
    expected = 1.000018 if isinstance(term, utilities.Logit) else 1
    assert solution.utilities == pytest.approx([expected], abs=1e-6)
