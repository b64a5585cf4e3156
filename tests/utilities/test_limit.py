"""`Limit` in every form, against linear programs on the dense arrays."""

import itertools

import numpy as np
import pytest
from scipy import optimize

import cmg_spiel as cmg
from cmg_spiel import InputError
from cmg_spiel.utilities import Cap, Entropy, Limit, Logit
from tests import conflict_games, reference
from tests.formats.helpers import DATA
from tests.random_games import ending_game, random_game, random_profile

FORMS = ("state", "action", "joint_action", "next_state")
SOLVERS = pytest.mark.parametrize("solver", [cmg.Homotopy(), cmg.NashIteration()], ids=repr)


def cost_of(game, form, seed, as_function):
    """A cost that is the same function for all, and `[n, S, A_1..A_n]`, its mean at each move."""
    rng, shape = np.random.default_rng(seed), game.rewards.shape[1:]
    index, state = np.indices(shape), game.state_names.index
    by_state, by_action = rng.normal(3, 2, shape[0]), rng.normal(3, 2, shape[:2])
    by_move = rng.normal(3, 2, shape)

    def place(action):
        return game.action_names[0].index(action)

    given, function, means = {
        "state": (by_state, lambda state: by_state[int(state[1:])], by_state[index[0]]),
        "action": (
            by_action,
            lambda state, action: by_action[int(state[1:]), place(action)],
            by_action[index[0], index[1:]],
        ),
        "joint_action": (
            by_move,
            lambda joint_action, state: by_move[int(state[1:]), *map(place, joint_action)],
            by_move,
        ),
        "next_state": (
            None,
            lambda next_state: by_state[state(next_state)],
            game.transitions @ by_state,
        ),
    }[form]
    means = np.broadcast_to(means, game.rewards.shape)
    return function if as_function or given is None else given, means


def level(game, profile, player, table):
    time = reference.occupancy(game, profile, player)
    return np.sum(time * reference.faced(game, profile, player, table))


def best(game, profile, player, means, limit, room=0.0, tax=0.0):
    """The best utility under a limit that is wider by `room`, with a tax on the cost."""
    kernel, rewards, costs = (
        reference.faced(game, profile, player, table)
        for table in (game.transitions, game.rewards[player], means)
    )
    sides = [(s, b) for s, b in ((1, limit.at_most), (-1, limit.at_least)) if b is not None]
    discount, is_hard = game.discounts[player], limit.weight == np.inf
    flow = (np.eye(game.num_states)[:, None] - discount * kernel).reshape(rewards.size, -1).T
    found = optimize.linprog(
        [*(tax * costs - rewards).ravel(), 0 if is_hard else limit.weight],
        [[*(sign * costs).ravel(), -1] for sign, _ in sides],
        [sign * bound + room for sign, bound in sides],
        np.pad(flow, [(0, 0), (0, 1)]),
        (1 - discount) * game.initial,
        [(0, None)] * rewards.size + [(0, 0 if is_hard else None)],
    )
    return -found.fun


def biting(game, means, side):
    """A bound that free play breaks by a little."""
    levels = [level(game, cmg.solve(game).profile, i, own) for i, own in enumerate(means)]
    spread = 0.01 * np.ptp(means)
    return min(levels) - spread if side == "at_most" else max(levels) + spread


@SOLVERS
@pytest.mark.parametrize("weight", [np.inf, 0.3])
@pytest.mark.parametrize("side", ["at_most", "at_least"])
@pytest.mark.parametrize("form", FORMS)
def test_gains_and_prices_are_those_of_a_linear_program(form, side, weight, solver):
    seed = FORMS.index(form) + 4 * (side == "at_most") + 8 * (weight < 1)
    game = random_game(seed, 5, (3, 3), successors=2)
    cost, means = cost_of(game, form, seed, as_function=isinstance(solver, cmg.Homotopy))
    limit = Limit(cost, **{side: biting(game, means[:1], side)}, weight=weight)
    solution = cmg.solve(game, [limit, None], solver=solver)
    low, at, high = (best(game, solution.profile, 0, means[0], limit, d) for d in (-1e-5, 0, 1e-5))
    assert solution.utilities[0] == pytest.approx(at, abs=1e-6)
    assert (high - at) / 1e-5 - 1e-3 <= solution.prices[0][0] <= (at - low) / 1e-5 + 1e-3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", FORMS)
def test_any_profile_is_measured_as_by_a_linear_program(form, seed):
    game = random_game(seed, 4, (2, 2, 2))
    profile, (cost, means) = random_profile(game, seed), cost_of(game, form, seed, seed == 1)
    levels = [level(game, profile, i, own) for i, own in enumerate(means)]
    weight, (least, most) = [np.inf, 0.5, 2.0][seed], np.add([-0.01, 0.01], 0.02 * seed)
    limits = [Limit(cost, x + most, at_least=x + least, weight=weight) for x in levels]
    found = cmg.evaluate(game, profile, limits)
    for i, limit in enumerate(limits):
        penalty = weight * least if least > 0 else 0.0
        own = level(game, profile, i, game.rewards[i]) - penalty
        assert found.utilities[i] == pytest.approx(own, abs=1e-10)
        assert found.gains[i] == pytest.approx(
            best(game, profile, i, means[i], limit) - own, abs=1e-7
        )


@SOLVERS
@pytest.mark.parametrize("side", ["at_most", "at_least"])
@pytest.mark.parametrize("form", ["state", "joint_action", "next_state"])
def test_a_shared_price_is_a_tax_under_which_nobody_deviates(form, side, solver):
    game = random_game(3, 4, (2, 2, 2), successors=2)
    cost, means = cost_of(game, form, 3, as_function=False)
    bound, sign = biting(game, means, side), 1 if side == "at_most" else -1
    solution = cmg.solve(game, Limit(cost, **{side: bound}, shared=True), solver=solver)
    (price,), mean = solution.prices[0], level(game, solution.profile, 0, means[0])
    assert np.ptp(solution.prices) == 0
    assert sign * (mean - bound) < 1e-6
    assert price * abs(mean - bound) < 1e-6
    for i in range(3):
        taxed = best(game, solution.profile, i, means[i], Limit(cost, 1e9), tax=sign * price)
        assert solution.utilities[i] - sign * price * mean == pytest.approx(taxed, abs=1e-6)


def test_the_game_of_alatur_ramponi_he_and_krause():
    game = cmg.MarkovGame(np.ones((1, 2, 2, 1)), [[[[3, 2], [2, 4]]]] * 2, 0.9)
    limit = Limit(lambda joint_action: joint_action == ("a1", "a1"), 0.5, shared=True)
    solution = cmg.solve(game, limit)
    assert np.array(solution.profile)[:, 0, 1] == pytest.approx([0.5**0.5] * 2, abs=1e-6)
    assert solution.utilities == pytest.approx([4.5 - 2**0.5] * 2, abs=1e-6)
    assert np.ravel(solution.prices) == pytest.approx([3 - 2**0.5] * 2, abs=1e-5)


def test_an_equilibrium_with_unequal_prices_is_none_under_a_shared_limit():
    """Each gains by going, the first twice as much, and at most one may go."""
    go = np.indices((2, 2))
    game = cmg.MarkovGame(np.ones((1, 2, 2, 1)), [[2 * go[0]], [go[1]]], 0.9)
    half = [[[0.5, 0.5]]] * 2

    class Offer(cmg.Solver):
        def propose(self, game, utility):
            yield half

    assert cmg.solve(game, Limit([go.sum(axis=0)], 1), solver=Offer()).converged
    with pytest.warns(cmg.ConvergenceWarning, match="price"):
        cmg.solve(game, Limit([go.sum(axis=0)], 1, shared=True), solver=Offer())
    shared = cmg.solve(game, Limit([go.sum(axis=0)], 1, shared=True))
    assert shared.utilities == pytest.approx([2, 0], abs=1e-6)


def test_a_cap_is_a_case_of_it():
    cap = cmg.solve("cmg_warehouse", Cap("pickup/pickup", "fast", 0.1))
    limit = Limit(lambda state, action: (state, action) == ("pickup/pickup", "fast"), 0.1)
    solution = cmg.solve("cmg_warehouse", limit)
    assert np.array(solution.profile) == pytest.approx(np.array(cap.profile), abs=1e-9)
    assert np.array(solution.prices) == pytest.approx(np.array(cap.prices))


def test_with_discount_1_the_cost_is_the_total_of_an_episode():
    game = ending_game(2, 5, (2, 2))
    cost = np.append(np.arange(1.0, 5), 0)
    free = cmg.solve(game)
    total = free.occupancy[0].sum(axis=1) @ cost
    charged = cmg.evaluate(game, free.profile, Limit(cost, total - 1, weight=2))
    assert charged.utilities == pytest.approx(free.utilities - 2)


def test_a_limit_out_of_reach_says_how_near_one_can_get():
    with pytest.warns(cmg.ConvergenceWarning, match="highest mean in reach.* is 7"):
        cmg.solve("cmg_ipd", Limit(lambda action: 7 if action == "C" else 5, at_least=9))


def test_a_shared_limit_that_nobody_can_meet_alone():
    """It pays to be dirty, and the air is clean only if both are."""
    dirty = np.indices((2, 2))
    game, smog = cmg.MarkovGame(np.ones((1, 2, 2, 1)), dirty[:, None], 0.9), [dirty.max(axis=0)]
    solution = cmg.solve(game, Limit(smog, 0.19, shared=True), start=[[[0, 1]]] * 2)
    assert 1 - np.prod(np.array(solution.profile)[:, 0, 0]) == pytest.approx(0.19, abs=1e-6)
    with pytest.warns(cmg.ConvergenceWarning, match="All together can reach 0.5, and no nearer"):
        cmg.solve(game, Limit(np.add(smog, 0.5), 0.19, shared=True))


def test_a_shared_limit_on_a_cost_by_state_that_is_out_of_reach():
    with pytest.warns(cmg.ConvergenceWarning, match="All together can reach"):
        cmg.solve("cmg_warehouse", Limit([1, 0, 0, 0], at_least=0.9, shared=True))


def test_a_function_is_asked_only_about_what_it_names():
    calls = []
    limit = Limit(lambda joint_action: calls.append(joint_action) or joint_action.count("none"), 3)
    cmg.solve("cmg_public_goods", limit)
    assert set(calls) == set(itertools.product(["none", "all_in"], repeat=3)) and len(calls) <= 40


def test_a_saved_solution_keeps_what_the_function_gave(tmp_path):
    limit = Limit(lambda joint_action: joint_action.count("fast"), 1.2, shared=True)
    solution = cmg.solve("cmg_warehouse", limit)
    solution.save(tmp_path / "limit.json")
    for saved in map(cmg.load_solution, [tmp_path / "limit.json", DATA / "limit_v3.json"]):
        again = cmg.solve(saved.game, saved.utility)
        assert np.array(again.prices) == pytest.approx(np.array(solution.prices), abs=1e-5)
        assert solution.prices[0][0] > 0.01


def test_its_bound_is_a_parameter_like_any_other():
    def model(most):
        cost = Limit(lambda joint_action: joint_action.count("fast"), most, shared=True)
        return "cmg_warehouse", cost + Entropy(0.05)

    below, above = (cmg.solve(*model(1 + d), tolerance=1e-11).utilities for d in (-1e-3, 1e-3))
    slopes = cmg.sensitivity(model, {"most": 1}).utilities["most"]
    assert slopes == pytest.approx((above - below) / 2e-3, rel=1e-4)
    assert cmg.follow(model, "most", (0.8, 1.6)).converged


@pytest.mark.slow
def test_the_slope_of_a_large_game_in_its_limit():
    game, steals = conflict_games.theft()

    def model(most):
        return game, Limit(steals, most) + Logit(0.05)

    below, above = (cmg.solve(*model(0.05 + d)).utilities for d in (-1e-4, 1e-4))
    slopes = cmg.sensitivity(model, {"most": 0.05}).utilities["most"]
    assert slopes == pytest.approx((above - below) / 2e-4, rel=1e-3)


@pytest.mark.slow
def test_pgl_takes_it():
    limit = Limit(lambda next_state: next_state == "pickup/pickup", 0.2, weight=3)
    solution = cmg.solve("cmg_warehouse", limit, solver=cmg.PGL(500, polish=True))
    assert solution.converged


@pytest.mark.parametrize(
    "build, cause",
    [
        (lambda: Limit(np.ones(4)), "needs at_most, at_least or both"),
        (lambda: Limit(np.ones(4), 1, at_least=2), "is above its at_most"),
        (lambda: Limit(np.ones(4), np.nan), "at_most"),
        (lambda: Limit(np.ones(4), 1, shared="yes"), "True or False"),
        (lambda: Limit(np.ones(3), 1), r"shape \(3,\)"),
        (lambda: Limit([1, 2, np.inf, 4], 1), "is inf in state"),
        (lambda: Limit(lambda s: 1, 1), "It may name state, action"),
        (lambda: Limit(lambda action: 1 / 0, 1), r"<lambda>\(action='C'\) raised ZeroDivision"),
        (lambda: Limit(lambda state: None, 1), "gave None"),
        (lambda: Limit(lambda action: action == "C", 1, shared=True), "own action"),
        (lambda: [Limit(np.arange(4), 1, shared=True), None], "no other player"),
    ],
)
def test_bad_input_is_refused_with_its_cause(build, cause):
    with pytest.raises(InputError, match=cause):
        cmg.solve("cmg_ipd", build())


@pytest.mark.parametrize(
    "cost",
    [
        lambda action: 1 if action == "go" else 0.2,
        lambda joint_action, player: 1 if joint_action[player] == "go" else 0.2,
    ],
)
def test_a_function_charges_for_waiting_too(cost):
    game = cmg.MarkovGame.from_functions(
        lambda turn, joint: ([1.0 * (action == "go") for action in joint], {1 - turn: 1}),
        [0, 1],
        lambda turn: [["go", "stay"] if player == turn else [] for player in (0, 1)],
        0.9,
    )
    assert cmg.solve(game, Limit(cost, 0.4)).utilities == pytest.approx([0.25] * 2, abs=1e-6)


@pytest.mark.parametrize(
    "cost",
    [
        [0, 1, 0],
        [[0, 0], [1, 1], [0, 0]],
        lambda state: state == "s1",
        lambda state, action: state == "s1",
        lambda state, joint_action: state == "s1",
        lambda next_state: next_state == "s1",
    ],
)
def test_a_crash_at_the_end_costs_once_however_it_is_said(cost):
    moves = [[[0, 0, 1], [0, 0.5, 0.5]], [[0, 1, 0]] * 2, [[0, 0, 1]] * 2]
    game = cmg.MarkovGame(moves, [[[0.1, 1], [0, 0], [0, 0]]], 1, initial=[1, 0, 0])
    assert cmg.solve(game, Limit(cost, 0.1)).utilities == pytest.approx([0.28], abs=1e-6)


def test_a_cost_that_is_0_everywhere_shows_what_it_was_given():
    with pytest.raises(InputError, match=r"0 everywhere.*actions such as 'C'"):
        cmg.solve("cmg_ipd", Limit(lambda action: action == 1, 0.5))
    with pytest.raises(InputError, match=r"same at every step.*actions such as 'C'"):
        cmg.solve("cmg_ipd", Limit(lambda action: action != 1, at_least=0.5))


def test_a_cost_that_draws_at_random_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="two different answers"):
        cmg.solve("cmg_ipd", Limit(lambda action: rng.integers(2), 0.5))


def test_evaluate_holds_a_shared_limit_to_one_price():
    game = cmg.MarkovGame([[[[1]] * 2] * 2], [[[[0, 0], [2, 2]]], [[[0, 1], [0, 1]]]], 0.9)
    limit = Limit(lambda joint_action: joint_action.count("a1"), 1, shared=True)
    # At any one price x, the first gains 2 - x or the second x - 1.
    assert cmg.evaluate(game, [[[1, 0]], [[0, 1]]], limit).exploitability > 0.3
    assert cmg.evaluate(game, cmg.solve(game, limit), limit).exploitability < 1e-6
