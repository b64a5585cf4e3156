import dataclasses
import re
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrow

import cmg_spiel as cmg
from cmg_spiel import plots, utilities
from cmg_spiel.errors import MissingExtraError
from cmg_spiel.plots import style
from tests.parameters.models import coordination, coordination_fold
from tests.population_games import INVESTMENT, ladder
from tests.random_games import random_game, random_profile

# Matplotlib warns when labels leave no room for the axes.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CAP = utilities.Cap("pickup/pickup", "fast", 0.1, 100)
REGION = utilities.SafeRegion([0.75, 0.25], 1 / 20, [0.5, 0.5], 1 / 4)
FIGURE_1 = [[[0.3, 0.7], [0.3, 0.7]], [[0.4, 0.6], [0.8, 0.2]]]


@pytest.fixture(scope="module")
def warehouse():
    return cmg.solve("cmg_warehouse", CAP)


def cells(figure):
    return [image.get_array().filled(np.nan) for axes in figure.axes for image in axes.images]


def test_heat_maps_hold_the_policy_and_the_occupancy(warehouse):
    figure = plots.plot_solution(warehouse)
    np.testing.assert_array_equal(cells(figure), [*warehouse.profile, *warehouse.occupancy])
    rows = [text.get_text() for text in figure.axes[0].get_yticklabels()]
    assert tuple(rows) == warehouse.game.state_names
    assert ".446" in [text.get_text() for text in figure.axes[0].texts]


@pytest.mark.parametrize(
    "draw", [plots.plot_solution, plots.plot_convergence, lambda s: plots.plot_equilibria([s])]
)
def test_a_title_names_the_game_and_the_utility(draw, warehouse):
    game, utility, *_ = draw(warehouse).get_suptitle().splitlines()
    assert game == "cmg_warehouse: 2 players, 4 states, discount 0.99"
    assert utility.startswith("Utility: reward + Cap(state='pickup/pickup'")


def test_a_logit_equilibrium_is_titled_as_one():
    solution = cmg.solve("cmg_warehouse", solver=cmg.Homotopy(temperature=0.5))
    assert "Logit equilibrium at temperature 0.5" in plots.plot_solution(solution).get_suptitle()


def test_a_large_game_is_summarised():
    solution = cmg.solve(random_game(0, 60, (30,), illegal=0.2))
    figure = plots.plot_solution(solution)
    visits = np.sort(solution.occupancy[0].sum(axis=1))[-16:]
    assert f"Of 60 states, the 16 most visited: {visits.sum():.1%}" in figure.get_suptitle()
    assert "10 most used of 30 actions" in figure.axes[0].get_title()
    policy, occupancy = cells(figure)
    assert policy.shape == (16, 10)
    assert np.isnan(policy).any()
    assert np.nanmax(occupancy) == solution.occupancy[0].max()


def test_waiting_for_a_turn_is_not_drawn_as_a_move():
    solution = cmg.solve("nim(pile_sizes=2;3)")
    figure = plots.plot_solution(solution)
    assert all(np.isfinite(table).any(axis=1).all() for table in cells(figure))
    first, second = (
        [text.get_text() for text in axes.get_yticklabels()] for axes in figure.axes[:2]
    )
    assert {name[:3] for name in first} == {"(0)"}
    assert {name[:3] for name in second} == {"(1)"}
    assert figure.axes[1].get_yticklabels()[0].get_family() == ["monospace"]
    assert "terminal" not in [text.get_text() for text in figure.axes[0].get_yticklabels()]
    shares = cells(plots.plot_equilibria([solution]))[0][0]
    opening = solution.profile[0][solution.game.initial.argmax()]
    assert shares[opening.argmax()] >= 0.5


@pytest.mark.parametrize("actions", [(1,), (2, 1, 1, 1, 1, 1, 2)])
def test_odd_games_and_names_are_drawn(actions, tmp_path):
    base = random_game(1, 2, actions)
    game = cmg.MarkovGame(
        base.transitions,
        0 * base.rewards,
        0.5,
        state_names=[f"{'x' * 200}{middle}\n$\\bad{{$ {'y' * 200}" for middle in "ab"],
        action_names=[[f"${'long' * 9}_{a}^$" for a in range(count)] for count in actions],
        player_names=[f"_$\\p$ {player}" for player in range(len(actions))],
    )
    solution = cmg.solve(game)
    figure = plots.plot_solution(solution, tmp_path / "solution.png")
    assert len({text.get_text() for text in figure.axes[0].get_yticklabels()}) == 2
    figure = plots.plot_equilibria([solution], tmp_path / "equilibria.png")
    assert len(figure.legends[0].texts) == len(actions)


def test_the_homotopys_curve_is_measured_along_its_path(warehouse):
    steps, values = plots.plot_convergence(warehouse).axes[0].lines[0].get_data()
    assert (steps[0], steps[-1]) == (0, warehouse.history[-1].step)
    profiles = {record.step: record.profile for record in warehouse.history}
    for index in (0, 3):
        exact = cmg.evaluate("cmg_warehouse", profiles[steps[index]], CAP).exploitability
        assert values[index] == pytest.approx(exact)


def test_a_label_keeps_its_colour_across_panels(warehouse):
    plain = cmg.solve("cmg_ipd")
    failed = dataclasses.replace(plain, converged=False, history=())
    figure = plots.plot_convergence({"one": {"a": plain, "_b": failed}, "two": {"_b": warehouse}})
    first, second = (axes.lines for axes in figure.axes)
    assert first[0].get_color() != first[2].get_color() == second[0].get_color()
    assert [first[1].get_marker(), first[3].get_marker()] == ["o", "X"]
    assert [text.get_text().strip() for text in figure.legends[0].texts] == ["a", "_b"]


def test_a_loaded_solution_without_its_code_is_drawn(tmp_path):
    solution = cmg.solve("cmg_ipd", utilities.Custom(lambda time: -(time.own**2).sum()))
    solution.save(tmp_path / "solution.json")
    figure = plots.plot_solution(cmg.load_solution(tmp_path / "solution.json"))
    assert figure.axes[-1].lines[0].get_xdata()[-1] == solution.history[-1].step


def arrows(axes):
    """Each arrow's tail and direction, as a column and a row."""
    found = [patch.get_xy() for patch in axes.patches if isinstance(patch, FancyArrow)]
    tails = [(points[3] + points[4]) / 2 for points in found]
    return [
        (*tail.round().tolist(), *np.sign((points[0] - tail).round(6)).tolist())
        for points, tail in zip(found, tails, strict=True)
    ]


def test_the_rollout_follows_the_only_shortest_way():
    solution = cmg.solve("cmg_pathfinding(grid=a.*b/*A*B)")
    first, second, _ = plots.plot_rollout(solution).axes
    assert arrows(first)[0] == (0, 0, 1, 0)
    assert arrows(second)[0] == (1, 0, 0, 1)
    assert second.get_title() == "step 2, then back to step 1"
    assert plots.plot_rollout(solution, max_steps=1).axes[0].get_title() == "step 1, then onwards"


def test_walking_into_walls_is_staying():
    solution = cmg.solve("cmg_pathfinding(grid=aA)")
    # The likeliest single action leads to the goal, but the other four together stay.
    dithering = dataclasses.replace(solution, profile=(np.array([[0.15, 0.15, 0.15, 0.4, 0.15]]),))
    assert arrows(plots.plot_rollout(solution).axes[0]) == [(0, 0, 1, 0)]
    assert arrows(plots.plot_rollout(dithering).axes[0]) == []


@pytest.mark.slow
def test_best_responses_are_convex_as_occupancies_but_not_as_policies():
    figure = plots.plot_occupancy_space("cmg_synthetic", REGION, FIGURE_1)
    assert all(word in figure.get_supxlabel() for word in ("colour", "Arrow", "Black", "Dot"))
    occupancies, policies = (axes.collections[-1].get_paths()[0] for axes in figure.axes)
    action_shares = occupancies.vertices[:, 0]
    np.testing.assert_allclose([action_shares.min(), action_shares.max()], [0.7, 0.8], atol=0.005)

    def utility(first):
        profile = [np.transpose([first, 1 - first]), FIGURE_1[1]]
        return cmg.evaluate("cmg_synthetic", profile, REGION).utilities[0]

    ends = np.array([[0.69, 0.99], [0.99, 0.54]])
    assert policies.contains_points(ends).all()
    assert [utility(end) for end in ends] == pytest.approx([0, 0])
    assert not policies.contains_point(ends.mean(axis=0))
    assert utility(ends.mean(axis=0)) < -0.005


def test_the_occupancy_view_keeps_its_area_when_actions_do_not_move_the_state():
    game = cmg.MarkovGame(np.full((2, 2, 2), 0.5), np.zeros((1, 2, 2)), 0.9)
    left, _ = plots.plot_occupancy_space(game, None, FIGURE_1[:1]).axes
    corners = left.collections[-1].get_paths()[0].vertices
    np.testing.assert_allclose(np.ptp(corners, axis=0), [0.5, 0.5])
    np.testing.assert_allclose(left.lines[0].get_xydata(), [[0.15, 0.15]])


def test_equilibria_show_utilities_by_rank(warehouse):
    found = [dataclasses.replace(warehouse, utilities=np.array([-k, k])) for k in range(50)]
    figure = plots.plot_equilibria(found)
    ranks = np.array([int(text.get_text()) for text in figure.axes[0].get_yticklabels()])
    assert (len(ranks), ranks[0], ranks[-1]) == (20, 1, 50)
    np.testing.assert_array_equal(figure.axes[0].lines[1].get_xdata(), ranks - 1)
    np.testing.assert_allclose(cells(figure)[1][0], warehouse.occupancy[1].sum(axis=0))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda s: plots.plot_solution(s.profile), "must be a Solution"),
        (lambda s: plots.plot_convergence({"a": s, "b": cmg.Failure("boom")}), "'b'.*boom"),
        (lambda s: plots.plot_convergence([s]), "needs a label"),
        (lambda s: plots.plot_convergence({}), "empty"),
        (lambda s: plots.plot_equilibria([]), "empty"),
        (lambda s: plots.plot_equilibria(s), "list of solutions"),
        (lambda s: plots.plot_equilibria([s, cmg.solve("cmg_ipd")]), "different players"),
        (lambda s: plots.plot_rollout(s), "cmg_pathfinding"),
        (lambda s: plots.plot_occupancy_space(s.game, None, s.profile), "two states"),
    ],
)
def test_bad_input(draw, message, warehouse):
    with pytest.raises(cmg.InputError, match=message):
        draw(warehouse)


@pytest.mark.parametrize(("name", "start"), [("a.PNG", b"\x89PNG"), ("a.svg", b"<?xml")])
def test_the_suffix_chooses_the_format(name, start, warehouse, tmp_path):
    plots.plot_equilibria([warehouse], tmp_path / name)
    assert [path.read_bytes()[: len(start)] for path in tmp_path.iterdir()] == [start]


@pytest.mark.parametrize("name", ["picture", "game.csv", "missing/picture.png", "."])
def test_a_bad_path_is_refused(name, tmp_path):
    with pytest.raises(cmg.InputError):
        plots.check_plot_path(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_failed_save_keeps_the_old_picture(warehouse, tmp_path, monkeypatch):
    def savefig(self, path, **_):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Figure, "savefig", savefig)
    (tmp_path / "picture.png").write_text("old")
    with pytest.raises(cmg.InputError, match="No space"):
        plots.plot_equilibria([warehouse], tmp_path / "picture.png")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_missing_extra_is_named(warehouse, monkeypatch, tmp_path):
    for module in ("matplotlib", "matplotlib.figure"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=r"\[plot\]"):
        plots.plot_solution(warehouse)
    with pytest.raises(MissingExtraError, match=r"\[plot\]"):
        plots.check_plot_path(tmp_path / "picture.png")


@pytest.mark.slow
def test_only_what_is_needed_is_imported(tmp_path):
    program = """
import sys, cmg_spiel as cmg, cmg_spiel.plots, cmg_spiel.search
assert "matplotlib" not in sys.modules
(solution,) = cmg.solve_many([{"game": "cmg_ipd"}], checkpoint_dir=".")
cmg.plots.plot_solution(solution, "picture.png")
assert not {"matplotlib.pyplot", "jax", "distributed", "joblib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=tmp_path)


@pytest.mark.parametrize("episodic", [False, True])
def test_a_game_that_ends_shows_its_returns_and_no_waiting(episodic):
    solution = cmg.solve(cmg.tabularize("nim(pile_sizes=1;2)", episodic=episodic))
    figure = plots.plot_solution(solution)
    assert re.search(r"[Rr]eturns?\b.* 1\b.*-1", figure.get_suptitle())
    for player, axes in enumerate(figure.axes[:2]):
        rows = [text.get_text() for text in axes.get_yticklabels()]
        assert rows
        assert all(row.startswith(f"({player})") for row in rows)


def test_a_branch_is_drawn_with_a_ring_at_each_fold(tmp_path):
    branch = cmg.follow(coordination, "bonus", (-1, 1))
    shares, utility = plots.plot_branch(branch, tmp_path / "branch.png").axes
    line, rings = shares.get_lines()
    assert (line.get_label(), len(line.get_xdata())) == (" p0, p1: a0", len(branch.values))
    assert set(rings.get_xdata()) == set(branch.folds)
    assert sorted(rings.get_ydata())[0] == pytest.approx(coordination_fold()[0], abs=1e-3)
    assert utility.get_lines()[1].get_ydata()[-1] == branch.solutions[-1].utilities[1]
    assert (tmp_path / "branch.png").exists()
    (own,) = plots.plot_branch(branch, show={"gap": lambda s: s.exploitability}).axes
    assert own.get_ylabel() == "gap"
    with pytest.raises(cmg.InputError, match="what follow returns"):
        plots.plot_branch(branch.solutions)
    with pytest.raises(cmg.InputError, match="dict of functions"):
        plots.plot_branch(branch, show="utilities")


def test_long_names_keep_the_words_in_which_they_differ():
    names = [f"Scores: 0 0, Turn total: {total}\nCurrent player: 0" for total in (2, 3)]
    assert style.distinctive_labels(names) == ["…2…", "…3…"]
    assert style.distinctive_labels(["a 1", "a 2"]) == ["a 1", "a 2"]


def meshes(figure):
    return {
        axes.get_title(): axes.collections[0].get_array()
        for axes in figure.axes
        if axes.get_title()
    }


def test_a_board_shows_all_the_time_by_cell():
    solution = cmg.solve("cmg_stag_hunt(side=3)")
    shown, time = meshes(plots.plot_solution(solution)), solution.occupancy[0].sum(axis=1)
    assert list(shown) == ["agent a", "agent b", "stag"]
    there = [state.hunters[1] == (0, 2) for state in solution.game.states]
    assert shown["agent b"][0, 2] == pytest.approx(time @ there)
    assert shown["stag"].sum() == pytest.approx(1)


def test_a_state_of_two_numbers_has_surfaces():
    solution = cmg.solve("cmg_quality_ladder(rungs=6,investments=3)")
    shown, state = meshes(plots.plot_solution(solution)), solution.game.state_names.index("q2/q5")
    amounts = [float(name[1:]) for name in solution.game.action_names[0]]
    assert shown["p1: value"][4, 1] == solution.values[1, state]
    assert shown["p0: mean action"][4, 1] == pytest.approx(solution.profile[0][state] @ amounts)
    counted = cmg.solve(ladder(2, 6), INVESTMENT)
    view = counted.game.states.index((None, 2, {5: 1}))
    chance = meshes(plots.plot_solution(counted))["each player: chance of success"][4, 1]
    assert chance == counted.profile[0][view, 1]


@pytest.mark.parametrize(
    "game", ["cmg_coin_game", "cmg_stag_hunt(side=3)", "cmg_harvest(length=4)"]
)
def test_a_rollout_on_a_board_is_seeded_and_names_its_rewards(game):
    solution = cmg.solve(game)
    first, again = (
        [axes.get_title() for axes in plots.plot_rollout(solution, max_steps=8, seed=1).axes[:8]]
        for _ in range(2)
    )
    assert first == again and first[7].startswith("step 8") and any("+" in each for each in first)


def test_several_runs_under_one_label_are_a_band():
    runs = [
        cmg.solve("cmg_ipd", solver=cmg.Homotopy(random_profile(cmg.tabularize("cmg_ipd"), k)))
        for k in range(3)
    ]
    axes = plots.plot_convergence({"paths": runs}).axes[0]
    firsts = sorted(cmg.evaluate("cmg_ipd", run.history[0].profile).exploitability for run in runs)
    corners = axes.collections[0].get_paths()[0].vertices
    median, end = axes.lines
    assert median.get_ydata()[0] == pytest.approx(firsts[1]) and end.get_marker() == "o"
    np.testing.assert_allclose(np.unique(corners[corners[:, 0] == 0, 1]), firsts[::2])
