"""`Fit.interval` and `Fit.to_frame`, against closed forms."""

import numpy as np
import pytest
from scipy import special

import cmg_spiel as cmg
from cmg_spiel import utilities
from tests.parameters import models

pytestmark = pytest.mark.filterwarnings("error")
COUNTS = [[[30, 70]], [[60, 40]]]


def tastes(first, gap, idle=0):
    return models.one_shot([[first] * 2, [0, 0]], [[first + gap, 0]] * 2), utilities.Logit()


@pytest.fixture(scope="module")
def found():
    return cmg.fit(tastes, COUNTS, {"first": 0, "gap": 0})


def textbook(count, level=0.95):
    """The interval for the log odds of so many in 100."""
    error = (count * (100 - count) / 100) ** -0.5
    return special.logit(count / 100) + np.array([-1, 1]) * special.ndtri((1 + level) / 2) * error


def test_the_frame_is_the_printed_table(found):
    frame = found.to_frame()
    assert frame.estimate.to_dict() == found.parameters
    assert frame.standard_error.to_dict() == found.standard_errors
    np.testing.assert_allclose(frame.loc["first", ["lower", "upper"]], textbook(30), atol=1e-4)


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_a_linear_statistic_has_the_delta_methods_interval(found, level):
    ends = found.interval(lambda first, gap: first + gap, level)
    np.testing.assert_allclose(ends, textbook(60, level), atol=1e-4)


def test_an_interval_bends_with_its_statistic_entry_by_entry(found):
    def chances(**parameters):
        return np.array(cmg.solve(*tastes(**parameters)).profile)[:, 0, 0]

    expected = special.expit([textbook(30), textbook(60)]).T
    np.testing.assert_allclose(found.interval(chances), expected, atol=1e-4)


def test_a_statistic_at_its_peak_has_an_interval_below_it(found):
    lower, upper = found.interval(lambda first, gap: 1 - (first - found.parameters["first"]) ** 2)
    assert lower < 0.9 and upper == 1


@pytest.mark.parametrize("place", [0.05, 0.3, 0.6, 0.95])
def test_a_statistic_that_turns_inside_the_interval_reaches_its_peak(found, place):
    ends = textbook(30)
    peak = ends[0] + place * np.ptp(ends)
    expected = -np.max((ends - peak) ** 2), 0
    assert found.interval(lambda first, gap: -((first - peak) ** 2)) == pytest.approx(
        expected, abs=1e-4
    )


def test_only_what_moves_with_an_undetermined_parameter_has_no_bounds():
    with pytest.warns(UserWarning, match="nothing of idle"):
        found = cmg.fit(tastes, COUNTS, {"first": 0, "gap": 0, "idle": 1})
    lower, upper = found.interval(lambda first, gap, idle: [first, first + idle])
    np.testing.assert_allclose(np.c_[lower, upper], [textbook(30), [-np.inf, np.inf]], atol=1e-4)


def test_an_interval_keeps_within_the_bounds():
    found = cmg.fit(tastes, COUNTS, {"first": -0.5, "gap": 1}, bounds={"first": (-0.9, 0)})
    assert found.interval(lambda first, gap: first)[0] == -0.9


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((3,), "must be a function"),
        ((lambda first: first,), r"no parameter 'gap'.*\*\*_"),
        ((lambda **_: 1, 95), "level must be below 1"),
        ((lambda **_: np.nan,), "not a finite number at first="),
        ((lambda **_: "many",), "real numbers"),
    ],
)
def test_bad_input_names_its_cause(found, arguments, cause):
    with pytest.raises(cmg.InputError, match=cause):
        found.interval(*arguments)
