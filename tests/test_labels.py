"""Whatever has labels gives the same answer in any order, or is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cmg_spiel as cmg
from cmg_spiel import functional, learning
from cmg_spiel.utilities import Balance, Cap, Imitation, Limit, Logit, SafeRegion

PLAYERS = ["north", "south"]
LABELS = {
    "words": (["low", "mid", "high"], ["rest", "work", "hurry"]),
    "numbers": ([1, 2, 3], [3, 1, 2]),
    "from zero": ([2, 0, 1], [1, 2, 0]),
    "tuples": ([(0, 1), (1, 0), (1, 1)], [0.1, 0.2, 0.3]),
}
DTYPES = ["float64", "float32", "Float64", "object", "float64[pyarrow]"]
MASKS = ["bool", "boolean", "object", "category", "int64", "Int8", "bool[pyarrow]"]


class Case:
    """One game's numbers, which single precision holds exactly, and ways to shuffle them."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.states, self.actions = list(LABELS.values())[seed % len(LABELS)]
        self.dtype, self.mask_dtype = DTYPES[seed % len(DTYPES)], MASKS[seed % len(MASKS)]
        self.moves, self.rewards = self.shares(3, 3, 3), rng.integers(9, size=(2, 3, 3, 3)) / 8
        self.profile, self.costs = self.shares(2, 3), rng.permutation(9).reshape(3, 3) / 8
        self.game = self.built(np.arange(3), np.arange(3), np.arange(2))
        self.other = self.built(*(self.shuffled(size) for size in (3, 3, 2)))

    def shares(self, *shape):
        return (1 + self.rng.multinomial(13, [1 / 3] * 3, shape)) / 16

    def shuffled(self, size):
        order = self.rng.permutation(size)
        return order[::-1] if np.all(order == np.arange(size)) else order

    def built(self, states, actions, players, scale=1.0):
        def step(state, joint):
            taken = [self.actions.index(joint[k]) for k in np.argsort(players)]
            at = self.states.index(state), *taken
            return scale * self.rewards[:, *at][players], dict(
                zip(self.states, self.moves[at], strict=True)
            )

        return cmg.MarkovGame.from_functions(
            step,
            [self.states[k] for k in states],
            [[self.actions[k] for k in actions]] * 2,
            0.8,
            player_names=[PLAYERS[k] for k in players],
        )

    def index(self, labels, order):
        return pd.Index([labels[k] for k in order], name="label", tupleize_cols=False)

    def series(self, values, labels, dtype=None):
        order = self.shuffled(len(labels))
        return pd.Series(np.asarray(values)[order], self.index(labels, order)).astype(
            dtype or self.dtype
        )

    def frame(self, table, rows=None, columns=None, dtype=None):
        axes = rows or self.states, columns or self.actions
        orders = [self.shuffled(len(labels)) for labels in axes]
        frame = pd.DataFrame(np.asarray(table)[np.ix_(*orders)], *map(self.index, axes, orders))
        return frame.astype(dtype or self.dtype)

    def by_player(self, entries):
        return dict(reversed(list(zip(PLAYERS, entries, strict=True))))

    def frames(self, tables, **settings):
        return self.by_player([self.frame(each, **settings) for each in tables])

    def in_the_other(self, profile):
        players = [PLAYERS.index(name) for name in self.other.player_names]
        states = [self.states.index(state) for state in self.other.states]
        actions = [self.game.action_names[0].index(name) for name in self.other.action_names[0]]
        return [profile[i][np.ix_(states, actions)] for i in players]

    def utilities(self, term):
        return cmg.evaluate(self.game, self.profile, term).utilities


@pytest.fixture(params=range(14))
def case(request):
    return Case(request.param)


def test_the_arguments_of_a_game(case):
    legal, start = [case.costs != 0] * 2, case.profile[0, 0]
    names = {
        "state_names": case.states,
        "action_names": [case.actions] * 2,
        "player_names": PLAYERS,
    }
    plain = cmg.MarkovGame(
        case.moves, case.rewards, [0.5, 0.75], initial=start, legal=legal, **names
    )

    def by_state(tables, each):
        return {case.states[k]: each(tables[k]) for k in case.shuffled(3)}

    def by_action(tables):
        return {
            case.actions[k]: case.frame(tables[k], case.actions, case.states) for k in (2, 0, 1)
        }

    labelled = cmg.MarkovGame(
        by_state(case.moves, by_action),
        case.by_player(
            [by_state(own, lambda x: case.frame(x, case.actions)) for own in case.rewards]
        ),
        case.series([0.5, 0.75], PLAYERS),
        initial=case.series(start, case.states),
        legal=case.frames(legal, dtype=case.mask_dtype),
        acting=case.frame(np.ones((2, 3), bool), PLAYERS, case.states, "boolean"),
        **names,
    )
    for part in "transitions", "rewards", "discounts", "initial", "legal":
        assert_allclose(getattr(labelled, part), getattr(plain, part))
    changed = cmg.tabularize(case.game, discount=case.series([0.5, 0.75], PLAYERS))
    assert changed.discounts.tolist() == [0.5, 0.75]


def test_what_from_functions_is_given_and_gets_back(case):
    def step(state, joint):
        at = case.states.index(state), *map(case.actions.index, joint)
        return pd.Series(case.by_player(case.rewards[:, *at])), case.series(
            case.moves[at], case.states, float
        )

    start, actions = (
        case.series(case.profile[0, 0], case.states, float),
        case.by_player([case.actions] * 2),
    )
    game = cmg.MarkovGame.from_functions(step, start, actions, 0.8, player_names=PLAYERS)
    order = [case.states.index(state) for state in game.states]
    assert_allclose(game.initial, case.profile[0, 0][order])
    assert_allclose(game.rewards, case.rewards[:, order])
    assert_allclose(game.transitions, case.moves[order][..., order])


def test_the_arguments_of_terms(case):
    by_state, is_picked = case.costs[0], np.array([True, False, False])
    states, actions = (
        case.series(is_picked, own, case.mask_dtype) for own in (case.states, case.actions)
    )
    targets = case.series(by_state, case.actions), 0, case.series(by_state, case.states), 0
    pairs = [
        (Limit(case.series(by_state, case.states), 0, weight=1), Limit(by_state, 0, weight=1)),
        (Limit(case.frame(case.costs), 0, weight=1), Limit(case.costs, 0, weight=1)),
        (Cap(states, actions, 0, 1), Cap(is_picked, is_picked, 0, 1)),
        (Balance(states, None), Balance(is_picked, None)),
        (SafeRegion(*targets), SafeRegion(by_state, 0, by_state, 0)),
        (Imitation(case.frames(case.profile[::-1])), Imitation(case.profile[::-1])),
    ]
    for labelled, plain in pairs:
        assert_allclose(case.utilities(labelled), case.utilities(plain))


def test_a_policy_in_each_form_and_at_each_call(case, tmp_path):
    game, other = case.game, cmg.evaluate(case.other, case.in_the_other(case.profile))
    right = cmg.evaluate(game, case.profile)
    policy = cmg.to_tabular_policy(case.other, other)
    for given in case.frames(case.profile), list(map(case.frame, case.profile)), other, policy:
        assert_allclose(cmg.evaluate(game, given).utilities, right.utilities)
        assert_allclose(learning.Tracker(game).record(0, given).utilities, right.utilities)
        assert_allclose(*(cmg.simulate(game, each).actions for each in (given, right)))
        assert_allclose(
            *(cmg.to_tabular_policy(game, each).action_probability_array for each in (given, right))
        )
    for given in case.frames(case.profile), other:
        assert_allclose(
            *(cmg.solve(game, solver=cmg.Homotopy(each, 1.0)).profile for each in (given, right))
        )
    solution = cmg.solve(case.other, Logit())
    solution.save(tmp_path / "s.json")
    for given in solution, cmg.load_solution(tmp_path / "s.json"):
        assert cmg.evaluate(game, given, Logit()).exploitability < 1e-6


def test_starts_and_weights(case):
    found, start = cmg.evaluate(case.game, case.profile), case.profile[0, 0]
    labelled, other = case.series(start, case.states), cmg.evaluate(case.other, found)
    assert_allclose(found.distribution(0, start=labelled)[0], start)
    assert_allclose(found.distribution(0, start=other)[0], found.long_run)
    assert_allclose(
        *(cmg.simulate(case.game, found, episodes=9, start=s).states for s in (labelled, start))
    )
    weights = case.series([1, 0], PLAYERS), case.by_player([1, 0]), [1, 0]
    assert np.ptp([cmg.optimum(case.game, weights=each).welfare for each in weights]) == 0


@pytest.mark.parametrize("seed", range(4))
def test_the_functions_of_jax(seed):
    case = Case(seed)
    frames, limit = case.frames(case.profile), Limit(case.frame(case.costs), 0, weight=1)
    assert_allclose(functional.utilities(case.game, frames, limit), case.utilities(limit), 1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_play_in_a_fit(seed):
    case, order = Case(seed), np.arange(3)

    def model(scale):
        return case.built(order, order, order[:2], scale), Logit(0.3)

    play = cmg.simulate(case.other, cmg.solve(*model(1)), steps=300)
    log, estimates = play.to_frame(), []
    counts = cmg.read_play(log, case.game).counts
    for given in counts, play, log, cmg.read_play(log, case.other), case.frames(counts):
        estimates.append(cmg.fit(model, given, {"scale": 0.5}).parameters["scale"])
    assert np.ptp(estimates) < 1e-9
    plays = play, cmg.read_play(log, case.other), cmg.read_play(log, case.game)
    assert np.ptp([case.utilities(Imitation(each)) for each in plays], axis=0).max() < 1e-12


def test_loaded_terms_and_settings_go_by_name_or_are_refused(case, tmp_path):
    def loaded(term, solver=None):
        cmg.solve(case.game, term, solver=solver).save(tmp_path / "s.json")
        return cmg.load_solution(tmp_path / "s.json")

    other = cmg.evaluate(case.game, case.profile)
    order = [PLAYERS.index(name) for name in case.other.player_names]
    for term in (
        Cap(case.states[0], case.actions[1], 0, 1),
        Cap(np.array([True, False, True]), None, 0, 1),
        SafeRegion(case.costs[0], 0, case.costs[1], 0, 0.01),
        Imitation(case.profile[::-1]),
    ):
        found = cmg.evaluate(case.other, other, loaded(term).utility).utilities
        assert_allclose(found, case.utilities(term)[order])
    saved = loaded(None, cmg.Homotopy(case.profile, 1.0))
    assert_allclose(
        cmg.solve(case.other, solver=saved.solver).utilities, saved.utilities[order], 1e-6
    )
    with pytest.raises(cmg.InputError, match="another order"):
        cmg.solve(case.other, loaded(Limit(case.costs, 0, weight=1)).utility)


def ladder(states, ending=0.0):
    def step(state, joint):
        return [state], {joint[0]: 1 - ending, None: ending}

    return cmg.MarkovGame.from_functions(step, states, [states], 0.9)


def test_a_cost_may_leave_out_the_end_alone():
    game = ladder([3, 2, 1], 0.1)
    found = cmg.solve(game, Limit(pd.Series({1: 0.0, 2: 0.0, 3: 1.0}), 0.1))
    assert found.occupancy[0][0].sum() == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("cost", "cause"),
    [
        (pd.Series({2: 1.0, 1: 0.0}), "no entry for the state '0'"),
        (pd.Series({2: 1.0, 1: 0.0, 7: 0.0}), "no state '7'"),
        (pd.Series([1.0, 0, 0], [2, 1, 1]), "the state '1' twice"),
        (pd.Series([0.0, 0, 1]), "labels or positions"),
    ],
)
def test_labels_that_do_not_settle_the_order_are_refused(cost, cause):
    with pytest.raises(cmg.InputError, match=cause):
        cmg.solve(ladder([2, 1, 0]), Limit(cost, 0.3))


def test_labels_are_refused_where_nothing_has_names():
    rewards = pd.DataFrame([[1, 2]], ["only"], ["left", "right"])
    with pytest.raises(cmg.InputError, match="to_numpy"):
        cmg.MarkovGame.from_mdp(np.ones((2, 1, 1)), rewards, 0.9)
    with pytest.raises(cmg.InputError, match="no state 'only'"):
        cmg.MarkovGame(np.ones((1, 2, 1)), [rewards], 0.9)


def test_a_solution_of_other_states_is_refused_unless_those_are_only_numbered():
    with pytest.raises(cmg.InputError, match="no policy for the state '4'"):
        cmg.evaluate(ladder([2, 3, 4]), cmg.solve(ladder([1, 2, 3])))
    game = ladder([1, 2, 3])
    plain = cmg.MarkovGame(game.transitions, game.rewards, 0.9)
    assert cmg.evaluate(game, cmg.solve(plain)).exploitability < 1e-6


@pytest.mark.parametrize(
    "start",
    [[1, 1, 1, 2], pd.Series([1, 1, 1, 2]), pd.Series([1, 1, 1, 2]).value_counts(normalize=True)],
)
def test_a_start_in_any_form(start):
    game = cmg.MarkovGame.from_functions(lambda s, a: ([s], {s: 1}), start, [["stay"]], 0.9)
    assert game.states == (1, 2) and game.initial.tolist() == [0.75, 0.25]


def test_a_series_that_could_be_states_or_weights_is_refused():
    with pytest.raises(cmg.InputError, match="could hold states"):
        cmg.MarkovGame.from_functions(lambda s, a: ([s], {s: 1}), pd.Series({5: 3, 6: 1}), [[0]], 0)
