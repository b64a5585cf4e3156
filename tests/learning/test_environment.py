"""The rewards are the gradient of the utility, and stock agents learn from them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from open_spiel.python import rl_environment

import cmg_spiel as cmg
from cmg_spiel import learning, utilities
from cmg_spiel.examples import learning as example
from tests.random_games import ending_game, random_game, random_profile


def episodes_of(environment, policy, steps):
    """For each, its time steps after the first, each with the game's own rewards."""
    rng, episodes = np.random.default_rng(0), []
    environment.seed(0)
    while steps > 0:
        time_step, episode = environment.reset(), []
        while not time_step.last():
            state = environment.get_state
            movers = [state.current_player()] if environment.is_turn_based else range(2)
            rows = [policy.action_probabilities(state, player) for player in movers]
            picks = [np.searchsorted(np.cumsum(list(row.values())), rng.random()) for row in rows]
            time_step = environment.step([list(r)[k] for r, k in zip(rows, picks, strict=True)])
            episode.append((time_step, environment.get_state.rewards()))
        episodes.append(episode)
        steps -= len(episode)
    return episodes


def test_without_terms_it_is_openspiels_environment():
    game = cmg.to_spiel(random_game(0))
    policy = cmg.to_tabular_policy(game, random_profile(random_game(0), 0))
    ours, theirs = (kind(game) for kind in (learning.Environment, rl_environment.Environment))
    assert isinstance(ours, rl_environment.Environment)
    assert episodes_of(ours, policy, 200) == episodes_of(theirs, policy, 200)


GAMES = {
    "unequal discounts": lambda: random_game(1, 3, (2, 2), discount=[0.8, 0.5]),
    "discount 1": lambda: ending_game(3),
    "turns, and an end that counts": lambda: cmg.tabularize("nim(pile_sizes=1;2)", discount=0.7),
    "episodic": lambda: cmg.tabularize("cmg_ipd(horizon=2,discount=0.7)", episodic=True),
}


@pytest.mark.parametrize("name", GAMES)
@pytest.mark.slow
def test_what_it_pays_is_the_gradient_at_the_true_occupancy(name):
    """For f = w H(mu) - (c . mu)^2, the slope times mu sums to f - w sum(mu) - (c . mu)^2."""
    game = GAMES[name]()
    profile, last = random_profile(game, 0), game.num_states - 1
    term = utilities.Entropy(0.5) + utilities.Balance(0, last, 2.0)
    exact, plain = cmg.evaluate(game, profile, term), cmg.evaluate(game, profile)
    environment = learning.Environment(game, term, memory=4000)
    policy = cmg.to_tabular_policy(game, profile)
    episodes = episodes_of(environment, policy, 14_000)
    for player, time in enumerate(exact.occupancy):
        paid = np.zeros(len(episodes))
        for number, episode in enumerate(episodes):
            since = 0
            for count, (ours, unpaid) in enumerate(episode, 1):
                if ours.last() or ours.is_simultaneous_move() or ours.current_player() == player:
                    slope = ours.rewards[player] - unpaid[player]
                    fading = game.discounts[player] if environment.is_turn_based else 1
                    paid[number], since = paid[number] + fading**since * slope, count
        at_last = 1 if game.discounts[player] == 1 else time[last].sum()
        square = 2 * (time[0].sum() - at_last) ** 2
        value = exact.utilities[player] - plain.utilities[player]
        expected = value - 0.5 * time[game.acting[player]].sum() - square
        paid = (1 - game.discounts[player] or 1) * paid[len(paid) // 4 :]
        # The estimate's own error enters the square a second time.
        error = 2 * paid.std() / np.sqrt(len(paid))
        assert abs(paid.mean() - expected) < 3 * error < 0.15
        learned = time.sum(axis=1, keepdims=True) * environment.average_policy[player]
        assert_allclose(learned, time, atol=0.02)


def test_shocks_and_custom_terms_pay_their_slopes():
    game = cmg.MarkovGame(np.ones((1, 2, 2, 1)), np.zeros((2, 1, 2, 2)), 0.9)
    terms = [utilities.Logit(2.0), utilities.Custom(lambda time: -(time.own**2).sum())]
    environment = learning.Environment(game, terms)
    episodes_of(environment, cmg.to_tabular_policy(game, [[[0.25, 0.75]]] * 2), 5000)
    environment.reset()
    assert_allclose(environment.step([0, 1]).rewards, [-2 * np.log(0.25), -1.5], atol=0.1)


def test_a_limit_on_the_joint_action_charges_the_move_that_was_made():
    game = cmg.MarkovGame(np.ones((1, 2, 2, 1)), np.zeros((2, 1, 2, 2)), 0.9)
    limit = utilities.Limit([[[0, 1], [1, 4]]], 0.1, weight=2, shared=True)
    environment = learning.Environment(game, limit)
    episodes_of(environment, cmg.to_tabular_policy(game, [[[0.5, 0.5]]] * 2), 3000)
    paid = []
    for actions in ([0, 0], [0, 1], [1, 1]):
        environment.reset()
        paid.append(environment.step(actions).rewards)
    charged = np.subtract(paid[0], paid)
    assert charged[1, 0] > 0
    assert_allclose(charged / charged[1, 0], [[0, 0], [1, 1], [4, 4]], atol=0.01)


@pytest.mark.slow
def test_stock_agents_learn_to_keep_a_hard_limit():
    environment = learning.Environment(example.GAME, example.CAP)
    hasty = [
        np.multiply(actions, time_step.observations["info_state"][0][2])
        for time_step, actions in example.train(environment, 70_000, seed=0)
    ]
    assert_allclose(np.mean(hasty[35_000:], axis=0), 0.1, atol=0.015)
    assert_allclose([own[0, 1] for own in environment.average_policy], 0.446, atol=0.05)


def test_what_cannot_be_played_is_refused():
    with pytest.raises(cmg.InputError, match="to_spiel"):
        learning.Environment(cmg.tabularize("nim(pile_sizes=1;2)", on_terminal="restart"))
    environment = learning.Environment("nim(pile_sizes=1;2)")
    environment.reset()
    with pytest.raises(rl_environment.IllegalActionError, match="action 2"):
        environment.step([2])


@pytest.mark.parametrize("settings", [{"horizon": 5}, {"seed": 0}, {"memroy": 5}])
def test_a_setting_that_would_be_dropped_is_refused(settings):
    with pytest.raises(cmg.InputError, match=f"no setting '{next(iter(settings))}'"):
        learning.Environment("cmg_ipd", **settings)


def test_an_action_by_name_is_refused():
    environment = learning.Environment("cmg_warehouse")
    environment.reset()
    with pytest.raises(cmg.InputError, match="must be an id"):
        environment.step(["slow", "fast"])


@pytest.mark.parametrize("episodic", [False, True])
def test_it_warns_once_of_a_time_limit_that_the_tables_lack(episodic, recwarn):
    game = cmg.tabularize("cliff_walking(width=3,height=3,horizon=10)", episodic=episodic)
    environment = learning.Environment(game, utilities.Cap(None, "UP", 0.2, weight=20))
    for _ in range(2):
        environment.reset()
        while not environment.step([1]).last():
            pass
    assert sum("time limit" in str(each.message) for each in recwarn) == 1 - episodic


def test_a_game_without_observations_points_to_its_tables():
    game = "python_iterated_prisoners_dilemma"
    with pytest.raises(cmg.InputError, match=r"not supported.*to_spiel\(tabularize"):
        learning.Environment(game)
    assert learning.Environment(cmg.to_spiel(cmg.tabularize(game))).reset().first()


def test_an_episode_stops_at_the_end_and_is_paid_for_the_time_there():
    game = cmg.MarkovGame.from_functions(lambda s, a: ([1], {None: 1}), [0], [[0, 1]], 0.75)
    environment = learning.Environment(game, utilities.Cap("terminal", None, 0, weight=0.01))
    environment.seed(0)
    paid = []
    for _ in range(3000):
        environment.reset()
        time_step = environment.step([1])
        assert time_step.last()
        paid += time_step.rewards
    assert np.mean(paid[1000:]) == pytest.approx(1 - 0.01 * 3, abs=2e-3)


def test_a_time_step_can_be_asked_for_again_and_a_state_set_without_a_reset():
    first, second = (learning.Environment("cmg_warehouse", utilities.Entropy()) for _ in range(2))
    first.seed(0)
    first.reset()
    assert first.step([0, 0]).rewards == first.get_time_step().rewards
    second.set_state(first.get_state.clone())
    second.get_time_step()
    assert second.step([0, 1]).rewards == first.step([0, 1]).rewards
