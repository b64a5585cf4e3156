"""`cmg_pathfinding` moves as OpenSpiel's own game does."""

import itertools
import pickle

import numpy as np
import pyspiel
import pytest

import cmg_spiel as cmg
from cmg_spiel.base import memory
from cmg_spiel.games import walking
from cmg_spiel.games.pathfinding import layout_of


def positions_in(state):
    rows = str(state).split()
    found = {char: (r, c) for r, row in enumerate(rows) for c, char in enumerate(row)}
    return tuple(found[str(agent)] for agent in range(state.num_players()))


@pytest.mark.parametrize("grid", ["A...B/...../**.**/b...a", "A.*/..a", "aBc/Cb*/*A*", "a*A/B.b"])
def test_every_row_is_what_openspiel_does(grid):
    game = cmg.tabularize(f"cmg_pathfinding(grid={grid})")
    layout, agents = layout_of(game), game.num_players
    number = {tuple(map(tuple, cells)): s for s, cells in enumerate(layout.positions.tolist())}
    start = pyspiel.load_game("pathfinding", {"grid": grid.replace("/", "\n")}).new_initial_state()
    assert game.initial[number[positions_in(start)]] == 1
    found, transitions = [start], game.transitions
    seen = {positions_in(start)}
    for state in found:
        here = number[positions_in(state)]
        for joint in itertools.product(range(5), repeat=agents):
            child = state.clone()
            child.apply_actions(joint)
            leaves = [(child, 1.0)]
            if child.is_chance_node():
                leaves = [(child.child(outcome), p) for outcome, p in child.chance_outcomes()]
            row, reward = np.zeros(game.num_states), 0.0
            for leaf, chance in leaves:
                row[0 if leaf.is_terminal() else number[positions_in(leaf)]] += chance
                reward += chance * (100 if leaf.is_terminal() else -0.01)
                if not leaf.is_terminal() and positions_in(leaf) not in seen:
                    seen.add(positions_in(leaf))
                    found.append(leaf)
            assert np.abs(transitions[here, *joint] - row).max() < 1e-14
            assert np.abs(game.rewards[:, here, *joint] - reward).max() < 1e-12
    assert len(found) == game.num_states


def test_the_default_grid_and_its_layout():
    game = pickle.loads(pickle.dumps(cmg.tabularize("cmg_pathfinding")))
    layout = layout_of(game)
    assert (game.num_states, game.state_names[0]) == (239, "r3c4/r3c0")
    assert game.action_names[0] == ("stay", "left", "up", "right", "down")
    assert layout.rows == ("A...B", ".....", "**.**", "b...a")
    assert layout.goals.tolist() == [[0, 0], [0, 4]]
    assert layout.positions.shape == (239, 2, 2)


def test_other_games_have_no_layout():
    ipd = cmg.tabularize("cmg_ipd")
    assert layout_of(ipd) is None
    assert layout_of(cmg.MarkovGame(ipd.transitions, ipd.rewards, 0.5)) is None


def test_an_arrival_that_chance_settles_pays_although_openspiels_reward_does_not():
    game = cmg.tabularize("cmg_pathfinding(grid=aAB/**b)")
    contest = game.state_names.index("r0c0/r0c2")
    right, left = 3, 1
    assert game.rewards[0, contest, right, left] == pytest.approx((100 - 0.01) / 2)
    state = pyspiel.load_game("pathfinding", {"grid": "aAB\n**b"}).new_initial_state()
    state.apply_actions([0, 2])
    state.apply_actions([right, left])
    assert max(state.child(outcome).returns()[0] for outcome in state.legal_actions()) < 150


def test_a_large_grid_stays_sparse():
    game = cmg.tabularize("cmg_pathfinding(grid=A........B/" + "........../" * 8 + "b........a)")
    assert game.num_states == 100 * 99 - 1
    assert game.sparse_transitions.nnz < 1.1 * 25 * game.num_states


def test_rows_may_be_lines():
    lines = pyspiel.load_game("cmg_pathfinding", {"grid": "\n  A.\n  .a\n"})
    assert layout_of(cmg.tabularize(lines)).rows == ("A.", ".a")


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ("a#A", "holds '#'"),
        ("a.A/..", "differ in length"),
        ("a.A.b", "'B' 0 times"),
        ("a.A.a", "'a' 2 times"),
        ("aAcC", "'b' 0 times"),
        ("**", "'a' 0 times"),
        ("", "'a' 0 times"),
        ("abcdeABCDE/..........", "GB of memory"),
    ],
)
def test_a_bad_grid_is_explained(grid, message):
    with pytest.raises(cmg.InputError, match=message):
        pyspiel.load_game("cmg_pathfinding", {"grid": grid})


def test_a_build_that_cannot_fit_is_refused_and_a_long_one_announced(monkeypatch, capsys):
    monkeypatch.setattr(walking, "_LONG_BUILD", 1000)
    cmg.tabularize("cmg_pathfinding(grid=aA*bB/*****/cC*dD)")
    assert "up to 16 states with 625 joint actions each" in capsys.readouterr().err
    monkeypatch.setattr(memory, "memory_limit", lambda: 2e9)
    with pytest.raises(cmg.InputError, match=r"43,680 states .* about 2.7 GB"):
        cmg.tabularize("cmg_pathfinding(grid=a..b/.DC./.BA./c..d)")
