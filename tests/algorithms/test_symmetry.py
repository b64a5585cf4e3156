"""What is alike is found however it is hidden, and never where it is only nearly so."""

import numpy as np
import pytest

import cmg_spiel as cmg
from cmg_spiel import InputError, utilities
from cmg_spiel.algorithms.reductions import symmetry_classes
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.utilities import Cap, Logit
from cmg_spiel.utilities.term import objectives_of
from tests import conflict_games, reference
from tests.families import Formula


def classes(game, utility=None):
    return symmetry_classes.symmetry_classes(Problem(game, objectives_of(game, utility), 1e-7))


def hidden_symmetry(seed, own=3, actions=3, copies=2, nudge=0.0):
    """Two equal players with own states, in copies, with the states and all actions shuffled."""
    rng = np.random.default_rng(seed)
    pay, move = (
        rng.random((own, own, actions, actions)),
        rng.dirichlet(np.ones(own), (own, actions)),
    )
    size = own * own * copies
    rewards = np.stack([pay, pay.transpose(1, 0, 3, 2)]).reshape(2, -1, actions, actions)
    moves = np.einsum("iak,jbl->ijabkl", move, move).reshape(-1, actions, actions, own * own)
    rewards = np.tile(rewards, (1, copies, 1, 1))
    moves = np.tile(moves, (copies, 1, 1, copies)) / copies
    rewards[0, 1, 0, 1] += nudge
    for state in range(size):
        rows, columns = np.ix_(rng.permutation(actions), rng.permutation(actions))
        rewards[:, state], moves[state] = (
            rewards[:, state][:, rows, columns],
            moves[state][rows, columns],
        )
    order = rng.permutation(size)
    return cmg.MarkovGame(moves[order][..., order], rewards[:, order], 0.9)


@pytest.mark.parametrize("seed", range(5))
def test_a_shuffled_symmetry_is_found_and_kept(seed):
    game = hidden_symmetry(seed)
    found = classes(game)
    assert found.has_interchangeable_players
    assert found.states.max() + 1 == 9
    solution = cmg.solve(game, symmetric=True, solver=[None, cmg.NashIteration()][seed % 2])
    assert reference.largest_gain(game, solution.profile) < 1e-7
    assert solution.utilities[0] == pytest.approx(solution.utilities[1], abs=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_a_symmetry_broken_by_a_millionth_is_none(seed):
    game = hidden_symmetry(seed, nudge=1e-6)
    assert not classes(game).has_interchangeable_players
    with pytest.raises(InputError, match="interchangeable players, and there are none"):
        cmg.solve(game, symmetric=True)


@pytest.mark.parametrize(
    ("name", "utility"),
    [
        ("cmg_harvest(length=4)", None),
        ("cmg_coin_game", Cap(None, "up", 0.1)),
        ("cmg_pathfinding", utilities.Entropy(0.1)),
        ("cmg_quality_ladder", Logit(0.1)),
    ],
)
def test_splitting_by_successors_only_saves_rounds(name, utility, monkeypatch):
    game = cmg.tabularize(name)
    quick = classes(game, utility)
    monkeypatch.setattr(symmetry_classes._ColourRefinement, "split_by_successors", lambda _: False)
    slow = classes(game, utility)
    for one, other in ((quick.states, slow.states), (quick.choices, slow.choices)):
        one, other = np.concatenate(one), np.concatenate(other)
        assert len(set(zip(one, other, strict=True))) == len(set(one)) == len(set(other))


def reference_policy():
    return [
        [[0.8, 0.2], [0.3, 0.7], [0.5, 0.5], [0.1, 0.9]],
        [[0.8, 0.2], [0.5, 0.5], [0.3, 0.7], [0.1, 0.9]],
    ]


@pytest.mark.parametrize(
    "term",
    [
        utilities.Entropy(0.1),
        utilities.Imitation(reference_policy(), 0.3),
        utilities.Balance(0, 3, 2.0),
        Cap(None, 1, 0.4, 3.0),
        utilities.SafeRegion([0.5, 0.5], 0.1, [0.25] * 4, 0.1),
        utilities.InequityAversion(0.5, 0.25),
        Logit(0.2),
        Logit(0.05) + Cap(None, 1, 0.4, 3.0),
    ],
    ids=lambda term: type(term).__name__,
)
def test_every_term_is_solved_on_the_classes(term):
    game = cmg.tabularize("cmg_ipd(discount=0.9)")
    solution = cmg.solve(game, term, solver=cmg.NashIteration(), symmetric=True)
    assert reference.largest_gain(game, solution.profile, term) < 1e-7
    assert solution.profile[0] == pytest.approx(solution.profile[1][[0, 2, 1, 3]], abs=1e-12)


def test_terms_and_starts_tell_players_apart():
    game = cmg.tabularize("cmg_ipd")
    assert not classes(game, [Cap(None, 0, 0.1), Cap(None, 0, 0.2)]).has_interchangeable_players
    warehouse = cmg.tabularize("cmg_warehouse")
    lopsided = cmg.MarkovGame(warehouse.transitions, warehouse.rewards, 0.9, initial=np.eye(4)[1])
    assert classes(lopsided).has_interchangeable_players
    assert not classes(lopsided, Cap(None, 1, 0.1)).has_interchangeable_players


@pytest.mark.parametrize("scale, value", [(0.05, 0.05561), (0.3, 0.343202)])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-7, 1e-12])
def test_equal_firms_under_shocks_fare_equally(scale, value, tolerance):
    solution = cmg.solve(conflict_games.industry(4), Logit(scale), tolerance=tolerance)
    assert solution.returns == pytest.approx([value] * 4, abs=5e-6)


def test_unequal_fates_are_remarked_on():
    chicken = [[[[0, -1], [1, -10]]], [[[0, 1], [-1, -10]]]]
    game, start = cmg.MarkovGame(np.ones((1, 2, 2, 1)), chicken, 0.9), [[[1, 0]], [[0, 1]]]
    assert "interchangeable, yet fare unequally" in cmg.solve(game, start=start).message
    alike = cmg.solve(game, start=start, symmetric=True)
    assert np.array(alike.profile) == pytest.approx(np.array([[[0.9, 0.1]]] * 2), abs=1e-6)
    assert "interchangeable" not in alike.message + cmg.solve("cmg_entry_exit(firms=2)").message


def test_a_team_keeps_its_best_plan():
    apart = [[[[0, 1], [1, 0]]]] * 2
    game = cmg.MarkovGame(np.ones((1, 2, 2, 1)), apart, 0.9)
    assert cmg.solve(game, solver=cmg.NashIteration()).utilities == pytest.approx([1, 1])
    doorway = cmg.solve("cmg_pathfinding", Logit(1e-3), solver=cmg.NashIteration())
    assert (
        doorway.utilities[0]
        >= cmg.solve("cmg_pathfinding", solver=cmg.NashIteration()).utilities[0]
    )


def test_a_symmetric_start_keeps_its_signals():
    grim = [[[1, 0], [0, 1], [0, 1], [0, 1]]] * 2
    solution = cmg.solve("cmg_ipd", start=grim, symmetric=True)
    assert np.array(solution.profile) == pytest.approx(np.array(grim), abs=1e-6)


def test_a_game_that_can_go_on_for_ever():
    """A war of attrition: to stay costs 1, and the last to stay wins 3."""
    moves, rewards = np.zeros((2, 2, 2, 2)), np.zeros((2, 2, 2, 2))
    moves[..., 1], moves[0, 0, 0] = 1, (1, 0)
    rewards[0, 0] = [[-1, 3], [0, 0]]
    rewards[1, 0] = rewards[0, 0].T
    solution = cmg.solve(cmg.MarkovGame(moves, rewards, 1, initial=[1, 0]), symmetric=True)
    assert np.array(solution.profile)[:, 0, 0] == pytest.approx([0.75] * 2, abs=1e-5)


def entry(competition, step=0.0):
    return (
        f"cmg_entry_exit(firms=2,competition={competition:.17f},fixed_cost_step={step:.17f})",
        Logit(0.3),
    )


@pytest.mark.slow
def test_the_parameter_tools_keep_to_it():
    unequal = cmg.solve(*entry(6), start=[np.tile(p, (20, 1)) for p in ([1, 0], [0, 1])])
    assert np.ptp(unequal.utilities) > 0.1
    with pytest.warns(UserWarning, match="far from"):
        slopes = cmg.sensitivity(entry, {"competition": 6}, start=unequal.profile, symmetric=True)
    assert np.ptp(slopes.utilities["competition"]) < 1e-7
    branch = cmg.follow(entry, "competition", (0.5, 6), symmetric=True)
    assert max(np.ptp(each.utilities) for each in branch.solutions) < 1e-9
    counts = [1000 * own for own in branch.solutions[-1].occupancy]
    found = cmg.fit(entry, counts, {"competition": 3}, symmetric=True)
    assert found.parameters["competition"] == pytest.approx(6, abs=1e-3)


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: cmg.solve("cmg_ipd", symmetric="yes"), "symmetric"),
        (lambda: cmg.solve("cmg_ipd", utilities.Custom(Formula(0, 1.0)), symmetric=True), "Custom"),
        (
            lambda: cmg.solve(
                "cmg_ipd",
                solver=cmg.Homotopy([[[0.9, 0.1]] * 4, [[0.5, 0.5]] * 4], temperature=1),
                symmetric=True,
            ),
            "the prior is a part of the game",
        ),
        (
            lambda: cmg.follow(
                lambda step: entry(1, 1e4 * step), "step", (0, 1e-4), symmetric=True
            ),
            "At step=1e-05: symmetric=True needs interchangeable",
        ),
    ],
)
def test_where_it_can_mean_nothing_it_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_a_sweep_keeps_both_questions_apart(tmp_path):
    problems = [
        {"game": "cmg_el_farol", "start": [[[1, 0]] * 8, *[[[0, 1]] * 8] * 2], "symmetric": each}
        for each in (None, True)
    ]
    for _ in range(2):
        free, alike = cmg.solve_many(problems, checkpoint_dir=tmp_path)
        assert np.ptp(free.utilities) > 0.5 > 1e-6 > np.ptp(alike.utilities)


def test_a_shared_limit_among_equal_players():
    game, limit = conflict_games.demand_response(4), conflict_games.total_demand(4, 1.5)
    solution = cmg.solve(game, limit, symmetric=True)
    assert np.ptp(solution.prices) == 0 < solution.prices[0][0]
    assert sum(own.sum(axis=0) @ np.arange(5) for own in solution.occupancy) == pytest.approx(
        1.5, abs=1e-5
    )


@pytest.mark.parametrize("pay", [[[0, -1], [1, -2]], [[1, 0], [2, -1]]])
def test_also_where_uniform_play_is_an_equilibrium(pay):
    game = cmg.MarkovGame(np.ones((1, 2, 2, 1)), [[pay], [np.transpose(pay)]], 0.9)
    solution = cmg.solve(game, start=[[[1, 0]], [[0, 1]]], symmetric=True)
    assert np.array(solution.profile) == pytest.approx(0.5, abs=1e-6)
    for other in ([[0, 1], [5, 4]], 3 * np.transpose(pay), 1 + np.transpose(pay)):
        with pytest.raises(InputError, match="there are none"):
            cmg.solve(cmg.MarkovGame(np.ones((1, 2, 2, 1)), [[pay], [other]], 0.9), symmetric=True)
