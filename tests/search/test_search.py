import dataclasses
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

import cmg_spiel as cmg
from cmg_spiel import utilities
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.search import finder, ranking, ranking_table, starts
from tests import known_equilibria as known
from tests.known_equilibria import one_shot
from tests.random_games import random_game, random_profile

BACH_OR_STRAVINSKY = one_shot([[3, 0], [0, 2]], [[2, 0], [0, 3]])


def first_actions(solutions):
    return [[policy[0, 0] for policy in solution.profile] for solution in solutions]


def test_starts_alone_find_all_three_equilibria_of_bach_or_stravinsky():
    found = cmg.find_equilibria(BACH_OR_STRAVINSKY, utilities.Cap(0, 0, 1, 1), starts=8)
    assert not found.complete
    assert "There may be others" in ranking_table(found)
    *pure, mixed = first_actions(found)
    np.testing.assert_allclose(sorted(pure), [[0, 0], [1, 1]], atol=1e-6)
    np.testing.assert_allclose(mixed, [0.6, 0.4], atol=1e-6)


def test_ipd_has_both_defection_and_cooperation():
    found = cmg.find_equilibria("cmg_ipd")
    assert found[0].utilities.min() > 0.5
    np.testing.assert_allclose([policy[:, 1] for policy in found[-1].profile], 1, atol=1e-4)
    assert np.diff([solution.utilities.sum() for solution in found]).max() < 1e-4
    assert not any("prior" in solution.message for solution in found)
    for solution in found:
        assert cmg.evaluate("cmg_ipd", solution.policy).exploitability <= 1e-7
    assert any(np.min(solution.profile) > 0.01 for solution in found)
    again = cmg.solve("cmg_ipd", solver=found[0].solver)
    np.testing.assert_array_equal(again.profile, found[0].profile)


@pytest.mark.slow
def test_an_executor_finds_the_same():
    with ThreadPoolExecutor(2) as executor:
        found = cmg.find_equilibria("cmg_ipd", executor=executor, seed=3)
    here = cmg.find_equilibria("cmg_ipd", seed=3)
    np.testing.assert_array_equal([s.profile for s in found], [s.profile for s in here])


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_coordination_game_has_one_equilibrium_per_support(scale):
    payoffs = scale * np.diag([1.0, 1.2, 1.5])
    found = cmg.find_equilibria(one_shot(payoffs, payoffs))
    supports = [solution.profile[0][0] > 1e-3 for solution in found]
    assert len({tuple(support) for support in supports}) == len(found) == 7
    values = [1 / (1 / np.diag(payoffs)[support]).sum() for support in supports]
    np.testing.assert_allclose([solution.utilities[0] for solution in found], values, rtol=1e-5)
    assert values == sorted(values, reverse=True)


def detour_game(initial):
    """Staying in state 0 pays. State 1 is a dead end, in which any play is an equilibrium."""
    transitions = np.zeros((2, 2, 2))
    transitions[0, 0, 0] = transitions[0, 1, 1] = transitions[1, :, 1] = 1
    return cmg.MarkovGame(transitions, [[[1, 0], [0, 0]]], 0.99, initial=initial)


def test_profiles_that_differ_only_off_the_path_count_as_one():
    assert len(cmg.find_equilibria(detour_game([1, 0]), starts=12)) == 1
    assert len(cmg.find_equilibria(detour_game([0.99, 0.01]), starts=12)) > 3


def test_a_difference_spread_over_many_rare_states_counts():
    solution = cmg.solve(BACH_OR_STRAVINSKY)
    stays = sparse.kron(sparse.eye_array(200_000), np.ones((2, 1)), "csr")
    game = cmg.MarkovGame(stays, np.tile([0.0, 1.0], (1, 200_000, 1)), 0.9)
    first, second = (
        dataclasses.replace(solution, game=game, profile=(rows,), occupancy=(rows / len(rows),))
        for rows in (np.tile([0.5, 0.5], (200_000, 1)), np.tile([0.6, 0.4], (200_000, 1)))
    )
    assert ranking.same_policies_in_visited_states(first, first)
    assert not ranking.same_policies_in_visited_states(first, second)


def test_terms_count():
    cap = utilities.Cap("pickup/pickup", "fast", 0.1, 100)
    (found,) = cmg.find_equilibria("cmg_warehouse", cap, starts=6)
    assert found.profile[0][0, 1] == pytest.approx(0.446, abs=1e-3)


@pytest.mark.parametrize("actions", [(1,), (3,), (1, 1), (2, 3, 2)])
def test_starts_are_legal_in_any_game(actions):
    game = random_game(5, 6, actions, illegal=0.3, successors=2)
    for solver, *guesses in starts.draw_starts(
        Problem(game, (None,) * len(actions), 1e-7), 12, seed=0
    ):
        assert cmg.solve(game, solver=solver).converged
        for guess in guesses:
            assert np.isfinite(cmg.evaluate(game, guess.prior).exploitability)


def test_one_start_is_solve():
    (found,) = cmg.find_equilibria("cmg_warehouse", starts=1)
    np.testing.assert_array_equal(found.profile, cmg.solve("cmg_warehouse").profile)


@pytest.mark.parametrize(
    ("error", "message"),
    [(KeyboardInterrupt, "interrupted after 2 of 3"), (MemoryError, "1 of 3 starts failed")],
)
def test_an_accident_keeps_what_was_found(error, message, monkeypatch):
    solve, calls = finder._solve_with_each_solver, itertools.count()

    def fail_at_the_third(*arguments):
        if next(calls) == 2:
            raise error
        return solve(*arguments)

    monkeypatch.setattr(finder, "_solve_with_each_solver", fail_at_the_third)
    with pytest.warns(UserWarning, match=message):
        found = cmg.find_equilibria(BACH_OR_STRAVINSKY)
    assert (len(found), found.complete) == (2, False)


@pytest.mark.parametrize("threads", [0, 1])
def test_starts_are_made_as_they_are_needed(threads, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(finder, "_solve_with_each_solver", interrupt)
    executor = ThreadPoolExecutor(threads) if threads else None
    with pytest.warns(UserWarning, match="after 0 of 1000000000000 starts"):
        cmg.find_equilibria("cmg_ipd", starts=10**12, executor=executor)


@pytest.mark.slow
def test_both_of_maskin_and_tiroles_equilibria_are_found():
    game, textbook = known.maskin_tirole()
    found = cmg.find_equilibria(game, starts=64)
    for profile in textbook:
        assert min(known.gap(solution.profile, profile) for solution in found) < 1e-6


@pytest.mark.parametrize("name", ["cmg_ipd", "cmg_warehouse", "cmg_public_goods"])
def test_a_policy_carried_to_every_seat_earns_all_players_the_same(name):
    game = cmg.tabularize(name)
    policy, seats = random_profile(game, 0)[0], starts.player_symmetry_state_map(game)
    earned = cmg.evaluate(game, policy[seats]).utilities
    assert np.ptp(earned) < 1e-12


def test_a_game_whose_players_differ_has_no_seats():
    for game in (random_game(0, actions=(2, 2)), cmg.tabularize("cmg_bach_stravinsky")):
        assert starts.player_symmetry_state_map(game) is None


@pytest.mark.parametrize("name", ["cmg_ipd", "cmg_public_goods"])
def test_a_symmetric_start_may_react_to_each_players_last_action(name):
    states = starts.player_symmetry_state_map(game := cmg.tabularize(name))
    assert (np.sort(states) == np.arange(game.num_states)).all()


def test_equilibria_of_one_outcome_share_a_row():
    found = cmg.find_equilibria("cmg_bach_stravinsky")
    heading, _, _, *rows = ranking_table(found).splitlines()
    assert heading.startswith(f"{len(found)} equilibria with {len(rows)} outcomes")
    best = [row.split() for row in rows if row.split()[1] == "5"]
    assert sorted(round(float(row[3]), 1) for row in best) == [2, 2.5, 3]
    listed = []
    for span in ",".join(row[-1] for row in best).split(","):
        ends = [int(end) for end in span.split("-")]
        listed += range(ends[0], ends[-1] + 1)
    assert sorted(listed) == [k for k, s in enumerate(found, 1) if s.utilities.sum() > 4.9]
    assert len(listed) >= 9


def test_an_unconverged_solution_is_never_listed():
    with pytest.warns(cmg.ConvergenceWarning, match="None of the 1 starts converged"):
        found = cmg.find_equilibria(
            random_game(0), utilities.Entropy(0.1), starts=1, tolerance=1e-300
        )
    assert ranking_table(found) == "No equilibrium was found."


@pytest.mark.parametrize(
    "argument", [{"starts": 0}, {"seed": -1}, {"tolerance": 0}, {"executor": 4}, {"utility": "cap"}]
)
def test_bad_arguments(argument):
    with pytest.raises(cmg.InputError, match=f"{next(iter(argument))} must be"):
        cmg.find_equilibria("cmg_ipd", **argument)


def test_the_table_shows_each_players_utility():
    heading, _, _, *rows = ranking_table(cmg.find_equilibria(BACH_OR_STRAVINSKY)).splitlines()
    assert heading.startswith("3 equilibria")
    table = np.array([row.split()[:5] for row in rows], dtype=float)
    np.testing.assert_allclose(table[:, :3], [[1, 5, 5], [2, 5, 5], [3, 2.4, 5]], atol=1e-4)
    np.testing.assert_allclose(
        sorted(table[:, 3:].tolist()), [[1.2, 1.2], [2, 3], [3, 2]], atol=1e-4
    )


def test_an_unplayed_penalty_neither_orders_nor_merges_equilibria():
    found = cmg.find_equilibria(one_shot([[3, 0], [0, 2], [-1e7, -1e7]], [[2, 0], [0, 3], [9, 9]]))
    np.testing.assert_allclose([each.utilities.sum() for each in found], [5, 5, 2.4])
    assert ranking_table(found).startswith("3 equilibria. ")


@pytest.mark.parametrize("solver", [cmg.Homotopy(max_steps=200, seed=4), cmg.NashIteration(seed=4)])
def test_every_start_shares_the_solvers_settings(solver):
    found = cmg.find_equilibria("cmg_bach_stravinsky", starts=4, solver=solver)
    assert found
    assert all(type(s.solver) is type(solver) and s.solver.seed >= 4 for s in found)
