"""`finite_horizon`, against QuantEcon and against games whose states hold the time."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from open_spiel.python.algorithms.expected_game_score import policy_value

import cmg_spiel as cmg
from cmg_spiel.utilities import Cap, Entropy, Limit, Logit
from tests.random_games import random_game, random_profile
from tests.random_populations import ask, random_arguments, random_policy
from tests.random_roles import role_arguments


def with_clock(games, terminal_values=None, discount=None):
    """The same game by `from_functions`, with the states `(time, state)`."""
    first, steps = games[0], len(games)
    states, players = range(first.num_states), range(first.num_players)

    def step(state, joint):
        time, s = state
        if time == steps:
            return terminal_values[:, s], {None: 1}
        goes_on = time + 1 < steps or terminal_values is not None
        chances = games[time].transitions[s, *joint]
        following = [((time + 1, t) if goes_on else None, chances[t]) for t in states]
        return games[time].rewards[:, s, *joint], following

    def actions(state):
        time, s = state
        return [np.flatnonzero(games[time].legal[i][s]) if time < steps else [] for i in players]

    times = range(steps + (terminal_values is not None))
    start = {(time, s): (time == 0) * first.initial[s] for time in times for s in states}
    listed = lambda state: [list(map(int, own)) for own in actions(state)]  # noqa: E731
    return cmg.MarkovGame.from_functions(step, start, listed, discount or first.discounts)


def carried_over(profile, game, plain):
    """A profile of a finite horizon, in the order of states and actions of `with_clock`."""
    size = sum(state.time == 0 for state in game.states[:-1])
    rows = [-1 if state is None else state[0] * size + state[1] for state in plain.states]
    found = [
        own[rows][:, list(map(int, a))] for own, a in zip(profile, plain.action_names, strict=True)
    ]
    for own, legal, acts in zip(found, plain.legal, plain.acting, strict=True):
        own[~acts] = legal[~acts]
    return rows, found


def seeded(seed):
    rng, actions = np.random.default_rng(seed), [(3,), (2, 3), (2, 2, 2)][seed % 3]
    steps = int(rng.integers(1, 5))
    games = [random_game(seed + seed % 2 * t, 3, actions, illegal=0.2) for t in range(steps)]
    final = rng.normal(size=(len(actions), 3)) if rng.random() < 0.5 else None
    discount = 1 if rng.random() < 0.4 else None
    game = cmg.finite_horizon(games, terminal_values=final, discount=discount)
    return game, with_clock(games, final, discount)


@pytest.mark.parametrize("discount", [0.9, 1])
@pytest.mark.slow
def test_one_player_has_the_values_and_policy_of_quantecon(discount):
    from quantecon.markov import DiscreteDP, backward_induction

    game, final = random_game(0, 30, (4,), illegal=0.2), np.arange(30.0)
    rewards = np.where(game.legal[0], game.rewards[0], -np.inf)
    with warnings.catch_warnings(action="ignore"):
        problem = DiscreteDP(rewards, game.transitions, discount)
    values, actions = backward_induction(problem, 12, final)
    found = cmg.solve(cmg.finite_horizon(game, 12, terminal_values=final, discount=discount))
    np.testing.assert_allclose(found.values[0, :-1], values.ravel(), rtol=1e-12)
    np.testing.assert_array_equal(found.profile[0][: 12 * 30].argmax(axis=1), actions.ravel())


@pytest.mark.parametrize("terms", [None, Logit(0.3), Entropy(0.2)], ids=str)
@pytest.mark.parametrize("seed", range(12))
def test_any_profile_has_the_figures_of_the_game_with_a_clock(seed, terms):
    game, plain = seeded(seed)
    rows, profile = carried_over(drawn := random_profile(game, seed), game, plain)
    found, expected = cmg.evaluate(game, drawn, terms), cmg.evaluate(plain, profile, terms)
    for figure in "utilities", "returns", "gains":
        np.testing.assert_allclose(getattr(found, figure), getattr(expected, figure), atol=1e-6)
    np.testing.assert_allclose(found.values[:, rows], expected.values, atol=1e-10)
    np.testing.assert_allclose(found.distribution(5)[:, rows], expected.distribution(5), atol=1e-12)
    for own, theirs in zip(found.occupancy, expected.occupancy, strict=True):
        np.testing.assert_allclose(own.sum(axis=1)[rows], theirs.sum(axis=1), atol=1e-12)


@pytest.mark.parametrize("terms", [None, Logit(0.1), Cap(None, 0, 0.3, weight=1)], ids=str)
@pytest.mark.parametrize("seed", range(6))
def test_a_solution_is_an_equilibrium_of_the_game_with_a_clock(seed, terms):
    game, plain = seeded(seed)
    solution = cmg.solve(game, terms)
    terms = Cap(None, "0", 0.3, weight=1) if isinstance(terms, Cap) else terms
    found = cmg.evaluate(plain, carried_over(solution.profile, game, plain)[1], terms)
    assert solution.converged and found.exploitability < 1e-6
    np.testing.assert_allclose(solution.utilities, found.utilities, atol=1e-9)


def test_the_steps_share_one_copy_of_the_game():
    game = random_game(0, 300, (4,))
    cmg.solve(cmg.finite_horizon(game, 2))
    tracemalloc.start()
    solution = cmg.solve(cmg.finite_horizon(game, 200))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.converged and peak < 10 * game.transitions.nbytes


def shop(price, order=(0, 1, 2), actions=("wait", "sell")):
    def step(stock, joint):
        sold = min(stock, joint[0] == "sell")
        return [sold * price], {stock - sold: 1}

    return cmg.MarkovGame.from_functions(
        step, {k: int(k == 2) for k in order}, [list(actions)], 1 - 1e-9
    )


def test_the_games_of_a_list_are_matched_by_name():
    games = [shop(1), shop(5, (2, 0, 1), ["sell", "wait"]), shop(9, actions=["wait"]), shop(3)]
    solution = cmg.solve(cmg.finite_horizon(games, discount=1))
    assert solution.returns == pytest.approx([8])
    play = cmg.simulate(solution.game, solution).to_frame()
    assert list(play.action) == ["wait", "sell", "wait", "sell"] and list(play.time) == [0, 1, 2, 3]


def test_a_limit_may_name_the_time():
    early = Limit(lambda state, action: state.time < 2 and action == "sell", 0.5)
    game = cmg.finite_horizon([shop(4), shop(4), shop(1), shop(1)], discount=1)
    solution = cmg.solve(game, early)
    assert solution.returns == pytest.approx([0.5 * 4 + 1.5]) and solution.prices[
        0
    ] == pytest.approx(3)


@pytest.mark.parametrize("discount", [0.5, 1])
@pytest.mark.parametrize("population", [False, True])
def test_a_bound_for_each_time_has_the_price_of_a_tax_at_that_time(discount, population, tmp_path):
    def plants(tax):
        game = cmg.PopulationGame(3, [0, 1], lambda action: action * (2 - tax), 0.5)
        return game if population else game.to_markov_game()

    caps = {2: 0.6, 1: 1.5}
    permits = Logit() + Limit(lambda action: action, caps, traded=True)
    solution = cmg.solve(cmg.finite_horizon(plants(0), 4, discount=discount), permits)
    np.testing.assert_allclose(3 * solution.profile[0][[2, 1], 1], [0.6, 1.5], atol=1e-5)
    np.testing.assert_allclose(solution.prices[0], [2 + np.log(4), 2], atol=1e-4)
    solution.save(tmp_path / "permits.json")
    loaded = cmg.load_solution(tmp_path / "permits.json")
    assert cmg.evaluate(loaded.game, loaded, loaded.utility).exploitability < 1e-6
    assert cmg.solve_many([{"game": solution.game, "utility": permits}])[0].converged
    for game in plants(0), cmg.finite_horizon(plants(0), 2):
        with pytest.raises(cmg.InputError, match="at least 3 steps"):
            cmg.solve(game, permits)


@pytest.mark.parametrize("game", ["cmg_warehouse", "cmg_industry(firms=2,rungs=3)"])
def test_an_equilibrium_as_start_and_terminal_values_is_played_at_every_step(game):
    endless = cmg.solve(game)
    timed = cmg.finite_horizon(game, 4, terminal_values=endless)
    solution, size = cmg.solve(timed, start=endless), endless.game.num_states
    np.testing.assert_allclose(solution.returns, endless.returns, rtol=1e-5)
    np.testing.assert_allclose(solution.profile[0][size : 2 * size], endless.profile[0], atol=1e-3)
    path = solution.distribution(3, start=endless)
    np.testing.assert_allclose(path[2, 2 * size : 3 * size], endless.long_run, atol=1e-3)


def population_with_clock(stages):
    """The same population, with the world `(time, world)`."""

    def at_its_time(name):
        def function(**given):
            time, world = given["world"]
            answer = ask(stages[time][name], **given | {"world": world})
            if name != "world_move":
                return answer
            goes_on = time + 1 < len(stages)
            return [
                ((time + 1, w) if goes_on and w is not None else None, p) for w, p in answer.items()
            ]

        return function

    actions, reward, move, world_move = map(
        at_its_time, ["actions", "reward", "move", "world_move"]
    )
    functions = {
        "actions": lambda role, own, world, rivals: actions(**locals_of(locals())),
        "reward": lambda role, own, action, world, rivals, crowd: reward(**locals_of(locals())),
        "move": lambda role, own, action, world, rivals, crowd, shock: move(**locals_of(locals())),
        "world_move": lambda world, crowd, everyone, shock: world_move(**locals_of(locals())),
    }
    start = {(0, world): p for world, p in stages[0]["world_start"].items()}
    return cmg.PopulationGame(**stages[0] | functions | {"world_start": start})


def locals_of(names):
    return {name: value for name, value in names.items() if not callable(value)}


@pytest.mark.parametrize("seed", [0, 1, 6, 7, 12, 13])
def test_a_population_is_solved_as_with_the_time_in_its_world(seed):
    first = role_arguments(seed)
    second = first | {"reward": lambda own, action: own * (action == "a")}
    game = cmg.finite_horizon([cmg.PopulationGame(**given) for given in (first, second, first)])
    plain = population_with_clock([first, second, first])
    found, expected = (cmg.solve(each, Logit(1)) for each in (game, plain))
    assert found.converged
    np.testing.assert_allclose(found.returns, expected.returns, atol=1e-6)
    assert cmg.evaluate(game, found.profile, Logit(1)).exploitability < 1e-6


@pytest.mark.parametrize("terms", [None, Logit(0.2), Entropy(0.1)], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_a_population_has_the_figures_of_its_named_players(seed, terms):
    stage = cmg.PopulationGame(**random_arguments(seed, 3, 1))
    game, named = (cmg.finite_horizon(each, 3) for each in (stage, stage.to_markov_game()))
    policy = random_policy(game, seed)
    found, expected = cmg.evaluate(game, policy, terms), cmg.evaluate(named, [policy] * 3, terms)
    np.testing.assert_allclose(found.utilities, expected.utilities, atol=1e-9)
    np.testing.assert_allclose(found.gains, expected.gains, atol=1e-6)


@pytest.mark.parametrize("stage", ["cmg_ipd", "cmg_industry(firms=2,rungs=2)"])
def test_a_solution_is_saved_and_played_in_openspiel(stage, tmp_path):
    solution = cmg.solve(game := cmg.finite_horizon(stage, 2, discount=1))
    solution.save(tmp_path / "timed.json")
    for copy in cmg.load_solution(tmp_path / "timed.json"), pickle.loads(pickle.dumps(solution)):
        assert copy.game.state_names == game.state_names and copy.message in str(copy)
        np.testing.assert_allclose(copy.values, solution.values, atol=1e-6)
    played = policy_value(cmg.to_spiel(game).new_initial_state(), solution.policy)
    rewards = cmg.simulate(game, solution.profile, episodes=20_000).rewards.sum(axis=1)
    np.testing.assert_allclose(played, rewards.mean(axis=0), atol=0.1)


@pytest.mark.parametrize(
    ("arguments", "settings", "message"),
    [
        (["cmg_ipd"], {}, "needs steps"),
        (["cmg_ipd", 0], {}, "steps"),
        (["cmg_ipd", 10**12], {}, "A policy for.*Take fewer"),
        ([["cmg_ipd"] * 2, 3], {}, "one for each of the steps"),
        ([["cmg_ipd", "cmg_warehouse"]], {}, "same states"),
        ([["cmg_ipd", "cmg_ipd(discount=0.5)"]], {}, "different discounts"),
        ([["cmg_ipd", "cmg_distancing(players=2)"]], {}, "all be populations"),
        (["cmg_ipd(horizon=3)", 2], {}, "hold the time already"),
        (["cmg_ipd", 2], {"terminal_values": [1, 2]}, "terminal_values"),
        (["cmg_ipd", 2], {"terminal_values": [0, 0, 0, np.nan]}, "terminal_values"),
    ],
)
def test_a_mistake_is_named(arguments, settings, message):
    with pytest.raises(cmg.InputError, match=message):
        cmg.finite_horizon(*arguments, **settings)
