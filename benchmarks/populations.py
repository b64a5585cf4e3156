"""Games of many players, through the default, and beside the same games with named players.

python -m benchmarks.populations [--only=ladder] [--players=8]
python -m benchmarks.populations --ablation
python -m benchmarks.populations --games=200 --first=2100000

The times include the certificate, and no compiling. Building includes the user's own functions.
Each ladder runs in a process of its own, whose peak memory is shown.
"""

import concurrent.futures
import functools
import multiprocessing
import resource
import time
import warnings
from unittest import mock

import numpy as np
from absl import app, flags

import cmg_spiel as cmg
from cmg_spiel.algorithms.methods.best_response_dynamics import BestResponseDynamics
from cmg_spiel.algorithms.methods.mirror_ascent import MirrorAscent
from cmg_spiel.algorithms.methods.path import DampedNewton
from cmg_spiel.algorithms.methods.response_iteration import ResponseIteration
from cmg_spiel.games import demand_response, distancing, industry, pollution_tax
from cmg_spiel.model.populations.game import population_tables_of
from cmg_spiel.utilities import Cap, Effort, Entropy, Imitation, Limit, Logit
from tests.population_games import INVESTMENT, el_farol, ladder, ladder_functions
from tests.random_populations import random_arguments, random_policy

_ONLY = flags.DEFINE_enum("only", None, ["ladder", "learning", "industry"], "One part alone.")
_PLAYERS = flags.DEFINE_integer("players", 8, "In the learning benchmarks.")
_GAMES = flags.DEFINE_integer("games", 0, "How many seeded populations, in place of the rest.")
_ABLATION = flags.DEFINE_bool("ablation", False, "What is lost without each method.")
_FIRST = flags.DEFINE_integer("first", 2_100_000, "The first seed.")


def timed(call, *arguments, **settings):
    began = time.perf_counter()
    return call(*arguments, **settings), time.perf_counter() - began


def report(name, game, building, utility=None, **settings):
    solution, seconds = timed(cmg.solve, game, utility, **settings)
    figures = f"built in {building:5.2f} s, solved in {seconds:5.2f} s"
    print(
        f"{name:34} {game.num_states:7,} views, {figures}, converged {solution.converged}",
        flush=True,
    )
    return solution, seconds


def one_ladder(firms, rungs):
    cmg.solve(ladder(5, 12), INVESTMENT)
    game, building = timed(ladder, firms, rungs, ladder_functions(firms, rungs))
    solution, seconds = report(f"ladder, {firms} x {rungs}", game, building, INVESTMENT)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    values = [solution.values[0, game.states.index((None, k, {k: firms - 1}))] for k in (1, 7)]
    size = population_tables_of(game).num_transitions
    print(
        f"    values {np.round(values, 5)}, {peak:.2f} GB, "
        f"{1e9 * seconds / size:.0f} ns for each of {size:,} transitions",
        flush=True,
    )


def ladders():
    for size in (2, 18), (3, 18), (4, 18), (5, 18), (6, 18), (10, 8):
        with concurrent.futures.ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn")
        ) as pool:
            pool.submit(one_ladder, *size).result()


def learning(players):
    def clean(actions):
        return 2 * actions / players

    cmg.solve("cmg_distancing(players=2)")
    report("El Farol, 1,000 players", *timed(el_farol, 1000))
    cases = {
        "distancing": (distancing.distancing, None, None),
        "pollution tax": (
            pollution_tax.pollution_tax,
            Limit(lambda crowd: clean(crowd["clean"]), 1.842408, shared=True),
            Limit(lambda joint_action: clean(joint_action.count("clean")), 1.842408, shared=True),
        ),
        "demand response": (
            demand_response.demand_response,
            Limit(demand_response.load, 2.456544, shared=True),
            Limit(lambda joint_action: sum(joint_action), 2.456544, shared=True),
        ),
    }
    for name, (define, limit, by_name) in cases.items():
        game, building = timed(define, players)
        solution, seconds = report(f"{name}, {players} players", game, building, limit)
        print(f"    utility {solution.utilities[0]:.5g}, prices {solution.prices[0].round(4)}")
        if players <= 8:
            named = game.to_markov_game()
            plain = min(timed(cmg.solve, named, by_name, symmetric=True)[1] for _ in range(2))
            print(f"    with named players {plain:.2f} s, {plain / seconds:.1f} times as long")
    game, building = timed(distancing.distancing, players)
    report("distancing, unequal", game, building, symmetric=False)
    profile = [random_policy(game, player) for player in range(players)]
    if players <= 8:
        own, named = (
            np.median([timed(cmg.evaluate, each, profile)[1] for _ in range(20)])
            for each in (game, game.to_markov_game())
        )
        print(f"    unequal policies evaluated in {1e3 * own:.1f} ms; by name {1e3 * named:.1f} ms")


def industries():
    def model(entry_cost, scrap_value):
        return industry.industry(entry_cost=entry_cost, scrap_value=scrap_value), industry.terms()

    truth = cmg.solve(*model(8.0, 4.0))
    for firms, rungs in (6, 7), (6, 12):
        report(
            f"industry, {firms} x {rungs}",
            *timed(industry.industry, firms, rungs),
            industry.terms(),
        )
    for seed in range(_FIRST.value, _FIRST.value + 5):
        play = cmg.simulate(truth.game, truth, episodes=200, steps=50, seed=seed)
        found, seconds = timed(cmg.fit, model, play, {"entry_cost": 6.0, "scrap_value": 3.0})
        estimates = (
            f"{x:.2f} +- {found.standard_errors[n]:.2f}" for n, x in found.parameters.items()
        )
        print(f"fit of 8, 4: {', '.join(estimates)} in {seconds:.1f} s, {found.converged=}")


def seeded(seed):
    """Whether a random population converges under one of eight kinds of terms, and the seconds."""
    rng = np.random.default_rng(seed)
    owns = int(rng.integers(1, 4))
    players, discount = int(rng.integers(2, (30, 9, 6)[owns - 1])), rng.choice([0.5, 0.9, 0.99])
    game = cmg.PopulationGame(**random_arguments(seed, players, owns) | {"discount": discount})
    if "b" not in game.action_names[0]:
        return None
    most = 0.7 * cmg.solve(game).occupancy[0][:, 0].sum() + 0.05
    effort = Effort("b", "a", np.square)
    terms = [
        *(None, Logit(0.02), Entropy(0.02), Cap(None, "a", most), effort),
        Limit(lambda crowd: crowd["a"] / players, most, shared=True),
        effort + Logit(0.05, groups=[["a", "b"]]) + Cap(None, "a", 0.3, 1),
        Imitation([random_policy(game, 1)] * players, 0.05),
    ][seed % 8]
    symmetric = False if owns == 1 and seed % 3 == 0 else None
    solution, seconds = timed(cmg.solve, game, terms, time_limit=30, symmetric=symmetric)
    if not solution.converged:
        print(seed, game, terms, solution.message)
    return solution.converged, seconds


def ablation():
    firms, town = industry.industry(4), distancing.distancing(12)
    cases = [
        (ResponseIteration, ladder(5, 16), INVESTMENT, None),
        (MirrorAscent, firms, industry.terms() + Cap(None, "success", 0.4), None),
        (MirrorAscent, firms, Entropy(0.5), None),
        (MirrorAscent, town, [Entropy(1 + player) for player in range(12)], None),
        (BestResponseDynamics, el_farol(100), [None, Logit(0.01)] * 50, False),
        (DampedNewton, el_farol(100), Limit(lambda crowd: crowd["bar"], 30, shared=True), False),
    ]
    for method, game, terms, symmetric in cases:
        run = functools.partial(timed, cmg.solve, game, terms, symmetric=symmetric, time_limit=30)
        found = [run()]
        with mock.patch.object(method, "accepts", return_value=False):
            found.append(run())
        shown = (
            f"{seconds:.2f} s{'' if each.converged else ', not converged'}"
            for each, seconds in found
        )
        print(f"{method.__name__} in {game}: with it {', and without '.join(shown)}", flush=True)


def main(_):
    warnings.simplefilter("ignore")
    if _ABLATION.value:
        ablation()
        return
    if _GAMES.value:
        found = np.array(
            list(filter(None, map(seeded, range(_FIRST.value, _FIRST.value + _GAMES.value))))
        )
        seconds = np.quantile(found[:, 1], [0.5, 0.9, 1]).round(2)
        print(
            f"{found[:, 0].sum():.0f} of {len(found)} converge. Median, 90%, longest: {seconds} s"
        )
        return
    parts = {
        "ladder": ladders,
        "learning": lambda: learning(_PLAYERS.value),
        "industry": industries,
    }
    for name, part in parts.items():
        if _ONLY.value in (None, name):
            part()


if __name__ == "__main__":
    app.run(main)
