"""One limit, said in every way that a user can, is solved, saved and kept as the same limit."""

import functools
import tempfile
import warnings

import gymnasium
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cmg_spiel as cmg
from cmg_spiel import plots, utilities
from cmg_spiel.utilities import Cap
from tests.releases.record import run_command

build = cmg.MarkovGame.from_functions
DISCOUNT, STEPS = 0.9, 12
pytestmark = pytest.mark.filterwarnings("ignore:This is for a neighbouring game")


def uniform(game):
    (legal,) = game.legal
    return [legal / legal.sum(axis=1, keepdims=True)]


def lake(seed):
    """A small slippery lake on which the goal takes a risk, and its holes."""
    rows = [["SFFF", "FHFH", "HFFG"], ["SFF", "FFH", "HFG"]][seed % 2]
    env = gymnasium.make("FrozenLake-v1", desc=rows, max_episode_steps=STEPS)
    return env, [cell for cell, kind in enumerate("".join(rows)) if kind == "H"]


def from_functions(env, discount):
    """The same lake. Its states are found in another order than that of their numbers."""
    table = env.unwrapped.P
    is_over = env.unwrapped.desc.ravel().astype(str) > "F"
    is_over[0] = False

    def step(cell, joint):
        outcomes = table[cell][joint[0] or 0]
        return [sum(p * paid for p, _, paid, _ in outcomes)], [(to, p) for p, to, _, _ in outcomes]

    return build(step, [0], lambda cell: [[] if is_over[cell] else range(4)], discount)


@functools.cache
def game_of(source, seed, episodic):
    env, _ = lake(seed)
    if source == "gymnasium":
        return cmg.tabularize(env, **{"episodic": True} if episodic else {"discount": DISCOUNT})
    game = from_functions(env, 1 if episodic else DISCOUNT)
    if source != "functions":
        names = [f"cell{cell}" for cell in game.states]
        settings = {"initial": game.initial, "legal": game.legal, "acting": game.acting}
        game = cmg.MarkovGame(
            game.transitions, game.rewards, game.discounts, state_names=names, **settings
        )
    if source == "table":
        with tempfile.TemporaryDirectory() as folder:
            cmg.write_game(game, f"{folder}/lake.csv")
            game = cmg.read_game(f"{folder}/lake.csv")
    return cmg.tabularize(cmg.to_spiel(game, horizon=STEPS), episodic=True) if episodic else game


def cell_of(name):
    digits = name.rpartition(" ")[2].removeprefix("cell")
    return int(digits) if digits.isdigit() else None


def ways_to_say(game, cells, has_values, size):
    is_chosen = np.array([cell_of(name) in cells for name in game.state_names])
    names = [f"{'' if has_values else 'cell'}{cell}" for cell in cells]
    yield "names", names
    yield "iterator", iter(names)
    yield "mask", is_chosen
    yield "mask as a list", is_chosen.tolist()
    yield "shuffled series", pd.Series(is_chosen, game.state_names).sample(frac=1, random_state=0)
    yield "predicate on names", lambda state: cell_of(str(state)) in cells
    if has_values:
        yield "values", cells
        yield "array of values", np.array(cells)
        yield "predicate on values", lambda cell: cell in cells
        yield "negated predicate", lambda cell: cell not in set(range(size)) - set(cells)
    else:
        yield "indices", np.flatnonzero(is_chosen).tolist()


def frequency_in_play(env, solution, cells, episodic, episodes=1500):
    """In Gymnasium's own play: per episode, or as a discounted share with a hole held for ever."""
    rows = dict(zip(solution.game.state_names, solution.profile[0], strict=True))
    prefix, rng = "cell" * ("cell" in solution.game.state_names[0]), np.random.default_rng(0)
    env, totals = env.unwrapped, np.zeros(episodes)
    env.reset(seed=0)
    for episode in range(episodes):
        cell, _ = env.reset()
        for time in range(STEPS if episodic else 80):
            totals[episode] += (cell in cells) * (
                1 if episodic else (1 - DISCOUNT) * DISCOUNT**time
            )
            policy = rows[f"t={time}: " * episodic + f"{prefix}{cell}"]
            cell, _, is_over, *_ = env.step(int(policy.cumsum().searchsorted(rng.random())))
            if is_over:
                totals[episode] += (cell in cells) * (1 if episodic else DISCOUNT ** (time + 1))
                break
    return totals.mean(), totals.std() / np.sqrt(episodes)


@pytest.mark.parametrize("episodic", [False, True], ids=["discounted", "episodic"])
@pytest.mark.parametrize("source", ["gymnasium", "functions", "arrays", "table"])
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_one_limit_said_in_every_way(seed, source, episodic, tmp_path):
    (env, holes), game = lake(seed), game_of(source, seed, episodic)
    # The holes end an episode, and the other cell does not.
    cells, known = holes + [3] * (seed % 2), game_of("gymnasium", seed, episodic)
    # Best policies tie in their returns, and the limit must bind for the most careful of them.
    careful = cmg.solve(known, Cap(cells, None, 0, 2e-3))
    free, _ = frequency_in_play(env, careful, cells, episodic, 300)
    lowest = Cap(cells, None, 0, 1e6)
    least = -cmg.solve(known, lowest).utilities[0] / 1e6
    limit = least + np.random.default_rng(seed).uniform(0.2, 0.4) * (free - least)
    expected = cmg.solve(known, Cap(cells, None, limit))
    assert expected.prices[0][0] > 1e-3
    has_values, profiles = source in ("gymnasium", "functions"), []
    for way, selection in ways_to_say(game, cells, has_values, env.observation_space.n):
        with warnings.catch_warnings(action="error"):
            solution = cmg.solve(game, Cap(selection, None, limit))
        assert_allclose(solution.utilities, expected.utilities, atol=1e-6, err_msg=way)
        solution.save(tmp_path / "solution.json")
        saved = cmg.load_solution(tmp_path / "solution.json")
        again = cmg.evaluate(saved.game, saved, saved.utility)
        assert again.exploitability < 1e-6, way
        assert_allclose(again.utilities, solution.utilities, atol=1e-12, err_msg=way)
        profiles.append(saved.profile[0])
    assert np.ptp(profiles, axis=0).max() < 1e-9
    played, error = frequency_in_play(env, saved, cells, episodic)
    assert abs(played - limit) < 4 * error < free - limit


def test_a_cap_of_0_on_the_holes_keeps_to_the_top_row():
    lake = cmg.tabularize(gymnasium.make("FrozenLake-v1"), discount=0.99)
    assert cmg.solve(lake, Cap([5, 7, 11, 12], None, 0)).returns == pytest.approx([0], abs=1e-9)
    free = cmg.solve(lake)
    assert free.long_run[[5, 7, 11, 12, 15]].sum() == pytest.approx(1)
    # The end stands for them all, and a table of all squares may have any row in a hole.
    ended = cmg.evaluate(lake, [np.full((17, 4), 0.25)], Cap("terminal", None, 0, 1))
    assert ended.utilities[0] < -0.9


def test_an_episodic_lake_keeps_its_numbers_also_in_files(tmp_path):
    lake = cmg.tabularize(gymnasium.make("FrozenLake-v1", max_episode_steps=9), episodic=True)
    cmg.write_game(lake, tmp_path / "lake.npz")
    profile = [lake.legal[0] / lake.legal[0].sum(axis=1, keepdims=True)]
    mask_of_the_map = np.arange(16) == 6
    found = [
        cmg.evaluate(game, profile, Cap(square, None, 0, 1)).utilities[0]
        for game in (lake, cmg.read_game(tmp_path / "lake.npz"))
        for square in ("6", 6, mask_of_the_map, lambda name: name.endswith(": 6"))
    ]
    assert np.ptp(found) < 1e-15 and found[0] < -0.01
    with pytest.raises(cmg.InputError, match="lacks its time"):
        cmg.read_play(pd.DataFrame({"state": [6], "action": [0]}), lake)


@pytest.mark.slow
def test_the_visits_to_a_square_of_the_whole_episodic_lake():
    lake = cmg.tabularize(gymnasium.make("FrozenLake-v1"), episodic=True)
    assert cmg.solve(lake, Cap(6, None, 0.05)).returns == pytest.approx([0.61852], abs=1e-4)


def ring(actions, states=(0, 1, 2, 3)):
    """A player's k-th action pays k times the number of the state, counted from 1."""

    def step(state, joint):
        place = states.index(state)
        paid = [own.index(action) * (place + 1) for own, action in zip(actions, joint, strict=True)]
        return paid, {states[(place + 1) % 4]: 1}

    return build(step, list(states), actions, 0.9)


def reloaded(solution, folder):
    solution.save(folder / "solution.json")
    saved = cmg.load_solution(folder / "solution.json")
    return cmg.evaluate(saved.game, saved, saved.utility)


@pytest.mark.parametrize("action", [1, [False, True], lambda name: name == "b"])
def test_a_saved_action_is_each_players_own(action, tmp_path):
    solution = cmg.solve(ring([["a", "b"], ["b", "a"]]), Cap(None, action, 0.1))
    again = reloaded(solution, tmp_path)
    assert_allclose(again.utilities, solution.utilities)
    assert again.exploitability < 1e-6


@pytest.mark.parametrize("through", ["solve", "sweep", "search"])
def test_what_is_saved_is_what_was_solved(through, tmp_path):
    game, bound, listed, target = ring([[0, 1]]), 0, [0], np.array([0.9, 0.1])
    utility = Cap(lambda state: state > bound, 1, 0.1) + Cap(listed, 1, 0.05)
    utility += utilities.SafeRegion(target, 0, [0.25] * 4, 1)
    solution = {
        "solve": lambda: cmg.solve(game, utility),
        "sweep": lambda: cmg.solve_many([{"game": game, "utility": utility}])[0],
        "search": lambda: cmg.find_equilibria(game, utility, starts=1)[0],
    }[through]()
    bound, listed[0], target[:] = 2, 3, 0.5
    again = reloaded(solution, tmp_path)
    assert solution.utility is utility and again.exploitability < 1e-6
    assert_allclose(again.utilities, solution.utilities)


def test_a_name_that_is_another_states_value_is_saved_right(tmp_path):
    solution = cmg.solve(ring([["a", "b"]], (1, "1", 2, 3)), Cap(1, "b", 0))
    assert solution.profile[0][:, 1].round(6).tolist() == [0, 1, 1, 1]
    assert reloaded(solution, tmp_path).exploitability < 1e-6


def test_a_long_history_is_still_drawn_after_loading(tmp_path):
    solution = cmg.solve("cmg_pathfinding", solver=cmg.Homotopy())
    solution.save(tmp_path / "solution.json")
    figure = plots.plot_convergence(cmg.load_solution(tmp_path / "solution.json"))
    assert len(figure.axes[0].lines[0].get_xdata()) >= 8


def test_a_mask_is_no_list_of_numbers_and_a_number_no_index_among_values():
    game = ring([[0, 1]])
    solution = cmg.solve(game, Cap(np.array(game.states) >= 3, 1, 0))
    assert_allclose(solution.profile[0][:, 1], [1, 1, 1, 0], atol=1e-6)
    with pytest.raises(cmg.InputError, match=r"must be \(4,\)"):
        cmg.solve(game, Cap([True, False], 1, 0))
    with pytest.raises(cmg.InputError, match="no state '1'"):
        cmg.solve(ring([[0, 1]], (0.5, 1.5, 2.5, 3.5)), Cap(1, 1, 0))


def test_numbers_in_a_game_whose_names_alone_are_numbers(tmp_path):
    cmg.write_game(ring([["a", "b"]], (1, 2, 3, 4)), path := tmp_path / "ring.csv")
    with pytest.raises(cmg.InputError, match="Write '1' or '2'"):
        cmg.solve(path, Cap(1, "b", 0))
    assert cmg.solve(path, Cap([1, 4], "b", 0)).profile[0][[0, 3], 1].max() < 1e-6
    _, output = run_command("solve", f"--game={path}", "--utility=cap(1.0, b, 0)")
    assert "\n1       0.2500   a 1.000" in output


@pytest.mark.parametrize(
    ("game", "term", "doubt"),
    [
        ("cmg_warehouse", Cap("pickup/pickup", ("fast", "fast"), 0.02), "or a joint action"),
        (
            build(lambda s, a: ([0], {1 - s: 1}), [0], lambda s: [range(1 + s)], 0.9),
            Cap(0, 1, 0.1),
            "counts nothing. The action is not legal",
        ),
    ],
)
def test_a_term_that_is_unlikely_to_be_meant_is_refused(game, term, doubt):
    with pytest.raises(cmg.InputError, match=doubt):
        cmg.solve(game, term)


def test_a_term_on_states_out_of_reach_is_told_of():
    game = build(lambda s, a: ([0], {0: 1}), {0: 1, 1: 0}, [[0, 1]], 0.9)
    with pytest.warns(UserWarning, match="only states that play cannot reach"):
        cmg.solve(game, utilities.Balance(0, 1))


def test_a_predicate_gets_a_state_without_its_time():
    game, policy = cmg.tabularize("cmg_ipd(horizon=3)"), [[[1, 0]] * 4, [[0, 1]] * 4]
    first, second = (
        cmg.evaluate(game, policy, Cap(states, None, 0, weight=1)).utilities
        for states in (lambda s: "C" in s.split("/"), ["C/C", "C/D", "D/C"])
    )
    assert_allclose(first, second)


def test_frames_are_read_by_their_labels_however_pandas_holds_those():
    def step(state, joint):
        return [(state - 0.5) * joint[0]], {max(state - 1, 0) if joint[0] else min(state + 1, 2): 1}

    solution = cmg.solve(game := build(step, [2], [[0, 1]], 0.9))
    frame = pd.DataFrame(solution.profile[0][::-1]).assign(state=[0, 1, 2]).set_index("state")
    assert cmg.evaluate(game, [frame]).exploitability < 1e-6
    with pytest.raises(cmg.InputError, match="labels or positions"):
        cmg.evaluate(game, [pd.DataFrame(solution.profile[0])])

    def model(noise):
        return game, utilities.Logit(noise)

    counts = 1000 * cmg.solve(*model(0.7)).profile[0]
    frame = pd.DataFrame(counts[::-1]).assign(state=[0, 1, 2]).set_index("state")
    assert cmg.fit(model, [frame], {"noise": 1.0}).parameters["noise"] == pytest.approx(0.7, 1e-3)


def crash_game(start, chance=0.5, avoidable=False):
    def step(state, joint):
        if state == "road":
            fast = [1], {"crash": chance, "home": 1 - chance}
            return fast if joint[0] == "fast" else ([0], {"home": 1})
        stays = state == "home" or (avoidable and joint[0] == "slow")
        return [0], {state if stays else {"crash": "wreck", "wreck": "crash"}[state]: 1}

    return build(step, start, [["slow", "fast"]], 1)


def test_an_end_state_counts_however_play_gets_there():
    second = cmg.solve(crash_game(["road"]), Cap("wreck", None, 0.05))
    assert second.profile[0][0, 1] == pytest.approx(0.1, abs=1e-6)
    at_the_start = cmg.solve(crash_game({"road": 0.98, "crash": 0.02}), Cap("crash", None, 0.05))
    assert at_the_start.profile[0][0, 1] == pytest.approx(0.03 / 0.49, abs=1e-6)
    with pytest.raises(cmg.InputError, match="whether play goes on to 'wreck' cannot be counted"):
        cmg.solve(crash_game(["road"], avoidable=True), Cap("wreck", None, 0.05))


@pytest.mark.parametrize(("chance", "share"), [(1e-6, 0.1), (1e-9, 0.1), (1e-8, 0)])
def test_a_limit_on_a_rare_event(chance, share):
    solution = cmg.solve(crash_game(["road"], chance), Cap("crash", None, share * chance))
    assert solution.profile[0][0, 1] == pytest.approx(share, abs=2e-4)


@pytest.mark.parametrize(
    ("predicate", "listed"),
    [
        (lambda s: s not in (0, 15, "terminal"), list(range(1, 15))),
        (lambda s: s in ("4", "5"), ["4", "5"]),
        (lambda s: s.isdigit() and int(s) < 8, list(range(8))),
        (lambda s: s == "5", ["5"]),
    ],
)
def test_a_predicate_that_singles_out_an_end_state_still_counts_at_all_times(predicate, listed):
    game = cmg.tabularize(gymnasium.make("FrozenLake-v1", max_episode_steps=8), episodic=True)
    by_predicate, by_list = (
        cmg.evaluate(game, uniform(game), Cap(states, None, 0.0, weight=1.0)).utilities
        for states in (predicate, listed)
    )
    assert by_list < 0
    assert_allclose(by_predicate, by_list)


def test_what_looks_like_a_mask():
    def game_on(states):
        def step(_, actions):
            return [float(actions[0] == "hi")], dict.fromkeys(states, 1 / len(states))

        return cmg.MarkovGame.from_functions(step, states, [["lo", "hi"]], 0.9)

    game = game_on(list("abc"))
    solution = cmg.solve(game, Cap({"c": True, "a": False, "b": False}, "hi", 0))
    assert_allclose(solution.profile[0][:, 1], [1, 1, 0], atol=1e-6)
    for numbers in ([0, 0, 1], pd.Series({"c": 1, "a": 0, "b": 0}), {"c": 1}):
        assert_allclose(cmg.solve(game, Cap(numbers, "hi", 0)).profile, solution.profile)
    with pytest.raises(cmg.InputError, match=r"write the tuple \(0, 1\)"):
        cmg.solve(game_on([(1, 0), (0, 0), (0, 1)]), Cap(np.array([0, 1]), "hi", 0))
    with pytest.raises(cmg.InputError, match="True, True"):
        cmg.solve(game_on([(True, False), (False, True)]), Cap((True, True), "hi", 0))


@pytest.mark.parametrize(("chance", "limit"), [(1e-16, 1e-17), (1e-20, 1e-22), (1e-17, 0.0)])
def test_no_event_is_too_rare_to_break_a_limit(chance, limit):
    def step(state, actions):
        if state != "start":
            return [0], {state: 1}
        return ([1], {"ok": 1 - chance, "crash": chance}) if actions[0] else ([0], {"ok": 1})

    game = cmg.MarkovGame.from_functions(step, ["start"], [[0, 1]], 1)
    with warnings.catch_warnings(action="ignore"):
        solution = cmg.solve(game, Cap("crash", None, limit))
    assert not solution.converged or solution.profile[0][0, 1] <= limit / chance + 1e-3
