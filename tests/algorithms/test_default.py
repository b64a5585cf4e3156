"""The choice of a solver, and `time_limit`."""

import subprocess
import sys

import numpy as np
import pytest
import threadpoolctl

import cmg_spiel as cmg
from cmg_spiel.algorithms.homotopy import paths
from cmg_spiel.utilities import Entropy
from tests import field_games, reference
from tests.families import case
from tests.random_games import random_game


@pytest.mark.parametrize(
    ("build", "kind"),
    [
        (lambda: "cmg_warehouse", cmg.Homotopy),
        (lambda: field_games.savings(100), cmg.NashIteration),
        (lambda: field_games.garnet(400, (2, 2), 3), cmg.NashIteration),
    ],
)
def test_the_choice_is_told_and_can_be_passed_back(build, kind, tmp_path):
    solution = cmg.solve(game := build())
    assert type(solution.solver) is kind
    assert f"by default {kind.__name__}" in solution.history[0].note
    solution.save(tmp_path / "saved.json")
    again = cmg.solve(game, solver=cmg.load_solution(tmp_path / "saved.json").solver)
    np.testing.assert_equal(again.profile, solution.profile)


def test_a_small_game_imports_no_numba():
    program = "import sys, cmg_spiel; cmg_spiel.solve('cmg_ipd'); sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize(
    ("solver", "utility"),
    [
        (cmg.NashIteration(), None),
        (cmg.Homotopy(), None),
        (cmg.Homotopy(), Entropy(0.001)),
        (cmg.RoundRobin(10**9, check_interval=10**9), None),
    ],
)
def test_a_time_limit_ends_any_solve(solver, utility):
    game = field_games.garnet(2 if isinstance(solver, cmg.RoundRobin) else 300, (3, 3), 3)
    with pytest.warns(cmg.ConvergenceWarning, match="reached its time_limit"):
        solution = cmg.solve(game, utility, solver=solver, time_limit=1e-4)
    assert solution.exploitability > 0


def test_a_sweep_goes_on_after_a_time_limit_and_keeps_no_checkpoint_of_it(tmp_path):
    problems = [{"game": random_game(0, 30)}, {"game": "cmg_ipd", "time_limit": None}]
    with pytest.warns(cmg.ConvergenceWarning, match="1 of 2.*time_limit"):
        results = cmg.solve_many(problems, checkpoint_dir=tmp_path, time_limit=1e-6)
    assert [result.converged for result in results] == [False, True]
    assert len(list(tmp_path.iterdir())) == 1


def test_a_time_limit_ends_a_search():
    with pytest.warns(UserWarning, match="reached its time_limit after"):
        found = cmg.find_equilibria("cmg_ipd", starts=10**8, time_limit=1)
    assert all(solution.converged for solution in found)


@pytest.mark.parametrize("limit", [0, -1, "soon", np.nan])
def test_a_bad_time_limit(limit):
    with pytest.raises(cmg.InputError, match="time_limit"):
        cmg.solve("cmg_ipd", time_limit=limit)


def test_blas_has_one_thread_in_a_solve_and_its_own_number_after():
    def threads():
        return {
            i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"
        }

    class Watching(cmg.Solver):
        def propose(self, game, utility):
            assert threads() == {1}
            yield [[[0, 1]] * 4] * 2

    with threadpoolctl.threadpool_limits(2):
        # A library that was built without threads stays at 1.
        before = threads()
        assert cmg.solve("cmg_ipd", solver=Watching()).converged
        assert threads() == before >= {2}


def test_a_small_game_whose_paths_stall_goes_to_nash_iteration(monkeypatch, tmp_path):
    game, utility, *_ = case(27, max_states=10)
    monkeypatch.setattr(paths, "arclength_then_damped_points", lambda *_: iter(()))
    problems = [{"game": game, "utility": utility}]
    (solution,), (resumed,) = (cmg.solve_many(problems, checkpoint_dir=tmp_path) for _ in "ab")
    assert reference.largest_gain(game, solution.profile, utility) <= 1e-7
    assert "join" in {record.kind for record in solution.history}
    assert solution.solver == resumed.solver == cmg.NashIteration()
    np.testing.assert_equal(
        cmg.solve(game, utility, solver=solution.solver).profile, solution.profile
    )
    with pytest.warns(cmg.ConvergenceWarning, match="paths stalled"):
        cmg.solve(game, utility, solver=cmg.Homotopy(max_steps=9))


def test_a_small_team_gets_its_best_plan_unless_it_is_given_a_start():
    game = cmg.tabularize("cmg_bach_stravinsky")
    team = cmg.MarkovGame(game.transitions, [game.rewards.sum(axis=0)] * 2, game.discounts)
    assert cmg.solve(team).utilities == pytest.approx([5] * 2)
    mixed = cmg.solve(team, solver=cmg.Homotopy())
    assert cmg.solve(team, start=mixed).utilities == pytest.approx([2.5] * 2)
