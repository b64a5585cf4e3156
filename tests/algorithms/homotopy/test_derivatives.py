"""The hand-written Jacobian of the logit equations, against JAX's derivative of a transcription."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cmg_spiel as cmg
from cmg_spiel.algorithms.continuation.to_zero import follow_to_zero
from cmg_spiel.algorithms.gradient.flow import FlowConstraints
from cmg_spiel.algorithms.gradient.jax_game import JaxGame
from cmg_spiel.algorithms.homotopy.population_equations import build_logit_equations
from cmg_spiel.algorithms.method import Task
from cmg_spiel.algorithms.reductions.quotient import reduce_to_quotient_game
from cmg_spiel.evaluation.seating import build_problem
from cmg_spiel.model.operator.nodes import Nodes
from cmg_spiel.utilities import (
    Balance,
    Cap,
    Effort,
    Entropy,
    InequityAversion,
    Limit,
    Logit,
    Probit,
)
from tests.algorithms.test_methods import with_copies
from tests.random_games import random_game, random_profile
from tests.random_populations import random_arguments

PRICED = Balance(0, 1) + Cap(None, 0, 0.3, 1.0)


def table(term, actions=(2, 3, 2)):
    game = random_game(0, 3, actions, discount=[0.8, 0.9, 0.9], illegal=0.2)
    return build_problem(game, term, 1e-7)


def classes(term):
    game = with_copies(random_game(0, 4, (2, 2), successors=3))
    return reduce_to_quotient_game(Task(build_problem(game, term, 1e-7))).task.problem


def population(term, seed):
    return build_problem(cmg.PopulationGame(**random_arguments(seed, 3, 2)), term, 1e-7)


CROWDING = Limit(lambda crowd: crowd["a"] / 3, 0.4, weight=1.0)
PROBLEMS = {
    "table": lambda: table(None),
    "table, entropy": lambda: table(Entropy(0.1) + PRICED + InequityAversion(1, 0.5)),
    "table, probit": lambda: table(Probit(0.3) + Logit(0.1), (2, 2, 2)),
    "table, groups": lambda: table(Logit(0.2, groups=[[0, 1]]), (3, 3, 3)),
    "table, flows solved": lambda: table(PRICED + InequityAversion(1, 0.5)),
    "classes": lambda: classes(Logit(0.1) + Cap(None, 0, 0.3, 1.0)),
    "population": lambda: population(None, 1),
    "population, limit": lambda: population(Entropy(0.1) + CROWDING, 3),
}


def transcription(problem, path, prior):
    """Two functions of the unknowns: one normalizes them, and one gives their residuals."""
    interface, terms, stack = problem.interface, path.terms, path.stack
    players, size = interface.num_players, interface.num_states
    game = JaxGame.from_game(interface, problem.objectives, [None] * players, np.ones(players))
    cells = stack.join(list(Nodes(interface.choices).places)).astype(int)
    # A population's equations count the rewards from the least that the prior meets.
    origin = path.tables.reward_origins[0] if problem.is_population else 0.0
    of_terms = slice(path.num_values, path.first_policy)

    def normalized(logs, groups):
        return logs - jnp.log((groups == groups[:, None]) @ jnp.exp(logs))

    def normalize(unknowns):
        extra = unknowns[of_terms]
        for own in terms.players if terms else ():
            extra = extra.at[own.mix].set(normalized(extra[own.mix], own.groups))
        for owner, total in terms.totals.items() if terms else ():
            logs = normalized(extra[terms.flows[owner]], np.zeros(size))
            extra = extra.at[terms.flows[owner]].set(logs).at[total].set(0.0)
        logs = normalized(unknowns[path.first_policy : -1], stack.states * players + stack.owners)
        return unknowns.at[of_terms].set(extra).at[path.first_policy : -1].set(logs)

    def residuals(unknowns):
        values, extra, e = unknowns[: path.num_values], unknowns[of_terms], unknowns[-1]
        logs = unknowns[path.first_policy : -1]
        policy = jnp.zeros(game.live.size).at[cells].set(jnp.exp(logs)).reshape(game.live.shape)
        flow = FlowConstraints(game, policy)
        states, prices = jnp.ones(players * size), []
        if terms:
            states = jnp.concatenate([jnp.exp(extra[own.log_occupancy]) for own in terms.players])
            states = flow.occupancy() if terms.solves_flows else states
            for own in terms.players:
                prices += [2 * extra[own.squares], jnp.exp(extra[own.mix])]

        def statistics(occupancy):
            return game.terms.statistics_at(game, flow.play, occupancy) + game.terms.offsets

        def lagrangian(occupancy):
            rewards = flow.play.streams[0] + game.terms.linear - origin
            earned = (occupancy * rewards).sum()
            earned += occupancy.sum(0) @ (
                game.terms.shocks.value(occupancy / occupancy.sum(0)) + jnp.zeros(players * size)
            )
            by_choice = occupancy.ravel()[cells]
            entropy = game.terms.entropy[cells % (players * size)]
            earned -= (entropy * by_choice) @ jnp.log(by_choice)
            return earned - jnp.concatenate(prices) @ statistics(occupancy) if terms else earned

        gradient = jax.grad(lagrangian)(states * policy)
        advantages = (1 - e) * gradient + flow.play.next_values(values) - values
        of_actions = advantages.ravel()[cells] - e * (logs - np.log(path.stack_profile(prior)))
        found, levels = jnp.zeros(len(extra)), statistics(states * policy)
        for own in terms.players if terms else ():
            count = len(extra[own.squares])
            squares, pieces, levels = jnp.split(levels, [count, count + len(own.groups)])
            found = found.at[own.squares].set(squares - extra[own.squares])
            found = found.at[own.mix].set(
                (1 - e) * pieces - e * extra[own.mix] - extra[own.maxima][own.groups]
            )
        inflows = (game.operator.sources + flow.play.inflow(states * policy)).reshape(players, -1)
        for owner, flows in terms.flows.items() if terms and not terms.solves_flows else ():
            found = found.at[flows].set(jnp.log(inflows[owner]) - extra[flows])
        return jnp.concatenate([of_actions, found])

    return normalize, residuals


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_residuals_and_their_jacobian(name):
    problem, rng = PROBLEMS[name](), np.random.default_rng(0)
    game = problem.interface
    prior = tuple(own.spread(own.normalized(0.2 + rng.random(own.size))) for own in game.choices)
    settings = problem.objectives, prior, np.ones(game.num_players)
    path = build_logit_equations(game, *settings, solves_flows="solved" in name)
    on_path = next(p for p in follow_to_zero(path, path.start(), 1e-9) if p and p.parameter < 0.5)
    point = path.point_from_unknowns(
        on_path.unknowns + 0.05 * rng.normal(size=len(on_path.unknowns))
    )

    with jax.enable_x64():
        normalize, residuals = transcription(problem, path, prior)

        @jax.jit
        def derivative(unknowns, direction):
            change = jax.jvp(normalize, (unknowns,), (direction,))[1]
            return change, *jax.jvp(residuals, (unknowns,), (change,))

        direction = rng.normal(size=len(point.unknowns))
        change, values, slopes = map(np.asarray, derivative(point.unknowns, direction))

    jacobian, border = path.jacobian(point), point.terms
    assert_allclose(np.append(point.residual, border.residual if border else []), values, atol=1e-8)
    in_e = np.append(jacobian.parameter_slope, jacobian.border.parameter_slope if border else [])
    assert_allclose(jacobian.matvec(change[:-1]) + change[-1] * in_e, slopes, atol=1e-8)
    weights = rng.normal(size=len(slopes))
    assert jacobian.rmatvec(weights) @ change[:-1] == pytest.approx(
        weights @ (slopes - change[-1] * in_e), abs=1e-8
    )


def test_the_derivatives_of_an_effort():
    game = random_game(0, 3, (3,))
    (objective,) = build_problem(game, Effort(0, 1, np.square), 1e-7).objectives
    logs = np.log(random_profile(game, 0)[0]).ravel()
    found = objective.shocks.nests.derivatives(objective.choices, logs)

    def gradient(logs):
        def earned(occupancy):
            return -(occupancy[:, 0] ** 2 / occupancy[:, :2].sum(axis=1)).sum()

        return jax.grad(earned)(jnp.exp(logs).reshape(3, 3)).ravel()

    jacobian = np.zeros((9, 9))
    np.add.at(jacobian, (found.rows, found.columns), found.entries)
    with jax.enable_x64():
        assert_allclose(found.gradient, gradient(logs), atol=1e-8)
        assert_allclose(jacobian, jax.jacobian(gradient)(logs), atol=1e-8)
