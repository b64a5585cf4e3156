"""Each kernel against plain NumPy, SciPy or enumeration."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph

import cmg_spiel as cmg
from cmg_spiel.algorithms.iteration import flat
from cmg_spiel.algorithms.iteration.batches import topological_batches
from cmg_spiel.algorithms.iteration.iterate import NashIterate, solve_sparse_fixed_point
from cmg_spiel.algorithms.iteration.kernels import graph
from cmg_spiel.algorithms.iteration.loading import load_kernels
from cmg_spiel.algorithms.iteration.thread_pool import ThreadPool
from cmg_spiel.model.game import tables_of
from tests import reference
from tests.large_families import large_case
from tests.random_games import random_game, random_profile

pytestmark = pytest.mark.usefixtures("kernels")


@pytest.fixture(scope="module")
def kernels():
    load_kernels()


def board_of(game):
    tables = tables_of(game)
    return NashIterate(
        tables, flat.flat_game(tables, as_team=False), ThreadPool(lambda: None), 1e-12
    )


def all_states(game):
    return np.arange(game.num_states, dtype=np.int32)


@pytest.mark.parametrize("seed", range(20))
def test_components_are_scipys_and_come_from_the_end(seed):
    links = sparse.random_array((200, 200), density=(seed + 1) / 2000, rng=seed, format="csr")
    order, bounds = graph.strong_components(
        *(flat.as_kernel_array(a, np.uint32) for a in (links.indptr, links.indices))
    )
    labels = np.empty(200, int)
    labels[order] = np.arange(len(bounds) - 1).repeat(np.diff(bounds))
    count, expected = csgraph.connected_components(links, connection="strong")
    assert len(set(zip(labels, expected, strict=True))) == count == len(bounds) - 1
    assert np.all(np.greater_equal(*labels[np.array(links.nonzero())]))


@pytest.mark.parametrize("seed", range(12))
def test_a_batch_leads_only_to_itself_and_to_earlier_ones(seed):
    game = large_case(seed, 500 if seed % 6 == 3 else 200).game
    iterate, links = board_of(game), tables_of(game).adjacency()
    done = tables_of(game).ended.copy()
    for states, is_cyclic, is_level in topological_batches(iterate.game, done.copy()):
        assert not done[states].any()
        within = links[states][:, states]
        assert is_cyclic or not sparse.triu(within).nnz
        assert not (is_level and within.nnz)
        done[states] = True
        assert done[links[states].indices].all()
    assert done.all()


@pytest.mark.parametrize(("size", "degree"), [(30, 3), (400, 1), (400, 3), (3000, 2)])
def test_the_linear_solver(size, degree):
    rng = np.random.default_rng(size)
    entries = rng.uniform(-0.2, 1, size * degree) * 0.999 / degree
    rows = entries, rng.integers(size, size=size * degree), degree * np.arange(size + 1)
    matrix, sides = sparse.csr_array(rows, (size, size)), rng.random((size, 2))
    sides[1:, 1] = 0
    solved = solve_sparse_fixed_point(matrix, sides, 1e-14)
    np.testing.assert_allclose(solved, sides + matrix @ solved, atol=1e-11)


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize(
    "actions", [(2, 2), (5, 4), (1, 4, 4), (25, 30), (2, 2, 2), (4, 3, 3), (2,) * 5]
)
def test_one_pass_solves_stage_games(actions, ties):
    rewards = np.random.default_rng(0).random((len(actions), 100, *actions))
    rewards = np.floor(3 * rewards) if ties else rewards
    # Opposed interests leave few pure equilibria.
    rewards -= 0.75 * rewards.mean(axis=0)
    stay = sparse.eye_array(100, format="csr")[np.arange(100).repeat(np.prod(actions))]
    game = cmg.MarkovGame(stay, rewards, 0)
    iterate = board_of(game)
    iterate.improvement_pass(all_states(game), 1e-10)
    assert np.any(iterate.flat_profile.moves < 0)
    assert cmg.evaluate(game, iterate.profile(), every_start=True).exploitability < 1e-9


@pytest.mark.parametrize("actions", [(3,), (2, 3), (2, 3, 2)])
def test_policies_go_in_and_out_and_are_evaluated(actions):
    game = random_game(0, 80, actions, illegal=0.3, discount=[0.9, 0.5, 0.99][: len(actions)])
    iterate, profile, tables = board_of(game), random_profile(game, 0), tables_of(game)
    packed = [own.pack(pi) for own, pi in zip(tables.moves.choices, profile, strict=True)]
    if len(actions) == 1:
        packed = [
            1.0 * (packed[0] == tables.moves.choices[0].maxima(packed[0])[tables.moves.states])
        ]
    flat.set_policies(iterate.game, iterate.flat_profile, all_states(game), packed)
    np.testing.assert_equal(iterate.policies(all_states(game)), packed)
    iterate.evaluate(all_states(game))
    for player, totals in enumerate(iterate.unscaled_values()):
        profile = iterate.profile()
        earned = reference.faced(game, profile, player, game.rewards[player])
        expected = np.sum(earned * reference.occupancy(game, profile, player))
        found = (1 - game.discounts[player]) * totals.mean() + tables.reward_origins[player]
        assert found == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("actions", [(3, 3), (2, 2, 2)])
def test_newtons_method_converges_quadratically_in_mixed_states(actions):
    game = random_game(1, 30, actions, discount=0.8)
    iterate, states = board_of(game), all_states(game)
    for _ in range(300):
        iterate.improvement_pass(states, 1e-12, 0.5)
    assert np.any(iterate.flat_profile.moves < 0)
    exact = iterate.values.copy()
    iterate.values += 1e-4 * np.random.default_rng(0).normal(size=exact.shape)
    iterate.improvement_pass(states, 1e-12, step=0.0)
    iterate.values += iterate.newton_step(states, 0.0, holds_mixes=False)
    assert np.abs(iterate.values - exact).max() < 1e-7
