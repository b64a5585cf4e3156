"""Estimates against closed forms, and against the values that made the play."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import special

import cmg_spiel as cmg
from cmg_spiel import utilities
from tests.parameters import models
from tests.parameters.models import DUOPOLY, ENTRY, one_shot

pytestmark = pytest.mark.filterwarnings("error")
COUNTS = [[[30, 70]], [[100]]]


def choice(taste):
    return one_shot([[taste], [0]], [[0], [0]]), utilities.Logit()


def assert_recovers(found, truth):
    assert found.converged
    assert found.solution.converged
    for name, value in truth.items():
        assert abs(found.parameters[name] - value) < 3.5 * found.standard_errors[name] < 1


def test_a_binary_logit_has_its_textbook_estimate():
    found = cmg.fit(choice, COUNTS, {"taste": 2.0})
    assert found.parameters["taste"] == pytest.approx(np.log(3 / 7), abs=1e-5)
    assert found.standard_errors["taste"] == pytest.approx(21**-0.5, rel=1e-4)
    assert found.log_likelihood == pytest.approx(30 * np.log(0.3) + 70 * np.log(0.7))
    assert " ".join(str(found).splitlines()[1].split()) == "taste -0.8473 0.22 -1.275 to -0.4196"


def test_players_who_mix_need_no_shocks():
    found = cmg.fit(models.inspection, [[[40, 60]], [[20, 80]]], {"fine": 3.0, "cost": 1.0})
    assert found.parameters == pytest.approx({"fine": 5, "cost": 2}, abs=1e-3)


@pytest.mark.slow
def test_the_entry_game_where_iterated_best_responses_fail():
    counts = models.cross_section(cmg.solve(*models.entry(**ENTRY)), 6400, seed=0)
    found = cmg.fit(models.entry, counts, dict.fromkeys(ENTRY, 0.5))
    assert_recovers(found, ENTRY)


@pytest.mark.parametrize("kind", models.CHANCES_OF_STAYING_OUT)
def test_it_stays_on_the_equilibrium_that_the_data_show(kind):
    played = models.duopoly_equilibrium(kind)
    counts = models.cross_section(played, 100_000, seed=0)
    found = cmg.fit(models.duopoly, counts, dict.fromkeys(DUOPOLY, 0.5))
    assert_recovers(found, DUOPOLY)
    np.testing.assert_allclose(found.solution.profile, played.profile, atol=0.02)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_small_sample_with_rare_states_does_not_mislead_it(seed):
    def model(fixed, entry, rivalry):
        return models.sunk_costs(fixed, entry, rivalry), utilities.Logit(0.5)

    truth = cmg.solve(*model(1, 2, 3))
    play = cmg.simulate(truth.game, truth, episodes=50, steps=20, seed=seed)
    found = cmg.fit(model, play, {"fixed": 0, "entry": 0, "rivalry": 0})
    assert found.log_likelihood > np.sum(np.multiply(play.counts, np.log(truth.profile)))


def test_a_start_far_out_on_a_log_scale_comes_back():
    def model(taste, log_noise):
        game = one_shot([[taste] * 2, [0, 0]], [[1, 0]] * 2)
        return game, utilities.Logit(np.exp(log_noise))

    found = cmg.fit(model, [[[30, 70]], [[70, 30]]], {"taste": 0, "log_noise": -4})
    expected = {"taste": -1, "log_noise": -np.log(np.log(7 / 3))}
    assert found.parameters == pytest.approx(expected, abs=1e-3)
    assert np.diag(found.covariance) ** 0.5 == pytest.approx([*found.standard_errors.values()])


def test_frames_are_read_by_their_labels():
    def model(fixed):
        return models.sunk_costs(fixed), utilities.Logit()

    truth = cmg.solve(*model(1))
    play = cmg.simulate(truth.game, truth, steps=40)
    log = play.to_frame()
    tables = [
        own.groupby(["state", "action"]).size().unstack(fill_value=0).iloc[::-1, ::-1]
        for _, own in log.groupby("player")
    ]
    assert len(tables[0]) < truth.game.num_states
    estimates = [cmg.fit(model, each, {"fixed": 1}).parameters for each in (play, log, tables)]
    assert estimates[0] == estimates[1] == estimates[2]


def test_a_model_that_cannot_explain_the_play_says_so():
    with pytest.warns(cmg.ConvergenceWarning, match="further from this equilibrium than chance"):
        assert not cmg.fit(models.coordination, [[[90, 10]], [[10, 90]]], {"bonus": 0.1}).converged
    assert "chance" not in cmg.fit(choice, COUNTS, {"taste": 1}).message


def test_a_bound_that_the_model_refuses_counts_as_reached():
    def model(discount):
        return models.seeded_model(0, "logit")(**models.EVERYWHERE | {"patience": discount})

    shares = np.array([cmg.solve(*model(discount)).profile for discount in (0.9, 0.99)])
    beyond = 1000 * special.softmax(3 * np.log(shares[1]) - 2 * np.log(shares[0]), axis=-1)
    found = cmg.fit(model, beyond, {"discount": 0.9}, bounds={"discount": (0, 1)})
    assert found.parameters["discount"] > 0.9999
    assert np.isnan(found.standard_errors["discount"])


def test_the_weights_of_terms_from_simulated_play():
    game, _ = models.seeded_model(0, "none")(**models.EVERYWHERE)

    def model(exploring, imitating):
        habit = [[[0.9, 0.1]] * 4] * 2
        return game, utilities.Entropy(exploring) + utilities.Imitation(habit, imitating)

    truth = {"exploring": 0.2, "imitating": 0.1}
    play = cmg.simulate(game, cmg.solve(*model(**truth)), steps=100_000)
    assert_recovers(cmg.fit(model, play, {"exploring": 1.0, "imitating": 0.5}), truth)


def test_it_names_what_the_data_cannot_tell_apart():
    def model(taste, price, idle, other):
        own = np.array([[taste - price] * 2, [0, 0]])
        return one_shot(own, [[other, 0]] * 2), utilities.Logit()

    with pytest.warns(UserWarning, match="The data") as caught:
        found = cmg.fit(
            model, [[[30, 70]], [[50, 50]]], {"taste": 1, "price": 1, "idle": 1, "other": 1}
        )
    assert "cannot tell taste and price apart" in str(caught[0].message)
    assert "say nothing of idle" in str(caught[1].message)
    assert list(found.standard_errors.values()) == pytest.approx([np.inf] * 3 + [0.2], rel=1e-4)


def test_a_parameter_that_the_model_ignores_stays_where_it_is():
    truth = cmg.solve(models.sunk_costs(), utilities.Logit())
    play = cmg.simulate(truth.game, truth, steps=500)
    with pytest.warns(UserWarning, match="say nothing of idle"):
        found = cmg.fit(
            lambda fixed, idle: (models.sunk_costs(fixed), truth.utility),
            play,
            {"fixed": 0.5, "idle": 1},
        )
    assert found.parameters["idle"] == 1


def test_it_explains_play_that_has_no_chance():
    with pytest.raises(cmg.InputError, match=r"no chance to p0's action 'a1'.*70 times.*Logit"):
        cmg.fit(lambda taste: choice(1 + taste**2)[0], COUNTS, {"taste": 1})


def test_an_estimate_at_a_bound_has_no_standard_error():
    found = cmg.fit(choice, COUNTS, {"taste": 1}, bounds={"taste": (0, None)})
    assert found.converged
    assert found.parameters == {"taste": 0}
    assert np.isnan(found.standard_errors["taste"])


def test_a_likelihood_without_a_maximum_is_not_converged():
    with pytest.warns(cmg.ConvergenceWarning, match="no maximum in taste"):
        found = cmg.fit(choice, [[[100, 0]], [[100]]], {"taste": 1})
    assert not found.converged


def two_peaks(x):
    """The likelihood has a lower maximum at x = 1.5."""
    return choice((x - 1.5) ** 2 * (x + 1) / 4)


@pytest.mark.slow
def test_more_starts_find_the_higher_peak_alike_on_an_executor():
    arguments, settings = (two_peaks, COUNTS, {"x": 2}), {"bounds": {"x": (-3, 3)}, "starts": 6}
    here = cmg.fit(*arguments, **settings)
    with ThreadPoolExecutor(2) as pool:
        there = cmg.fit(*arguments, **settings, executor=pool)
    assert here.solution.profile[0][0, 0] == pytest.approx(0.3, abs=1e-5)
    assert there.parameters == pytest.approx(here.parameters)
    assert " of 6 starts reached" in there.message
    assert "6 of 6" not in there.message


def test_ctrl_c_returns_the_best_so_far():
    calls = itertools.count()

    def model(taste):
        next(calls)
        return choice(taste)

    cmg.fit(model, COUNTS, {"taste": 2.0})
    last, calls = next(calls) - 1, itertools.count()

    def interrupted(taste):
        if next(calls) == last:
            raise KeyboardInterrupt
        return choice(taste)

    with pytest.warns(cmg.ConvergenceWarning, match="interrupted"):
        found = cmg.fit(interrupted, COUNTS, {"taste": 2.0})
    assert not found.converged
    assert found.parameters["taste"] == pytest.approx(np.log(3 / 7), abs=0.05)


@pytest.mark.parametrize(
    ("play", "bounds", "cause"),
    [
        (3, None, "what read_play or simulate returns"),
        ([[[1, 2, 3]], [[1]]], None, r"shape \(1, 3\)"),
        ([[[1, -2]], [[1]]], None, "-2 for 'a1' in state 's0'"),
        ([[[0, 0]], [[1]]], None, "nothing to fit"),
        (COUNTS, {"taste": (2, 3)}, "outside its bounds"),
        (COUNTS, {"taste": (3, 2)}, "lowest value below"),
        (COUNTS, {"tatse": (0, 3)}, "'tatse'.*taste"),
    ],
)
def test_bad_input_names_its_cause(play, bounds, cause):
    with pytest.raises(cmg.InputError, match=cause):
        cmg.fit(choice, play, {"taste": 1}, bounds=bounds)


def decisions(pay, count=1):
    """One player takes `pay(state)` or 0, in states that follow each other at random."""
    moves = np.full((count, 2, count), 1 / count)
    rewards = [[[pay(state), 0] for state in range(count)]]
    return cmg.MarkovGame(moves, rewards, 0.9), utilities.Logit()


@pytest.mark.parametrize(("origin", "degree"), [(2000, 2), (1e5, 1), (1e7, 1), (300, 3)])
@pytest.mark.slow
def test_regressors_far_from_zero_give_the_fit_of_centred_ones(origin, degree):
    times = np.arange(20)
    chances = special.expit(-1 + 0.4 * times - 0.02 * times ** min(degree, 2))
    counts, names = [np.round(1000 * np.c_[chances, 1 - chances])], "abcd"[: degree + 1]

    def fitted(first):
        def model(**weights):
            return decisions(lambda time: np.polyval([*weights.values()], first + time), 20)

        return cmg.fit(model, counts, dict.fromkeys(names, 0))

    far, centred = fitted(origin), fitted(-10)
    assert far.converged
    assert far.log_likelihood == pytest.approx(centred.log_likelihood, abs=1e-4)
    # The highest power's weight does not depend on the origin.
    assert far.parameters["a"] == pytest.approx(centred.parameters["a"], rel=1e-3)
    assert far.standard_errors["a"] == pytest.approx(centred.standard_errors["a"], rel=1e-3)


def scaled(game, factor):
    return cmg.MarkovGame(game.transitions, factor * game.rewards, game.discounts)


@pytest.mark.parametrize(
    "model",
    [
        lambda a, b, c: (models.sunk_costs(a * b, c), utilities.Logit()),
        lambda a, b, c: (models.sunk_costs(np.exp(a) + b**3, c), utilities.Logit()),
        lambda a, b, c: (scaled(models.sunk_costs(c), a), utilities.Logit(b)),
    ],
)
def test_what_cancels_along_a_curve_is_still_told(model):
    truth = cmg.solve(*model(1, 1, 1))
    play = cmg.simulate(truth.game, truth, steps=3000)
    with pytest.warns(UserWarning, match="cannot tell a(,| and) b"):
        found = cmg.fit(model, play, {"a": 0.8, "b": 0.9, "c": 1.2})
    assert found.converged
    assert found.standard_errors["a"] == found.standard_errors["b"] == np.inf


@pytest.mark.parametrize("pay", [lambda a, b: -a * a - b * b, lambda a, b: a * b])
def test_a_start_without_a_slope_is_not_taken_for_a_maximum(pay):
    with pytest.warns(UserWarning, match="The data"):
        found = cmg.fit(lambda a, b: choice(pay(a, b)), COUNTS, {"a": 0, "b": 0})
    assert pay(**found.parameters) == pytest.approx(np.log(3 / 7), abs=1e-4)


def test_an_estimate_at_which_all_rewards_vanish_is_certified():
    found = cmg.fit(lambda taste: decisions(lambda _: taste), [[[50, 50]]], {"taste": 1})
    assert found.converged
    assert found.parameters["taste"] == pytest.approx(0, abs=1e-5)


def test_a_frame_may_have_rows_of_players_who_wait():
    def model(taste):
        game = cmg.MarkovGame.from_functions(
            lambda turn, joint: ([taste * (own == 1) for own in joint], {1 - turn: 1}),
            [0],
            lambda turn: [[0, 1] if player == turn else [] for player in range(2)],
            0.9,
        )
        return game, utilities.Logit()

    truth = cmg.solve(*model(1))
    play = cmg.simulate(truth.game, truth)
    log, share = play.to_frame(), np.mean(play.actions.max(axis=2))
    assert cmg.fit(model, log, {"taste": 0}).parameters["taste"] == pytest.approx(
        special.logit(share), abs=1e-4
    )
    log.loc[0, "action"] = None
    assert "on 99 choices" in cmg.fit(model, log, {"taste": 0}).message


def test_one_player_needs_no_column_and_counts_may_go_by_name():
    log = pd.DataFrame({"state": "s0", "action": ["a0", "a1"], "count": [30, 70]})
    alone = cmg.fit(lambda taste: decisions(lambda _: taste), log, {"taste": 1})
    named = cmg.fit(choice, {"p0": COUNTS[0]}, {"taste": 1})
    for found in (alone, named):
        assert found.parameters["taste"] == pytest.approx(np.log(3 / 7), abs=1e-4)
    other = cmg.simulate(alone.solution.game, alone.solution)
    with pytest.raises(cmg.InputError, match=r"its players are 1 .* this game's are 2"):
        cmg.fit(choice, other, {"taste": 1})


def test_a_mirrored_log_counts_each_choice_once():
    def model(noise):
        return "cmg_ipd(discount=0.9)", utilities.Logit(noise)

    truth = cmg.solve(*model(0.4))
    moves = np.array(["C", "D"])[cmg.simulate(truth.game, truth, steps=300).actions[0]]
    rows = [(f"p{i}", t, pair[i], pair[1 - i]) for t, pair in enumerate(moves) for i in (0, 1)]
    log = pd.DataFrame(rows, columns=["subject", "period", "action", "opponent_action"])
    plain, seated = (
        cmg.fit(model, x, {"noise": 0.4}) for x in (log, log.assign(player=log.subject))
    )
    assert plain.standard_errors == pytest.approx(seated.standard_errors, 1e-3)
    assert "598 choices" in plain.message


def test_an_interval_keeps_within_the_bounds():
    def model(lead):
        return cmg.MarkovGame(np.ones((1, 2, 1)), [[[0, lead]]], 0), utilities.Logit()

    found = cmg.fit(model, [[[4, 6]]], {"lead": 0.2}, bounds={"lead": (0, 1)})
    assert str(found).splitlines()[1].endswith(" 0 to 1")
