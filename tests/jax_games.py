"""Games in JAX that the tests and the benchmarks share."""

import warnings

import jax.numpy as jnp
import numpy as np

import cmg_spiel as cmg

STEPS = np.array([[0, -1], [-1, 0], [0, 1], [1, 0]])
DRIFTS = (0.5, 0.25, 0.25)


def chase_in_jax(side, **settings):
    """Two hunters and a drifting prey on a torus: `side**6` states, 16 joint actions, 3 events."""

    def step(state, joint, event):
        hunters = (state[:2] + jnp.asarray(STEPS)[joint]) % side
        prey = (state[2] + jnp.array([event == 1, event == 2])) % side
        return (hunters == state[2]).all(axis=1), jnp.vstack([hunters, prey])

    start = [np.zeros((3, 2), np.int32)]
    return cmg.MarkovGame.from_jax(step, start, [4, 4], 0.9, events=DRIFTS, **settings)


def chase_in_python(side):
    """The same game from plain functions."""
    steps = STEPS.tolist()

    def step(state, joint):
        (a, b), (c, d), prey = state
        (e, f), (g, h) = steps[joint[0]], steps[joint[1]]
        one, two = ((a + e) % side, (b + f) % side), ((c + g) % side, (d + h) % side)
        row, column = prey
        drifts = prey, ((row + 1) % side, column), (row, (column + 1) % side)
        lottery = {(one, two, cell): p for cell, p in zip(drifts, DRIFTS, strict=True)}
        return [one == prey, two == prey], lottery

    start = [((0, 0),) * 3]
    return cmg.MarkovGame.from_functions(step, start, [range(4)] * 2, 0.9, max_states=side**6)


def kitchen_without_counters():
    """JaxMARL's Overcooked in `cramped_room`, where nothing may be put on a counter."""
    from jaxmarl.environments.overcooked import Overcooked
    from jaxmarl.environments.overcooked.common import OBJECT_TO_INDEX

    class Kitchen(Overcooked):
        def get_avail_actions(self, state):
            x, y = (state.agent_pos + state.agent_dir).T + (len(state.maze_map) - self.height) // 2
            faces_counter = state.maze_map[y, x, 0] == OBJECT_TO_INDEX["wall"]
            drops = faces_counter & (state.agent_inv != OBJECT_TO_INDEX["empty"])
            return {name: ~drops[i] | (jnp.arange(6) != 5) for i, name in enumerate(self.agents)}

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return Kitchen()
