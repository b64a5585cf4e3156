"""The equations, the linear algebra and the tracker, each alone."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from cmg_spiel import utilities as u
from cmg_spiel.algorithms.continuation.to_zero import follow_to_zero
from cmg_spiel.algorithms.homotopy import chart
from cmg_spiel.algorithms.homotopy.equations import LogitEquations
from cmg_spiel.algorithms.homotopy.linear import reduced
from cmg_spiel.model.game import tables_of
from cmg_spiel.utilities.term import objectives_of
from tests.random_games import random_game, random_profile

GAME = random_game(0, states=3, actions=(2, 3, 2), discount=[0.8, 0.9, 0.9], illegal=0.2)
BUILT_IN = u.Entropy(0.1) + u.Balance(0, 1) + u.Cap(0, 0, 0.1, 1) + u.InequityAversion(1, 0.5)
CUSTOM = u.Custom(lambda t: jnp.min(t.states) - jnp.linalg.norm(t.joint[0]) + jnp.sqrt(t.states[1]))


def equations(utility, is_sparse=False, temperature=0.0):
    tables = tables_of(GAME)
    if is_sparse:
        tables = dataclasses.replace(tables, transitions=sparse.csr_array(tables.transitions))
    objectives, prior = objectives_of(GAME, utility), random_profile(GAME, 0)
    return LogitEquations(tables, objectives, prior, np.array([1.0, 2.0, 0.5]), temperature)


def miss(point):
    return max(np.abs(part.residual).max() for part in (point, point.terms) if part)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    ("utility", "temperature"),
    [(None, 0), (None, 0.3), (BUILT_IN, 0), ([CUSTOM, BUILT_IN, None], 0)],
)
def test_the_derivatives_leave_only_an_error_of_second_order(utility, temperature, is_sparse):
    path = equations(utility, is_sparse, temperature)
    assert miss(path.start()) < 1e-13
    point = next(
        each for each in follow_to_zero(path, path.start(), 1e-9) if each and each.parameter < 0.3
    )
    for _ in range(4):
        point = path.point_at(point.coordinates + path.linearize(point).newton_step(point))
    assert miss(point) < 1e-13
    velocity = path.linearize(point).velocity()
    far, near = (miss(path.point_at(point.coordinates + step * velocity)) for step in (1e-4, 1e-5))
    assert far / near == pytest.approx(100, rel=0.02)


def test_the_tracker_runs_down_to_its_goal_on_the_path():
    path = equations(BUILT_IN)
    points = [point for point in follow_to_zero(path, path.start(), 1e-8) if point]
    assert any(1e-9 < point.parameter <= 1e-8 for point in points)
    assert all(path.largest_residuals(point)[1] < max(point.parameter, 1e-12) for point in points)


def test_the_chart_inverts_for_any_probability_and_temperature():
    logs, temperatures = np.meshgrid(-np.logspace(-3, 12, 40), np.logspace(-14, 2, 30))
    coordinates = np.exp(logs) + temperatures * logs
    assert_allclose(chart.log_probabilities(coordinates, temperatures), logs, rtol=1e-11)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("solver", [reduced.DenseSolver, reduced.SparseSolver])
def test_factors_solve_and_know_the_sign(solver, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(30, 30)) * (rng.random((30, 30)) < 0.3)
    right, factors = rng.normal(size=30), solver(sparse.csr_array(matrix))
    assert factors.sign == np.sign(np.linalg.det(matrix))
    assert_allclose(matrix @ factors.solve(right), right, atol=1e-9)
    with pytest.raises(np.linalg.LinAlgError):
        solver(sparse.csr_array(matrix * (np.arange(30) > 0)))


@pytest.mark.parametrize("form", [sparse.csr_array, np.array])
@pytest.mark.parametrize("discount", [0.5, 0.9999])
def test_iterations_solve_even_a_long_cycle_which_defeats_plain_ones(form, discount):
    matrix = np.eye(900) - discount * np.roll(np.eye(900), 1, axis=1)
    right = np.eye(900)[0]
    solver = reduced.IterativeSolver(lambda: form(matrix), None, 1e-5)
    assert_allclose(matrix @ solver.solve(right), right, atol=1e-5)


def test_the_reduced_product_is_the_reduced_matrix():
    path = equations(BUILT_IN)
    point = next(filter(None, follow_to_zero(path, path.start(), 1e-9)))
    system = path.linearize(point).elimination
    matrix = system.schur_complement()
    change = np.random.default_rng(0).normal(size=len(matrix))
    assert_allclose(system.operator() @ change, matrix @ change, atol=1e-10)
