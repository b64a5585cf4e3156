"""Roles, players who leave, and populations that end."""

import collections
import pickle

import numpy as np
import pytest
from open_spiel.python.algorithms.expected_game_score import policy_value
from scipy import optimize, stats

import cmg_spiel as cmg
from cmg_spiel.model.populations import tables
from cmg_spiel.utilities import Cap, Entropy, Limit, Logit
from tests.random_populations import random_policy
from tests.random_roles import Expansion, role_arguments

SEEDS = [*range(18), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(18, 72))]


def first_of_each_role(given):
    return np.cumsum([0, *given["players"].values()])[:-1]


@pytest.mark.parametrize("seed", SEEDS)
def test_values_and_gains_are_those_of_a_plain_expansion(seed):
    game = cmg.PopulationGame(**(given := role_arguments(seed)))
    plain, logit = Expansion(given, game, policy := random_policy(game, seed)), seed % 2 * 0.3
    found = cmg.evaluate(game, policy, Logit(logit) if logit else None)
    for i in first_of_each_role(given):
        own, best = plain.values(i, logit)
        assert found.returns[i] == pytest.approx(plain.initial @ own, abs=1e-9)
        assert found.utilities[i] == pytest.approx(0.2 * plain.initial @ own, abs=1e-9)
        assert found.gains[i] == pytest.approx(0.2 * plain.initial @ (best - own), abs=1e-9)
        views = [plain.view(i, state) for state in plain.states]
        np.testing.assert_allclose(found.values[i, views], own, atol=1e-9)


@pytest.mark.parametrize("seed", SEEDS[:18:2] + SEEDS[19::2])
def test_a_solution_leaves_no_gain_in_the_plain_expansion(seed):
    game = cmg.PopulationGame(**(given := role_arguments(seed)))
    solution = cmg.solve(game, Logit(0.2))
    plain = Expansion(given, game, solution.profile[0])
    assert solution.converged
    for i in first_of_each_role(given):
        np.testing.assert_allclose(*plain.values(i, 0.2), atol=1e-5)


@pytest.mark.parametrize("seed", [1, 2, 7, 9, 13, 14])
def test_the_distribution_follows_the_place_and_not_the_player(seed):
    game = cmg.PopulationGame(**(given := role_arguments(seed, ends=False)))
    plain = Expansion(given, game, policy := random_policy(game, seed))
    expected = np.zeros(game.num_states)
    for i in range(game.num_players):
        _, moves, own = plain.problem(i, by_place=True)
        later = plain.initial @ np.linalg.matrix_power(np.einsum("sa,sat->st", own, moves), 3)
        np.add.at(expected, [plain.view(i, state) for state in plain.states], later)
    found = cmg.evaluate(game, policy).distribution(3)
    np.testing.assert_allclose(found[3], expected / game.num_players, atol=1e-12)


@pytest.mark.parametrize("seed", [1, 2, 7, 8, 13, 14, 15])
def test_the_factors_of_a_large_game_give_what_its_matrix_does(seed, monkeypatch):
    game = cmg.PopulationGame(**(given := role_arguments(seed)))
    monkeypatch.setattr(tables, "_FACTORED_FROM", 0)
    factored, policy = cmg.PopulationGame(**given), random_policy(game, seed)
    found, expected = (cmg.evaluate(each, policy, Logit(0.1)) for each in (factored, game))
    for figure in ("utilities", "gains", "occupancy", "values", "long_run"):
        np.testing.assert_allclose(getattr(found, figure), getattr(expected, figure), atol=1e-10)


@pytest.mark.filterwarnings("ignore:.*counts nothing")
@pytest.mark.parametrize("seed", [1, 2, 3, 7, 8])
def test_terms_by_role_are_those_of_named_players(seed):
    game = cmg.PopulationGame(**(given := role_arguments(seed)))
    terms = {"x": Cap(None, "a", 0.2, weight=2) + Logit(0.1), "y": Logit(0.4)}
    found = cmg.evaluate(game, random_policy(game, seed), terms)
    listed = [terms.get(role) for role, count in given["players"].items() for _ in range(count)]
    expected = cmg.evaluate(game.to_markov_game(), found, listed)
    np.testing.assert_allclose(found.utilities, expected.utilities, atol=1e-8)
    np.testing.assert_allclose(found.gains, expected.gains, atol=1e-6)


@pytest.mark.parametrize("seed", [1, 7, 13, 14])
def test_a_solution_is_saved_pickled_and_printed_with_its_roles(seed, tmp_path):
    solution = cmg.solve(cmg.PopulationGame(**role_arguments(seed)), {"x": Logit(0.2)})
    solution.save(tmp_path / "roles.json")
    for copy in cmg.load_solution(tmp_path / "roles.json"), pickle.loads(pickle.dumps(solution)):
        assert copy.game.states == solution.game.states and str(copy) == str(solution)
        again = cmg.evaluate(copy.game, copy, copy.utility)
        np.testing.assert_allclose(again.utilities, solution.utilities)
    assert set(solution.to_frame()["role"].dropna()) == {"x", "y"}


@pytest.mark.parametrize("seed", [0, 6, 7, 13])
def test_openspiel_and_simulated_play_pay_what_the_values_say(seed):
    given = role_arguments(seed) | {"discount": 0.5}
    found = cmg.evaluate(game := cmg.PopulationGame(**given), policy := random_policy(game, seed))
    plain, played = Expansion(given, game, policy), cmg.to_spiel(game, horizon=2)
    values = policy_value(played.new_initial_state(), cmg.to_tabular_policy(game, found))
    for i, value in enumerate(values):
        rewards, moves, own = plain.problem(i)
        paid = (own * np.nan_to_num(rewards)).sum(axis=1)
        later = np.einsum("sa,sat,t->s", own, moves, paid)
        assert value == pytest.approx(plain.initial @ (paid + 0.5 * later))
    play = cmg.simulate(game, found, episodes=4000, steps=20, seed=seed)
    for i, returns in enumerate(0.5 ** np.arange(20) @ play.rewards.mean(axis=0)):
        rewards, moves, own = plain.problem(i, by_place=True)
        paid, chain = (
            (own * np.nan_to_num(rewards)).sum(axis=1),
            np.einsum("sa,sat->st", own, moves),
        )
        of_the_place = plain.initial @ np.linalg.solve(np.eye(len(paid)) - 0.5 * chain, paid)
        assert returns == pytest.approx(of_the_place, abs=0.03)


def selling_out(**more):
    def move(own, action):
        return {None if action == "sell" else own: 1}

    def pay(action):
        return 5 if action == "sell" else 0.2

    return cmg.PopulationGame(3, ["run", "sell"], pay, 0.9, move=move, start=["open"], **more)


@pytest.mark.parametrize("newcomer", [None, "open"])
def test_a_player_who_has_left_is_paid_no_more(newcomer):
    np.testing.assert_allclose(cmg.solve(selling_out(newcomer=newcomer)).returns, 5)


def test_with_newcomers_a_term_that_reads_the_occupancy_is_refused():
    with pytest.raises(cmg.InputError, match="newcomer"):
        cmg.solve(selling_out(newcomer="open"), Entropy(0.1))


@pytest.mark.parametrize("as_roles", [False, True])
def test_a_hard_cap_holds_for_each_type(as_roles):
    def pay(own, action):
        return (action == "fly") * {"rich": 2, "poor": 1}[own]

    counts = {"rich": 2, "poor": 2}
    players, start = (counts, {k: k for k in counts}) if as_roles else (4, counts)
    game = cmg.PopulationGame(players, ["fly", "stay"], pay, 0.9, start=start)
    solution = cmg.solve(game, Cap(None, "fly", 0.5))
    np.testing.assert_allclose(solution.profile[0][:, 0], 0.5, atol=1e-6)
    prices = [2, 2, 1, 1] if as_roles else [1.5] * 4
    np.testing.assert_allclose(np.ravel(solution.prices), prices, atol=1e-5)


@pytest.mark.parametrize("name", ["own", "role"])
def test_a_payoff_table_is_asked_only_about_crowds_that_can_occur(name):
    table = {
        (h, 3 - h, b, 4 - b): {"high": 2 - 0.6 * h, "low": 0.7, "buy": 1 - 0.4 * b, "pass": 0}
        for h in range(4)
        for b in range(5)
    }

    def pay(action, crowd):
        return table[crowd["high"], crowd["low"], crowd["buy"], crowd["pass"]][action]

    counts, legal = {"seller": 3, "buyer": 4}, {"seller": ["high", "low"], "buyer": ["buy", "pass"]}
    if name == "own":
        game = cmg.PopulationGame(7, lambda own: legal[own], pay, 0, start=counts)
    else:
        game = cmg.PopulationGame(counts, lambda role: legal[role], pay, 0)
    played = cmg.solve(game).profile[0].sum(axis=0)
    np.testing.assert_allclose(played, [7 / 12, 5 / 12, 0.5, 0.5], atol=1e-5)


def test_fixed_types_have_only_the_views_that_can_occur():
    start = {("large", 0): 2, ("fringe", 0): 3}
    game = cmg.PopulationGame(
        5,
        [0, 1],
        lambda own: own[1],
        0.9,
        move=lambda own, action: {(own[0], action): 1},
        start=start,
    )
    kinds = [collections.Counter(t for t, _ in [v.own, *v.rivals.elements()]) for v in game.states]
    assert kinds == [{"large": 2, "fringe": 3}] * (2 * 2 * 4 + 2 * 3 * 3)


def test_thirty_drivers_of_three_classes_use_no_road_that_is_slower():
    def pay(own, action, crowd):
        return -crowd[action] * (1 + action) * (1 + 0.1 * own * action)

    game = cmg.PopulationGame(30, [0, 1, 2], pay, 0, start={0: 10, 1: 10, 2: 10})
    policy, kinds = cmg.solve(game).profile[0], [view.own for view in game.states]
    for kind, own in zip(kinds, policy, strict=True):
        roads = np.arange(3)
        minutes = (1 + 10 * policy.sum(axis=0) - own) * (1 + roads) * (1 + 0.1 * kind * roads)
        assert own @ minutes == pytest.approx(minutes.min(), abs=1e-4)


@pytest.mark.parametrize("last", [3, None])
def test_a_population_that_ends_needs_no_discount(last):
    game = cmg.PopulationGame(
        4,
        ["east", "west"],
        lambda action, crowd, world: -crowd[action] * (world < 3),
        1,
        world_move=lambda world: {world + 1 if world < 2 else last: 1},
        world_start={0: 1},
    )
    np.testing.assert_allclose(cmg.solve(game).returns, -7.5, atol=1e-5)


def test_a_move_may_read_the_crowd():
    def move(action, crowd):
        risk = (action == "out") * 0.1 * (crowd["out"] - 1)
        return {"ill": risk, "well": 1 - risk}

    def pay(own, action):
        return (action == "out") - (own == "ill")

    game = cmg.PopulationGame(3, ["out", "home"], pay, 0.5, move=move, start=["well"])
    np.testing.assert_allclose(cmg.solve(game).returns, 1.8, atol=1e-5)


def test_the_symmetric_equilibria_of_a_group_hunt_are_found():
    def pay(action, crowd):
        return 0.6 * crowd[1] * (crowd[1] >= 10) - action

    def advantage(p):
        others = np.arange(20)
        gains = [pay(1, {1: k + 1}) - pay(0, {1: k}) for k in others]
        return stats.binom.pmf(others, 19, p) @ gains

    roots = [optimize.brentq(advantage, *bracket) for bracket in [(0.1, 0.5), (0.5, 0.9)]]
    found = cmg.find_equilibria(cmg.PopulationGame(20, [0, 1], pay, 0))
    joins = sorted(each.profile[0][0, 1] for each in found)
    np.testing.assert_allclose(joins, [0, *roots], atol=1e-5)


def test_a_limit_holds_for_each_role_with_a_price_of_its_own():
    game = cmg.PopulationGame(
        {"rich": 2, "poor": 3},
        ["fly", "stay"],
        lambda role, action: (action == "fly") * len(role),
        0.9,
    )
    terms = {"rich": Limit(lambda action: action == "fly", 0.25)}
    solution = cmg.solve(game, terms)
    np.testing.assert_allclose(solution.utilities, [1, 1, 4, 4, 4], atol=1e-5)
    assert [np.round(each, 4).tolist() for each in solution.prices] == [[4]] * 2 + [[]] * 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"players": {"a": 0}}, r"players\['a'\]"),
        ({"start": {"large": 0}}, "no entry for the role 'fringe'"),
        ({"start": {"large": 0, "fringes": 0}}, "no role.*fringe"),
        ({"start": [0, 0, 1]}, "go by role"),
        ({"reward": lambda crowd: crowd.of("larg")[0]}, "no role 'larg'"),
        ({"newcomer": {"big": 0}}, "no role"),
        ({"discount": 1}, "end"),
    ],
)
def test_a_mistake_with_roles_is_named(changes, message):
    given = {"players": {"large": 1, "fringe": 2}, "actions": [0, 1], "discount": 0.9}
    with pytest.raises(cmg.InputError, match=message):
        cmg.PopulationGame(**given | {"reward": lambda action: action} | changes)
