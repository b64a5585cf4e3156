"""The engine takes the same steps in NumPy and in JAX, and its loops stay on the device."""

import dataclasses
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cmg_spiel as cmg
from cmg_spiel.algorithms.engine import dynamics, mirror_ascent, response_iteration
from cmg_spiel.algorithms.engine.estimates import GainEstimate
from cmg_spiel.algorithms.reductions.formulating import formulation_of
from cmg_spiel.base import backend, device
from cmg_spiel.evaluation.limits import penalize_hard_limits
from cmg_spiel.evaluation.seating import build_problem
from cmg_spiel.utilities import Cap, Entropy, Logit
from tests.population_games import INVESTMENT, ladder
from tests.random_games import random_game


def by_the_dynamics(game):
    state, tuning = dynamics.initial_state(game, game.prior), dynamics.DynamicsSettings(window=6)
    state = dynamics.restart_from_average(
        game, dynamics.take_steps(game, state, 6, tuning, 0.01, 0.0), tuning
    )
    return dynamics.estimate_gain(game, state, 3)


def by_mirror_ascent(game):
    return mirror_ascent.take_steps(
        game, mirror_ascent.initial_state(game, game.prior), 3, 0.0
    ).estimate


def by_response_iteration(game):
    attempt = response_iteration.ResponseIterationSettings(0.8, np.inf, 0.3, sweeps=1)
    guess = GainEstimate(game.prior, game.zero_prices(), None, None, np.inf, 0.0)
    state = response_iteration.initial_state(game, guess, attempt, np.empty(3))
    return response_iteration.take_passes(game, state, 6, attempt, 0.0).found


def table():
    return random_game(0, 7, (3, 2), illegal=0.2, successors=2)


def classes():
    return cmg.tabularize("cmg_stag_hunt(side=2)")


def population():
    return ladder(3, 3)


CASES = [
    (by_the_dynamics, table, Cap(None, 0, 0.2)),
    (by_the_dynamics, classes, Entropy(0.1)),
    (by_the_dynamics, population, INVESTMENT + Cap(None, "success", 0.2)),
    (by_mirror_ascent, table, Entropy(0.1)),
    (by_mirror_ascent, classes, Cap(None, "up", 0.1)),
    (by_mirror_ascent, population, INVESTMENT + Entropy(0.1)),
    (by_response_iteration, table, None),
    (by_response_iteration, classes, Logit(0.5)),
    (by_response_iteration, population, INVESTMENT),
]
CASES = [pytest.param(*c, marks=[pytest.mark.slow] * (n % 4 > 0)) for n, c in enumerate(CASES)]


@pytest.mark.parametrize(("method", "build", "utility"), CASES)
@pytest.mark.slow
def test_jax_takes_numpys_steps_without_the_host(method, build, utility, monkeypatch):
    # NumPy factors a small chain, and JAX iterates on it.
    monkeypatch.setattr(mirror_ascent, "_ACCURACY", 1e-12)
    problem = build_problem(build(), utility, 1e-7)
    objectives = penalize_hard_limits(problem.interface, problem.objectives, 30.0)
    game = formulation_of(dataclasses.replace(problem, objectives=objectives)).lagrangian
    with np.errstate(all="ignore"):
        expected = method(game)
    placed, _ = device.put_in_float64(game, "cpu")
    with jax.enable_x64():
        lowered = jax.jit(method).lower(placed)
        compiled = lowered.compile()
        with jax.transfer_guard("disallow_explicit"):
            found = jax.block_until_ready(compiled(placed))
    assert "callback" not in lowered.as_text() and "stablehlo.while" in lowered.as_text()
    assert np.abs(expected.policy - game.prior).max() > 0.01
    for name in ("policy", "prices", "values", "gain"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7, atol=1e-8)


ON_A_SECOND_DEVICE = """
import jax, numpy as np
import cmg_spiel as cmg
from cmg_spiel.base import device, placement
from cmg_spiel.utilities import Cap, Entropy
from tests.population_games import INVESTMENT, ladder

second, used, run = jax.devices()[1], set(), device.run_compiled

def watched(*arguments):
    with jax.transfer_guard_device_to_device("disallow"):
        found = run(*arguments)
    used.update(*(leaf.devices() for leaf in jax.tree.leaves(found)))
    return found

problems = [
    ("cmg_stag_hunt(side=3)", Entropy(2)), (ladder(3, 12), INVESTMENT),
    (ladder(3, 12), INVESTMENT + Cap(None, "success", 0.3)),
]
expected = [cmg.solve(*each) for each in problems]
device.run_compiled, placement.LARGE = watched, 1000
device.accelerator_with_memory = lambda size: second
for each, old in zip(problems, expected):
    used.clear()
    new, again = cmg.solve(*each), cmg.solve(*each)
    assert used == {second} and new.converged
    np.testing.assert_allclose(new.utilities, old.utilities, rtol=1e-3)
    np.testing.assert_equal(new.profile, again.profile)
used.clear()
assert cmg.solve("cmg_ipd", Entropy(0.1)).converged and not used
"""


@pytest.mark.slow
def test_a_large_game_goes_to_the_accelerator_and_a_small_one_does_not():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", ON_A_SECOND_DEVICE], env=os.environ | flags, check=True)


def test_a_game_that_does_not_fit_the_accelerator_stays_on_the_cpu(monkeypatch):
    class Card:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 1000}

    monkeypatch.setattr(device, "default_device", lambda card=Card(): card)  # noqa: B008
    assert (
        isinstance(device.accelerator_with_memory(1000), Card)
        and device.accelerator_with_memory(1001) is None
    )
    assert device.device_with_memory(1001).platform == "cpu"


def test_a_loop_over_a_few_numbers_compiles():
    def sweeps(values):
        return backend.repeat(40, lambda x: backend.optimization_barrier(0.5 * x + 1), values)

    assert jax.jit(sweeps)(jax.numpy.zeros(1)) == pytest.approx(2)
