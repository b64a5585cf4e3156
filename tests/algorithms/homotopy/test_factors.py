import numpy as np
import pytest

from cmg_spiel.algorithms.homotopy.linear.factors import factor_blocks


@pytest.mark.parametrize("temperature", [1.0, 1e-2, 1e-4, 1e-8])
@pytest.mark.parametrize("actions", [(40,), (20, 15), (1, 30), (10, 12, 8)])
def test_the_schur_complement_answers_as_the_whole_block_does(actions, temperature):
    rng, players = np.random.default_rng(0), len(actions)
    owners = np.repeat(np.arange(players), actions)
    is_own = owners[:, None] == np.arange(players)
    losses = rng.random((5, len(owners))) * (rng.random((5, len(owners))) < 0.9)
    losses[:, np.cumsum(actions) - 1] = 0
    weights = np.exp(np.maximum(-losses / temperature, -150))
    policy = weights / (weights @ is_own)[:, owners]
    blocks = np.zeros((5, *[players + len(owners)] * 2))
    blocks[:, :players, players:], blocks[:, players:, :players] = (
        is_own.T * policy[:, None],
        -1.0 * is_own,
    )
    across = (owners[:, None] != owners) * rng.normal(size=(5, len(owners), len(owners)))
    blocks[:, players:, players:] = across * policy[:, None] - temperature * np.eye(len(owners))

    factors, push = factor_blocks(blocks, players), rng.normal(size=(5, len(owners), 2))
    expected = -np.linalg.inv(blocks)[:, :, players:] @ push
    found = np.concatenate([factors.of_values @ push, factors.policy_correction(push)], axis=1)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-8 * np.abs(expected).max())
    assert factors.sign() == np.linalg.slogdet(blocks)[0].prod()
