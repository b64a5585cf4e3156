"""Games with terms by `NashIteration`, and the bounds that rest on its hints."""

import jax.numpy as jnp
import numpy as np
import pytest

import cmg_spiel as cmg
from cmg_spiel import utilities
from cmg_spiel.algorithms.engine.ascent import MirrorAscentRun
from cmg_spiel.algorithms.homotopy import custom_jacobian
from cmg_spiel.algorithms.reductions.formulating import formulation_of
from cmg_spiel.evaluation.exploitability import SolverEstimates, best_deviations
from cmg_spiel.evaluation.majorant import Hint
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.game import tables_of
from cmg_spiel.utilities.term import objectives_of
from tests import field_games, reference
from tests.families import case
from tests.random_games import random_game, random_profile


@pytest.mark.parametrize("seed", range(1, 33, 2))
@pytest.mark.slow
def test_every_kind_of_term(seed):
    game, utility, *_ = case(seed, 8)
    solution = cmg.solve(game, utility, solver=cmg.NashIteration())
    assert reference.largest_gain(game, solution.profile, utility) <= 1e-7


def terms_for_the_door(game):
    uniform = [np.full((game.num_states, 5), 0.2)] * 2
    return {
        "entropy": utilities.Entropy(0.1),
        "imitation": utilities.Imitation(uniform, 0.1),
        "cap": field_games.door_cap(game, 5, np.inf),
        "balance": utilities.Balance(*field_games.halves(game, 5), 100),
        "inequity": utilities.InequityAversion(0.5, 0.25),
        "squares": utilities.Custom(field_games.squares),
        "sum": utilities.Entropy(0.1) + field_games.door_cap(game, 5) + utilities.Logit(0.1),
    }


@pytest.mark.parametrize(
    "name", ["entropy", "imitation", "cap", "balance", "inequity", "squares", "sum"]
)
@pytest.mark.slow
def test_a_sparse_game_converges_and_evaluate_agrees(name):
    game = field_games.open_grid(5, door=True)
    utility = terms_for_the_door(game)[name]
    solution = cmg.solve(game, utility)
    assert solution.converged
    assert solution.utilities.min() > 3
    again = cmg.evaluate(game, solution, utility)
    np.testing.assert_allclose(again.utilities, solution.utilities, atol=1e-9)
    assert again.exploitability <= 1e-5


@pytest.mark.parametrize("seed", range(1, 33, 2))
def test_no_hint_brings_a_gain_below_the_true_one(seed):
    game, utility, *_ = case(seed, 6)
    tables, objectives, rng = (
        tables_of(game),
        objectives_of(game, utility),
        np.random.default_rng(seed),
    )
    profile = random_profile(game, seed)
    occupancy = cmg.evaluate(game, profile).occupancy
    ascent = MirrorAscentRun(
        formulation_of(Problem(game, objectives, 1e-7, symmetric=False)), profile, False
    )
    first = next(ascent.iterate_estimates(1, 0.0))
    honest = ascent.formulation.evaluator_hints(first)
    values = [
        reference.utility_and_best(game, profile, i, utility) for i in range(game.num_players)
    ]
    floors = np.diff(values).ravel() - 1e-9 * tables.reward_ranges
    for spoil in (
        lambda part: part,
        lambda part: part + rng.normal(size=part.shape),
        lambda part: -1e3 * part,
        lambda part: part * np.nan,
        lambda part: 1e17 + part,
        np.zeros_like,
    ):
        hints = {i: Hint(*map(spoil, hint)) for i, hint in honest.items()}
        estimates = SolverEstimates(hints=hints, enough=1e-7, alone=True)
        found = best_deviations(tables, objectives, profile, occupancy, None, estimates=estimates)
        assert np.all([each.gain for each in found] >= floors)


@pytest.mark.parametrize(
    "function",
    [
        lambda time: -jnp.sum(time.own**2) - jnp.sum(time.players[0] ** 2),
        lambda time: -jnp.sum(time.own**2) - 3 * jnp.sum(time.own[:, 0]) ** 2,
        lambda time: jnp.min(time.states),
    ],
    ids=["a sum over states", "a statistic", "kinked"],
)
def test_without_a_dense_hessian_the_homotopy_ends_where_it_does_with_one(function, monkeypatch):
    game, utility = random_game(0, 6, (1, 3)), [None, utilities.Custom(function)]
    dense = cmg.solve(game, utility)
    monkeypatch.setattr(custom_jacobian, "_DENSE_ENTRIES", 0)
    np.testing.assert_allclose(cmg.solve(game, utility).utilities, dense.utilities, atol=1e-6)
