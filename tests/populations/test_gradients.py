"""`functional` and the gradient solvers in populations, against the evaluator and named players."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cmg_spiel as cmg
from cmg_spiel import functional
from cmg_spiel.utilities import Cap, Entropy, Logit
from tests.population_games import el_farol, ladder
from tests.random_populations import random_policy, random_population

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("seed", "owns"), [(0, 2), *(pytest.param(k, k, marks=slow) for k in (1, 3))]
)
def test_figures_and_slopes_are_the_evaluators(seed, owns):
    game = random_population(seed, players=3, owns=owns)
    terms = Entropy(0.1) + Logit(0.2) + Cap(None, "a", 0.1, 2)
    here, there = random_policy(game, 0), random_policy(game, 1)

    def figures(share):
        policy = here + share * (there - here)
        return functional.occupancy(game, policy)[0], functional.utilities(game, policy, terms)

    def exact(share):
        found = cmg.evaluate(game, here + share * (there - here), terms)
        return found.occupancy[0], found.utilities

    with jax.enable_x64():
        found, slopes = jax.jit(lambda share: jax.jvp(figures, (share,), (1.0,)))(0.5)
    expected = map(exact, (0.5, 0.5 - 1e-5, 0.5 + 1e-5))
    for own, slope, middle, below, above in zip(found, slopes, *expected, strict=True):
        assert_allclose(own, middle, atol=1e-10)
        assert_allclose(slope, (above - below) / 2e-5, atol=1e-6)


def test_unequal_players_have_the_loss_of_named_ones():
    game = random_population(4, players=3, owns=1)
    profile = [random_policy(game, player) for player in range(3)]
    with jax.enable_x64():
        found, expected = (
            functional.projected_gradient_loss(each, profile, temperature=0.1)
            for each in (game, game.to_markov_game())
        )
    assert float(found) == pytest.approx(float(expected))


@slow
def test_with_own_states_only_a_lone_deviator_has_a_utility():
    game = ladder(3, 3)
    usual = random_policy(game, 0)
    exact = cmg.evaluate(game, usual)
    with jax.enable_x64():
        found = np.asarray(functional.utilities(game, [exact.best_responses[0], usual, usual]))
    assert found[0] == pytest.approx(exact.utilities[0] + exact.gains[0])
    assert np.isnan(found[1:]).all()


@slow
@pytest.mark.filterwarnings("ignore::cmg_spiel.ConvergenceWarning")
@pytest.mark.parametrize("solver", [cmg.Simultaneous(3000), cmg.RoundRobin(3000)])
@pytest.mark.parametrize("build", [lambda: el_farol(50), lambda: ladder(3, 4)])
def test_a_gradient_solver_nears_the_equilibrium(solver, build):
    game, terms = build(), Logit(0.5)
    found, exact = cmg.solve(game, terms, solver=solver), cmg.solve(game, terms)
    assert found.exploitability < 0.02 * found.history[0].exploitability
    assert_allclose(found.utilities, exact.utilities, rtol=0.05)


@slow
@pytest.mark.filterwarnings("ignore::cmg_spiel.ConvergenceWarning")
@pytest.mark.parametrize("build", [lambda: el_farol(50), lambda: ladder(3, 4)])
def test_pgl_at_a_constant_temperature_finds_the_equilibrium_under_entropy(build):
    game = build()
    solver = cmg.PGL(3000, 0.03, cmg.annealing.Constant())
    found, exact = cmg.solve(game, Entropy(3), solver=solver), cmg.solve(game, Entropy(3))
    assert_allclose(found.profile[0], exact.profile[0], atol=1e-3)
