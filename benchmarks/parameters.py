"""Derivatives, branches and fits, each beside the solves that would stand in for it.

python -m benchmarks.parameters [--samples=100]
"""

import functools
import timeit

import jax
import numpy as np
from absl import app, flags

import cmg_spiel as cmg
from cmg_spiel import utilities
from tests import field_games
from tests.parameters import models

_SAMPLES = flags.DEFINE_integer("samples", 100, "How many samples of the entry game to fit.")


def seconds(function, *arguments, repeats=1, **settings):
    call = functools.partial(function, *arguments, **settings)
    return min(timeit.repeat(call, number=1, repeat=repeats))


def ten_parameters(game, utility):
    """Each adds to the rewards. A warm solve starts from the equilibrium at values 1% away."""
    tables = np.random.default_rng(0).normal(size=(10, *game.rewards.shape))
    transitions, building = game.sparse_transitions, []

    def model(**weights):
        began = timeit.default_timer()
        rewards = game.rewards + np.tensordot(list(weights.values()), tables, 1)
        made = cmg.MarkovGame(transitions, rewards, game.discounts), utility
        building.append(timeit.default_timer() - began)
        return made

    values = {f"weight_{k}": 0.01 for k in range(10)}
    start = cmg.solve(*model(**values)).profile
    beside = model(**{name: 1.01 * value for name, value in values.items()})
    warm_solve = functools.partial(cmg.solve, *beside, solver=cmg.Homotopy(start, polish=True))

    def beyond_building():
        building.clear()
        return seconds(cmg.sensitivity, model, values, start=start) - sum(building)

    ours, warm = np.median([(beyond_building(), seconds(warm_solve)) for _ in range(15)], axis=0)
    print(
        f"sensitivity, {game.num_states} states, {utility}: {ours:.3f} s beyond building, "
        f"{ours / warm:.1f} warm solves",
        flush=True,
    )


def all_rewards(game, utility):
    solve = seconds(cmg.solve, game, utility, repeats=2)
    forwards, backwards = [], []
    for _ in range(2):
        function = cmg.differentiable(game, utility)
        began = timeit.default_timer()
        result, pull_back = jax.vjp(function, game.rewards)
        forwards.append(timeit.default_timer() - began)
        backwards.append(seconds(pull_back, result))
    print(
        f"differentiable, {game.num_states} states, {utility}: a solve {solve:.2f} s; the value "
        f"{min(forwards) / solve:.2f} solves, and the gradient {min(backwards) / solve:.2f} more",
        flush=True,
    )


def trade_off():
    arguments = models.capped_warehouse, "limit", (0, 0.2)
    limits, game = cmg.follow(*arguments).values, cmg.tabularize("cmg_warehouse")
    caps = [models.capped_warehouse(limit)[1] for limit in limits]
    ours, apart = np.median(
        [
            (seconds(cmg.follow, *arguments), sum(seconds(cmg.solve, game, cap) for cap in caps))
            for _ in range(7)
        ],
        axis=0,
    )
    print(
        f"follow, {len(limits)} limits: {ours:.2f} s, {apart / ours:.1f} times as fast", flush=True
    )


def entry_fits(samples):
    truth, played = models.ENTRY["competition"], cmg.solve(*models.entry(**models.ENTRY))
    rows = []
    for seed in range(samples):
        counts, began = models.cross_section(played, 6400, seed), timeit.default_timer()
        found = cmg.fit(models.entry, counts, dict.fromkeys(models.ENTRY, 0.5))
        error = found.parameters["competition"] - truth
        is_covered = abs(error) < 1.96 * found.standard_errors["competition"]
        rows.append((found.converged, error**2, is_covered, timeit.default_timer() - began))
    converged, squares, covered, times = np.transpose(rows)
    print(
        f"fit, {samples} samples: {converged.sum():.0f} converged, mean squared error "
        f"{squares.mean():.4f}, {covered.sum():.0f} covered, median {np.median(times):.2f} s"
    )


def main(_):
    jax.config.update("jax_enable_x64", True)
    ten_parameters(field_games.entry_game(), utilities.Logit())
    ten_parameters(field_games.garnet(100, (4, 4), 20), None)
    ten_parameters(field_games.garnet(100, (4, 4), 20), utilities.Entropy(0.1))
    ten_parameters(field_games.garnet(1000, (3, 3), 5), utilities.Logit(0.3))
    trade_off()
    all_rewards(field_games.open_grid(10), utilities.Logit(0.1))
    all_rewards(field_games.garnet(10_000, (2, 2), 3), utilities.Logit(0.3))
    entry_fits(_SAMPLES.value)


if __name__ == "__main__":
    app.run(main)
