"""Checks tables against random play of the real environment, since the names by which draws show in
a trace are no promise of JAX's, and a user's key may leave out too much.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from cmg_spiel.base.arrays import Array
from cmg_spiel.base.backend import Tensor
from cmg_spiel.errors import InputError
from cmg_spiel.model.jax_games.rules import Leaves, to_words
from cmg_spiel.model.naming.names import Names
from cmg_spiel.model.tables import Tables
from cmg_spiel.spiel.tabularizer.jax_environments.tracing import TracedEnvironment

_WALKERS, _STEPS, _REPEATED_MOVES, _REPEATS = 64, 256, 32, 8
"""So many episodes are played at once for so many steps. Some of their moves are then played
`_WALKERS * _REPEATS` times each, to test their probabilities."""
_SIGNIFICANCE = 1e-12


class _Sample(NamedTuple):
    """One step of real play. States are indices into the tables, or -1 if those lack them."""

    state: Tensor
    time: Tensor
    legal: Tensor
    joint: Tensor
    rewards: Tensor
    following: Tensor
    ended: Tensor
    is_observed_alike: Tensor


def check_against_play(traced: TracedEnvironment, tables: Tables, names: Names) -> bool:
    """Raises InputError if real play departs from the tables, which have no time limit.

    It returns whether the real observations are those of the tables' states.
    """
    starts, sample = _play(traced, names)
    advice = (
        "state_key leaves out something that matters"
        if traced.layout.key
        else "It may use one key for two draws. Split the key, or use MarkovGame.from_jax"
    )

    def require(holds: Array, states: Array, fact: str) -> None:
        for state in states[~holds][:1]:
            where = f" in the state {names.states[state]}" if state >= 0 else ""
            raise InputError(f"real play departs from the tables{where}: {fact}. {advice}")

    require(starts >= 0, starts, "it starts in a state that they lack")
    require(_is_likely(tables.initial[None], 0 * starts, starts), starts, "reset has other odds")
    is_last = sample.time + 1 == (traced.limit or 0)
    require(sample.ended[is_last], sample.state[is_last], "it goes on after the time limit")
    is_known = sample.ended | (sample.following >= 0)
    require(is_known, sample.state, "it reaches a state that they lack")
    legal = np.hstack(
        [
            x[sample.state] & y[sample.state, None]
            for x, y in zip(tables.legal, tables.acting, strict=True)
        ]
    )
    require((legal == sample.legal).all(axis=1), sample.state, "other actions are legal")
    sample = _Sample(*(field[~is_last] for field in sample))
    if len(sample.state):
        moves = tables.moves.find(sample.state, sample.joint.T)
        require(
            ~sample.ended | (tables.num_states > len(names.arrays.rows)), sample.state, "it ends"
        )
        targets = np.where(sample.ended, tables.num_states - 1, sample.following)
        is_likely = _is_likely(tables.transitions, moves, targets)
        require(is_likely, sample.state, "the next states have other odds")
        require(_pays_as_expected(tables, names, moves, sample), sample.state, "it pays otherwise")
    return bool(sample.is_observed_alike.all())


def _play(traced: TracedEnvironment, names: Names) -> tuple[Array, _Sample]:
    """Returns the states of some real resets, and steps of real play with random legal actions."""
    env, arrays = traced.env, names.arrays
    rng = np.random.default_rng(0)

    @jax.jit
    @jax.vmap
    def advance(seed: Tensor, state: Any, logits: Tensor, must_restart: Tensor) -> Any:
        step_key, reset_key = jax.random.split(jax.random.key(seed))
        first = traced.cast(env.reset(reset_key))
        state = jax.tree.map(lambda *both: jnp.where(must_restart, *both), first, state)
        masks, index = env.legal(state), arrays.index(state)
        joint = jnp.array([jnp.argmax(logits[i, : len(x)] * x) for i, x in enumerate(masks)])
        following, rewards, ended = env.step(step_key, state, joint, as_played=True)
        following = traced.cast(following)
        time = traced.layout.leaves(state)[1]
        is_alike = jnp.array(True)
        if traced.layout.key and arrays.rules.observe:
            stored = [jnp.asarray(leaf)[index] for leaf in traced.layout.unpack(arrays.rows)]
            both = arrays.rules.observe(stored, time), env.observe(step_key, state)
            is_alike = jnp.equal(*map(to_words, both)).all()
        fields = index, time, jnp.hstack(masks), joint, rewards, arrays.index(following), ended
        return state, following, _Sample(*fields, is_alike)

    def seeds() -> Array:
        return rng.integers(2**31, size=_WALKERS, dtype=np.int32)

    shape, samples, repeated = (_WALKERS, len(env.num_actions), max(env.num_actions)), [], []
    states = jax.vmap(lambda _: jax.tree.map(jnp.zeros_like, traced.example))(seeds())
    blank, everyone = states, np.ones(_WALKERS, bool)
    ended = everyone
    for step in range(_STEPS):
        before, states, sample = advance(seeds(), states, logits := 1 + rng.random(shape), ended)
        samples.append(sample)
        ended = sample.ended
        if len(arrays.rules.weights) > 1 and step % (_STEPS // _REPEATED_MOVES) == 0:
            repeated.append((before, logits))
    for before, logits in repeated:
        copies = jax.tree.map(lambda leaf: leaf[np.zeros(_WALKERS, int)], (before, logits))
        samples += [advance(seeds(), *copies, ~everyone)[2] for _ in range(_REPEATS)]
    starts = [advance(seeds(), blank, logits, everyone)[2].state for _ in range(_REPEATS)]
    return np.concatenate(starts), jax.tree.map(lambda *parts: np.concatenate(parts), *samples)


def _is_likely(matrix: Any, rows: Array, columns: Array) -> Array:
    """Returns, for each sample of a row and a column of a stochastic matrix, whether a binomial
    test accepts the number of such samples.
    """
    _, cells, counts = np.unique(
        rows.astype(np.int64) * matrix.shape[1] + columns, return_inverse=True, return_counts=True
    )
    probabilities = np.minimum(matrix[rows, columns], 1.0)
    tails = special.bdtrc(counts[cells] - 1, np.bincount(rows)[rows], probabilities)
    return np.asarray(tails > _SIGNIFICANCE)


def _pays_as_expected(tables: Tables, names: Names, moves: Array, sample: _Sample) -> Array:
    """Returns, for each sample, whether its move's mean reward obeys Hoeffding's inequality.

    Where the reward of a move is certain, that asks for equality up to rounding.
    """
    rules = names.arrays.rules

    def spread(leaves: Leaves, joint: Tensor) -> Tensor:
        found = rules.outcomes(leaves, joint)
        possible = jnp.where(found.probabilities[:, None] > 0, found.rewards, jnp.nan)
        return jnp.nanmax(possible, axis=0) - jnp.nanmin(possible, axis=0)

    _, firsts, groups, counts = np.unique(moves, True, True, True)
    ranges = names.arrays.apply(
        spread, sample.state[firsts], sample.joint[firsts], entries=4 * len(rules.weights)
    )
    means = np.array([np.bincount(groups, own) for own in sample.rewards.T]) / counts
    allowed = ranges.T * np.sqrt(np.log(2 / _SIGNIFICANCE) / (2 * counts))
    expected = tables.rewards[:, moves[firsts]]
    return np.asarray(
        (abs(means - expected) <= allowed + 1e-5 * (1 + abs(expected))).all(axis=0)[groups]
    )
