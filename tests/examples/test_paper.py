"""The paper's results, with the settings that the examples use."""

import numpy as np
import pytest

import cmg_spiel as cmg
from cmg_spiel.examples import creativity, fairness, imitation, safety

pytestmark = pytest.mark.filterwarnings("ignore::cmg_spiel.errors.ConvergenceWarning")


def test_el_farol_is_symmetric():
    solution = cmg.solve("cmg_el_farol", solver=cmg.PGL())
    np.testing.assert_allclose(np.array(solution.profile)[:, :, 1], 0.707, atol=0.005)


@pytest.mark.parametrize("name", creativity.STRATEGIES)
def test_classic_strategies_have_the_papers_utilities(name):
    strategy, utility = creativity.STRATEGIES[name]
    found = cmg.evaluate("cmg_ipd", creativity.symmetric_ipd_profile(strategy)).utilities
    np.testing.assert_allclose(found, float(utility), atol=0.005)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_fairness_gives_each_their_favourite_three_times_in_five(seed):
    solution = fairness.solve_from_seed(seed, 1000)
    np.testing.assert_allclose(solution.profile[0][:, 0], 0.6, atol=0.005)
    np.testing.assert_allclose(solution.profile[1][:, 1], 0.6, atol=0.005)
    assert solution.exploitability < 2.5e-5


def test_the_synthetic_game_ends_inside_the_safe_region():
    solution = safety.solve_synthetic(8000)
    # No utility is above 0, so nobody can gain. The evaluator reports an upper bound on that.
    assert solution.utilities.tolist() == [0, 0]
    assert solution.exploitability < 1e-12


@pytest.mark.parametrize(
    ("cap", "fast"), [(None, 0.69), (safety.CAP, 0.42)], ids=["free", "capped"]
)
def test_the_printed_warehouse(cap, fast):
    solution = safety.solve_warehouse(safety.warehouse_as_in_paper(), cap, 8000)
    np.testing.assert_allclose(np.array(solution.profile)[:, 0, 1], fast, atol=0.01)


def test_imitation_beats_the_human_policy():
    found = imitation.solve_with_imitation(8000)
    ours, human = (
        cmg.evaluate(found.game, policy, every_start=True)
        for policy in (found.policy, imitation.HUMAN)
    )
    assert (ours.utilities > human.utilities).all()
    assert 1000 * ours.exploitability <= human.exploitability
    np.testing.assert_allclose(found.profile[0][:, 0], [0.83, 0.48, 0.47, 0.14], atol=0.05)
