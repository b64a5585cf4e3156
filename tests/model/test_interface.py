"""A term agrees with itself however it is stored."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cmg_spiel as cmg
from cmg_spiel.utilities import Cap, InequityAversion, Term
from cmg_spiel.utilities.term import objectives_of
from tests.random_games import random_game


def test_only_a_term_that_reads_the_others_actions_has_a_row_for_each_move():
    game, cap = random_game(0, states=5, actions=(3, 4)), Cap(None, 0, 0.2)
    first, second = objectives_of(game, [cap, cap + InequityAversion(1, 1)])
    assert (first.pieces.shape[0], second.pieces.shape[0]) == (5 * 3, 5 * 3 * 4)


@dataclasses.dataclass(frozen=True)
class ByMove(Term):
    term: Term

    def _objective(self, game, zero):
        own = self.term._objective(game, zero)
        return dataclasses.replace(own, pieces=own.by_move(own.pieces))


@pytest.mark.parametrize("solver", [cmg.Homotopy(), cmg.NashIteration()])
def test_a_term_has_the_same_equilibrium_in_both_forms(solver):
    game, cap = random_game(1, states=5, actions=(3, 2)), Cap(None, 0, 0.2)
    own, joint = (cmg.solve(game, term, solver=solver) for term in (cap, ByMove(cap)))
    assert np.any(np.concatenate(own.prices) > 0)
    assert_allclose(joint.utilities, own.utilities, atol=1e-6)
    assert_allclose(joint.prices, own.prices, atol=1e-5)
