"""The operator of each kind of game, against plain averages and against JAX's derivatives."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cmg_spiel as cmg
from cmg_spiel.algorithms.reductions.symmetry_classes import symmetry_classes
from cmg_spiel.base import device, linear_maps
from cmg_spiel.base.arrays import to_dense
from cmg_spiel.evaluation.seating import build_problem
from cmg_spiel.model.operator import blocks
from cmg_spiel.model.operator.nodes import Nodes
from cmg_spiel.model.populations import convolution, tables
from tests import reference
from tests.population_games import ladder
from tests.random_games import random_game, random_profile
from tests.random_populations import random_policy, random_population


@pytest.fixture(params=["dense", "gathered", "in buckets"])
def layout(request, monkeypatch):
    """Gives a small game the layouts of large ones."""
    if request.param != "dense":
        monkeypatch.setattr(blocks, "_SMALL_TABLE", 0)
    if request.param == "in buckets":
        monkeypatch.setattr(linear_maps, "_FREE_PADDING", 0)


def some_table(seed):
    actions = [(3,), (4, 2), (2, 5, 3)][seed % 3]
    return random_game(seed, 9, actions, illegal=0.4, successors=[1, 2, None, 3][seed % 4])


def operator_of(game, reduced=False, symmetric=None):
    problem = build_problem(game, None, 1e-7, symmetric=symmetric)
    nodes = Nodes(
        problem.interface.choices, symmetry_classes(problem).partition if reduced else None
    )
    operator = problem.interface.operator(nodes, np.ones(len(problem.objectives)), [])
    return problem.interface, nodes, operator


def products(operator, policy, values, occupancy):
    play = operator.against_policy(policy)
    chain = play.averages.chain(policy)
    by_action = play.streams[0], play.next_values(values)
    return *by_action, play.inflow(occupancy), chain.next_values(values), chain.inflow(values)


def check(interface, nodes, operator, profile, faced, compiled):
    """`faced` has each player's rewards `[K]` and transitions `[K, S]`."""
    rng, policy = np.random.default_rng(0), nodes.policy(profile)
    values, occupancy = rng.normal(size=nodes.size), rng.random(policy.shape) * nodes.legal
    found = products(operator, policy, values, occupancy)
    rewards, futures, inflow, after, arriving = found
    for i, (paid, transitions) in enumerate(faced):
        ahead = transitions @ (interface.continuation[i] * values[nodes.of_states[i]])
        assert_allclose(rewards.take(nodes.places[i]), paid, atol=1e-12)
        assert_allclose(futures.take(nodes.places[i]), ahead, atol=1e-12)
    assert_allclose(inflow @ values, np.vdot(occupancy, futures), atol=1e-11)
    assert_allclose(after * operator.discounts, (policy * futures).sum(0), atol=1e-12)
    assert_allclose(arriving @ values, values @ after, atol=1e-11)
    if compiled:
        placed, cpu = device.put_in_float64(operator, "cpu")
        on_device = device.run_compiled(products, cpu, placed, policy, values, occupancy)
        for first, second in zip(on_device, found, strict=True):
            assert_allclose(first, second, atol=1e-12)


def plainly_faced(game, interface, profile):
    return [
        (
            reference.faced(game, profile, i, game.rewards[i])[legal] - interface.reward_origins[i],
            reference.faced(game, profile, i, game.transitions)[legal],
        )
        for i, legal in enumerate(game.legal)
    ]


def as_the_evaluator_faces(interface, profile):
    faced = [
        interface.with_explicit_transitions().faced_by(i, profile).tables
        for i in range(len(profile))
    ]
    return [(own.rewards[0], to_dense(own.transitions)) for own in faced]


@pytest.mark.parametrize("seed", range(12))
def test_tables(seed, layout):
    profile, built = random_profile(game := some_table(seed), seed), operator_of(game)
    check(*built, profile, plainly_faced(game, built[0], profile), compiled=seed in (1, 2))


@pytest.mark.parametrize("name", ["cmg_stag_hunt(side=2)", "cmg_ipd", "cmg_public_goods"])
def test_classes(name, layout):
    game = cmg.tabularize(name)
    interface, nodes, _ = built = operator_of(game, reduced=True)
    profile = nodes.profile(nodes.policy(random_profile(game, 0)))
    assert nodes.size < game.num_states * game.num_players
    check(*built, profile, plainly_faced(game, interface, profile), compiled="stag" in name)


@pytest.mark.parametrize("seed", range(16))
def test_populations(seed):
    game = random_population(seed)
    profile, built = (random_policy(game, seed),), operator_of(game)
    check(*built, profile, as_the_evaluator_faces(built[0], profile), compiled=seed < 4)


@pytest.mark.parametrize("seed", range(4))
def test_a_population_with_a_seat_for_each(seed):
    game = random_population(seed, owns=1)
    profile = tuple(random_policy(game, i) for i in range(game.num_players))
    built = operator_of(game, symmetric=False)
    check(*built, profile, as_the_evaluator_faces(built[0], profile), compiled=seed == 1)


@pytest.mark.parametrize("with_kernels", [False, True])
def test_a_population_in_factors(with_kernels, monkeypatch):
    monkeypatch.setattr(tables, "_FACTORED_FROM", 0)
    monkeypatch.setattr(convolution, "_COMPILED_FROM", 0 if with_kernels else np.inf)
    profile, built = (random_policy(game := ladder(4, 4), 0),), operator_of(game)
    assert built[0].is_factored
    check(*built, profile, as_the_evaluator_faces(built[0], profile), compiled=with_kernels)


@pytest.mark.parametrize("reduced", [False, True])
def test_the_slope_in_the_rivals_policy_is_jaxs(reduced, layout):
    game = cmg.tabularize("cmg_public_goods") if reduced else some_table(5)
    _, nodes, operator = operator_of(game, reduced)
    rng, policy = np.random.default_rng(0), nodes.policy(random_profile(game, 0))
    occupancy, (weights, values) = policy * rng.random(nodes.size), rng.random((2, 1, nodes.size))

    def total(rivals):
        averages = placed.transitions.against_policy(rivals)
        return (occupancy * (weights * averages.streams()[0] + averages.next_values(values))).sum()

    with jax.enable_x64():
        placed = device.put_on_device(operator)
        expected = np.asarray(jax.jit(jax.grad(total))(policy))
    found = operator.against_policy(policy).averages.rival_policy_gradient(
        occupancy, weights, values[0]
    )
    assert np.abs(found).max() > 0.01
    assert_allclose(found * nodes.legal, expected * nodes.legal, atol=1e-12)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_cpu_scatters_what_is_beyond_its_cache(seed, monkeypatch):
    monkeypatch.setattr(device, "_MIN_SCATTER_ENTRIES", 0)
    profile, built = random_profile(game := some_table(seed), seed), operator_of(game)
    check(*built, profile, plainly_faced(game, built[0], profile), compiled=True)
