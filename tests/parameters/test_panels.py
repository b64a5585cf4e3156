"""Fits to many markets, against a plain transcription of the likelihood and its errors."""

import collections
import functools
import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special

import cmg_spiel as cmg
from cmg_spiel import utilities
from tests.parameters import models
from tests.parameters.models import MARKET, market

pytestmark = pytest.mark.filterwarnings("error")
GUESS = dict.fromkeys(MARKET, 0.5)
SIZES = models.sizes(4, 0, firms=2)
FRAME = pd.DataFrame.from_dict(SIZES, orient="index")


@pytest.fixture(scope="module")
def play():
    return models.panel(SIZES, 40, seed=0)


@pytest.fixture(scope="module")
def found(play):
    return cmg.fit(market, play, GUESS, markets=SIZES)


def plain_logs(game):
    """The log policies `[2, S, 2]` by value iteration, and the log transitions."""
    moves, rewards = game.transitions, game.rewards
    values, policy = np.zeros((2, game.num_states)), np.full((2, game.num_states, 2), 0.5)
    for _ in range(400):
        totals = rewards + 0.9 * np.einsum("sabt,it->isab", moves, values)
        own = [np.einsum("sab,sb->sa", totals[0], policy[1])]
        own.append(np.einsum("sab,sa->sb", totals[1], policy[0]))
        values, policy = special.logsumexp(own, axis=2), special.softmax(own, axis=2)
    return np.log(policy), np.log(np.maximum(moves, 1e-300))


def transcription(model, parameters, play, transitions):
    """The log likelihood, its gradient, and the three covariances."""
    values, height = np.array([*parameters.values()]), 0.0
    shares, outer, totals = [], 0, []
    for label, own in play.items():
        at = lambda x, label=label: plain_logs(model(*x, **SIZES[label])[0])  # noqa: E731
        logs, sides = (
            at(values),
            [(at(values + h), at(values - h)) for h in 1e-5 * np.eye(len(values))],
        )
        slopes = [np.stack([(a[k] - b[k]) / 2e-5 for a, b in sides], -1) for k in (0, 1)]
        states, actions, scores = own.states[0], own.actions[0], []
        seen = [
            (0, (i, s), joint[i]) for s, joint in zip(states, actions, strict=True) for i in (0, 1)
        ]
        if transitions:
            steps = zip(states, actions, states[1:], strict=False)
            seen += [(1, (s, *joint), target) for s, joint, target in steps]
        information = 0
        for kind, where, outcome in seen:
            height += logs[kind][where][outcome]
            rows = slopes[kind][where]
            information += rows.T * np.exp(logs[kind][where]) @ rows
            scores.append(rows[outcome])
        outer += np.transpose(scores) @ scores
        totals.append(np.sum(scores, axis=0))
        shares.append(information)
    bread = np.linalg.inv(np.sum(shares, axis=0))
    # Bell and McCaffrey's correction.
    adjusted = [
        np.linalg.solve(linalg.sqrtm(np.eye(len(bread)) - own @ bread).real, total)
        for own, total in zip(shares, totals, strict=True)
    ]
    sandwich = bread @ np.transpose(adjusted) @ adjusted @ bread
    covariances = {"fisher": bread, "outer": np.linalg.inv(outer), "clustered": sandwich}
    return height, np.sum(totals, axis=0), covariances


def linear(fixed, competition, entry_cost, persistence=0.8, **covariates):
    return market(fixed, competition, entry_cost, persistence=persistence, **covariates)


def curved(fixed, ratio, log_entry_cost, log_odds, **covariates):
    return linear(
        fixed, ratio * fixed, np.exp(log_entry_cost), special.expit(log_odds), **covariates
    )


def curved_in_moves(fixed, competition, entry_cost, log_odds, **covariates):
    return linear(fixed, competition, entry_cost, special.expit(log_odds), **covariates)


@pytest.mark.parametrize(
    ("model", "transitions"),
    [(linear, True), (linear, False), (curved, True), (curved_in_moves, True)],
)
@pytest.mark.slow
def test_the_maximum_and_all_errors_are_those_of_the_formulas(play, model, transitions):
    guess = dict.fromkeys(model.__code__.co_varnames[: 3 + transitions], 0.7)
    fit = functools.partial(cmg.fit, model, play, guess, markets=SIZES, transitions=transitions)
    first = fit()
    height, gradient, covariances = transcription(model, first.parameters, play, transitions)
    assert first.converged and first.log_likelihood == pytest.approx(height, abs=1e-6)
    assert gradient @ covariances["fisher"] @ gradient < 1e-7
    for errors, expected in covariances.items():
        scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
        np.testing.assert_allclose(
            fit(errors=errors).covariance / scale, expected / scale, atol=2e-4
        )


def test_a_persistence_is_as_precise_as_by_counting(play):
    booms = np.array([own.states[0] // 4 for own in play.values()])
    share, count = np.mean(booms[:, 1:] == booms[:, :-1]), booms[:, 1:].size
    found = cmg.fit(market, play, GUESS | {"persistence": 0.5}, markets=SIZES, transitions=True)
    estimate, error = found.parameters["persistence"], found.standard_errors["persistence"]
    assert abs(estimate - share) < 0.1 * error
    assert error <= np.sqrt(estimate * (1 - estimate) / count)
    assert f"320 choices and {count} transitions in 4 markets" in found.message


def test_every_form_of_a_panel_gives_one_fit(play, tmp_path):
    fit = functools.partial(cmg.fit, market, initial=GUESS | {"persistence": 0.6}, transitions=True)
    log = models.log_of(play)
    log.sample(frac=1, random_state=0).to_csv(path := tmp_path / "panel.csv", index=False)
    renamed = log.rename(columns={"market": "city", "step": "quarter"})
    read = cmg.read_play(renamed, play[0].game, columns={"market": "city", "period": "quarter"})
    expected = fit(play, markets=SIZES).to_frame()
    for given, markets in [
        (log, FRAME),
        (path, FRAME.rename_axis("Market").reset_index()),
        (read, SIZES | {"unseen": {"size": 1, "firms": 2}}),
        ({str(label): own.to_frame() for label, own in play.items()}, SIZES),
    ]:
        pd.testing.assert_frame_equal(fit(given, markets=markets).to_frame(), expected)


def test_repeated_rows_shrink_no_clustered_error(play):
    log = models.log_of(play)
    once, thrice = (
        cmg.fit(
            market,
            pd.concat([log] * times),
            GUESS | {"persistence": 0.6},
            markets=SIZES,
            errors="clustered",
            transitions=True,
        )
        for times in (1, 3)
    )
    assert thrice.standard_errors == pytest.approx(once.standard_errors, rel=1e-3)
    assert "4 clusters" in thrice.message


def test_repeated_rows_count_once_or_are_refused(play, found):
    log = models.log_of(play)
    again = cmg.fit(market, pd.concat([log, log[log.market == 1]]), GUESS, markets=SIZES)
    assert again.standard_errors == pytest.approx(found.standard_errors)
    merged = pd.concat([log.assign(owner="a"), log[log.market == 1].assign(owner="b")])
    with pytest.raises(cmg.InputError, match="in 80 of its rows, as row 320 does that of row 80"):
        cmg.fit(market, merged, GUESS, markets=SIZES)
    # Rows that disagree show that the period does not tell which choice a row is of.
    assert cmg.fit(market, log.assign(step=log.step // 2), GUESS, markets=SIZES).converged


def test_a_covariate_in_the_log_is_refused_unless_it_is_given(play, found):
    log = models.log_of(play)
    merged = log.assign(size=[SIZES[label]["size"] for label in log.market], firms=2)
    assert cmg.fit(market, merged, GUESS, markets=SIZES).parameters == found.parameters
    with pytest.raises(cmg.InputError, match=r"column 'size'.* in markets="):
        cmg.fit(functools.partial(market, firms=2), merged, GUESS)
    with pytest.raises(cmg.InputError, match=r"column 'size'.* part of the state"):
        cmg.fit(market, log.assign(size=log.step), GUESS, markets=SIZES)


@pytest.mark.parametrize("labels", [("1.1", "1.10", "01", "001"), ("NA", "na", "ZA", "BW")])
def test_labels_that_look_alike_or_missing_are_markets_of_their_own(play, found, labels):
    log = models.log_of(dict(zip(labels, play.values(), strict=True)))
    covariates = dict(zip(labels, SIZES.values(), strict=True))
    named = cmg.fit(market, log, GUESS, markets=covariates, transitions=True)
    assert named.parameters == pytest.approx(found.parameters, abs=1e-4)
    assert f"{4 * 39} transitions in 4 markets" in named.message


def test_clusters_whose_labels_look_alike_stay_apart(play):
    log = models.log_of(dict(zip(("1.1", "1.10", "01", "001"), play.values(), strict=True)))
    found = cmg.fit(functools.partial(market, firms=2), log, GUESS, errors="clustered")
    assert "4 clusters" in found.message


def test_in_one_game_clusters_are_markets_else_subjects_else_episodes():
    model = functools.partial(market, firms=2)
    truth = cmg.solve(*model(**MARKET))
    play = cmg.simulate(truth.game, truth, episodes=40, steps=10)
    log = play.to_frame()
    forms = [
        play,
        log,
        log.assign(subject=log.episode, episode=0),
        log.assign(market=log.episode, subject=log.player),
    ]
    errors = [cmg.fit(model, each, GUESS, errors="clustered").standard_errors for each in forms]
    apart = dict(list(log.groupby("episode")))
    expected = cmg.fit(model, apart, GUESS, markets=dict.fromkeys(apart, {}), errors="clustered")  # noqa: RUF024
    for own in errors:
        assert own == pytest.approx(expected.standard_errors, rel=1e-3)


def test_equal_markets_are_solved_once(play):
    calls = collections.Counter()

    def model(size, **parameters):
        calls[size] += 1
        return market(size=size, **parameters)

    copies = {k: SIZES[k % 4] for k in range(40)}
    plays = models.panel(copies, 10, seed=1)
    pooled = {k: np.sum([plays[j].counts for j in range(k, 40, 4)], axis=0) for k in SIZES}
    cmg.fit(model, pooled, GUESS, markets=SIZES)
    alone, found = calls.copy(), cmg.fit(model, plays, GUESS, markets=copies)
    assert found.solutions[0] is found.solutions[36] is found.solution
    assert calls == alone + alone and "in 40 markets" in found.message


def test_each_markets_solution_is_its_symmetric_equilibrium(found):
    for label, own in SIZES.items():
        expected = cmg.solve(*market(**found.parameters, **own), symmetric=True)
        np.testing.assert_allclose(found.solutions[label].profile, expected.profile, atol=1e-6)


@pytest.mark.slow
def test_noise_picks_no_unequal_equilibrium():
    """In these markets one firm can also be the lasting leader."""
    covariates, truth = models.sizes(10, 0, firms=2), MARKET | {"competition": 4.0}
    play = models.panel(covariates, 6, seed=3, truth=truth)
    found = cmg.fit(market, play, dict(truth, competition=8.0), markets=covariates)
    mirror = [found.solution.game.states.index((b, y, x)) for b, x, y in found.solution.game.states]
    for own in found.solutions.values():
        np.testing.assert_allclose(own.profile[0], own.profile[1][mirror], atol=1e-7)
    assert found.converged and "taken to play alike" in found.message
    free = cmg.fit(market, play, dict(truth, competition=8.0), markets=covariates, symmetric=False)
    assert free.log_likelihood > found.log_likelihood + 0.1


@pytest.fixture(scope="module")
def large():
    covariates = {k: own | {"firms": 1 + k % 2} for k, own in models.sizes(48, 1).items()}
    return covariates, models.panel(covariates, 15, seed=1)


@pytest.mark.slow
def test_a_large_panel_of_unlike_games_ends_at_the_maximum(large):
    covariates, play = large
    found = cmg.fit(market, models.log_of(play), GUESS, markets=covariates)

    def height(parameters):
        solved = (cmg.solve(*market(**parameters, **own)) for own in covariates.values())
        pairs = zip(play.values(), solved, strict=True)
        return sum(np.sum(np.multiply(own.counts, np.log(at.profile))) for own, at in pairs)

    assert found.converged and found.log_likelihood == pytest.approx(height(found.parameters))
    beside = {name: x + 0.02 * found.standard_errors[name] for name, x in found.parameters.items()}
    opposite = {name: 2 * found.parameters[name] - x for name, x in beside.items()}
    assert max(height(beside), height(opposite)) < found.log_likelihood


def counted(pool, monkeypatch):
    """A list that grows with each task of the pool."""
    tasks, submit = [], pool.submit
    monkeypatch.setattr(pool, "submit", lambda *task: tasks.append(None) or submit(*task))
    return tasks


@pytest.mark.parametrize("kind", ["threads", pytest.param("processes", marks=pytest.mark.slow)])
def test_an_executor_gives_the_same_fit(play, kind, monkeypatch):
    settings = {"markets": SIZES, "starts": 2}
    processes = functools.partial(
        ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn")
    )
    with (ThreadPoolExecutor if kind == "threads" else processes)(2) as pool:
        tasks = counted(pool, monkeypatch)
        there = cmg.fit(lambda **k: market(**k), play, GUESS, executor=pool, **settings)
    here = cmg.fit(market, play, GUESS, **settings)
    pd.testing.assert_frame_equal(there.to_frame(), here.to_frame())
    assert len(tasks) == 2 and all(own.converged for own in there.solutions.values())


def test_markets_may_be_populations():
    def bar(taste, crowding, seats):
        def pay(action, crowd):
            return (taste - crowding * crowd["bar"] / seats) * (action == "bar")

        return cmg.PopulationGame(10, ["home", "bar"], pay, 0.5), utilities.Logit()

    covariates, truth = {k: {"seats": 2.0 + k} for k in range(5)}, {"taste": 1.0, "crowding": 1.5}
    play = models.panel(covariates, 100, 0, bar, truth)
    found = cmg.fit(bar, play, {"taste": 0, "crowding": 0.5}, markets=covariates)
    for name, value in truth.items():
        assert abs(found.parameters[name] - value) < 3 * found.standard_errors[name] < 1
    with pytest.raises(cmg.InputError, match="needs a panel of own states"):
        cmg.fit(bar, play, truth, markets=covariates, transitions=True)


def machine(wear):
    """It breaks for good, in one of two ways, or is sold."""

    def step(state, joint):
        return (1, {"runs": 1 - wear, None: wear}) if joint[0] == "use" else (2, {None: 1})

    return cmg.MarkovGame.from_functions(step, ["runs"], [["use", "sell"]], 0), utilities.Logit()


def test_the_step_that_ends_an_episode_counts():
    truth = cmg.solve(*machine(0.3))
    play = cmg.simulate(truth.game, truth, episodes=300, steps=30)
    uses, kept = np.sum(play.actions == 0), np.sum(play.states[:, 1:] == 0)
    log = play.to_frame()
    with pytest.raises(cmg.InputError, match="needs a column next_state"):
        cmg.fit(machine, log, {"wear": 0.5}, transitions=True)
    log["next_state"] = log.groupby("episode").state.shift(-1).fillna("terminal")
    for given in play, log, log[["state", "action", "next_state"]]:
        found = cmg.fit(machine, given, {"wear": 0.5}, transitions=True)
        assert found.parameters["wear"] == pytest.approx(1 - kept / uses, abs=1e-5)


def test_a_gap_or_a_missing_player_gives_no_transition(play):
    log = models.log_of(play)
    log = log[(log.step != 10) & ~((log.step == 20) & (log.player == "p1"))]
    found = cmg.fit(market, log, GUESS, markets=SIZES, transitions=True)
    assert f"{4 * (39 - 2 - 1)} transitions" in found.message


def test_ctrl_c_in_a_panel_returns_the_best_so_far(play, found):
    calls, last = itertools.count(), None

    def model(**arguments):
        if next(calls) == last:
            raise KeyboardInterrupt
        return market(**arguments)

    cmg.fit(model, play, GUESS, markets=SIZES)
    last, calls = next(calls) - 1, itertools.count()
    with pytest.warns(cmg.ConvergenceWarning, match="interrupted"):
        cut = cmg.fit(model, play, GUESS, markets=SIZES)
    assert cut.parameters == pytest.approx(found.parameters, abs=0.01)


def unequal(size, **parameters):
    game, shocks = market(size=size, **parameters)
    rewards = game.rewards * np.reshape([1, 1 + (size > 1)], (2, 1, 1, 1))
    return cmg.MarkovGame(
        game.transitions, rewards, 0.9, state_names=game.state_names, action_names=game.action_names
    ), shocks


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda log: {"markets": [1, 2]}, "markets must be a frame"),
        (lambda log: {"markets": {0: SIZES[0]}}, "play has the market '1', which markets lacks"),
        (lambda log: {"markets": SIZES | {2: {"size": np.nan}}}, "no size for 2"),
        (lambda log: {"markets": FRAME.convert_dtypes().replace(2, pd.NA)}, "no firms for 0"),
        (lambda log: {"markets": FRAME[["size", "size"]]}, "several columns 'size'"),
        (lambda log: {"markets": SIZES | {"2": SIZES[2]}}, "labels 2 and '2'"),
        (lambda log: {"play": log.replace({"market": {3: "2.0"}})}, "labels '2' and '2.0'"),
        (lambda log: {"play": log.replace({"market": {3: ""}})}, "row 240: market is empty"),
        (lambda log: {"markets": FRAME.assign(sise=1)}, "no parameter 'sise'.*size.*markets"),
        (lambda log: {"markets": SIZES | {2: {"firms": 2}}}, "no size for 2"),
        (lambda log: {"markets": FRAME.assign(fixed=1)}, "fixed is both a parameter"),
        (lambda log: {"markets": log.assign(size=1)}, "several rows for 0"),
        (lambda log: {"play": log.drop(columns="market")}, "needs a column market"),
        (lambda log: {"play": [[1, 2]]}, "a dict of each market's play"),
        (lambda log: {"play": {0: [[1]]}}, "In the market 0: play must be"),
        (lambda log: {"play": {}}, "nothing to fit"),
        (lambda log: {"errors": "robust"}, "fisher, outer, clustered, not 'robust'"),
        (lambda log: {"play": log[log.market == 0], "errors": "clustered"}, "several markets"),
        (lambda log: {"play": log.drop(columns="step"), "transitions": True}, "column period"),
        (lambda log: {"play": log.assign(step=5 * log.step), "transitions": True}, "shows none"),
        (lambda log: {"play": log.assign(step=log.step // 2), "transitions": True}, "same period"),
        (
            lambda log: {"play": log.assign(step=-log.step), "transitions": True},
            "in the market .*no chance to the transition from",
        ),
        (lambda log: {"play": {0: np.ones((2, 8, 2))}, "transitions": True}, "keep no order"),
        (lambda log: {"model": unequal, "symmetric": True}, "in the market .*interchangeable"),
    ],
)
def test_bad_input_names_its_cause(play, change, cause):
    log = models.log_of(play)
    arguments = {"model": market, "play": log, "initial": GUESS, "markets": SIZES} | change(log)
    with pytest.raises(cmg.InputError, match=cause):
        cmg.fit(**arguments)
