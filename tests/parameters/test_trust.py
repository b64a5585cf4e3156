"""The estimate is the highest, and its interval covers as often as it says."""

import numpy as np
import pandas as pd
import pytest

import cmg_spiel as cmg
from cmg_spiel.utilities import Logit
from tests.parameters import models

pytestmark = pytest.mark.filterwarnings("error")


def log_likelihood(counts, solution):
    return sum(
        np.sum(seen * np.log(own)) for seen, own in zip(counts, solution.profile, strict=True)
    )


@pytest.mark.parametrize(("kind", "seed"), [("i", 0), ("ii", 6), ("ii", 23), ("ii", 38)])
def test_an_unequal_equilibrium_is_found_where_the_equal_one_fits_well(kind, seed):
    truth = models.duopoly_equilibrium(kind)
    play = cmg.simulate(truth.game, truth, steps=1000, seed=seed)
    found = cmg.fit(models.duopoly, play, dict.fromkeys(models.DUOPOLY, 0.5))
    assert found.log_likelihood >= log_likelihood(play.counts, truth)


def rivals(rivalry, cost, size):
    def step(before, now):
        profit = size - rivalry * (sum(now) - 1)
        return [own * (profit - cost * (1 - was)) for own, was in zip(now, before, strict=True)], {
            now: 1
        }

    return cmg.MarkovGame.from_functions(step, list(np.ndindex(2, 2)), [[0, 1]] * 2, 0.9), Logit()


@pytest.mark.slow
def test_a_panel_that_plainly_shows_unequal_play_is_fitted_so():
    markets, play = {0: {"size": 2.5}, 1: {"size": 3.0}}, {}
    for label, own in markets.items():
        truth = cmg.solve(*rivals(6.0, 0.5, **own), start=[[[0.1, 0.9]] * 4, [[0.9, 0.1]] * 4])
        play[label] = cmg.simulate(truth.game, truth, steps=2000, seed=label)
    found = cmg.fit(rivals, play, {"rivalry": 6.0, "cost": 0.5}, markets=markets)
    assert found.parameters == pytest.approx({"rivalry": 6, "cost": 0.5}, abs=0.3)


def choice(pull, size=1.0):
    return cmg.MarkovGame([[[1], [1]]], [[[0, pull * size]]], 0.5), Logit()


def test_with_four_equal_clusters_the_interval_is_students():
    successes = np.array([110, 120, 135, 140])
    play = {k: [[[200 - own, own]]] for k, own in enumerate(successes)}
    markets = {k: {} for k in play}
    found = cmg.fit(choice, play, {"pull": 0.5}, markets=markets, errors="clustered")
    share = successes.mean() / 200
    error = np.std(successes / 200, ddof=1) / 2 / (share * (1 - share))
    ends = np.log(share / (1 - share)) + 3.182446 * error * np.array([-1, 1])
    assert found.to_frame().loc["pull", ["lower", "upper"]].tolist() == pytest.approx(
        ends, abs=1e-4
    )
    assert found.interval(lambda pull: pull) == pytest.approx(ends, abs=1e-4)


def test_an_interval_at_a_bound_has_a_width():
    found = cmg.fit(choice, [[[21, 19]]], {"pull": 0.5}, bounds={"pull": (0, None)})
    assert found.interval(lambda pull: pull) == pytest.approx((0, 1.96 / np.sqrt(10)), abs=1e-3)


def test_a_kink_at_the_first_value_is_stepped_off():
    found = cmg.fit(lambda x: choice(x + min(x, 1.0)), [[[20, 80]]], {"x": 1.0})
    assert found.parameters["x"] == pytest.approx(np.log(4) / 2, abs=1e-4)


LOG = pd.DataFrame(
    {"market_id": ["Salem"] * 3 + ["Troy"] * 3, "state": "s0", "action": ["a0", "a1", "a1"] * 2}
)


def test_a_tally_by_market_and_a_frame_of_markets_with_the_logs_title():
    markets = pd.DataFrame({"market_id": ["Troy", "Salem"], "size": [1.0, 1.0]})
    tally = LOG.value_counts().rename("n").reset_index()
    for log in LOG, tally:
        found = cmg.fit(choice, log, {"pull": 0.5}, markets=markets)
        assert found.parameters["pull"] == pytest.approx(np.log(2), abs=1e-4)


def test_what_would_change_the_estimate_is_not_passed_over():
    with pytest.raises(cmg.InputError, match="Spell each in one way"):
        cmg.fit(
            choice,
            pd.concat([LOG, LOG[:1].assign(market_id="SALEM.")]),
            {"pull": 0},
            errors="clustered",
        )
    with pytest.raises(cmg.InputError, match="column 'Size'"):
        cmg.fit(choice, LOG.assign(Size=2), {"pull": 0})
    assert cmg.fit(choice, LOG.assign(size=1), {"pull": 0}).converged


def test_a_model_may_write_its_file_anew(tmp_path):
    def model(pull):
        cmg.write_game(choice(pull)[0], tmp_path / "game.csv")
        return str(tmp_path / "game.csv"), Logit()

    assert cmg.fit(model, [[[10, 20]]], {"pull": 0.1}).parameters["pull"] == pytest.approx(
        np.log(2), abs=1e-4
    )


def test_design_leaves_a_plateau_or_is_not_converged():
    def design(highest):
        return cmg.design(
            lambda subsidy: cmg.MarkovGame([[[1], [1]]], [[[subsidy, 1]]], 0.9),
            lambda solution, subsidy: solution.profile[0][0, 0],
            {"subsidy": 0.1},
            bounds={"subsidy": (0, highest)},
        )

    assert design(2).value == pytest.approx(1)
    with pytest.warns(cmg.ConvergenceWarning, match="the same at all values"):
        assert not design(0.9).converged
