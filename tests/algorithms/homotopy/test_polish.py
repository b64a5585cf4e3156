"""From near a regular equilibrium, `polish` ends at that one."""

import numpy as np
import pytest

import cmg_spiel as cmg
from tests import known_equilibria as known


def polished(game, prior, utility=None, **settings):
    solution = cmg.solve(game, utility, solver=cmg.Homotopy(prior, polish=True, **settings))
    assert solution.converged
    return solution


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_an_equilibrium_that_leaves_out_an_action_is_kept(scale):
    game = known.one_shot(*scale * np.array([[[5, 5], [4, 8], [0, 9]], [[2, 1], [0, 4], [3, 0]]]))
    solution = polished(game, [[[0.7999, 0.2, 0.0001]], [[0.75, 0.25]]])
    assert known.gap(solution.profile, [[[0.8, 0.2, 0]], [[0.75, 0.25]]]) < 1e-8
    assert "far from" not in solution.message


@pytest.mark.slow
def test_every_equilibrium_of_200_bimatrix_games_is_kept():
    for seed in range(200):
        game = known.bimatrix(seed)
        for profile in known.by_support_enumeration(game):
            solution = polished(game, known.nudged(game, profile, 1e-4, seed))
            assert known.gap(solution.profile, profile) < 1e-6, seed


@pytest.mark.parametrize(("term", "games"), [(None, 200), ("entropy", 12), ("cap", 24)])
def test_equilibria_with_several_states_are_kept(term, games):
    for seed in range(games):
        game, utility, profile = known.planted(seed, term)
        solution = polished(game, known.nudged(game, profile, 1e-4, seed), utility)
        assert known.gap(solution.profile, profile) < 1e-6, seed


def test_maskin_and_tiroles_equilibria_are_kept():
    game, equilibria = known.maskin_tirole()
    for profile in equilibria:
        solution = polished(game, known.nudged(game, profile, 1e-4, 0))
        # The cycle has ties, and so lies in a continuum.
        assert known.gap(solution.profile, profile) < 1e-4


def test_an_exact_prior_comes_back_as_it_is_even_among_ties():
    game = known.one_shot([[1, 0], [1, 1]], [[1, 1], [0, 0]])
    prior = [[[1e-6, 1 - 1e-6]], [[1.0, 0.0]]]
    assert known.gap(polished(game, prior).profile, prior) < 1e-15


def test_an_unstable_logit_equilibrium_is_kept():
    solution = polished(
        known.one_shot(np.eye(2), np.eye(2)), [[[0.5001, 0.4999]]] * 2, temperature=0.1
    )
    assert known.gap(solution.profile, [[[0.5, 0.5]]] * 2) < 1e-4


def test_it_says_when_it_must_go_far():
    solution = polished("matrix_pd", [[[0.9, 0.1]], [[0.8, 0.2]]])
    assert "far from the prior" in solution.message
    assert "p0 plays 'Cooperate' with probability 0.000, not 0.900" in solution.message
