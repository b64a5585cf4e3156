"""Turns among methods, and a run that can be stopped at any time."""

import dataclasses
import itertools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cmg_spiel as cmg
from cmg_spiel.algorithms import turns
from cmg_spiel.algorithms.history import Record
from cmg_spiel.algorithms.method import Method, Step, Task
from cmg_spiel.algorithms.monitor import Candidate, Monitor
from cmg_spiel.algorithms.turns import Row
from cmg_spiel.base import clock
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.utilities import Cap, Entropy, Logit
from cmg_spiel.utilities.term import objectives_of
from tests import conflict_games, reference
from tests.families import case
from tests.random_games import random_game


@dataclasses.dataclass(frozen=True)
class Counting(Method):
    """Notes each of its steps in a log."""

    name: str
    log: list
    length: int = 10**6
    work: float = 0.01

    def step_work(self, problem):
        return self.work

    def steps(self, task):
        for _ in range(self.length):
            self.log.append(self.name)
            yield Step(self.work)


def take_turns(*rows):
    problem = Problem(random_game(0), (None, None), 1e-7)
    monitor = Monitor(problem, Target())
    turns.run_to_end(turns.start_schedule(rows, Task(problem), monitor), monitor, 3000, "")


def test_rows_get_their_shares_of_the_work_and_not_of_the_steps():
    log = []
    take_turns(Row(Counting("a", log)), Row(Counting("b", log, work=0.03), wait=0, share=6))
    assert log.count("b") / log.count("a") == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize(("length", "joins_at"), [(1000, 81), (30, 30)])
def test_a_row_joins_after_its_wait_or_when_the_others_have_ended(length, joins_at):
    log = []
    take_turns(Row(Counting("a", log, length, 0.25)), Row(Counting("b", log, work=1.0), wait=20))
    assert log.index("b") == joins_at


@dataclasses.dataclass(frozen=True)
class Improving(Counting):
    """Its gain falls to a third in every ten of its first hundred steps, and then stays."""

    def steps(self, task):
        for count, step in enumerate(super().steps(task)):
            yield step._replace(gain=3.0 ** -(min(count, 100) // 10))


@pytest.mark.parametrize(("terms", "joins_at"), [(None, 2), (Logit(), 127)])
def test_under_shocks_a_patient_row_waits_until_the_others_stall(terms, joins_at):
    log, game = [], random_game(0)
    problem = Problem(game, objectives_of(game, terms), 1e-7)
    rows = Row(Improving("a", log, work=50)), Row(Counting("b", log, work=1), 25, 1, True)
    monitor = Monitor(problem, Target())
    turns.run_to_end(turns.start_schedule(rows, Task(problem), monitor), monitor, 300, "")
    assert log.index("b") == joins_at


def stopped_after(steps, monkeypatch, *problem):
    """The default's result if its time runs out after so many steps."""
    left = iter(range(steps))

    def advance(*_):
        if next(left, None) is None:
            raise clock.OutOfTime

    monkeypatch.setattr(Monitor, "advance_progress", advance)
    with warnings.catch_warnings(action="ignore"):
        return cmg.solve(*problem)


@pytest.mark.parametrize(
    "build",
    [
        lambda: conflict_games.rationed(0, states=12),
        lambda: (random_game(2, states=70, actions=(4, 4), discount=0.999, successors=1), None),
        lambda: (random_game(3, states=300, actions=(3, 3), discount=0.95, successors=1), None),
        lambda: case(27, max_states=10)[:2],
    ],
)
@pytest.mark.slow
def test_more_work_never_returns_a_larger_gain(build, monkeypatch):
    game, utility = build()
    results = [stopped_after(steps, monkeypatch, game, utility) for steps in (1, 4, 15, 50, 160)]
    gains = [each.exploitability for each in results]
    if utility is None:
        # Such a game must be solved from every start state.
        gains = [cmg.evaluate(game, each, every_start=True).exploitability for each in results]
    assert all(later <= earlier + 1e-9 for earlier, later in itertools.pairwise(gains))
    assert gains[-1] < gains[0]


def test_a_profile_that_keeps_the_limits_beats_one_that_breaks_them():
    class Tempted(cmg.Solver):
        def propose(self, game, utility):
            yield [[[1.0, 0.0]]]
            yield [[[0.4999, 0.5001]]]

    game = cmg.MarkovGame(np.ones((1, 2, 1)), [[[0.0, 1.0]]], 0.9)
    with pytest.warns(cmg.ConvergenceWarning, match="limits hold"):
        solution = cmg.solve(game, Cap(None, 1, 0.5), solver=Tempted())
    assert solution.exploitability == pytest.approx(0.5)


def test_out_of_time_the_most_promising_profile_is_the_one_that_is_judged():
    monitor = Monitor(Problem(cmg.tabularize("cmg_ipd"), (None, None), 1e-7), Target())
    for cooperation in (0.5, 0.1, 0.9):
        profile = (np.tile([cooperation, 1 - cooperation], (4, 1)),) * 2
        monitor.candidates.append(Candidate(Record(0, profile=profile), lambda: None, cooperation))
    with clock.with_time_limit(-10):
        assert monitor.final_result().verdict.profile[0][0, 0] == 0.1


def test_a_time_limit_that_is_ample_changes_nothing(monkeypatch):
    game, term = random_game(0, states=30), Entropy(0.1)
    monkeypatch.setattr(Problem, "evaluation_work", 100.0)
    free, limited = (cmg.solve(game, term, time_limit=limit).history for limit in (None, 600))
    assert [each.exploitability for each in limited] == [each.exploitability for each in free]


def test_an_evaluation_past_its_time_gives_a_bound_that_is_true(monkeypatch):
    game, term = random_game(0, states=30), Entropy(0.1) + Cap(None, 0, 0.2, 5.0)
    monkeypatch.setattr(clock.Deadline, "seconds_left", -60.0)
    with pytest.warns(cmg.ConvergenceWarning, match="may be overstated"):
        solution = cmg.solve(game, term, time_limit=1)
    monkeypatch.undo()
    assert np.all(solution.gains >= cmg.evaluate(game, solution, term).gains)


@pytest.mark.parametrize(
    "build",
    [
        lambda: (conflict_games.demand_response(7), None),
        lambda: (conflict_games.distancing(), Cap("distancing", None, 0.1)),
    ],
)
def test_many_players_in_few_states_do_not_count_as_small(build):
    solution = cmg.solve(*build())
    assert solution.converged
    assert solution.solver == cmg.NashIteration()


@pytest.mark.slow
def test_the_coin_game_on_a_torus_by_the_plain_evaluator():
    game = conflict_games.coins_on_a_torus()
    cap = Cap(None, game.action_names[0].index("up"), 0.1)
    solution = cmg.solve(game, cap)
    # A weight above the limit's price makes the penalty exact.
    penalty = dataclasses.replace(cap, weight=10.0)
    assert reference.largest_gain(game, solution.profile, penalty) <= 1e-7


@pytest.mark.parametrize("solver", [None, cmg.Homotopy(), cmg.NashIteration(), cmg.PGL(200)])
@pytest.mark.parametrize("action", [0, 1])
def test_a_start_selects_the_equilibrium_beside_it(solver, action):
    near = np.eye(2)[[action]] * 0.98 + 0.01
    with warnings.catch_warnings(action="ignore", category=cmg.ConvergenceWarning):
        solution = cmg.solve("matrix_bos", solver=solver, start=[near, near])
    assert_allclose(np.array(solution.profile)[:, 0, action], 1, atol=0.1)


def test_a_start_does_not_change_a_logit_equilibrium():
    solver, start = cmg.Homotopy(temperature=2.0), [[[0.9, 0.1]] * 4] * 2
    plain = cmg.solve("cmg_ipd", solver=solver, tolerance=1e-12)
    started = cmg.solve("cmg_ipd", solver=solver, tolerance=1e-12, start=start)
    assert_allclose(started.profile, plain.profile, atol=1e-5)


def test_a_solver_of_ones_own_counts_its_steps():
    class Slow(cmg.Solver):
        def propose(self, game, utility):
            yield cmg.Proposal([[[1, 0]] * 4] * 2, step=2000)
            yield cmg.Proposal([[[0, 1]] * 4] * 2, step=4000)

    assert [record.step for record in cmg.solve("cmg_ipd", solver=Slow()).history] == [2000, 4000]


def test_a_built_in_solver_proposes_its_result():
    game = cmg.tabularize("cmg_ipd")
    *_, last = cmg.Homotopy().propose(game, None)
    assert cmg.evaluate(game, last.profile).exploitability < 1e-7


def test_pgl_that_is_cut_short_has_a_history():
    with pytest.warns(cmg.ConvergenceWarning, match="time_limit"):
        assert cmg.solve("cmg_ipd", solver=cmg.PGL(), time_limit=1e-5).history


def noisy(noise):
    return "cmg_ipd(discount=0.9)", Logit(noise)


CALLS = {
    "follow": lambda model, **limit: cmg.follow(model, "noise", (1.0, 0.1), **limit),
    "design": lambda model, **limit: cmg.design(
        model, lambda solution, noise: -((noise - 5) ** 4), {"noise": 0.5}, **limit
    ),
    "fit": lambda model, **limit: cmg.fit(
        model, [1000 * each for each in cmg.solve(*noisy(0.4)).profile], {"noise": 5.0}, **limit
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_calls_on_a_model_keep_what_they_had_at_the_time_limit(call):
    def model(noise):
        if min(abs(noise - first) for first in (0.1, 0.5, 1.0, 5.0)) > 0.08:
            clock.current().extend(-100)
        return noisy(noise)

    with pytest.warns(cmg.ConvergenceWarning, match="reached its time_limit"):
        assert not call(model, time_limit=60).converged
    with pytest.raises(cmg.InputError, match="time_limit must be"):
        call(model, time_limit=0)


def test_a_time_limit_that_leaves_nothing_is_an_error():
    with pytest.raises(cmg.InputError, match="before a first equilibrium"):
        CALLS["design"](noisy, time_limit=1e-9)
