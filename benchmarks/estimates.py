"""Whether `fit` finds the highest likelihood, and how often its intervals cover the truth.

python -m benchmarks.estimates [--first=0] [--samples=1000] [--only=unequal|coverage]
"""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from absl import app, flags

import cmg_spiel as cmg
from tests.parameters import models

_FIRST = flags.DEFINE_integer("first", 0, "The first seed.")
_SAMPLES = flags.DEFINE_integer("samples", 1000, "For the coverage; a tenth as many for the other.")
_ONLY = flags.DEFINE_enum("only", None, ["unequal", "coverage"], "Just this part.")
_equilibrium = functools.cache(models.duopoly_equilibrium)


def lead_over_the_truth(kind, steps, seed):
    truth = _equilibrium(kind)
    play = cmg.simulate(truth.game, truth, steps=steps, seed=seed)
    found = cmg.fit(models.duopoly, play, dict.fromkeys(models.DUOPOLY, 0.5))
    pairs = zip(play.counts, truth.profile, strict=True)
    return found.log_likelihood - sum(np.sum(seen * np.log(own)) for seen, own in pairs)


def unequal(pool):
    """Pesendorfer and Schmidt-Dengler's two equilibria in which equal firms play unequally."""
    seeds = range(_FIRST.value, _FIRST.value + _SAMPLES.value // 10)
    for kind in "i", "ii":
        leads = np.array(list(pool.map(functools.partial(lead_over_the_truth, kind, 1000), seeds)))
        print(f"equilibrium {kind}: below the truth in {np.sum(leads < 0)} of {len(leads)}")


@functools.cache
def _entry_game():
    return cmg.solve(*models.market(**models.MARKET, firms=2))


def covers(errors, seed):
    """Four markets of 500 years, which are the clusters too."""
    truth, model = _entry_game(), functools.partial(models.market, firms=2)
    play = cmg.simulate(truth.game, truth, episodes=4, steps=500, seed=seed, start=truth)
    guess = dict.fromkeys(models.MARKET, 0.5)
    table = cmg.fit(model, play, guess, errors=errors, symmetric=True).to_frame()
    return pd.Series(models.MARKET).between(table.lower, table.upper)


def coverage(pool):
    seeds = range(_FIRST.value, _FIRST.value + _SAMPLES.value)
    for errors in "fisher", "clustered":
        rows = pd.DataFrame(pool.map(functools.partial(covers, errors), seeds, chunksize=10))
        print(f"{errors}, 95% intervals that cover of {len(rows)}: {rows.sum().to_dict()}")


def main(_):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for part in unequal, coverage:
            if _ONLY.value in (None, part.__name__):
                part(pool)


if __name__ == "__main__":
    app.run(main)
