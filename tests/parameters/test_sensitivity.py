"""Derivatives against closed forms and against differences of full solves."""

import functools
import math

import numpy as np
import pytest

import cmg_spiel as cmg
from cmg_spiel import utilities
from tests.parameters import models
from tests.parameters.models import EVERYWHERE, TERMS, one_shot

pytestmark = pytest.mark.filterwarnings("error")


def flat(profile, occupancy, utilities):
    return np.concatenate([np.ravel(part) for part in (*profile, *occupancy, utilities)])


def by_differences(model, parameters, name, near, step=1e-4):
    """Central differences of full solves at two steps, with Richardson's extrapolation."""

    def solved(offset):
        game, utility = model(**parameters | {name: parameters[name] + offset})
        solution = cmg.solve(game, utility, solver=cmg.Homotopy(near.profile, polish=True))
        return flat(solution.profile, solution.occupancy, solution.utilities)

    wide, narrow = ((solved(h) - solved(-h)) / (2 * h) for h in (2 * step, step))
    return narrow + (narrow - wide) / 3


def assert_agrees(model, parameters):
    found = cmg.sensitivity(model, parameters)
    for name in parameters:
        ours = flat(found.profile[name], found.occupancy[name], found.utilities[name])
        expected = by_differences(model, parameters, name, found.solution)
        np.testing.assert_allclose(ours, expected, atol=1e-5, err_msg=name)
    return found


@pytest.mark.parametrize("term", TERMS)
def test_a_parameter_may_be_anywhere_in_the_model(term):
    model, parameters = models.seeded_model(1, term), dict(EVERYWHERE)
    if term == "none":
        model = functools.partial(model, weight=parameters.pop("weight"))
    found = assert_agrees(model, parameters)
    assert np.abs(found.profile["bonus"]).max() > 1e-3 or term == "hard cap"


def test_three_players_with_unequal_actions():
    assert_agrees(models.seeded_model(0, "entropy", 3, (2, 3, 2)), EVERYWHERE)


def test_a_game_that_ends_and_has_players_who_wait():
    game = cmg.tabularize("pig(winscore=3,horizon=4,diceoutcomes=3)", episodic=True)
    assert_agrees(lambda weight: (game, utilities.Entropy(weight)), {"weight": 0.1})


def test_a_mixed_equilibrium_has_its_closed_form():
    found = cmg.sensitivity(models.inspection, {"fine": 3.0, "cost": 1.2})
    shirking, inspecting = ([found.profile[n][i][0, 0] for n in ("fine", "cost")] for i in (0, 1))
    assert shirking == pytest.approx([-1.2 / 9, 1 / 3], abs=1e-8)
    assert inspecting == pytest.approx([-1 / 9, 0], abs=1e-8)
    assert " ".join(str(found).splitlines()[1].split()) == "fine +0 +0 +0.1333: p0 plays a1 in s0"


def test_a_start_picks_the_equilibrium_also_if_it_is_unstable():
    def stag_hunt(stag):
        return one_shot([[stag, 0], [1, 1]], [[stag, 1], [0, 1]])

    found = cmg.sensitivity(stag_hunt, {"stag": 4.0}, start=[[[0.26, 0.74]]] * 2)
    assert found.profile["stag"][0][0, 0] == pytest.approx(-1 / 16, abs=1e-8)


def test_a_binding_limit_moves_its_frequency_one_for_one():
    found = assert_agrees(models.capped_warehouse, {"limit": 0.1})
    assert found.occupancy["limit"][1][0, 1] == pytest.approx(1)


def test_at_the_weight_0_the_derivative_is_that_to_the_right():
    found = cmg.sensitivity(lambda w: (models.inspection(), utilities.Logit(w)), {"w": 0.0})
    # Each makes the other's payoffs differ by w * log(1/2), at a rate of 3.
    moves = [own[0, 0] for own in found.profile["w"]]
    assert moves == pytest.approx([-np.log(2) / 3, np.log(2) / 3], abs=1e-5)


def test_a_model_in_single_precision():
    found = cmg.sensitivity(lambda fine: models.inspection(np.float32(fine)), {"fine": 3.1})
    assert found.profile["fine"][1][0, 0] == pytest.approx(-1 / 3.1**2, rel=1e-3)


@pytest.mark.parametrize("shape", [np.expm1, np.tanh])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_parameter_of_any_scale_may_start_at_0(shape, unit):
    found = cmg.sensitivity(lambda x: models.inspection(3 + shape(x * unit)), {"x": 0})
    assert found.profile["x"][1][0, 0] == pytest.approx(-unit / 9, rel=1e-5)


@pytest.mark.parametrize("shape", [np.square, np.round])
def test_a_parameter_without_effect_is_pointed_out(shape):
    with pytest.warns(UserWarning, match="nothing changes with x"):
        found = cmg.sensitivity(lambda x: models.inspection(3 + shape(x)), {"x": 0})
    assert np.abs(found.profile["x"]).max() < 1e-8


def indifferent(x):
    return one_shot([[x, 0], [0, 0]], [[1, 0], [1, 0]])


SHARE, FOLD = models.coordination_fold()


@pytest.mark.parametrize(
    ("model", "parameters", "start", "reason"),
    [
        (indifferent, {"x": 0}, [[[1, 0]]] * 2, "tie: p0's action 'a1' in state 's0'.*Logit"),
        (indifferent, {"x": 0}, None, "continuum.*Logit"),
        (models.coordination, {"bonus": FOLD}, [[[SHARE, 1 - SHARE]]] * 2, "at a fold"),
        (models.capped_warehouse, {"limit": 0}, None, "at limit=0.*only just"),
        (lambda x: models.inspection(3 + abs(x)), {"x": 0}, None, "the model itself has a kink"),
        (lambda x: models.inspection(3 + math.sqrt(x)), {"x": 0}, None, "itself has a kink"),
    ],
)
def test_it_says_why_there_is_no_derivative(model, parameters, start, reason):
    with pytest.raises(cmg.InputError, match=reason):
        cmg.sensitivity(model, parameters, start=start)


def test_a_start_far_from_any_equilibrium_is_reported():
    with pytest.warns(UserWarning, match="near"):
        cmg.sensitivity(models.inspection, {"fine": 3.0}, start=[[[1, 0]]] * 2)


@pytest.mark.parametrize(
    ("model", "parameters", "cause"),
    [
        ("cmg_ipd", {"x": 1}, "model must be a function"),
        (models.inspection, {}, "dict of numbers"),
        (models.inspection, {"fnie": 3}, "no parameter 'fnie'.*fine"),
        (models.inspection, {"fine": "3 or so"}, r"parameters\['fine'\]"),
        (models.inspection, {"fine": np.nan}, r"parameters\['fine'\]"),
        (models.coordination, {"noise": 1}, "cannot be called with noise.*bonus"),
        (lambda x: None, {"x": 1}, "must return a game"),
        (lambda d: f"cmg_ipd(discount={d})", {"d": 1.5}, "At d=1.5"),
        (
            lambda x: one_shot(*np.ones((2, 2, 2 + (x != 1))).cumsum(1).cumsum(2)),
            {"x": 1},
            "actions are others",
        ),
    ],
)
def test_bad_input_names_its_cause(model, parameters, cause):
    with pytest.raises(cmg.InputError, match=cause):
        cmg.sensitivity(model, parameters)


def test_an_error_of_the_model_keeps_its_type_and_tells_the_values():
    with pytest.raises(KeyError, match="at x=2"):
        cmg.sensitivity(lambda x: {}[x], {"x": 2})
