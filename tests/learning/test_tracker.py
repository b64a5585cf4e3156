"""The tracker reads agents' own policies, and leaves them and the game alone."""

import contextlib
import enum

import numpy as np
import pyspiel
import pytest
from numpy.testing import assert_allclose
from open_spiel.python import policy, rl_agent, rl_environment
from open_spiel.python.algorithms import random_agent, tabular_qlearner
from open_spiel.python.algorithms import tabular_multiagent_qlearner as joint

import cmg_spiel as cmg
from cmg_spiel import learning, plots, utilities
from cmg_spiel.spiel import loading
from tests.spiel.scripted import Scripted

GAME = "cmg_ipd(discount=0.5)"


def train(agents, steps, tracker=None):
    np.random.seed(0)
    environment = rl_environment.Environment(pyspiel.load_game(GAME))
    environment.seed(0)
    time_step, actions, taken = environment.reset(), [None, None], []
    for step in range(steps):
        extra = [actions] * isinstance(agents[0], joint.MultiagentQLearner)
        outputs = [agent.step(time_step, *extra) for agent in agents]
        actions = [output and output.action for output in outputs]
        time_step = environment.step(actions)
        taken.append(actions)
        if tracker and step % (steps // 2) == 0:
            tracker.record(step, agents)
    return taken


def q_learners():
    return [tabular_qlearner.QLearner(player, 2, step_size=0.03) for player in range(2)]


def nash_q_learners():
    solver = joint.TwoPlayerNashSolver()
    return [joint.MultiagentQLearner(player, 2, [2, 2], solver, 0.05) for player in range(2)]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("new_agents", [q_learners, nash_q_learners])
@pytest.mark.slow
def test_it_reads_each_agents_own_table(new_agents):
    agents, tracker = new_agents(), learning.Tracker(GAME)
    assert train(agents, 300, tracker) == train(new_agents(), 300)
    found = tracker.record(300, dict(enumerate(agents)))
    for player, state in np.ndindex(2, 4):
        seen = [np.eye(6)[[i, 2 + state]].sum(axis=0).tolist() for i in range(2)]
        if new_agents is q_learners:
            values = agents[player]._q_values[str(seen[player])]
            expected = np.eye(2)[int(values[1] > values[0])]
        else:
            payoffs = agents[player]._get_payoffs_array(str(seen))
            expected = joint.TwoPlayerNashSolver()(payoffs)[0][player]
        assert_allclose(found.profile[player][state], expected)
    assert [record.step for record in tracker.history] == [0, 150, 300]
    assert tracker.history[-1].exploitability == cmg.evaluate(GAME, found.profile).exploitability


def test_agents_in_a_game_of_turns_beside_a_policy():
    game = pyspiel.load_game("nim(pile_sizes=1;2)")
    uniform = policy.UniformRandomPolicy(game)
    mixed = [random_agent.RandomAgent(0, game.num_distinct_actions()), uniform]
    assert_allclose(
        learning.Tracker(game).record(0, mixed).gains, cmg.evaluate(game, uniform).gains
    )
    with pytest.raises(cmg.InputError, match=r"place 0 .* player 1"):
        learning.Tracker(GAME).record(0, q_learners()[::-1])


def test_its_plot_shows_the_history_also_where_a_limit_is_broken():
    tracker = learning.Tracker(GAME, utilities.Cap(None, "D", 0.5))
    with pytest.raises(cmg.InputError, match="nothing yet"):
        plots.plot_convergence(tracker)
    gains = [tracker.record(k, [[[p, 1 - p]] * 4] * 2).exploitability for k, p in enumerate((1, 0))]
    drawn = plots.plot_convergence({"agents": tracker}).axes[0].lines[0].get_ydata()
    assert drawn[0] == gains[0] < drawn[1] < gains[1] == np.inf


def test_evaluate_walks_a_stock_game_once_and_any_other_each_time(monkeypatch):
    solution, walks, table_builders = cmg.solve("nim(pile_sizes=2;2)"), [], loading.table_builders
    loading._latest.clear()
    monkeypatch.setattr(
        loading, "table_builders", lambda g, **k: walks.append(g) or table_builders(g, **k)
    )
    for game in ("nim(pile_sizes=2;2)", pyspiel.load_game("nim(pile_sizes=2;2)")):
        assert cmg.evaluate(game, solution).exploitability < 1e-6
    assert len(walks) == 1
    rules = {"show": lambda moves: len(moves), "over": lambda moves: len(moves) == 1}
    prizes = [1.0]
    game = Scripted(total=lambda moves: prizes[-1] * len(moves), **rules)
    for prize in 1.0, 5.0:
        prizes.append(prize)
        assert_allclose(cmg.evaluate(game, [[[1, 0]]]).returns, prize)
    assert len(walks) == 3


def test_an_environment_gives_its_game_utility_and_observations():
    game = cmg.tabularize("cliff_walking(width=3,height=3,horizon=6)", episodic=True)
    settings = {"observation_type": rl_environment.ObservationType.OBSERVATION}
    environment = learning.Environment(game, utilities.Entropy(0.1), **settings)
    tracker = learning.Tracker(environment)
    assert (tracker.game, tracker.utility) == (game, utilities.Entropy(0.1))
    assert tracker._observation_type == settings["observation_type"]
    expected = cmg.evaluate(game, environment.average_policy, tracker.utility).exploitability
    assert tracker.record(0, environment).exploitability == expected


class Deep:
    """Has the attributes of OpenSpiel's NFSP, whose own class needs a deep learning library."""

    Mode = enum.Enum("Mode", ["BEST_RESPONSE", "AVERAGE_POLICY"])

    def __init__(self, player):
        self.player_id, self._mode = player, self.Mode.BEST_RESPONSE

    @contextlib.contextmanager
    def temp_mode_as(self, mode):
        before, self._mode = self._mode, mode
        yield
        self._mode = before

    def step(self, time_step, is_evaluation=False):
        assert time_step.observations["serialized_state"]
        probabilities = [0.25, 0.75] if self._mode is self.Mode.AVERAGE_POLICY else [1, 0]
        return rl_agent.StepOutput(0, probabilities)


def test_deep_agents_are_asked_in_their_seat_for_their_average_policy():
    tracker = learning.Tracker(learning.Environment(GAME, include_full_state=True))
    assert_allclose(np.array(tracker.record(0, [Deep(0), Deep(1)]).profile)[..., 0], 0.25)
    with pytest.raises(cmg.InputError, match="plays as player 1"):
        tracker.record(1, [Deep(1), Deep(0)])
