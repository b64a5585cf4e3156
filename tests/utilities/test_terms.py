import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cmg_spiel as cmg
from cmg_spiel import utilities as u
from tests import reference
from tests.random_games import random_game, random_profile

GAME = random_game(3, states=3, actions=(2, 3), discount=[0.8, 0.9])
PROFILE, OTHER = random_profile(GAME, 1), random_profile(GAME, 2)


def added_by(term, player=0):
    terms = [term if each == player else None for each in range(2)]
    with_term, without = (cmg.evaluate(GAME, PROFILE, each).utilities for each in (terms, None))
    return (with_term - without)[player]


def test_each_term_adds_its_formula():
    own, target = (reference.occupancy(GAME, each, 0) for each in (PROFILE, OTHER))
    states, actions = own.sum(axis=1), own.sum(axis=0)
    mine, theirs = np.einsum("sa,sb,nsab->n", own, PROFILE[1], GAME.rewards)
    expected = {
        u.Entropy(2): -2 * np.sum(own * np.log(own)),
        u.Imitation(OTHER, 2): -2 * np.sum(own * np.log(own / target)),
        u.Balance(["s0", 2], "s1", 2): -2 * (states[0] + states[2] - states[1]) ** 2,
        u.Cap(None, "a1", 0.01, 2): -2 * (actions[1] - 0.01),
        u.Cap([0, 1], None, 0.01, 2): -2 * (states[:2].sum() - 0.01),
        u.Cap(0, 0, 1, 2): 0,
        u.SafeRegion([1, 0], 0.02, [0, 0, 1], 0.1, 2): -2 * (actions[1] - 0.02 + 0.9 - states[2]),
        u.InequityAversion(3, 2): -3 * max(theirs - mine, 0) - 2 * max(mine - theirs, 0),
        sum([u.Entropy(1), u.Entropy(2)]): -3 * np.sum(own * np.log(own)),
    }
    for term, value in expected.items():
        assert added_by(term) == pytest.approx(value, abs=1e-13), term


def test_a_custom_function_sees_every_field_under_its_players_discount():
    own = reference.occupancy(GAME, PROFILE, 1)
    fields = {
        (lambda t: t.own[2, 1]): own[2, 1],
        (lambda t: t.states[1] * t.player): own[1].sum(),
        (lambda t: t.players[0][2, 1]): own[2].sum() * PROFILE[0][2, 1],
        (lambda t: t.joint[1, 0, 2]): own[1, 2] * PROFILE[0][1, 0],
    }
    for function, value in fields.items():
        assert added_by(u.Custom(function), player=1) == pytest.approx(value, abs=1e-14)


def envy_through_the_joint_occupancy(time):
    gap = jnp.sum(time.joint * (GAME.rewards[1 - time.player] - GAME.rewards[time.player]))
    return -3 * jax.nn.relu(gap) + 2 * jnp.minimum(gap, 0)


CAP = u.Cap(0, 0, 0.02, 10)


@pytest.mark.parametrize(
    ("built_in", "function"),
    [
        (u.Entropy(0.1), lambda t: -0.1 * jnp.sum(t.own * jnp.log(t.own))),
        (u.Balance(0, 1, 5), lambda t: -5 * (t.states[0] - t.states[1]) ** 2),
        (CAP, lambda t: -10 * jnp.clip(t.own[0, 0] - 0.02, min=0)),
        (CAP, lambda t: jnp.where(t.own[0, 0] > 0.02, 0.2 - 10 * t.own[0, 0], 0)),
        (CAP, lambda t: -5 * (jnp.abs(t.own[0, 0] - 0.02) + t.own[0, 0] - 0.02)),
        (u.InequityAversion(3, 2), envy_through_the_joint_occupancy),
    ],
)
@pytest.mark.slow
def test_a_custom_copy_of_a_built_in_term_has_its_equilibrium(built_in, function):
    solution = cmg.solve(GAME, u.Custom(function))
    judged = cmg.evaluate(GAME, solution.profile, built_in)
    assert solution.converged
    assert judged.exploitability == pytest.approx(solution.exploitability, abs=1e-9)
    np.testing.assert_allclose(judged.utilities, solution.utilities, atol=1e-12)


@pytest.mark.parametrize(
    "distance",
    [jnp.linalg.norm, jnp.std, lambda x: (x @ x) ** 0.5, lambda x: jnp.abs(x).max()],
)
def test_an_optimum_at_the_tip_of_a_norm_is_found(distance):
    # Action a leads to state a, and state 0 pays; the term outweighs that.
    game = cmg.MarkovGame(np.tile(np.eye(3), (3, 1, 1)), [[[1] * 3, [0] * 3, [0] * 3]], 0.9)
    solution = cmg.solve(game, u.Custom(lambda time: -9 * distance(time.states - 1 / 3)))
    assert solution.converged
    assert solution.utilities[0] == pytest.approx(1 / 3, abs=1e-7)


@pytest.mark.parametrize(
    "function", [lambda t: -jnp.linalg.norm(t.states - 1), lambda t: -t.states @ jnp.log(t.states)]
)
def test_a_function_that_is_constant_in_a_one_state_game_is_accepted(function):
    game = cmg.MarkovGame(np.ones((1, 2, 1)), [[[0, 1]]], 0.5)
    assert cmg.solve(game, u.Custom(function)).utilities[0] == pytest.approx(1)


FEATURES = np.array([[1, 0], [1, 1], [0, 2.0]])


def information(time):
    return FEATURES.T @ (time.states[:, None] * FEATURES) + 0.01 * np.eye(2)


@pytest.mark.parametrize(
    ("from_the_library", "by_hand"),
    [
        (
            lambda t: -jax.nn.logsumexp(9 * t.states),
            lambda t: -jnp.log(jnp.exp(9 * t.states).sum()),
        ),
        (
            lambda t: jnp.linalg.slogdet(information(t))[1],
            lambda t: jnp.log(jnp.linalg.det(information(t))),
        ),
        (lambda t: 9 * jnp.sort(t.states)[:2].sum(), lambda t: 9 * (1 - t.states.max())),
    ],
)
def test_kinks_inside_a_library_function_do_no_harm(from_the_library, by_hand):
    solution = cmg.solve(GAME, [u.Custom(from_the_library), None])
    assert cmg.evaluate(GAME, solution, [u.Custom(by_hand), None]).exploitability < 1e-7


def test_multiplying_a_term_points_to_its_weight():
    with pytest.raises(TypeError, match="Give it a weight"):
        _ = 0.1 * u.Entropy()


def test_a_changed_closure_is_not_served_from_a_cache():
    weight = np.array(1.0)
    term = u.Custom(lambda time: weight * time.states[0])
    first = added_by(term)
    weight = np.array(3.0)
    assert added_by(term) == pytest.approx(3 * first)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: u.Entropy(-1), "at least 0"),
        (lambda: u.Entropy(np.nan), "finite"),
        (lambda: u.Entropy(1e308), "below 1e"),
        (lambda: u.Cap(0, 0, 10, 1), "at most 1"),
        (lambda: u.Cap("S1", 0, 0.1, 1), "Did you mean 's1'"),
        (lambda: u.Cap(0, 2, 0.1, 1), "indices are 0 to 1"),
        (lambda: u.Balance([], 0), "empty"),
        (lambda: u.SafeRegion([1], 0, [1, 0, 0], 0), "2 finite numbers"),
        (lambda: u.Imitation([PROFILE[0]]), "each of the 2 players"),
        (lambda: [u.Entropy()], "one entry for each"),
        (lambda: "entropy", "made of terms"),
        (lambda: u.Custom(3), "needs a function"),
        (lambda: u.Custom(lambda t: t.states), "one number"),
        (lambda: u.Custom(lambda t: jnp.sum(t.own**2)), "not concave"),
        (lambda: u.Custom(lambda t: jnp.where(t.own[0, 0] > 0.95, 5, 0)), "not concave"),
        (lambda: u.Custom(lambda t: t.own[3, 1]), "index 3 is out of bounds"),
        (lambda: u.Custom(lambda t: t.state[0]), "AttributeError.*the fields own"),
        (lambda: cmg.PGL(), "as solver="),
        (lambda: u.Custom(lambda t: max(t.states)), "without `if`"),
        (lambda: u.Custom(lambda t: jnp.log(t.states[0] - 0.5)), "NaN"),
    ],
)
def test_bad_terms_are_refused(make, cause):
    with pytest.raises(cmg.InputError, match=cause):
        cmg.solve(GAME, make())


def test_a_custom_term_has_no_limit_on_its_size():
    game = random_game(0, states=800, actions=(10,), successors=1)
    assert cmg.solve(game, u.Custom(lambda time: -jnp.sum(time.own**2))).converged


def test_a_number_in_text_is_no_index_where_numbers_are_the_names():
    game = cmg.MarkovGame(GAME.transitions, GAME.rewards, 0.9, state_names=[1, 2, 3])
    by_name, by_index = (cmg.evaluate(game, PROFILE, u.Cap(s, 0, 0, 1)) for s in ("1", 0))
    assert by_name.exploitability == by_index.exploitability
    with pytest.raises(cmg.InputError, match="no state '0'"):
        cmg.evaluate(game, PROFILE, u.Cap("0", 0, 0, 1))
