"""`fit` on panels of markets that each have a size of their own, and `Fit.interval`.

python -m benchmarks.panels [--panels=100] [--first=0] [--only=scaling|bootstrap]
"""

import functools
import multiprocessing
import timeit
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from absl import app, flags

import cmg_spiel as cmg
from tests.parameters import models
from tests.parameters.models import MARKET, market

_PANELS = flags.DEFINE_integer("panels", 100, "The bootstrap draws ten times as many.")
_FIRST = flags.DEFINE_integer("first", 0, "The first seed.")
_ONLY = flags.DEFINE_enum("only", None, ["scaling", "bootstrap"], "Just this part.")
GUESS, MARKETS, YEARS = dict.fromkeys(MARKET, 0.5), 200, 15


def timed(*arguments, **settings):
    began = timeit.default_timer()
    return cmg.fit(market, *arguments, **settings), timeit.default_timer() - began


def scaling(_):
    for count, firms in (MARKETS, 3), (10 * MARKETS, 3), (MARKETS, 5):
        sizes = models.sizes(count, _FIRST.value, firms=firms)
        log = models.log_of(models.panel(sizes, YEARS, _FIRST.value))
        print(f"{count} markets of {firms} firms: {timed(log, GUESS, markets=sizes)[1]:.1f} s")


def after_a_subsidy(entry_cost, **parameters):
    return models.firms_in_the_long_run(entry_cost=entry_cost / 2, size=1.0, **parameters)


def refit(sizes, truth, seed):
    play = models.panel(sizes, YEARS, seed, truth=truth)
    return after_a_subsidy(**cmg.fit(market, play, truth, markets=sizes).parameters)


def bootstrap(pool):
    """The markets have 10 sizes, so that each draw is quick to fit."""
    drawn = models.sizes(10, _FIRST.value)
    sizes = {label: drawn[label % 10] for label in range(MARKETS)}
    found = cmg.fit(market, models.panel(sizes, YEARS, _FIRST.value), GUESS, markets=sizes)
    began = timeit.default_timer()
    lower, upper = found.interval(after_a_subsidy)
    print(f"interval: {lower:.4f} to {upper:.4f} firms, in {timeit.default_timer() - began:.2f} s")
    seeds = range(_FIRST.value + 1, _FIRST.value + 1 + 10 * _PANELS.value)
    draws = list(pool.map(functools.partial(refit, sizes, found.parameters), seeds))
    print("{} draws: {:.4f} to {:.4f}".format(len(draws), *np.quantile(draws, [0.025, 0.975])))


def main(_):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for part in scaling, bootstrap:
            if _ONLY.value in (None, part.__name__):
                part(pool)


if __name__ == "__main__":
    app.run(main)
