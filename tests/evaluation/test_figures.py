"""Values, the long run and frames."""

import io
import json
import pathlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special

import cmg_spiel as cmg
from cmg_spiel import utilities
from cmg_spiel.model.chains import absorption, long_run
from tests import reference
from tests.random_games import ending_game, random_game, random_profile
from tests.releases.record import run_command


@pytest.mark.parametrize("seed", range(8))
def test_values_are_the_limit_of_plain_iteration(seed):
    game = ending_game(seed) if seed % 2 else random_game(seed, discount=[0.9, 0.5], illegal=0.3)
    profile = random_profile(game, seed)
    found = cmg.evaluate(game, profile, [utilities.Logit(0.3) + utilities.Entropy(), None])
    for player, (policy, scale) in enumerate(zip(profile, (0.3, 0), strict=True)):
        kernel = reference.faced(game, profile, player, game.transitions)
        paid, values = reference.faced(game, profile, player, game.rewards[player]), np.zeros(4)
        for _ in range(400):
            by_action = paid + game.discounts[player] * kernel @ values
            values = (policy * by_action + scale * special.entr(policy)).sum(axis=1)
        assert_allclose(found.values[player], values, atol=1e-12)
        expected = np.where(game.legal[player], by_action, -np.inf)
        assert_allclose(found.action_values[player], expected, atol=1e-12)
        assert_allclose(found.returns[player], game.initial @ values, atol=1e-12)


@pytest.mark.parametrize(
    ("entry_cost", "competition", "firms"),
    [
        (1, 0, 3.6780),
        (1, 1, 2.7669),
        (1, 2, 1.9961),
        (0, 1, 2.7302),
        (2, 1, 2.7906),
        (4, 1, 2.8025),
    ],
)
def test_the_entry_games_mean_number_of_firms(entry_cost, competition, firms):
    game = f"cmg_entry_exit(entry_cost={entry_cost},competition={competition})"
    solution = cmg.solve(game, utilities.Logit())
    active = [sum(state.active) for state in solution.game.states]
    assert solution.long_run @ active == pytest.approx(firms, abs=6e-5)


@pytest.mark.parametrize("trusted", [absorption.TRUSTED_STEPS, 0], ids=["solved", "reduced"])
@pytest.mark.parametrize("seed", range(25))
def test_the_long_run_of_periodic_and_reducible_chains(seed, trusted, monkeypatch):
    monkeypatch.setattr(absorption, "TRUSTED_STEPS", trusted)
    rng = np.random.default_rng(seed)
    chain = np.eye(30)[rng.integers(30, size=30)]
    chain += rng.random((30, 30)) * (rng.random((30, 30)) < rng.choice([0, 0.01, 0.03]))
    chain /= chain.sum(axis=1, keepdims=True)
    initial = rng.dirichlet(np.ones(30)) if seed % 2 else np.eye(30)[0]
    # The lazy chain has the same average, and no period.
    limit = (chain + np.eye(30)) / 2
    for _ in range(40):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    assert_allclose(long_run.limiting_distribution(chain, initial), initial @ limit, atol=1e-11)


@pytest.mark.parametrize(("size", "up"), [(60, 1e-9), (3000, 0.3), (3000, 0.7)])
def test_the_long_run_of_a_birth_and_death_chain(size, up):
    ups = np.full(size - 1, up)
    downs = 1 - ups
    if size == 60:  # Two wells, with a pass of the height 1e-270 between them.
        ups[30:], downs[29:], ups[29] = 1 - up, up, 2 * up
    chain = sparse.diags_array([ups, downs], offsets=[1, -1]) / 2
    chain += sparse.diags_array(1 - chain.sum(axis=1))
    expected = special.softmax(np.append(0, np.cumsum(np.log(ups / downs))))
    assert_allclose(long_run.limiting_distribution(chain, np.eye(1, size)[0]), expected, atol=1e-11)


def test_a_solvers_dust_does_not_decide_the_long_run():
    grim = np.array([[1, 1e-30], [0, 1], [0, 1], [0, 1]])
    assert_allclose(cmg.evaluate("cmg_ipd", [grim] * 2).long_run, [0.25, 0, 0, 0.75])


def test_a_frame_the_json_and_the_exported_table_agree(tmp_path):
    solution = cmg.solve(ending_game(1), utilities.Logit())
    frame, game = solution.to_frame(), solution.game
    assert len(frame) == sum(
        own[acts].sum() for own, acts in zip(game.legal, game.acting, strict=True)
    )
    solution.save(tmp_path / "s.json")
    policy = f"--policy={tmp_path / 's.json'}"
    table = pd.read_csv(io.StringIO(run_command("export", policy, "--format=table")[1]))
    pd.testing.assert_frame_equal(table, frame)
    printed = json.loads(run_command("evaluate", policy, "--json")[1])
    assert_allclose(printed["returns"], solution.returns)
    for row in frame.itertuples():
        player, state, action = (int(name[1:]) for name in (row.player, row.state, row.action))
        assert row.probability == solution.profile[player][state, action]
        assert row.action_value == solution.action_values[player][state, action]
        assert_allclose(
            printed["action_values"][row.player][row.state][row.action], row.action_value
        )
        assert_allclose(printed["values"][row.player][row.state], row.value)
        assert printed["long_run"][row.state] == row.long_run == 0


@pytest.mark.parametrize(
    "path",
    sorted(pathlib.Path(__file__).parents[1].glob("releases/*/solutions/*")),
    ids=lambda p: p.stem,
)
def test_saved_solutions_of_every_release_have_them(path):
    saved = cmg.load_solution(path)
    per_step = saved.returns * np.where(saved.game.discounts < 1, 1 - saved.game.discounts, 1)
    if saved.utility is None:
        assert_allclose(per_step, saved.utilities, atol=1e-9)
    assert np.isfinite(per_step).all() and len(saved.to_frame())
    if isinstance(saved.game, cmg.PopulationGame) or saved.game.sparse_transitions.min() >= 0:
        assert saved.long_run.sum() == pytest.approx(1)
