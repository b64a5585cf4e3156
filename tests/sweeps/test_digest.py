import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import cmg_spiel as cmg
from cmg_spiel.algorithms.annealing import Type1, Type2, Type3
from cmg_spiel.sweeps.digest import digest_of
from cmg_spiel.utilities import Balance, Cap, Custom, Entropy, Imitation, InequityAversion
from tests.random_games import random_game, random_profile

GAME = random_game(0, actions=(2, 2))


def digest(game=GAME, utility=None, solver=None, tolerance=1e-7):
    settings = {"utility": utility, "solver": solver or cmg.Homotopy(), "tolerance": tolerance}
    return digest_of(game, **settings)


def changed(**changes):
    parts = {"transitions": GAME.transitions, "rewards": GAME.rewards, "discount": 0.9}
    return cmg.MarkovGame(**parts | changes)


def weighted(weights):
    return Custom(lambda time: -jnp.sum(weights * time.own[0, 0] ** 2))


def test_every_change_gives_another_digest():
    first, second = random_profile(GAME, 1), random_profile(GAME, 2)
    games = [
        changed(rewards=np.nextafter(GAME.rewards, 2)),
        changed(transitions=GAME.transitions[::-1]),
        changed(discount=[0.9, 0.8]),
        changed(initial=[1, 0, 0, 0]),
    ]
    terms = [
        *(Entropy(0.1), Entropy(0.2), [Entropy(0.1), None], [None, Entropy(0.1)]),
        *(Cap(0, 0, 0.1, 1), Cap(0, 1, 0.1, 1), Cap(1, 0, 0.1, 1), Cap(0, 0, 0.2, 1)),
        *(Cap(0, 0, 0.1, 1) + Entropy(0.1), Balance(0, 1), Balance(0, 2)),
        *(Imitation(first), Imitation(second), InequityAversion(1, 0), InequityAversion(0, 1)),
    ]
    solvers = [
        *(cmg.Homotopy(seed=1), cmg.Homotopy(polish=True), cmg.Homotopy(temperature=0.1)),
        *(cmg.Homotopy(prior=first), cmg.Homotopy(prior=second), cmg.PGL(), cmg.PGL(seed=0)),
        *(cmg.PGL(schedule=each) for each in (Type1(5), Type1(6), Type2(), Type3())),
        *(cmg.PGL(regularizer=Imitation(each)) for each in (first, second)),
        *(cmg.PGL(initial_policy=first), cmg.Simultaneous(), cmg.RoundRobin()),
    ]
    optimizers = [
        *(optax.sgd(0.1), optax.sgd(0.2), optax.adam(0.1), optax.lbfgs()),
        *(optax.adagrad(0.1, initial_accumulator_value=value) for value in (0.1, 0.2)),
        *(optax.sgd(optax.linear_schedule(0.1, 0, steps)) for steps in (10, 20)),
    ]
    digests = [
        *(digest(), digest(tolerance=1e-8)),
        *(digest(game) for game in games),
        *(digest(utility=term) for term in terms),
        *(digest(solver=solver) for solver in solvers),
        *(digest(solver=cmg.PGL(optimizer=optimizer)) for optimizer in optimizers),
    ]
    assert len(set(digests)) == len(digests)


def test_one_element_of_a_large_array_in_a_closure_counts():
    weights = np.linspace(1, 2, 5000)
    game = random_game(0, actions=(2,))
    term = weighted(weights)
    before = digest(game, term)
    assert digest(game, weighted(weights.copy())) == before
    weights[2500] = np.nextafter(weights[2500], 3)
    assert digest(game, term) != before


def test_derivatives_and_kinks_count_beside_the_value():
    def clipped(slope):
        """Its two versions differ only at a kink, where either slope is true."""
        function = jax.custom_jvp(lambda x: jnp.where(x > 0, x, 0))
        function.defjvp(lambda x, move: (function(*x), jnp.heaviside(*x, slope) * move[0]))
        return function

    def looped(x):
        return jax.lax.map(jnp.abs, x[None])[0]

    sizes = (jnp.abs, jax.checkpoint(jnp.abs), looped, clipped(0.0), clipped(1.0))
    terms = [Custom(lambda time, size=size: -size(time.own[0, 0] - 0.1)) for size in sizes]
    assert len({digest(utility=[term, None]) for term in terms}) == len(terms)


def test_names_count_only_through_what_they_select():
    forward, backward = changed(state_names=list("abcd")), changed(state_names=list("dcba"))
    cap = Cap("a", 0, 0.1, 1)
    assert digest(forward, cap) == digest(utility=Cap(0, 0, 0.1, 1)) != digest(backward, cap)


def with_code():
    return digest(random_game(0, actions=(2,)), weighted(0.5), cmg.PGL(optimizer=optax.adam(0.05)))


@pytest.mark.slow
def test_the_digest_of_code_is_the_same_in_another_process():
    output = subprocess.check_output(
        [sys.executable, "-c", "from tests.sweeps.test_digest import *; print(with_code())"],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "PYTHONHASHSEED": "1"},
        text=True,
    )
    assert output.strip() == with_code()
