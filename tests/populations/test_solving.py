"""Equilibria of populations, against closed forms and the game with named players."""

import numpy as np
import pytest
from scipy import optimize, stats

import cmg_spiel as cmg
from cmg_spiel.algorithms.homotopy.population_equations import build_logit_equations
from cmg_spiel.algorithms.methods.path import LogitPath
from cmg_spiel.evaluation.seating import build_problem
from cmg_spiel.games import demand_response, industry
from cmg_spiel.resolving import resolve_utility
from cmg_spiel.utilities import Balance, Cap, Effort, Entropy, Imitation, Limit, Logit
from tests import conflict_games
from tests.population_games import INVESTMENT, el_farol, ladder
from tests.random_populations import random_policy, random_population


@pytest.mark.parametrize("players", [5, 1000])
def test_el_farol_has_its_closed_form(players):
    room = 3 * players // 5
    chance = optimize.brentq(lambda p: stats.binom.cdf(room - 2, players - 1, p) - 0.5, 0, 1)
    solution = cmg.solve(el_farol(players))
    assert solution.converged and len(solution.profile) == len(solution.utilities) == players
    assert solution.profile[-1][0, 1] == pytest.approx(chance, abs=1e-6)


@pytest.mark.parametrize(
    ("firms", "lowest", "seventh"), [(2, 17.44037, 55.82920), (3, 8.38601, 23.81479)]
)
def test_the_ladder_has_its_known_values(firms, lowest, seventh):
    solution = cmg.solve(game := ladder(firms, 18), INVESTMENT)
    views = [game.states.index((None, rung, {rung: firms - 1})) for rung in (1, 7)]
    assert solution.converged
    np.testing.assert_allclose(solution.values[0, views], [lowest, seventh], atol=2e-4)


@pytest.mark.parametrize("solver", [None, cmg.Homotopy(), cmg.NashIteration()], ids=repr)
@pytest.mark.parametrize("seed", range(8))
def test_no_named_player_gains_at_a_solution(seed, solver):
    game, terms = random_population(seed), [None, Logit(0.05)][seed % 2]
    solution = cmg.solve(game, terms, solver=solver)
    assert solution.converged
    assert cmg.evaluate(game.to_markov_game(), solution, terms).exploitability < 2e-7


def all_terms(game):
    crowded = Limit(lambda crowd, action: crowd["a"] ** 2 + (action == "a"), 3, weight=0.2)
    effort = Effort("b", "a", lambda p: p**2) + Logit(0.2, groups=[["a", "b"]])
    imitation = Imitation([random_policy(game, 1)] * game.num_players, 0.1)
    return crowded + effort + imitation + Balance([0], None) + Cap(None, "a", 0.3, 1) + Entropy(0.1)


@pytest.mark.filterwarnings("ignore:.*counts nothing")
@pytest.mark.parametrize("seed", [24, 25, 38, 41])
def test_the_jacobian_is_that_of_differences(seed):
    game = random_population(seed)
    problem = build_problem(game, resolve_utility(all_terms(game), game), 1e-7)
    prior = (random_policy(game, 2),)
    path = build_logit_equations(problem.interface, problem.objectives, prior, problem.scales)
    point = path.prior_point(0.3)
    change = np.random.default_rng(0).normal(size=len(point.unknowns) - 1)
    logs, (player,) = change[path.first_policy :], path.terms.players
    logs -= path.stack.policy_totals_by_choice(logs * point.policy)
    own, unknowns = change[path.num_values :], point.terms.unknowns
    own[path.terms.totals[0]] = 0
    own[player.log_occupancy] -= own[player.log_occupancy] @ np.exp(unknowns[player.log_occupancy])
    own[player.mix] -= np.bincount(player.groups, own[player.mix] * np.exp(unknowns[player.mix]))[
        player.groups
    ]
    below, above = (
        path.point_from_unknowns(point.unknowns + np.append(h * change, 0)) for h in (-1e-5, 1e-5)
    )
    expected = (
        np.r_[above.residual - below.residual, above.terms.residual - below.terms.residual] / 2e-5
    )
    np.testing.assert_allclose(path.jacobian(point).matvec(change), expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*counts nothing")
@pytest.mark.parametrize("seed", [24, 25, 38, 41])
def test_all_terms_at_once_converge(seed):
    game = random_population(seed)
    assert cmg.solve(game, all_terms(game)).converged


def test_the_distancing_game_is_that_of_its_arrays():
    named, plain = (
        cmg.tabularize("cmg_distancing(players=5)").to_markov_game(),
        conflict_games.distancing(5),
    )
    np.testing.assert_allclose(named.rewards, plain.rewards)
    np.testing.assert_allclose(named.transitions, plain.transitions)


def test_a_shared_limit_has_the_price_that_it_has_with_named_players():
    named = cmg.solve(
        conflict_games.demand_response(3), conflict_games.total_demand(3), symmetric=True
    )
    limit = Limit(demand_response.load, 2.456544, shared=True)
    solution = cmg.solve("cmg_demand_response(players=3)", limit, start=named.profile)
    assert solution.converged and named.prices[0] > 0.1
    np.testing.assert_allclose(solution.prices, named.prices, rtol=1e-4)
    np.testing.assert_allclose(solution.utilities, named.utilities, rtol=1e-5)


def test_the_pollution_tax_keeps_its_shared_limit():
    limit = Limit(lambda crowd: 2 * crowd["clean"] / 8, 1.842408, shared=True)
    solution = cmg.solve("cmg_pollution_tax", limit)
    assert solution.converged and 2 * solution.occupancy[0][:, 0].sum() <= 1.842408 + 1e-6


def test_unequal_players_fill_the_bar_exactly():
    solution = cmg.solve(el_farol(40), symmetric=False)
    going = np.array(solution.profile)[:, 0, 1]
    assert solution.converged and sorted(going) == [0] * 17 + [1] * 23
    assert "and 22 more" in str(solution)


def test_an_unequal_start_is_kept_unless_players_must_play_alike():
    start = [[[0, 1]]] * 2 + [[[1, 0]]] * 3
    np.testing.assert_array_equal(cmg.solve(el_farol(5), start=start).profile, start)
    assert np.ptp(cmg.solve(el_farol(5), start=start, symmetric=True).profile, axis=0).max() == 0


@pytest.mark.parametrize("solver", [None, cmg.Homotopy()], ids=repr)
@pytest.mark.parametrize("seed", range(4))
def test_players_with_terms_of_their_own_find_an_equilibrium(seed, solver):
    game = random_population(seed + 40, players=3, owns=1)
    terms = [Limit(lambda crowd: crowd["a"], 1.0, weight=1), Entropy(0.1), None]
    solution = cmg.solve(game, terms, solver=solver)
    terms[0] = Limit(lambda joint_action: joint_action.count("a"), 1.0, weight=1)
    assert solution.converged
    assert cmg.evaluate(game.to_markov_game(), solution, terms).exploitability < 2e-7


def test_where_responses_cycle_among_many_they_end_with_one_policy():
    def pay(action, crowd):
        return crowd[(action - 1) % 3] - 2 * crowd[(action + 1) % 3] + 0.1 * crowd[action]

    assert cmg.solve(cmg.PopulationGame(20, range(3), pay, 0.5), symmetric=False).converged


def test_equal_terms_that_were_built_apart_count_as_equal():
    game = random_population(1, players=3, owns=2)
    assert cmg.solve(game, [Cap(None, "a", 0.4, 1) + Entropy(0.1) for _ in range(3)]).converged


def test_a_solver_of_ones_own_proposes_for_all_players():
    class Fixed(cmg.Solver):
        def propose(self, game, utility):
            yield [[[0, 1]]] * 2 + [[[1, 0]]] * 3

    assert cmg.solve(el_farol(5), solver=Fixed()).converged


def test_the_industry_is_that_of_its_named_firms():
    solution = cmg.solve("cmg_industry(firms=3,rungs=5)", industry.terms())
    found = cmg.evaluate(solution.game.to_markov_game(), solution, industry.terms())
    assert solution.converged and found.exploitability < 1e-6
    np.testing.assert_allclose(found.returns, solution.returns)


def test_the_industry_charges_for_investment_under_any_utility():
    game = "cmg_industry(firms=2,rungs=4)"
    right = cmg.solve(game, cmg.games.industry.terms())
    assert cmg.evaluate(game, right).exploitability < 1e-6
    for utility in None, Logit(0.5):
        assert cmg.solve(game, utility).utilities == pytest.approx(right.utilities)


@pytest.mark.parametrize(
    ("players", "pay"),
    [
        (200, lambda count: 15 - np.exp(count / 5)),
        (1000, lambda count: 5 - 1.5 * (count / 20) ** 8),
        (100, lambda count: 1 if count <= 50 else -1e7),
        (10, lambda count: 1 if count <= 8 else -1e9),
    ],
)
def test_a_cost_that_soars_in_rare_crowds_does_not_blur_the_answer(players, pay):
    def reward(action, crowd):
        return pay(crowd["road"]) if action == "road" else 0

    counts, game = np.arange(players), cmg.PopulationGame(players, ["road", "rail"], reward, 0.9)
    paid = np.array([pay(count + 1) for count in counts])
    chance = optimize.brentq(lambda p: stats.binom.pmf(counts, players - 1, p) @ paid, 0, 1)
    for each in [game, game.to_markov_game()] if players <= 10 else [game]:
        solution = cmg.solve(each, symmetric=True)
        assert solution.converged and solution.profile[0][0, 0] == pytest.approx(chance, rel=1e-4)


@pytest.mark.slow
def test_a_shared_limit_is_met_with_a_seat_for_each_of_many():
    limit = Limit(lambda crowd: crowd["bar"], 20, shared=True)
    solution = cmg.solve(el_farol(60), limit, symmetric=False)
    assert solution.converged and np.sum(solution.profile, axis=0)[0, 1] == pytest.approx(20)


@pytest.mark.parametrize("players", ["counted", "named"])
@pytest.mark.slow
def test_responses_find_the_prices_that_the_path_does(players, monkeypatch):
    game = industry.industry(2, 5)
    game = game if players == "counted" else game.to_markov_game()
    limits = Cap(None, "success", 0.68) + Cap(None, "enter", 0.5) + Cap(None, "exit", 0.02)
    expected = cmg.solve(game, industry.terms() + limits, solver=cmg.Homotopy())
    monkeypatch.setattr(LogitPath, "accepts", lambda *_: False)
    found = cmg.solve(game, industry.terms() + limits, solver=cmg.NashIteration())
    assert found.converged
    assert np.all(expected.prices[0][[0, 2]] > 0.1)
    np.testing.assert_allclose(found.prices, expected.prices, atol=1e-3)
