"""Branches against closed forms and against separate solves."""

import itertools

import numpy as np
import pytest
from scipy import special

import cmg_spiel as cmg
from cmg_spiel.parameters.branches import curve
from tests import reference
from tests.parameters import models
from tests.parameters.models import EVERYWHERE, one_shot

pytestmark = pytest.mark.filterwarnings("error")


def first_shares(branch):
    return np.array([solution.profile[0][0, 0] for solution in branch.solutions])


@pytest.mark.parametrize("way", [1, -1])
def test_the_s_curve_has_both_folds_at_their_closed_forms(way):
    branch, (_, fold) = cmg.follow(models.coordination, "bonus", (-way, way)), FOLD
    shares = first_shares(branch)
    assert branch.converged
    assert branch.folds == pytest.approx([way * fold, -way * fold], abs=1e-7)
    assert branch.values == pytest.approx(0.25 * special.logit(shares) - 2 * shares + 1, abs=1e-6)
    assert 0 < (way * np.diff(shares)).min() < np.abs(np.diff(shares)).max() < 0.06
    assert str(branch).count("fold\n") == 2


FOLD = models.coordination_fold()


def test_without_noise_the_folds_are_corners():
    def plain(bonus):
        return models.coordination(bonus)[0]

    branch = cmg.follow(plain, "bonus", (-2, 2))
    shares = first_shares(branch)
    mixed = (shares > 1e-6) & (shares < 1 - 1e-6)
    assert branch.folds == pytest.approx([1, -1], abs=1e-5)
    assert mixed.sum() > 10
    assert shares[mixed] == pytest.approx((1 - branch.values[mixed]) / 2)


def test_a_stretch_of_equilibria_at_one_value_is_no_fold():
    branch = cmg.follow(lambda x: one_shot([[x], [0], [-1]], np.zeros((3, 1))), "x", (-1, 0.7))
    assert branch.converged
    assert not len(branch.folds)
    assert first_shares(branch)[[0, -1]] == pytest.approx([0, 1])


def test_the_trade_off_is_that_of_separate_solves():
    branch = cmg.follow(models.capped_warehouse, "limit", (0, 0.2))
    free = cmg.solve("cmg_warehouse").occupancy[0][0, 1]
    risks = [solution.occupancy[0][0, 1] for solution in branch.solutions]
    assert branch.values[[0, -1]].tolist() == [0, 0.2]
    assert risks == pytest.approx(np.minimum(branch.values, free), abs=1e-6)
    for limit, solution in list(zip(branch.values, branch.solutions, strict=True))[5::12]:
        alone = cmg.solve(*models.capped_warehouse(limit))
        assert solution.utilities == pytest.approx(alone.utilities, abs=1e-6)
        assert solution.prices[0] == pytest.approx(alone.prices[0], abs=1e-4)


@pytest.mark.parametrize(
    ("term", "name", "between"),
    [("none", "bonus", (-1, 1)), ("balance", "bonus", (1, -1)), ("soft cap", "weight", (0.3, 0))],
)
@pytest.mark.slow
def test_each_point_is_an_equilibrium_of_its_own_game(term, name, between):
    model, fixed = models.seeded_model(0, term), {n: x for n, x in EVERYWHERE.items() if n != name}
    branch = cmg.follow(model, name, between, fixed=fixed)
    assert branch.converged
    assert all(solution.converged for solution in branch.solutions)
    for value, solution in list(zip(branch.values, branch.solutions, strict=True))[::15]:
        game, utility = model(**fixed, **{name: value})
        assert reference.largest_gain(game, solution.profile, utility) < 1e-7


@pytest.mark.parametrize("between", [(0, 0.2), (3, 2.8)])
@pytest.mark.slow
def test_it_goes_round_ties_that_break_together(between):
    branch = cmg.follow(models.sunk_costs, "fixed", between)
    assert branch.converged
    assert branch.values[-1] == between[1]
    assert np.all(np.diff(branch.values) * np.diff(between) > -1e-6)


def test_it_steps_through_a_continuum():
    branch = cmg.follow(lambda cost: f"cmg_coin_game(side=2,theft_cost={cost})", "cost", (0, 3))
    assert branch.converged
    assert len(branch.values) < 60


def test_a_branch_may_come_back_to_its_first_value():
    branch = cmg.follow(models.coordination, "bonus", (0, 1), start=[[[0.02, 0.98]]] * 2)
    assert branch.values[-1] == 0
    assert first_shares(branch)[-1] == pytest.approx(0.5)
    assert "back to it, without reaching 1" in branch.message


@pytest.mark.parametrize(
    ("error", "shown"), [(KeyboardInterrupt, "interrupted"), (ValueError("Too far."), "Too far.")]
)
def test_a_run_that_is_cut_short_keeps_what_it_found(error, shown):
    calls = itertools.count()

    def model(bonus):
        if next(calls) >= 40:
            raise error
        return models.coordination(bonus)

    with pytest.warns(cmg.ConvergenceWarning, match=shown):
        branch = cmg.follow(model, "bonus", (-1, 1))
    assert not branch.converged
    assert 3 < len(branch.solutions) == len(branch.values) < 40


def test_progress_shows_on_request(capsys):
    cmg.follow(models.inspection, "fine", (2, 3), progress=True)
    assert "100" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "between", "fixed", "cause"),
    [
        ("limt", (0, 1), None, "no parameter 'limt'"),
        ("limit", (0.1, 0.1), None, "two different"),
        ("limit", [0, 0.1, 0.2], None, "two numbers"),
        ("limit", (0.1, -1), None, "At limit=-1"),
        ("limit", (0, 1), {"limit": 1}, "leave it out of fixed"),
    ],
)
def test_bad_input_names_its_cause(name, between, fixed, cause):
    with pytest.raises(cmg.InputError, match=cause):
        cmg.follow(models.capped_warehouse, name, between, fixed=fixed)


def test_a_parameter_without_effect_is_named():
    with pytest.warns(UserWarning, match="nothing changes with idle"):
        cmg.follow(lambda idle: models.coordination(0.5), "idle", (0, 1))


@pytest.fixture
def all_games_are_large(monkeypatch):
    monkeypatch.setattr(curve, "_LARGE_BYTES", 0)


def test_a_large_branch_still_finds_its_folds(all_games_are_large):
    branch = cmg.follow(models.coordination, "bonus", (-1, 1))
    fold = models.coordination_fold()[1]
    np.testing.assert_allclose(branch.folds, [fold, -fold], atol=1e-6)
    assert branch.converged and len(branch.values) > 30
