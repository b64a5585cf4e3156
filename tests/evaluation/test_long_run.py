"""The long run of chains that mix slowly, against detailed balance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special

import cmg_spiel as cmg
from cmg_spiel import utilities
from cmg_spiel.model.chains import state_reduction
from tests.slow_chains import evaluation_of, two_wells


@pytest.mark.parametrize("steepness", [0, 0.2, 3])
@pytest.mark.parametrize("shape", [(601,), (100_000,), (1000, 4), (60, 60), (14, 14, 14)], ids=str)
def test_two_wells(shape, steepness):
    chain, shares = two_wells(shape, steepness)
    assert np.abs(evaluation_of(chain).long_run - shares).sum() < 1e-9


@pytest.mark.parametrize("seed", range(10))
def test_reversible_chains_on_random_graphs_with_weights_of_any_size(seed):
    rng, size = np.random.default_rng(seed), 700
    ends = np.arange(1, size), (rng.random(size - 1) * np.arange(1, size)).astype(int)
    ends = np.hstack([ends, rng.integers(size, size=(2, 60 * seed))])
    weights = sparse.csr_array((np.exp(-60 * rng.random(ends.shape[1])), tuple(ends)), (size, size))
    weights = weights + weights.T
    totals = weights.sum(axis=1)
    found = evaluation_of(sparse.diags_array(1 / totals) @ weights).long_run
    assert np.abs(found - totals / totals.sum()).sum() < 1e-9


def test_the_chances_of_ruin_after_an_endless_wait():
    size, right = 2001, np.where(np.arange(2001) < 1000, 0.9, 0.1)
    right[1000] = 0.75
    chain = sparse.diags_array([right[:-1], 1 - right[1:]], offsets=[1, -1]).tolil()
    chain[0], chain[-1] = np.eye(size)[0], np.eye(size)[-1]
    resistances = special.softmax(np.cumsum(np.append(0, np.log((1 - right) / right)[1:-1])))
    found = evaluation_of(chain, np.eye(size)[1000]).long_run
    assert_allclose(found[[0, -1]], [resistances[1000:].sum(), resistances[:1000].sum()], 1e-9)


def test_what_cannot_be_vouched_for_is_not_given(monkeypatch):
    monkeypatch.setattr(state_reduction, "_MOST_CELLS", 0)
    found = evaluation_of(two_wells((30, 30), 5)[0])
    with pytest.raises(cmg.InputError, match="cannot be given"):
        _ = found.long_run
    assert found.to_frame()["long_run"].isna().all()


@pytest.mark.parametrize("weight", [np.inf, 1e4])
def test_a_solvers_residue_on_a_forbidden_action_does_not_crash_all_play(weight):
    def step(place, joint):
        if place == "crashed":
            return [0], {place: 1}
        on = (place + 1) % 150
        return ([2], {"crashed": 0.01, on: 0.99}) if joint[0] == "fast" else ([1], {on: 1})

    game = cmg.MarkovGame.from_functions(step, list(range(150)), [["slow", "fast"]], 0.9)
    assert cmg.solve(game, utilities.Cap("crashed", None, 0, weight)).long_run[-1] == 0


def test_chances_whose_reciprocals_overflow():
    moves = np.array([[[1.0, 1e-320]], [[3e-320, 1.0]]])
    game = cmg.MarkovGame(moves, np.zeros((1, 2, 1)), 0.9)
    assert_allclose(cmg.evaluate(game, [np.ones((2, 1))]).long_run, [0.75, 0.25], rtol=1e-3)


def test_at_discount_one_the_rarest_way_out_counts_as_in_the_returns():
    moves = np.array([[[1.0, 0.0], [0.0, 1.0]], [[0.0, 1.0], [0.0, 1.0]]])
    game = cmg.MarkovGame(moves, np.array([[[0.0, 1.0], [0.0, 0.0]]]), 1, initial=[1.0, 0.0])
    found = cmg.evaluate(game, [np.array([[1 - 1e-13, 1e-13], [0.5, 0.5]])])
    assert_allclose([*found.returns, *found.long_run], [1, 0, 1])
