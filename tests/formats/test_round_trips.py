"""What is written comes back."""

import csv
import random

import numpy as np
import openpyxl
import pytest

import cmg_spiel as cmg
from cmg_spiel import InputError, MarkovGame, read_game, tabularize, write_game
from tests.formats.helpers import (
    DATA,
    ENDING_FISHERY,
    SAMPLES,
    assert_same_game,
    count_refusals,
    may_end,
)
from tests.random_games import ending_game, random_game

FORMULAS = ["=1+1", "+1", "-1", "@SUM(A1)", "-"]
ODD = [
    *FORMULAS,
    *("", " ", " a", "a ", "a", "A", "delta", "Delta", "end", "state", "a_x", "phi_", "#1", "#N/A"),
    *("1", "1.0", "01", "1/3", "1,5", "NA", "x.\n.o", "\t", "\r", "\0", "\x1a", "\ufeff", "\ud800"),
    *("a,b", "a;b", "a: 1", "{a}", '"a"', "'a'", "'", '"', "\\", "\\n", "'\\n", "[]", '["a"]'),
    *("é", "e\u0301", "状態", "😀", "\u2028", "\u00a0", "_x000D_", "_x005F_", "<&>", "|"),
]


def odd_game(seed):
    rng = random.Random(seed)
    states = rng.choice([1, 3, 12])
    actions = [rng.randint(1, 3) for _ in range(rng.randint(1, 3))]
    plain = random_game(seed, states, actions, illegal=0.3, successors=rng.choice([1, 2, None]))
    start = np.array([1.0] + [rng.choice([0, rng.random()]) for _ in range(states - 1)])
    return MarkovGame(
        plain.transitions,
        (plain.rewards - 0.5) * 10.0 ** rng.randint(-20, 20),
        [rng.random() for _ in actions],
        initial=rng.choice([None, start / start.sum()]),
        legal=plain.legal,
        state_names=rng.sample(ODD, states),
        action_names=[rng.sample(ODD, count) for count in actions],
        player_names=rng.sample(ODD, len(actions)),
    )


@pytest.mark.filterwarnings("ignore:.*has almost its name")
@pytest.mark.parametrize("suffix, games", [("csv", 150), ("tsv", 30), ("xlsx", 40), ("npz", 30)])
def test_any_game_comes_back_exactly(tmp_path, suffix, games):
    for seed in range(games):
        game, path = odd_game(seed), tmp_path / f"{seed}.{suffix}"
        write_game(game, path)
        assert_same_game(read_game(path), game)


@pytest.mark.parametrize("source", ["cmg_pathfinding", "pig(winscore=4,horizon=8)", ENDING_FISHERY])
@may_end
def test_a_start_distribution_is_kept(tmp_path, source):
    game = tabularize(source) if isinstance(source, str) else read_game(source)
    write_game(source, tmp_path / "game.csv")
    assert game.initial.min() == 0
    assert_same_game(read_game(tmp_path / "game.csv"), game)


def test_a_plain_game_gives_a_plain_table(tmp_path):
    write_game(read_game(SAMPLES / "nosde.csv"), tmp_path / "game.csv")
    assert (tmp_path / "game.csv").read_text().splitlines()[:3] == [
        "state,a_first,a_second,u_first,u_second,phi_left,phi_right",
        "delta,,,0.75,0.75,,",
        "left,keep,wait,1.0,0.0,1.0,0",
    ]


@pytest.mark.parametrize("states", [5, 20])
def test_names_like_formulas_stay_text(tmp_path, states):
    plain = random_game(0, states, (5,), successors=1)
    names = [f"{FORMULAS[k % 5]}{k}" for k in range(states)]
    game = MarkovGame(
        plain.transitions, plain.rewards, 0.5, state_names=names, action_names=FORMULAS
    )
    write_game(game, tmp_path / "game.csv")
    write_game(game, tmp_path / "game.xlsx")
    with (tmp_path / "game.csv").open() as file:
        assert not [cell for row in csv.reader(file) for cell in row if cell[:1] in set("=+-@")]
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "game.xlsx").active for cell in row]
    assert {cell.data_type for cell in cells if cell.value in names + FORMULAS} == {"s"}
    assert "f" not in {cell.data_type for cell in cells}


def test_what_a_format_cannot_hold_is_refused_and_the_old_file_kept(tmp_path):
    leaky = MarkovGame([[[0.5]]], [[[1]]], 0.5, check=False)
    wordy = MarkovGame([[[1]]], [[[1]]], 0.5, state_names=["x" * 40_000])
    for game, name, cause in [
        (leaky, "game.csv", "no probability distributions"),
        (wordy, "game.xlsx", "too large"),
        (random_game(0), "game.nfg", "one state"),
    ]:
        write_game("matrix_pd", path := tmp_path / name)
        before = path.read_bytes()
        with pytest.raises(InputError, match=cause):
            write_game(game, path)
        assert path.read_bytes() == before
    with pytest.raises(InputError, match="end it in"):
        write_game(leaky, tmp_path / "game.json")
    write_game(leaky, path.with_suffix(".npz"))
    assert_same_game(read_game(path.with_suffix(".npz")), leaky)


@may_end
def test_npz_of_version_1_still_reads():
    assert_same_game(read_game(DATA / "fishery_v1.npz"), read_game(ENDING_FISHERY), acting=False)


def test_npz_of_a_users_own_arrays(tmp_path):
    game, path = random_game(0), tmp_path / "game.npz"
    arrays = {"transitions": game.transitions, "rewards": game.rewards, "discount": 0.9}
    np.savez(path, **arrays, state_names=game.state_names)
    assert_same_game(read_game(path), game)
    for extra, cause in [
        ({"intial": game.initial}, "Did you mean 'initial'"),
        ({"version": 99}, "version 99"),
        ({"initial": np.array([{}])}, "allow_pickle"),
    ]:
        np.savez(path, **arrays, **extra)
        with pytest.raises(InputError, match=cause):
            read_game(path)


@pytest.mark.parametrize("name", ["game.npz", "game.xlsx"])
def test_damaged_archives_raise_only_our_error(write, name):
    write_game(random_game(0, 2), path := write("", name))
    content, rng = path.read_bytes(), random.Random(0)
    cuts = [rng.randrange(len(content)) for _ in range(40)]
    cases = [content[:at] + rest for at in cuts for rest in (b"", b"?" + content[at + 1 :])]
    assert count_refusals(lambda case: read_game(write(case, name)), cases) > len(cuts)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "npz"])
@pytest.mark.parametrize("seed", range(3))
def test_waiting_and_discount_1_come_back(tmp_path, suffix, seed):
    write_game(game := ending_game(seed, 5, (2, 3, 2)), tmp_path / f"game.{suffix}")
    assert_same_game(read_game(tmp_path / f"game.{suffix}"), game)


def test_a_file_of_version_2_still_opens():
    assert_same_game(read_game(DATA / "ending_v2.npz"), read_game(DATA / "ending_v2.csv"))


def test_the_values_of_states_in_version_2_still_open():
    solution = cmg.load_solution(DATA / "valued_v2.json")
    assert_same_game(game := read_game(DATA / "valued_v2.npz"), solution.game)
    assert game.states == solution.game.states == ((0, "new"), (0, "open"), (1.5, "open"))
    assert solution.values[0] == pytest.approx([2.25, 2.25, 1.5])


def test_the_numbers_of_timed_states_in_version_3_still_open():
    solution = cmg.load_solution(DATA / "lake_v3.json")
    assert_same_game(game := read_game(DATA / "lake_v3.npz"), solution.game)
    by_value, by_name = (
        cmg.evaluate(game, solution, cmg.utilities.Cap(s, None, 0, 1)) for s in (2, "2")
    )
    assert by_value.utilities == by_name.utilities < solution.utilities
