"""A population in OpenSpiel, in simulation, in files and under the parameter tools."""

import io
import json
import pickle

import numpy as np
import pyspiel
import pytest
from open_spiel.python import policy, rl_environment
from open_spiel.python.algorithms import tabular_qlearner

import cmg_spiel as cmg
from cmg_spiel.games import industry
from cmg_spiel.utilities import Cap, Entropy, Imitation, Limit, Logit
from tests.population_games import el_farol
from tests.random_populations import random_arguments, random_policy, random_population


@pytest.mark.parametrize("seed", [24, 25, 27, 29])
def test_openspiel_plays_it_with_all_players(seed):
    game = cmg.to_spiel(random_population(seed), horizon=6)
    pyspiel.random_sim_test(game, num_sims=3, serialize=True, verbose=False)
    assert game.num_players() == 2 + seed % 4


def test_a_thousand_players_take_a_step():
    state = cmg.to_spiel(el_farol(1000)).new_initial_state().child(0)
    state.apply_actions([1] * 599 + [0] * 401)
    assert sum(state.rewards()) == 2 * 599 + 401


def test_any_openspiel_policy_is_read_by_each_players_view():
    solution = cmg.solve(game := random_population(25), Logit(0.1))
    table = pickle.loads(pickle.dumps(solution.policy))

    class Opaque(policy.Policy):
        def action_probabilities(self, state, player_id=None):
            return table.action_probabilities(state, player_id)

    np.testing.assert_allclose(
        cmg.evaluate(game, Opaque(table.game, [0, 1, 2])).profile, solution.profile
    )
    rows = [
        table.state_index(state, row // game.num_states) for row, state in enumerate(table.states)
    ]
    assert rows == list(range(3 * game.num_states))


def test_the_cpp_evaluator_finds_no_gain_in_a_repeated_stage_game():
    game = el_farol(4)
    played, table = cmg.to_pyspiel_policy(game, cmg.solve(game, symmetric=False), horizon=2)
    assert pyspiel.nash_conv(played, table) == pytest.approx(0, abs=1e-9)


def test_a_tracker_measures_independent_learners():
    np.random.seed(0)
    game = pyspiel.load_game("cmg_distancing(horizon=50)")
    environment, tracker = (
        rl_environment.Environment(game),
        cmg.learning.Tracker("cmg_distancing(players=8)"),
    )
    agents = [tabular_qlearner.QLearner(player, 4) for player in range(8)]
    for _ in range(5):
        step = environment.reset()
        while not step.last():
            step = environment.step([agent.step(step).action for agent in agents])
        for agent in agents:
            agent.step(step)
    found = tracker.record(5, agents)
    assert np.ptp(found.profile, axis=0).max() > 0
    np.testing.assert_allclose(found.gains, cmg.evaluate(found.game.to_markov_game(), found).gains)


@pytest.mark.parametrize("seed", [24, 25, 30, 31])
def test_simulated_play_has_the_values_and_the_occupancy(seed):
    game = random_population(seed)
    found = cmg.evaluate(game, [random_policy(game, 0)] * game.num_players)
    play, weights = cmg.simulate(game, found, episodes=3000, steps=40), 0.2 * 0.8 ** np.arange(40)
    np.testing.assert_allclose(weights @ play.rewards.mean(axis=0), found.utilities, atol=0.01)
    time = np.bincount(play.states.ravel(), np.tile(weights, 3000) / 3000, game.num_states)
    np.testing.assert_allclose(time, found.occupancy[0].sum(axis=1), atol=0.02)


def test_unequal_players_are_simulated_with_their_own_policies():
    play = cmg.simulate(el_farol(3), [[[0, 1]], [[1, 0]], [[0, 1]]], steps=2)
    assert play.actions[0].tolist() == [[1, 0, 1]] * 2


def test_frames_have_each_players_own_view_and_read_back():
    solution = cmg.solve(game := random_population(25), Logit(0.1))
    play = cmg.simulate(game, solution, steps=60)
    frame = play.to_frame()
    frame.to_stata(io.BytesIO())
    views = dict(zip(game.state_names, game.states, strict=True))
    for _, step in frame.assign(state=[views[name] for name in frame.state]).groupby("step"):
        everyone = {view.rivals.total() + 1 for view in step.state}
        assert (
            everyone == {3}
            and len(
                {frozenset((v.rivals + type(v.rivals)({v.own: 1})).items()) for v in step.state}
            )
            == 1
        )
    np.testing.assert_array_equal(cmg.read_play(frame, game).counts, play.counts)
    assert len(solution.to_frame()) == 3 * game.legal[0].sum()
    assert cmg.solve(game, Imitation(play, 0.5)).converged


@pytest.mark.parametrize("seed", [24, 25, 27])
def test_a_solution_is_saved_with_its_game(seed, tmp_path):
    game = random_population(seed)
    terms = (
        Limit(lambda crowd: crowd["a"], 1, weight=0.5)
        + Cap(lambda view: True, "a", 0.3, 1)
        + Entropy(0.1)
    )
    (solution := cmg.solve(game, terms)).save(path := tmp_path / "solution.json")
    for loaded in cmg.load_solution(path), cmg.load_solution(path, game=game):
        assert isinstance(loaded.game, cmg.PopulationGame) and loaded.game.states == game.states
        np.testing.assert_array_equal(loaded.profile, solution.profile)
        again = cmg.evaluate(loaded.game, loaded, loaded.utility)
        np.testing.assert_allclose(again.utilities, solution.utilities)
    with pytest.raises(cmg.InputError, match="another game"):
        cmg.load_solution(
            path, game=cmg.PopulationGame(**{**random_arguments(seed), "discount": 0.5})
        )
    document = json.loads(path.read_text())
    document["game"]["population"]["move"]["indices"][0] = 99
    path.write_text(json.dumps(document))
    with pytest.raises(cmg.InputError, match="damaged"):
        cmg.load_solution(path)


def test_a_registered_population_is_saved_by_its_name(tmp_path):
    solution = cmg.solve("cmg_distancing(players=4)", symmetric=False)
    solution.save(path := tmp_path / "solution.json")
    loaded = cmg.load_solution(path)
    assert str(loaded.policy.game) == str(solution.policy.game)
    np.testing.assert_array_equal(loaded.profile, solution.profile)


def test_a_sweep_solves_populations_and_resumes(tmp_path):
    problems = [{"game": el_farol(players), "utility": Logit(0.1)} for players in (5, 50)]
    first, second = (cmg.solve_many(problems, checkpoint_dir=tmp_path) for _ in range(2))
    assert [len(each.profile) for each in second] == [5, 50]
    np.testing.assert_array_equal(first[1].profile, second[1].profile)


def test_plots_show_one_of_equal_players(tmp_path):
    solution = cmg.solve("cmg_distancing(players=20)")
    figure = cmg.plots.plot_solution(solution, tmp_path / "solution.png")
    assert [axes.get_title() for axes in figure.axes].count("each player") == 2


def tilted(tilt, discount, limit):
    given = random_arguments(25)
    reward = given["reward"]

    def paid(own, action, world, rivals, crowd):
        known = {"own": own, "action": action, "world": world, "rivals": rivals, "crowd": crowd}
        return reward(**known) + tilt * crowd[action]

    game = cmg.PopulationGame(**given | {"reward": paid, "discount": discount})
    return game, Logit(0.3) + Limit(lambda crowd: crowd["a"] / 3, limit, shared=True)


def test_derivatives_are_those_of_solving_again():
    at = {"tilt": -0.1, "discount": 0.8, "limit": 0.22}
    found = cmg.sensitivity(tilted, at)
    assert found.solution.prices[2][0] > 0 and "utility of each player" in str(found)
    for name, value in at.items():
        below, above = (
            cmg.solve(*tilted(**at | {name: value + h}), tolerance=1e-11) for h in (-1e-3, 1e-3)
        )
        for field in ("profile", "occupancy", "utilities"):
            expected = np.subtract(getattr(above, field), getattr(below, field)) / 2e-3
            np.testing.assert_allclose(getattr(found, field)[name], expected, atol=2e-4)


def toll_road(toll):
    def pay(action, crowd):
        return -crowd["road"] / 50 - toll if action == "road" else -1

    return cmg.PopulationGame(50, ["road", "rail"], pay, 0.5)


def test_a_branch_and_a_design_have_their_closed_forms():
    branch = cmg.follow(toll_road, "toll", (0.1, 1.2))
    shares = [each.profile[-1][0, 0] for each in branch.solutions]
    np.testing.assert_allclose(
        shares, np.clip((50 * (1 - branch.values) - 1) / 49, 0, 1), atol=1e-6
    )
    best = cmg.design(
        toll_road, lambda solution, toll: toll * solution.occupancy[-1][0, 0], {"toll": 0.2}
    )
    assert best.converged and best.parameters["toll"] == pytest.approx(0.49, abs=1e-4)


@pytest.mark.slow
def test_fit_recovers_the_costs_of_entry_and_exit():
    def model(entry_cost, scrap_value):
        return industry.industry(3, 5, entry_cost, scrap_value), industry.terms()

    truth = cmg.solve(*model(8.0, 4.0))
    play = cmg.simulate(truth.game, truth, episodes=200, steps=50)
    found = cmg.fit(model, play, {"entry_cost": 6.0, "scrap_value": 3.0})
    errors = np.array(list(found.standard_errors.values()))
    assert found.converged and errors.max() < 0.5
    assert np.all(np.abs(np.subtract(list(found.parameters.values()), [8, 4])) < 3 * errors)
