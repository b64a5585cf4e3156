"""Each kind of draw against its probabilities, and what a trace says of leaves and clocks."""

import itertools
import math
import types
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy import stats

import cmg_spiel as cmg
from cmg_spiel.spiel.tabularizer.jax_environments.draws import Event
from cmg_spiel.spiel.tabularizer.jax_environments.programs import Program
from cmg_spiel.utilities import Cap

P = np.array([0.2, 0.0, 0.5, 0.3])


def distribution(draw):
    program = Program.from_trace(jax.make_jaxpr(draw)(random.key(0)), {})

    def run(number):
        events.append(event := Event(program, ["it"], number, 8))
        return jnp.ravel(event.run({})[0]), event.probability

    events, found = [], {}
    jax.eval_shape(run, 0)
    values, odds = jax.jit(jax.vmap(run))(jnp.arange(events[0].count))
    for value, p in zip(map(tuple, values.tolist()), odds.tolist(), strict=True):
        found[value] = found.get(value, 0) + p
    return {value: p for value, p in found.items() if p > 0}


def independent(*marginals):
    pairs = itertools.product(*(enumerate(each) for each in marginals))
    return {tuple(k for k, _ in own): math.prod(p for _, p in own) for own in pairs}


def thresholds(key):
    u = random.uniform(key, minval=-1, maxval=3)
    return (u > 0) * 1 + (2 <= u) + (1 - u / 2 < 0.25)  # noqa: SIM300


def sliced(key):
    u = random.uniform(key, (3,))
    return jnp.array([u[2] < 0.1, u[0] < 0.6])


def in_sequence(key):
    first, second = random.split(key)
    return random.randint(second, (), 0, 1 + random.randint(first, (), 0, 2) * 2)


def in_a_loop(key):
    def add(k, total):
        return total + random.bernoulli(random.fold_in(key, k), 0.3)

    return jax.lax.fori_loop(0, 3, add, 0)


def in_a_branch(key):
    first, second = random.split(key)
    return jax.lax.cond(
        random.bernoulli(first), lambda: random.randint(second, (), 0, 2), lambda: 2
    )


WITHOUT_REPLACEMENT = {
    (a, b): P[a] * P[b] / (1 - P[a]) for a, b in itertools.permutations(range(4), 2)
}
DRAWS = {
    "randint": (
        lambda key: random.randint(key, (2,), 0, np.array([2, 3])),
        independent([1 / 2] * 2, [1 / 3] * 3),
    ),
    "shifted": (lambda key: random.randint(key, (), -1, 1, jnp.int8), {(-1,): 0.5, (0,): 0.5}),
    "bernoulli": (
        lambda key: random.bernoulli(key, jnp.array([0.1, 0.7])),
        independent([0.9, 0.1], [0.3, 0.7]),
    ),
    "permutation": (
        lambda key: random.permutation(key, 3),
        dict.fromkeys(itertools.permutations(range(3)), 1 / 6),
    ),
    "two of thirty": (
        lambda key: random.choice(key, 30, (2,), False),
        dict.fromkeys(itertools.permutations(range(30), 2), 1 / 870),
    ),
    "choice": (lambda key: random.choice(key, 4, (2,), p=P), independent(P, P)),
    "weighted pair": (lambda key: random.choice(key, 4, (2,), False, P), WITHOUT_REPLACEMENT),
    "categorical": (
        lambda key: random.categorical(key, jnp.log(jnp.array([P, P[::-1]]))),
        independent(P, P[::-1]),
    ),
    "by column": (
        lambda key: random.categorical(key, jnp.log(jnp.array([P, P[::-1]]).T), 0),
        independent(P, P[::-1]),
    ),
    "thresholds": (thresholds, independent([0.25, 0.375, 0.125, 0.25])),
    "cumulative": (lambda key: (random.uniform(key) > P.cumsum()).sum(), independent(P)),
    "sliced": (sliced, independent([0.9, 0.1], [0.4, 0.6])),
    "vmapped": (
        lambda key: jax.vmap(random.bernoulli)(random.split(key), jnp.array([0.1, 0.7])),
        independent([0.9, 0.1], [0.3, 0.7]),
    ),
    "in sequence": (in_sequence, independent([2 / 3, 1 / 6, 1 / 6])),
    "in a loop": (in_a_loop, independent(stats.binom.pmf(range(4), 3, 0.3))),
    "in a branch": (in_a_branch, independent([0.25, 0.25, 0.5])),
}


@pytest.mark.parametrize("name", DRAWS)
def test_a_draw_has_its_probabilities(name):
    draw, expected = DRAWS[name]
    assert distribution(draw) == pytest.approx({x: p for x, p in expected.items() if p}, abs=2e-7)


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda key: random.normal(key) > 0, "jax.random.normal"),
        (lambda key: random.poisson(key, 2.0), "jax.random.poisson"),
        (lambda key: random.bits(key) % 2, "jax.random.bits"),
        (random.uniform, "jax.random.uniform is continuous"),
        (lambda key: random.uniform(key) ** 2 < 0.5, "enters integer_pow"),
        (lambda key: jnp.less(*random.uniform(key, (2,))), "continuous"),
        (lambda key: (2 * random.gumbel(key, (3,))).argmax(), "gumbel"),
        (lambda key: random.permutation(key, 20), "permutation makes more than"),
        (
            lambda key: jax.lax.while_loop(
                lambda k: random.bernoulli(random.fold_in(key, k)), lambda k: k + 1, 0
            ),
            "while loop",
        ),
    ],
)
def test_any_other_draw_is_refused_by_name(draw, cause):
    with pytest.raises(cmg.InputError, match=cause):
        distribution(draw)


class State(NamedTuple):
    place: Any
    season: Any
    score: Any
    time: Any


class Ring:
    """A walk on a ring in the form of gymnax, in which the place 2 pays in every other season."""

    default_params = None

    def __init__(self, slip=lambda key, _: random.bernoulli(key, 0.25), bonus=lambda _: 0):
        self.slip, self.bonus = slip, bonus

    def action_space(self, _):
        return types.SimpleNamespace(n=2)

    def reset_env(self, key, _):
        return None, State(random.randint(key, (), 0, 2), 0, 0.0, 0)

    def step_env(self, key, state, action, _):
        reward = (state.place == 2) * state.season + self.bonus(state)
        place = (state.place + action + self.slip(key, state)) % 4
        return (
            None,
            State(place, 1 - state.season, state.score + reward, state.time + 1),
            reward,
            False,
            {},
        )

    def is_truncated(self, state, _):
        return state.time >= 6

    def step(self, key, state, action, _):
        _, state, reward, ended, _ = self.step_env(key, state, action, _)
        return None, state, reward, ended, self.is_truncated(state, _), {}

    def observe(self, key, state, action, _):
        return jnp.array([state.place, state.season, state.time])


def best_return(bonus):
    values = np.zeros(4)
    for time in reversed(range(6)):
        ahead = [0.75 * np.roll(values, -a) + 0.25 * np.roll(values, -a - 1) for a in (0, 1)]
        values = (np.arange(4) == 2) * (time % 2) + bonus(time) + np.max(ahead, axis=0)
    return values[:2].mean()


@pytest.mark.parametrize("bonus", [lambda time: 0, lambda time: time == 5, lambda time: time == 2])
def test_the_time_limit_is_kept_whatever_the_rules_read_of_the_clock(bonus):
    solution = cmg.solve(Ring(bonus=lambda state: bonus(state.time)))
    assert solution.returns == pytest.approx([best_return(bonus)])
    game, state = solution.game, State(3, 1, 7.5, 3)
    assert game.observations[0][game.index(state)].tolist() == [3, 1, 3]


def test_a_discount_stops_the_clock_and_keeps_the_season():
    game = cmg.tabularize(Ring(), discount=0.9)
    assert set(game.states) == {State(p, s, None, None) for p in range(4) for s in range(2)}
    assert "without the time limit" in cmg.solve(game).message
    with pytest.raises(cmg.InputError, match=r"not in the game's states: state.score, state.time"):
        cmg.solve(game, Cap(lambda state: state.score > 1, None, 0.1))


def test_a_predicate_reads_the_real_time():
    game = cmg.tabularize(Ring())
    uniform = [game.legal[0] / game.legal[0].sum(axis=1, keepdims=True)]
    late = Cap(lambda state: state.time >= 4, None, 0, weight=1)
    free, fined = (cmg.evaluate(game, uniform, each).utilities for each in (None, late))
    assert free - fined == pytest.approx([2])


def test_a_bound_that_varies_is_widened_until_nothing_is_missing():
    game = cmg.tabularize(
        Ring(lambda key, s: random.randint(key, (), 0, 2 + 4 * s.season)), discount=0.9
    )
    row = game.transitions[game.index(State(0, 1, 0, 0)), 0]
    assert row[[game.index(State(p, 0, 0, 0)) for p in range(4)]] == pytest.approx(
        [2 / 6, 2 / 6, 1 / 6, 1 / 6]
    )


class Shaped(Ring):
    def step(self, *arguments):
        _, state, reward, *rest = super().step(*arguments)
        return None, state, reward + 0.01, *rest


class Blind(Ring):
    def observe(self, key, state, action, _):
        return state.place


@pytest.mark.parametrize(
    ("env", "settings", "cause"),
    [
        (
            Ring(lambda key, _: random.bernoulli(key) & random.bernoulli(key)),
            {},
            "other odds.*one key",
        ),
        (Shaped(), {}, "it pays otherwise"),
        (Ring(), {"state_key": lambda state: state.place}, "state_key leaves out"),
        (Ring(), {"state_key": lambda state: state.plaec}, "state_key.*plaec"),
        (Blind(), {}, "hidden information.*fully_observed"),
        (
            Ring(bonus=lambda state: state.score / 7 + 0.1),
            {"max_states": 20},
            "state.score takes the most",
        ),
    ],
)
def test_what_the_tables_would_get_wrong_is_refused(env, settings, cause):
    with pytest.raises(cmg.InputError, match=cause):
        cmg.tabularize(env, **settings)


def test_hidden_information_can_be_shown_to_all():
    assert cmg.solve(cmg.tabularize(Blind(), fully_observed=True)).returns == pytest.approx(
        [best_return(lambda _: 0)]
    )
