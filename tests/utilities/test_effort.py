"""`Effort` and `Logit(groups=)`, against closed forms and a plain search over the chance."""

import numpy as np
import pytest
from scipy import optimize, special

import cmg_spiel as cmg
from cmg_spiel.utilities import Cap, Effort, Entropy, Limit, Logit, Probit
from tests.population_games import INVESTMENT, ladder

ACTIONS = ["success", "failure", "rest"]
SOLVERS = [cmg.Homotopy(), cmg.NashIteration()]
COSTS = {
    "quadratic": lambda p: 2 * p**2,
    "unbounded": lambda p: p / (3 * (1 - p)),
    "kinked": lambda p: np.maximum(0.1 * p, 3 * p - 1),
    "linear": lambda p: 0.3 * p,
}


def effort(cost=COSTS["quadratic"]):
    return Effort("success", "failure", cost)


def one_shot(*rewards):
    count = len(rewards)
    return cmg.MarkovGame(np.ones((1, count, 1)), [[rewards]], 0.5, action_names=ACTIONS[:count])


def random_game(seed, states=4, discount=0.9):
    rng = np.random.default_rng(seed)
    moves = rng.dirichlet(np.full(states, 0.3), (states, 3, 3))
    return cmg.MarkovGame(moves, rng.random((2, states, 3, 3)), discount, action_names=ACTIONS)


def plain_values(game, profile, cost, scale):
    """The first player's values and best values, by value iteration with a search over p."""
    rewards = np.einsum("sab,sb->sa", game.rewards[0], profile[1])
    moves = np.einsum("sabt,sb->sat", game.transitions, profile[1]) * game.discounts[0]
    own, mass = profile[0], profile[0][:, :2].sum(axis=1)
    paid = (own * rewards).sum(axis=1) - mass * cost(own[:, 0] / np.maximum(mass, 1e-300))
    paid += scale * (special.entr(mass) + special.entr(own[:, 2]))
    best = values = np.linalg.solve(np.eye(len(own)) - np.einsum("sa,sat->st", own, moves), paid)
    for _ in range(60):
        worths = rewards + moves @ best
        tried = [
            lost
            - optimize.minimize_scalar(
                lambda p, lead=won - lost: cost(p) - p * lead,
                bounds=(0, 1),
                options={"xatol": 1e-12},
            ).fun
            for won, lost, _ in worths
        ]
        options = np.column_stack([tried, worths[:, 2]])
        best = scale * special.logsumexp(options / scale, axis=1) if scale else options.max(axis=1)
    return values, best


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_facchineis_game_has_its_normalized_equilibrium(solver):
    game = cmg.MarkovGame(
        np.ones((1, 2, 2, 1)), np.zeros((2, 1, 2, 2)), 0.9, action_names=ACTIONS[:2]
    )
    limit = Limit(lambda joint_action: joint_action.count("success"), 1, shared=True)
    terms = [effort(lambda x: (x - 1) ** 2) + limit, effort(lambda y: (y - 0.5) ** 2) + limit]
    solution = cmg.solve(game, terms, solver=solver)
    assert solution.converged
    np.testing.assert_allclose([own[0, 0] for own in solution.profile], [0.75, 0.25], atol=1e-6)
    np.testing.assert_allclose(solution.prices, 0.5, atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize(
    ("cost", "prize", "chance"),
    [
        ("unbounded", 0.3, 0.0),
        ("unbounded", 3.0, 2 / 3),
        ("unbounded", 3e4, 1 - 1 / 300),
        ("quadratic", -1.0, 0.0),
        ("quadratic", 1.0, 0.25),
        ("quadratic", 5.0, 1.0),
        ("kinked", 1.0, 1 / 2.9),
        ("linear", 0.31, 1.0),
    ],
)
def test_the_chance_has_its_closed_form_inside_and_at_both_corners(solver, cost, prize, chance):
    solution = cmg.solve(one_shot(prize, 0), effort(COSTS[cost]), solver=solver)
    assert solution.converged
    assert solution.profile[0][0, 0] == pytest.approx(chance, abs=1e-6)
    best = prize * chance - COSTS[cost](chance)
    assert solution.values[0, 0] == pytest.approx(2 * best, abs=1e-6 * abs(prize))


@pytest.mark.parametrize("scale", [0.0, 0.2])
@pytest.mark.parametrize("cost", COSTS)
def test_values_and_gains_are_those_of_a_plain_search(cost, scale):
    game, terms = (
        random_game(1, discount=0.7),
        effort(COSTS[cost]) + Logit(scale, groups=[ACTIONS[:2]]),
    )
    profile = np.random.default_rng(2).dirichlet(np.ones(3), (2, 4))
    found = cmg.evaluate(game, profile, terms)
    values, best = plain_values(game, profile, COSTS[cost], scale)
    np.testing.assert_allclose(found.values[0], values, atol=1e-10)
    assert found.gains[0] == pytest.approx(0.3 * np.mean(best - values), abs=1e-7)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize(("seed", "cost"), list(enumerate(COSTS)))
def test_a_plain_search_finds_no_gain_at_a_solution(solver, seed, cost):
    game, scale = random_game(seed, discount=0.7), 0.1 * (seed % 2)
    solution = cmg.solve(
        game, effort(COSTS[cost]) + Logit(scale, groups=[ACTIONS[:2]]), solver=solver
    )
    values, best = plain_values(game, solution.profile, COSTS[cost], scale)
    assert solution.converged
    assert np.max(best - values) < 1e-6


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("other", [Entropy(0.1), Cap(None, "success", 0.05), Logit(0.1)], ids=repr)
@pytest.mark.filterwarnings("ignore:This Logit puts")
def test_effort_joins_other_terms(solver, other):
    assert cmg.solve(random_game(5), effort() + other, solver=solver).converged


def test_a_patient_players_gain_is_still_bounded():
    assert cmg.solve(random_game(6, discount=0.999999), effort()).converged


def test_a_group_gets_one_shock_however_many_actions_it_has():
    solution = cmg.solve(one_shot(1.0, 0.5, 0.0), Logit(0.5, groups=[ACTIONS[:2]]))
    np.testing.assert_allclose(solution.profile[0], [special.expit([2, -np.inf, -2])], atol=1e-6)


def test_the_derivative_of_an_effort_is_that_of_its_closed_form():
    def model(prize, steepness):
        return one_shot(prize, 0), effort(lambda p: steepness * p**2)

    found = cmg.sensitivity(model, {"prize": 1.0, "steepness": 2.0}).profile
    slopes = [found[name][0][0, 0] for name in ("prize", "steepness")]
    np.testing.assert_allclose(slopes, [1 / 4, -1 / 8], rtol=1e-3)


@pytest.mark.parametrize("cost", COSTS)
def test_a_saved_solution_keeps_its_cost_and_groups(cost, tmp_path):
    solution = cmg.solve(random_game(7), effort(COSTS[cost]) + Logit(0.1, groups=[[0, 1]]))
    solution.save(path := tmp_path / "solution.json")
    loaded = cmg.load_solution(path)
    np.testing.assert_allclose(loaded.values, solution.values, atol=1e-6)
    assert path.stat().st_size < 2e6


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        (lambda: effort(np.sqrt), "must be convex"),
        (lambda: effort(lambda p: p**2 + 1e-4 * np.exp(-(((p - 0.4) / 1e-3) ** 2))), "convex"),
        (lambda: effort(lambda p: 1.0 * (p > 0)), "convex"),
        (lambda: effort(lambda p: np.log(p) ** 2), "is inf at the chance 0"),
        (lambda: effort(lambda p: p if p else 0), "NumPy array"),
        (lambda: effort(3), "must be a function"),
        (lambda: Effort("rest", "rest", np.square), "two different actions"),
        (lambda: effort() + Effort("rest", "failure", np.square), "one Effort only"),
        (lambda: effort() + Logit(groups=[["success", "rest"]]), "must be in one group"),
        (lambda: Logit(groups=[[0, 1], [1, 2]]), "in two of Logit's groups"),
        (lambda: Logit(groups=ACTIONS), "list of lists"),
    ],
)
def test_what_makes_no_sense_is_refused(terms, words):
    with pytest.raises(cmg.InputError, match=words):
        cmg.solve(one_shot(1, 0, 0), terms())


def test_probit_refuses_effort():
    with pytest.raises(cmg.InputError, match="Probit cannot be joined"):
        cmg.solve(one_shot(1, 0), effort() + Probit())


@pytest.mark.slow
def test_pgl_finds_an_effort():
    solution = cmg.solve(one_shot(1, 0), effort(), solver=cmg.PGL(), tolerance=1e-4)
    assert solution.profile[0][0, 0] == pytest.approx(0.25, abs=0.01)


def test_fit_sets_out_from_a_corner_that_the_play_contradicts():
    def model(prize):
        rewards = [[[prize, 0], [10 * prize, 0]]]
        game = cmg.MarkovGame(np.full((2, 2, 2), 0.5), rewards, 0.5, action_names=ACTIONS[:2])
        return game, effort(COSTS["unbounded"])

    chances = 1 - 1 / np.sqrt([3, 30])
    found = cmg.fit(model, [1000 * np.column_stack([chances, 1 - chances])], {"prize": 0.1})
    assert found.converged and found.parameters["prize"] == pytest.approx(1, rel=1e-4)
    with pytest.warns(cmg.ConvergenceWarning, match="the effort gives no chance"):
        cmg.fit(model, [[[1, 9], [5, 5]]], {"prize": 0.1}, bounds={"prize": (0.05, 0.2)})


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("chance_to_end", [0.01, 0.2])
def test_effort_is_paid_until_a_game_ends(solver, chance_to_end):
    moves = [[[0, 1], [1 - chance_to_end, chance_to_end]], [[0, 1], [0, 1]]]
    game = cmg.MarkovGame(
        moves, [[[-0.1, -0.1], [0, 0]]], 1, initial=[1, 0], action_names=ACTIONS[:2]
    )
    best = optimize.minimize_scalar(
        lambda p: (0.1 + 2 * p**2) / (p + (1 - p) * chance_to_end), bounds=(0.01, 1)
    )
    solution = cmg.solve(game, effort(), solver=solver)
    assert solution.converged and solution.utilities[0] == pytest.approx(-best.fun, abs=1e-6)


def test_equal_firms_with_effort_play_alike_in_an_ordinary_game():
    game = ladder(2, 12).to_markov_game()
    solution = cmg.solve(game, INVESTMENT)
    mirrored = solution.profile[1].reshape(12, 12, 2).swapaxes(0, 1).reshape(-1, 2)
    assert solution.converged
    np.testing.assert_allclose(solution.profile[0], mirrored, atol=1e-9)


def lab(*rewards):
    return cmg.MarkovGame(np.ones((1, len(rewards), 1)), [[rewards]], 0.9)


RESEARCH = Effort(0, 1, lambda p: p / (3 * (1 - p)))


def test_a_plain_logit_shocks_the_choice_and_not_the_outcome(tmp_path):
    assert cmg.solve(lab(3, 0), RESEARCH + Logit()).profile[0][0, 0] == pytest.approx(2 / 3)
    on_outcomes = cmg.solve(lab(3, 0), RESEARCH + Logit(groups=[]))
    p = on_outcomes.profile[0][0, 0]
    assert 3 - 1 / (3 * (1 - p) ** 2) == pytest.approx(np.log(p / (1 - p)), abs=1e-4)
    # Earlier releases wrote that without any groups.
    on_outcomes.save(path := tmp_path / "s.json")
    path.write_text(path.read_text().replace(', "groups": []', ""))
    saved = cmg.load_solution(path)
    assert cmg.evaluate(saved.game, saved, saved.utility).exploitability < 1e-6


def test_sure_success_at_an_infinite_cost_is_worth_minus_infinity():
    found = cmg.evaluate(lab(3, 0), [[[1, 0]]], Effort(0, 1, lambda p: -0.01 * np.log(1 - p)))
    assert (found.utilities[0], found.gains[0], found.returns[0]) == (-np.inf, np.inf, -np.inf)


@pytest.mark.parametrize(
    ("cost", "best"),
    [
        (lambda p: (10 * p) ** 4, 40_000 ** (-1 / 3)),
        (lambda p: np.exp(50 * p) / 100, np.log(2) / 50),
    ],
)
def test_a_steep_cost_is_certified_against_the_prize(cost, best):
    found = cmg.solve(lab(1, 0), Effort(0, 1, cost))
    assert found.profile[0][0, 0] == pytest.approx(best, abs=1e-5) and found.gains[0] < 1e-7


def test_a_result_never_calls_the_cost_again(tmp_path):
    factors = [2.0]
    effort = Effort(0, 1, lambda p: factors[0] * p**2)
    results = cmg.solve(lab(3, 0), effort), cmg.evaluate(lab(3, 0), [[[0.75, 0.25]]], effort)
    factors.clear()
    for each in results:
        assert each.returns[0] == pytest.approx(11.25)
    results[0].save(tmp_path / "s.json")
    assert "11.25" in str(results[0]) and len(results[0].to_frame()) == 2


def test_simulated_rewards_pay_for_the_effort():
    found = cmg.solve(lab(3, 0), RESEARCH)
    rewards = cmg.simulate(found.game, found, steps=20_000).rewards
    assert rewards.mean() == pytest.approx(4 / 3, abs=0.05)
