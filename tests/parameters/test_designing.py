"""Optima against closed forms and against a bisection."""

import itertools

import numpy as np
import pytest
from scipy import optimize, special

import cmg_spiel as cmg
from cmg_spiel import utilities
from cmg_spiel.examples import incentives
from tests.parameters import models

pytestmark = pytest.mark.filterwarnings("error")


def shop(price):
    """A buyer to whom the good is worth 3, and a shock."""
    return models.one_shot([[3 - price], [0]], [[0], [0]]), utilities.Logit()


def revenue(solution, price):
    return price * solution.profile[0][0, 0]


def first_share(solution, **_):
    return solution.profile[0][0, 0]


def test_the_monopoly_price_under_logit_demand():
    found = cmg.design(shop, revenue, {"price": 0.5})
    markup = special.lambertw(np.exp(2)).real
    assert found.converged
    assert found.solution.converged
    assert (found.parameters["price"], found.value) == pytest.approx((1 + markup, markup), abs=1e-6)
    assert "local" in str(found)


def test_two_parameters_of_a_mixed_equilibrium():
    def welfare(solution, fine, cost):
        """The worker shirks with probability cost / fine."""
        return -first_share(solution) - 0.04 * fine + 0.1 * np.log(cost)

    found = cmg.design(models.inspection, welfare, {"fine": 3.0, "cost": 1.0})
    assert found.parameters == pytest.approx({"fine": 2.5, "cost": 0.25}, abs=1e-5)


@pytest.mark.parametrize("first", [0, 0.5])
@pytest.mark.slow
def test_the_smallest_toll_is_that_of_a_bisection_and_the_price_of_the_limit(first):
    found = incentives.smallest_toll(0.1, first)
    toll = optimize.bisect(
        lambda toll: incentives.risk(cmg.solve(incentives.warehouse_with_toll(toll))) - 0.1,
        0,
        0.1,
        xtol=1e-7,
    )
    assert found.converged
    assert found.parameters["toll"] == pytest.approx(toll, abs=1e-6)
    assert toll == pytest.approx(cmg.solve(*models.capped_warehouse(0.1)).prices[0][0], abs=1e-5)


def test_an_objective_may_use_utilities_and_prices():
    def objective(solution, limit):
        return solution.utilities.sum() - (solution.prices[0][0] - 0.05) ** 2 * 1e3

    found = cmg.design(models.capped_warehouse, objective, {"limit": 0.1})
    best = optimize.minimize_scalar(
        lambda limit: -objective(cmg.solve(*models.capped_warehouse(limit)), limit),
        bounds=(0.1, 0.14),
        options={"xatol": 1e-5},
    )
    assert found.parameters["limit"] == pytest.approx(best.x, abs=1e-4)


def test_it_warns_if_solve_gives_another_equilibrium():
    with pytest.warns(UserWarning, match="solve gives another equilibrium"):
        found = cmg.design(
            models.coordination, first_share, {"bonus": -0.2}, bounds={"bonus": (-1, 0.2)}
        )
    assert found.parameters == {"bonus": 0.2}
    assert found.value < 0.5
    assert "At a bound: bonus" in found.message


def test_a_large_constant_changes_nothing():
    plain = cmg.design(shop, revenue, {"price": 0.5}).parameters
    found = cmg.design(shop, lambda solution, price: 1e6 + revenue(solution, price), {"price": 0.5})
    assert found.converged
    assert found.parameters == pytest.approx(plain, abs=1e-3)


def test_a_minimum_is_no_optimum():
    found = cmg.design(
        shop, lambda _, price: (price - 1) ** 2, {"price": 1}, bounds={"price": (0, 2)}
    )
    assert found.value == 1


def test_a_flat_start_is_pointed_out():
    found = cmg.design(lambda price: shop(price)[0], first_share, {"price": 1})
    assert "flat" in found.message


def test_an_objective_without_a_maximum_is_not_converged():
    with pytest.warns(cmg.ConvergenceWarning, match="no maximum"):
        found = cmg.design(shop, lambda _, price: price, {"price": 1})
    assert not found.converged


def test_ctrl_c_returns_the_best_so_far():
    calls = itertools.count()

    def objective(solution, price):
        if next(calls) == 10:
            raise KeyboardInterrupt
        return revenue(solution, price)

    with pytest.warns(cmg.ConvergenceWarning, match="interrupted"):
        found = cmg.design(shop, objective, {"price": 0.5})
    assert found.value == revenue(found.solution, **found.parameters) > 0.5


@pytest.mark.parametrize(
    ("objective", "cause"),
    [
        (3, "objective must be a function"),
        (lambda solution: 0, "objective has no parameter 'price'"),
        (lambda solution, price: solution.utilities, "the objective's value"),
        (lambda solution, price: np.nan, "the objective's value"),
    ],
)
def test_a_bad_objective_names_its_cause(objective, cause):
    with pytest.raises(cmg.InputError, match=cause):
        cmg.design(shop, objective, {"price": 1})


def test_a_parameter_without_effect_is_named():
    with pytest.warns(UserWarning, match="nothing changes with idle"):
        cmg.design(
            lambda price, idle: shop(price),
            lambda s, price, idle: revenue(s, price),
            {"price": 1, "idle": 1},
        )


def test_values_too_large_to_differentiate_are_not_blamed_on_the_model():
    def model(cost):
        return models.sunk_costs(entry=cost), utilities.Logit()

    with pytest.warns(cmg.ConvergenceWarning, match="no maximum"):
        cmg.design(model, lambda solution, cost: solution.utilities[0], {"cost": -5})


def test_a_large_constant_is_not_taken_for_convergence():
    def best(constant):
        def model(x):
            return cmg.MarkovGame(np.ones((1, 2, 1)), [[[0, 1 - x]]], 0), utilities.Logit(1)

        return cmg.design(model, lambda s, x: constant + x * s.profile[0][0, 1], {"x": 0.0})

    assert best(1e9).parameters["x"] == pytest.approx(1.567143, abs=0.01)
    with pytest.warns(cmg.ConvergenceWarning, match="Take any constant out"):
        best(1e13)
