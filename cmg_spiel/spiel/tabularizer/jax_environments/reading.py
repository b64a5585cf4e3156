"""Builds and checks the tables of a JAX environment."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array, first_equal_rows
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame, game_from_tables, names_of, tables_of
from cmg_spiel.model.jax_games import search
from cmg_spiel.model.jax_games.functions import read_action_names
from cmg_spiel.spiel.tabularizer.assembly import DEFAULT_DISCOUNT
from cmg_spiel.spiel.tabularizer.environments import restore_time_limit
from cmg_spiel.spiel.tabularizer.jax_environments.checking import check_against_play
from cmg_spiel.spiel.tabularizer.jax_environments.libraries import Environment, adapt
from cmg_spiel.spiel.tabularizer.jax_environments.tracing import TracedEnvironment
from cmg_spiel.spiel.tabularizer.unrolling import Tabularization


def read_environment(
    env: Any,
    discount: Any,
    episodic: bool,
    state_key: Any,
    max_states: int,
    progress: bool | None,
    fully_observed: bool,
) -> Tabularization:
    """Returns the tables of a JAX environment. The arguments are those of `tabularize`."""
    env = adapt(env)
    discount = DEFAULT_DISCOUNT if discount is None else discount
    try:
        game, traced = _build(env, state_key, discount, max_states, progress)
        last_rewards = _last_rewards(game, traced) if traced.limit else None
        if not fully_observed:
            _check_nothing_is_hidden(game, traced, last_rewards)
    except InputError as error:
        cause = str(error)[0].lower() + str(error)[1:].removesuffix(".")
        raise InputError(f"{env.title} cannot be tabularized: {cause}.") from error.__cause__
    return restore_time_limit(game, traced.limit, episodic, env.title, last_rewards)


def _last_rewards(game: MarkovGame, traced: TracedEnvironment) -> Array:
    """Returns the `[n, R]` rewards of the last step before the time limit."""
    tables, arrays = tables_of(game), names_of(game).arrays
    if not traced.last_step_pays_otherwise:
        return tables.rewards
    moves, rewards = tables.moves, np.zeros(tables.rewards.shape)
    live = slice(moves.starts[len(arrays.rows)])
    joint = moves.joint_actions()
    rewards[:, live] = arrays.expectations(traced.last_rewards, moves.states[live], joint[live]).T
    return rewards


def _build(
    env: Environment, state_key: Any, discount: Any, max_states: int, progress: bool | None
) -> tuple[MarkovGame, TracedEnvironment]:
    """Returns the checked game without its time limit, and the trace that it was built from.

    Where the bounds of a `randint` vary, its outcomes are doubled until no probability is missing.
    """
    names = read_action_names(env.num_actions, env.players)
    for doublings in itertools.count(2):
        traced = TracedEnvironment(env, state_key, 2**doublings)
        rules, (start, probabilities) = traced.rules(), traced.starts()
        try:
            if not abs(probabilities.sum() - 1) < 1e-5:
                raise search.MissingProbabilityError("the probabilities of reset do not sum to 1")
            tables, names = search.explore(
                rules, start, probabilities, names, discount, max_states, progress
            )
            break
        except search.MissingProbabilityError:
            if not traced.has_varying_bounds:
                raise
    if not check_against_play(traced, tables, names):
        names = dataclasses.replace(names, observe=None)
    return game_from_tables(tables, names), traced


def _check_nothing_is_hidden(
    game: MarkovGame, traced: TracedEnvironment, last_rewards: Array | None
) -> None:
    """Raises InputError if a player observes the same in two states that pay them differently.

    Observations that merge only states with equal rewards pass, as egocentric ones do.
    """
    advice = "In a Markov game every player sees the state. To let them, pass fully_observed=True"
    if traced.has_noisy_observations:
        raise InputError(f"its observations are noisy. {advice}")
    tables, names = tables_of(game), names_of(game)
    moves, everywhere = tables.moves, np.arange(tables.num_states)
    weights = np.random.default_rng(0).random(moves.counts.max()) + 1
    weights = weights[np.arange(moves.size) - moves.starts[moves.states]]
    cases: list[tuple[Any, Any]] = [(game.observations or (), tables.rewards)]
    if names.observe and traced.limit and traced.last_step_pays_otherwise:
        cases.append((names.observe(everywhere, 0 * everywhere + traced.limit - 1), last_rewards))
    for observations, rewards in cases:
        for player, observed in enumerate(observations):
            states = everywhere[tables.acting[player]]
            totals = np.add.reduceat(weights * rewards[player], moves.starts[:-1])
            twins = states[first_equal_rows(observed[states])]
            differs = abs(totals[states] - totals[twins]) > 1e-5 * abs(rewards[player]).max()
            for k in np.flatnonzero(differs)[:1]:
                raise InputError(
                    f"it has hidden information: {names.players[player]!r} observes the same in "
                    f"the states ({names.states[twins[k]]}) and ({names.states[states[k]]}), whose "
                    f"rewards differ. {advice}"
                )
