"""Roles, finite horizons, and estimates from panels of firms.

python -m benchmarks.industries [--only=roles|horizon|scoring|coverage] [--first=0] [--samples=500]

The times are through the public calls, with the certificate, and after a first run has compiled.
"""

import functools
import multiprocessing
import pathlib
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from absl import app, flags
from scipy import sparse

import cmg_spiel as cmg
from tests.large_games import cement, firm_years

_ONLY = flags.DEFINE_enum("only", None, ["roles", "horizon", "scoring", "coverage"], "One part.")
_FIRST = flags.DEFINE_integer("first", 310_000, "The first seed.")
_SAMPLES = flags.DEFINE_integer("samples", 500, "For the coverage.")
SMALL = {"entry": 4.0, "invest": 2.0, "fixed": 1.5, "wear": 0.1}
LARGE = {"entry": 12.0, "invest": 6.0, "fixed": 1.5, "scrap": 3.0}


def timed(call, *arguments, **settings):
    began = time.perf_counter()
    return call(*arguments, **settings), time.perf_counter() - began


def drivers():
    def minutes(role, action, crowd):
        return -crowd[action] * (1 + action) * (1 + 0.1 * role * action)

    return cmg.PopulationGame(dict.fromkeys(range(3), 10), [0, 1, 2], minutes, 0), None


def entrants():
    def profit(role, action, crowd):
        return (action == "in") * (20 / max(crowd["in"], 1) - 1 - 0.25 * role)

    return cmg.PopulationGame(dict.fromkeys(range(4), 8), ["out", "in"], profit, 0), None


def roles():
    cases = {"30 drivers of 3 classes": drivers, "4 kinds of 8 entrants": entrants}
    for large, fringe in (1, 3), (2, 4), (2, 6), (3, 6):
        firms = {"large": large, "fringe": fringe}
        cases[f"cement, {firms}"] = functools.partial(cement, firms, {"large": 5, "fringe": 3})
    cmg.solve(*cement(4, 5))
    for name, define in cases.items():
        (game, terms), building = timed(define)
        solution, seconds = timed(cmg.solve, game, terms)
        print(
            f"{name:36} {game.num_states:7,} views, built in {building:.2f} s, solved in "
            f"{seconds:.2f} s, {solution.converged=}",
            flush=True,
        )


def horizon():
    """A seeded MDP with 5 actions and 5 successors of each."""
    from quantecon.markov import DiscreteDP, backward_induction

    rng = np.random.default_rng(_FIRST.value)
    for states, steps in (100, 100), (10_000, 100), (10_000, 1000), (100_000, 100):
        rows, rewards = 5 * states, rng.random((states, 5))
        entries = rng.dirichlet(np.ones(5), rows).ravel(), rng.integers(states, size=5 * rows)
        (
            moves := sparse.csr_array((*entries, 5 * np.arange(rows + 1)), (rows, states))
        ).sum_duplicates()
        game = cmg.MarkovGame(moves, rewards[None], 0.95)
        pairs = np.divmod(np.arange(rows), 5)
        problem = DiscreteDP(rewards.ravel(), sparse.csr_matrix(moves), 0.95, *pairs)
        ours, theirs = [], []
        for _ in range(5):
            found, seconds = timed(lambda g=game, n=steps: cmg.solve(cmg.finite_horizon(g, n)))
            (values, _), plain = timed(backward_induction, problem, steps)
            ours.append(seconds)
            theirs.append(plain)
        error = np.abs(found.values[0, :-1] - values[:-1].ravel()).max()
        print(
            f"{states:7,} states, {steps:5,} steps: {min(ours):.4f} s, QuantEcon {min(theirs):.4f} "
            f"s, {min(theirs) / min(ours):.2f} times as long. Values differ by {error:.0e}."
        )


def plain_scoring(model, counts, guess):
    """Fisher scoring with forward differences, in which each solve starts from the last."""
    values, start, step = np.array(list(guess.values())), None, 1e-4

    def policy(values):
        return cmg.solve(
            *model(**dict(zip(guess, values, strict=True))), start=start, tolerance=1e-11
        )

    for _ in range(50):
        own = (start := policy(values)).profile[0]
        is_legal, expected = own > 0, counts.sum(axis=1, keepdims=True) * own
        moved = np.array([policy(values + way).profile[0] for way in step * np.eye(len(values))])
        scores = np.log(moved[:, is_legal] / own[is_legal]) / step
        gradient = scores @ (counts - expected)[is_legal]
        change = np.linalg.solve(scores * expected[is_legal] @ scores.T, gradient)
        values = values + change / max(1, np.abs(change / values).max() / 0.5)
        if change @ gradient < 1e-4:
            break
    return values


def scoring():
    model = functools.partial(cement, 6, 5)
    truth, guess = cmg.solve(*model(**LARGE)), {name: 0.7 * x for name, x in LARGE.items()}
    del guess["scrap"]
    for seed in range(_FIRST.value, _FIRST.value + 3):
        play = cmg.simulate(truth.game, truth, episodes=200, steps=30, seed=seed)
        found, seconds = timed(cmg.fit, model, play, guess)
        values, plain = timed(plain_scoring, model, sum(play.counts), guess)
        error = np.abs(values - list(found.parameters.values())).max()
        print(
            f"fit {seconds:.1f} s, plain scoring {plain:.1f} s, {plain / seconds:.2f} times as "
            f"long. The estimates differ by {error:.0e}, {found.converged=}",
            flush=True,
        )


@functools.cache
def _small_truth():
    return cmg.solve(*cement(3, 4, **SMALL))


def covers(seed):
    """100 markets of three firms for 20 years, from a Stata file without actions or entrants."""
    truth = _small_truth()
    play = cmg.simulate(truth.game, truth, episodes=100, steps=20, seed=seed, start=truth)
    with tempfile.TemporaryDirectory() as folder:
        firm_years(play).to_stata(path := pathlib.Path(folder, "plants.dta"), write_index=False)
        panel = cmg.read_play(
            path, truth.game, columns={"own": "size", "world": "demand"}, absent=0
        )
    found = cmg.fit(functools.partial(cement, 3, 4), panel, {k: 0.7 * x for k, x in SMALL.items()})
    table = found.to_frame()
    return {"converged": found.converged, **pd.Series(SMALL).between(table.lower, table.upper)}


def coverage():
    seeds = range(_FIRST.value, _FIRST.value + _SAMPLES.value)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        rows = pd.DataFrame(pool.map(covers, seeds, chunksize=10))
    print(f"Of {len(rows)} samples, converged and covered at 95%: {rows.sum().to_dict()}")


def main(_):
    for part in roles, horizon, scoring, coverage:
        if _ONLY.value in (None, part.__name__):
            part()


if __name__ == "__main__":
    app.run(main)
