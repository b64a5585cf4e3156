"""`optimum`, against known answers and a convex program over the joint occupancy."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from open_spiel.python.algorithms.expected_game_score import policy_value

import cmg_spiel as cmg
from cmg_spiel import utilities
from cmg_spiel.cli import main
from cmg_spiel.games import demand_response
from cmg_spiel.search import ranking_table
from cmg_spiel.utilities import Cap, Custom, Entropy, Limit
from tests import reference
from tests.population_games import el_farol, ladder
from tests.random_games import ending_game, random_game, random_profile
from tests.random_populations import random_population

ONE_STATE = cmg.MarkovGame(np.ones((1, 2, 2, 1)), [[[[3, 2], [2, 4]]]] * 2, 0.9)


@pytest.mark.parametrize("name", ["cmg_bach_stravinsky", "cmg_el_farol"])
@pytest.mark.parametrize("slack", [None, Cap(0, 0, 0.9)], ids=["no terms", "a slack cap"])
def test_of_several_best_plans_it_finds_one_that_is_a_profile(name, slack):
    found = cmg.optimum(name, slack)
    assert found.converged and found.welfare == pytest.approx(5)
    np.testing.assert_allclose(
        cmg.evaluate(name, found.policy, slack).utilities, found.utilities, atol=1e-6
    )


def test_the_distancing_game_has_its_published_values():
    found = cmg.optimum("cmg_distancing")
    np.testing.assert_allclose(found.values, [16_000, 15_092])
    assert list(found.joint[0].items()) == [({"C": 4, "D": 4}, 1)]
    assert cmg.evaluate(found.game, found).utilities.sum() == pytest.approx(found.welfare)


def test_in_alaturs_game_the_players_must_randomize_together():
    found = cmg.optimum(ONE_STATE, Limit([[[0, 0], [0, 1]]], 0.5, shared=True), weights=[0.5, 0.5])
    assert found.converged and found.welfare == pytest.approx(3.5)
    assert found.profile is found.policy is None and "must randomize together" in str(found)
    np.testing.assert_allclose(found.joint, [[[0.5, 0], [0, 0.5]]], atol=1e-6)


def by_cvxpy(game, terms, weights):
    import cvxpy as cp

    shape, legal = game.rewards.shape[1:], game.legal[0][:, :, None] & game.legal[1][:, None]
    joint, cells = cp.Variable(legal.size, nonneg=True), np.indices(shape).reshape(3, -1)
    flows = (cells[0] == np.arange(shape[0])[:, None]) - 0.9 * game.transitions.reshape(
        -1, shape[0]
    ).T
    constraints, total = [flows @ joint == 0.1 * game.initial, ~legal.ravel() @ joint == 0], 0
    earned = game.rewards.reshape(2, -1) @ joint
    for i, (term, weight) in enumerate(zip(terms, weights, strict=True)):
        places = cells[0] * shape[i + 1] + cells[i + 1] == np.arange(game.legal[i].size)[:, None]
        own = cp.reshape(places @ joint, game.legal[i].shape, order="C")
        if isinstance(term, utilities.InequityAversion):
            gap = earned[1 - i] - earned[i]
            total -= weight * (term.envy * cp.pos(gap) + term.guilt * cp.neg(gap))
        elif isinstance(term, Limit):
            constraints.append(np.ravel(term.cost) @ joint <= term.at_most)
        elif isinstance(term, Custom):
            total -= weight * cp.sum_squares(joint)
        elif term:
            total += weight * reference._expression(term, game, None, i, own, None)
    return cp.Problem(cp.Maximize(total + weights @ earned), constraints).solve(solver="CLARABEL")


TERMS = {
    "none": lambda game, rng, i: None,
    "entropy": lambda game, rng, i: Entropy(0.2),
    "imitation": lambda game, rng, i: utilities.Imitation(random_profile(game, 7), 0.3),
    "balance": lambda game, rng, i: utilities.Balance(0, 1 + i, 5.0),
    "cap": lambda game, rng, i: Cap(None, 1, 0.2, 0.5),
    "hard limit": lambda game, rng, i: Limit(rng.random(game.rewards.shape[1:]), 0.45),
    "safe region": lambda game, rng, i: utilities.SafeRegion(
        np.full(2 + i, 1 / (2 + i)), 0.05, np.full(4, 0.25), 0.02
    ),
    "inequity": lambda game, rng, i: utilities.InequityAversion(2.0, 0.5),
    "custom": lambda game, rng, i: Custom(lambda time: -jnp.sum(time.joint**2)),
}


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", TERMS)
def test_the_welfare_is_that_of_a_convex_program(kind, seed):
    game, rng = random_game(seed, illegal=0.15 * seed), np.random.default_rng(seed)
    terms, weights = [TERMS[kind](game, rng, i) for i in range(2)], rng.uniform(0.2, 2, 2)
    found = cmg.optimum(game, terms, weights=weights)
    assert found.converged and found.welfare == pytest.approx(
        by_cvxpy(game, terms, weights), abs=2e-6
    )
    assert found.welfare == pytest.approx(weights @ found.utilities)


@pytest.mark.parametrize("kind", ["none", "entropy", "limit"])
@pytest.mark.parametrize("seed", [30, 34, 37, 42])
@pytest.mark.slow
def test_a_population_has_the_optimum_of_its_named_players(seed, kind):
    game = random_population(seed)
    most = 0.5 * game.num_players
    terms = {"none": [None] * 2, "entropy": [Entropy(0.1)] * 2}.get(kind) or [
        Limit(lambda crowd: crowd["a"] ** 2, most, weight=0.1),
        Limit(lambda joint_action: joint_action.count("a") ** 2, most, weight=0.1),
    ]
    found, expected = map(cmg.optimum, (game, game.to_markov_game()), terms)
    assert found.converged and found.welfare == pytest.approx(expected.welfare, abs=1e-5)


def test_a_thousand_players_fill_the_bar_and_six_share_a_limit():
    assert cmg.optimum(el_farol(1000)).welfare == pytest.approx(2 * 599 + 401)
    found = cmg.optimum(
        "cmg_demand_response(players=6)", Limit(demand_response.load, 2.0, shared=True)
    )
    load = cmg.evaluate(found.game, found).occupancy
    assert found.converged and np.sum(load, axis=(0, 1)) @ np.arange(5) == pytest.approx(
        2, abs=1e-5
    )


@pytest.mark.parametrize("terms", [None, Cap(None, 0, 0.5, 1.0)], ids=repr)
def test_a_game_that_ends_has_the_optimum_of_its_team(terms):
    game = ending_game(3)
    team = cmg.MarkovGame(
        game.transitions,
        [game.rewards.sum(axis=0)] * 2,
        1,
        initial=game.initial,
        legal=game.legal,
        acting=game.acting,
    )
    best, found = cmg.solve(team, solver=cmg.NashIteration()).utilities[0], cmg.optimum(game, terms)
    assert found.converged and (
        found.welfare <= best + 1e-7 if terms else found.welfare == pytest.approx(best)
    )


def test_a_large_game_has_the_optimum_of_its_team():
    game = cmg.tabularize("cmg_coin_game")
    team = cmg.MarkovGame(
        game.sparse_transitions, [game.rewards.sum(axis=0)] * 2, 0.96, initial=game.initial
    )
    assert cmg.optimum(game).welfare == pytest.approx(cmg.solve(team).utilities[0])


def test_openspiel_plays_the_plan():
    found = cmg.optimum("cmg_ipd(horizon=1)")
    assert found.welfare == pytest.approx(4 / 3)
    np.testing.assert_allclose(
        policy_value(found.policy.game.new_initial_state(), found.policy), 2 / 3
    )


def test_a_limit_out_of_reach_is_said():
    with pytest.warns(cmg.ConvergenceWarning, match="The planner cannot meet .* is 1"):
        assert not cmg.optimum("cmg_ipd", Cap(None, None, 0.5)).converged


@pytest.mark.parametrize(
    ("game", "settings", "words"),
    [
        ("cmg_ipd", {"utility": utilities.Logit()}, "own mix of actions"),
        (
            ONE_STATE,
            {"utility": Custom(lambda t: t.players[1 - t.player][:, 0].sum() ** 2)},
            "concave in all players' occupancies",
        ),
        ("cmg_ipd", {"weights": [1, -1]}, "none negative"),
        ("cmg_ipd", {"weights": [1]}, "each of the 2 players"),
        (random_game(0, discount=[0.5, 0.9]), {}, "one discount"),
        (el_farol(3), {"weights": [1, 2, 3]}, "equal weights"),
        (ladder(2, 3), {}, "own states"),
    ],
)
def test_what_has_no_planner_is_refused(game, settings, words):
    with pytest.raises(cmg.InputError, match=words):
        cmg.optimum(game, **settings)


def test_only_a_complete_list_has_a_price_of_anarchy():
    found = cmg.find_equilibria("matrix_bos")
    assert "the optimum over the lowest welfare, is 2.083" in ranking_table(found)
    assert "optimum" in (part := ranking_table(found[:2])) and "anarchy" not in part
    assert "optimum" not in ranking_table([cmg.solve("cmg_ipd", utilities.Logit())])


def test_the_command_line_takes_weights(capsys):
    assert main(["optimum", "--game=cmg_bach_stravinsky", "--weights=0,1", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["utilities"] == pytest.approx({"p0": 2, "p1": 3})
    assert found["profile"]["p0"]["bach/bach"] == {"bach": 0, "stravinsky": 1}


@pytest.mark.parametrize("penalty", [1e3, 1e8, 1e9])
def test_a_huge_penalty_lets_no_worse_profile_pass_for_the_optimum(penalty):
    game = cmg.MarkovGame(
        np.ones((1, 2, 2, 1)), [[[[3, 0], [5, -penalty]]], [[[3, 5], [0, 1]]]], 0.9
    )
    found = cmg.optimum(game, Entropy(0.5))
    # Each deviates alone with the chance q, and welfare is 6 - 2 q plus the entropy of q.
    assert found.welfare == pytest.approx(6 + np.log1p(np.exp(-2)), abs=1e-4)
    assert found.profile is None
    with pytest.raises(cmg.InputError, match="must randomize together"):
        cmg.evaluate(game, found)


def test_a_player_without_weight_may_lose_for_ever():
    def step(state, joint):
        return ((0, -1), {state: 1}) if joint[0] == "loop" else ((-1, 0), {None: 1})

    game = cmg.MarkovGame.from_functions(step, ["s"], [["loop", "end"], ["x"]], 1)
    found = cmg.optimum(game, weights=[1, 0])
    assert found.welfare == 0 and found.utilities.tolist() == [0, -np.inf]


def test_limits_that_no_plan_meets_name_the_planner_once():
    with pytest.warns(cmg.ConvergenceWarning) as caught:
        cmg.optimum(ONE_STATE, Cap(None, 0, 0.3) + Cap(None, 1, 0.3))
    assert "the planner does not meet" in str(caught[0].message)


def test_a_square_of_another_players_time_is_refused_by_the_planner_alone():
    term = Custom(lambda time: (time.players[1 - time.player][0, 0] - 0.5) ** 2)
    assert cmg.solve(ONE_STATE, term).converged
    with pytest.raises(cmg.InputError, match="concave in all players' occupancies together"):
        cmg.optimum(ONE_STATE, term)
