"""A small network that all players share, trained by PPO and by the paper's loss, and its exact
exploitability along the way. All seeds train at once, under `jax.vmap`.

PPO is that of Schulman and others, "Proximal policy optimization algorithms", 2017.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import cmg_spiel as cmg
from cmg_spiel import functional
from cmg_spiel.examples import harness

HIDDEN, WALKERS, ROLLOUT, EPOCHS, CLIP, TRACE_DECAY, MEASUREMENTS = 64, 64, 32, 4, 0.2, 0.9, 20
ADAM = optax.adam(3e-3)


def network(weights: Any, observations: Any) -> tuple[Any, Any]:
    """Returns the log probability of each action, and the value, for flat observations."""
    for layer in weights[:-1]:
        observations = jnp.tanh(observations @ layer[1:] + layer[0])
    outputs = observations @ weights[-1][1:] + weights[-1][0]
    return jax.nn.log_softmax(outputs[..., 1:]), outputs[..., 0]


def descend(loss: Callable[[Any], Any], state: Any) -> Any:
    """Takes one step of Adam from a pair of weights and the optimizer's memory."""
    updates, memory = ADAM.update(jax.grad(loss)(state[0]), state[1])
    return optax.apply_updates(state[0], updates), memory


def papers_step(game: cmg.MarkovGame, seen: Any, key: Any, temperature: Any, state: Any) -> Any:
    """Takes one step down the projected-gradient loss, which is exact and needs no play."""

    def loss(weights: Any) -> Any:
        profile = jnp.exp(network(weights, seen)[0])
        return jnp.log(functional.projected_gradient_loss(game, profile, temperature=temperature))

    return descend(loss, state)


def ppo_step(game: cmg.MarkovGame, seen: Any, key: Any, temperature: Any, state: Any) -> Any:
    """Plays some short episodes, and takes a few steps up PPO's clipped objective on them."""
    rows, rewards = game.sparse_transitions, jnp.asarray(game.rewards).reshape(len(seen), -1)
    places = rows.indptr[:-1, None] + np.arange(np.diff(rows.indptr).max())
    odds = jnp.log(rows.data.take(places, mode="clip") * (places < rows.indptr[1:, None]))
    targets, discount = jnp.asarray(rows.indices.take(places, mode="clip")), game.discounts[0]

    def play(states: Any, keys: Any) -> Any:
        actions = jax.random.categorical(keys[0], network(state[0], seen[:, states])[0])
        moves = jnp.ravel_multi_index((states, *actions), game.rewards.shape[1:], mode="clip")
        following = targets[moves, jax.random.categorical(keys[1], odds[moves])]
        return following, (states, actions, rewards[:, moves])

    first = jax.random.choice(key, game.num_states, (WALKERS,), p=game.initial)
    last, (states, actions, paid) = jax.lax.scan(play, first, jax.random.split(key, (ROLLOUT, 2)))
    visited = seen[:, jnp.vstack([states, last])].swapaxes(0, 1)
    old_logs, values = network(state[0], visited)
    errors = paid + discount * values[1:] - values[:-1]
    advantages = jax.lax.scan(
        lambda later, error: (error + discount * TRACE_DECAY * later,) * 2,
        *(0 * errors[0], errors),
        reverse=True,
    )[1]

    def loss(weights: Any) -> Any:
        logs, estimates = network(weights, visited[:-1])
        ratios = jnp.exp(jnp.take_along_axis(logs - old_logs[:-1], actions[..., None], -1)[..., 0])
        gain = jnp.minimum(ratios * advantages, ratios.clip(1 - CLIP, 1 + CLIP) * advantages)
        entropy = -(jnp.exp(logs) * logs).sum(-1)
        return (
            0.5 * (estimates - values[:-1] - advantages) ** 2 - gain - temperature * entropy
        ).mean()

    return jax.lax.fori_loop(0, EPOCHS, lambda _, state: descend(loss, state), state)


def train(game: cmg.MarkovGame, step: Callable[..., Any], stride: int, key: Any) -> Any:
    """Trains a network, and returns its exploitability at the start and after each `stride`."""
    seen = jnp.asarray(game.observations, float).reshape(game.num_players, game.num_states, -1)
    sizes = [seen.shape[-1], HIDDEN, HIDDEN, 1 + game.num_actions[0]]
    weights = [
        scale * jax.random.normal(own, (1 + inputs, outputs))
        for own, inputs, outputs, scale in zip(
            jax.random.split(key, 3), sizes, sizes[1:], (0.5, 0.12, 0.01), strict=False
        )
    ]

    def advance(count: Any, state: Any) -> Any:
        temperature = 0.5 * 0.04 ** (count / (stride * MEASUREMENTS))
        return step(game, seen, jax.random.fold_in(key, count + 3), temperature, state)

    def measure(state: Any) -> Any:
        return functional.gains(game, jnp.exp(network(state[0], seen)[0])).max()

    def stretch(state: Any, done: Any) -> Any:
        return jax.lax.fori_loop(done, done + stride, advance, state), measure(state)

    state, gains = jax.lax.scan(
        stretch, (weights, ADAM.init(weights)), stride * jnp.arange(MEASUREMENTS)
    )
    return jnp.append(gains, measure(state))


def main(
    game: str = "cmg_coin_game(discount=0.9)",
    steps: int = 200,
    seeds: int = 3,
    plot: str | None = None,
) -> None:
    tables, stride, curves = cmg.tabularize(game), max(steps // MEASUREMENTS, 1), {}
    if tables.observations is None:
        raise cmg.InputError(f"{game} has no observations. Take one of the board games.")
    for name, step in {"PPO": ppo_step, "the paper's loss": papers_step}.items():
        print(f"Running {name}...", flush=True)
        run = jax.jit(jax.vmap(functools.partial(train, tables, step, stride)))
        curves[name] = np.asarray(run(jax.random.split(jax.random.key(0), seeds)))
    columns = {"at the start": 0, "halfway": MEASUREMENTS // 2, "at the end": -1}
    table = {
        title: [np.median(own[:, k]) for own in curves.values()] for title, k in columns.items()
    }
    harness.print_table("median exploitability", list(curves), table)
    if plot:
        from matplotlib.figure import Figure

        axes = (figure := Figure((6, 3.6), layout="constrained")).subplots()
        for colour, (name, own) in enumerate(curves.items()):
            lines = axes.semilogy(stride * np.arange(MEASUREMENTS + 1), own.T, color=f"C{colour}")
            lines[0].set_label(name)
        axes.set(xlabel="updates", ylabel="exploitability per step", title=game)
        axes.legend()
        figure.savefig(plot, dpi=130)


if __name__ == "__main__":
    harness.run_with_flags(
        main,
        game="The string of a board game.",
        steps="The updates of each run.",
        seeds="The runs of each method.",
    )
