"""An update rule of one's own, run through `solve` and drawn beside PGL and the baselines.

The rule is optimistic gradient ascent on each player's utility, with an entropy bonus that decays.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax

import cmg_spiel as cmg
from cmg_spiel import functional, plots
from cmg_spiel.examples import harness


@dataclasses.dataclass(frozen=True)
class Optimistic(cmg.Solver):
    """Optimistic gradient ascent on logits, with an entropy bonus that decays geometrically."""

    steps: int = 8000
    learning_rate: float = 0.3
    temperature_decay: float = 0.998
    stride: int = 250
    seed: int = 0

    def propose(self, game: cmg.MarkovGame, utility: Any) -> Iterator[cmg.Proposal]:
        """Yields the profile after every `stride` steps, for `solve` to evaluate."""
        optimizer = optax.optimistic_gradient_descent(self.learning_rate * game.num_states)

        def profile_of(logits: Any) -> list[Any]:
            return [
                jax.nn.softmax(x, where=legal) for x, legal in zip(logits, game.legal, strict=True)
            ]

        def cost(own: Any, logits: Any, player: int, temperature: Any) -> Any:
            profile = profile_of([*logits[:player], own, *logits[player + 1 :]])
            entropy = jax.scipy.special.entr(profile[player] + 1e-30).mean(axis=0).sum()
            return -functional.utilities(game, profile, utility)[player] - temperature * entropy

        def step(count: Any, state: Any) -> Any:
            logits, memory = state
            gradients = [
                jax.grad(cost)(x, logits, i, self.temperature_decay**count)
                for i, x in enumerate(logits)
            ]
            updates, memory = optimizer.update(gradients, memory)
            return optax.apply_updates(logits, updates), memory

        keys = jax.random.split(jax.random.key(self.seed), game.num_players)
        logits = [
            jax.random.normal(key, legal.shape) for key, legal in zip(keys, game.legal, strict=True)
        ]
        state = logits, optimizer.init(logits)
        advance = jax.jit(lambda at, state: jax.lax.fori_loop(at, at + self.stride, step, state))
        for done in range(0, self.steps + 1, self.stride):
            yield cmg.Proposal(profile_of(state[0]), done)
            state = advance(jnp.array(done), state)


def main(game: str = "cmg_ipd", steps: int = 8000, seeds: int = 5, plot: str | None = None) -> None:
    kinds = Optimistic, cmg.PGL, cmg.Simultaneous, cmg.RoundRobin
    runs = {}
    for kind in kinds:
        print(f"Running {kind.__name__}...", flush=True)
        solvers = (kind(steps, seed=seed) for seed in range(seeds))
        runs[kind.__name__] = [cmg.solve(game, solver=solver) for solver in solvers]
    gains = [sorted(run.exploitability for run in each) for each in runs.values()]
    columns = {"least": 0, "median": seeds // 2, "greatest": -1}
    table = {title: [each[place] for each in gains] for title, place in columns.items()}
    harness.print_table("exploitability", list(runs), table)
    if plot:
        plots.plot_convergence(runs, plot)


if __name__ == "__main__":
    harness.run_with_flags(
        main,
        game="A game string.",
        steps="The steps of each run.",
        seeds="The runs of each solver.",
    )
