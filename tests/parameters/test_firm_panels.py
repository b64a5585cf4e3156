"""Panels of a population, with a row for each firm and year."""

import collections
import functools
import math

import numpy as np
import pandas as pd
import pytest

import cmg_spiel as cmg
from cmg_spiel.games import industry
from cmg_spiel.utilities import Logit
from tests.large_games import cement, firm_years

TRUTH, COLUMNS = {"entry": 4.0, "invest": 2.0, "wear": 0.1}, {"own": "size", "world": "demand"}
small_cement = functools.partial(cement, 3, 4)


@pytest.fixture(scope="module")
def truth():
    return cmg.solve(*small_cement(**TRUTH))


@pytest.fixture(scope="module")
def play(truth):
    return cmg.simulate(truth.game, truth, episodes=60, steps=20, seed=1, start=truth)


def read(frame, game, **more):
    return cmg.read_play(frame, game, **{"columns": COLUMNS, "absent": 0} | more)


def test_a_panel_with_every_row_counts_as_the_play_that_it_shows(play):
    frame = play.to_frame().drop(columns=["state", "reward"]).sample(frac=1, random_state=0)
    np.testing.assert_array_equal(sum(cmg.read_play(frame, play.game).counts), sum(play.counts))


def test_those_without_a_row_are_among_the_rivals(play):
    counts = sum(read(firm_years(play, actions=True), play.game).counts)
    is_in = [view.own > 0 for view in play.game.states]
    np.testing.assert_array_equal(counts[is_in], sum(play.counts)[is_in])


def plain_log_likelihood(play, solution, move, shocks):
    """Of each player's next own state, given the views, with the shock summed out by market."""
    game, total, frame = solution.game, 0, play.to_frame()
    frame["next"] = frame.groupby(["episode", "player"]).own.shift(-1)
    policy = dict(zip(game.state_names, solution.profile[0], strict=True))

    def chance(row, shock):
        played = zip(game.action_names[0], policy[str(row.state)], strict=True)
        return sum(p * move(row.own, action, shock).get(row.next, 0) for action, p in played if p)

    for _, rows in frame.dropna(subset="next").groupby(["episode", "step"]):
        rows = list(rows.itertuples())
        total += math.log(sum(p * math.prod(chance(r, z) for r in rows) for z, p in shocks.items()))
    return total


def test_without_actions_the_likelihood_is_that_of_the_next_states(play, tmp_path):
    def move(own, action, _):
        built = 0 if action in ("out", "exit") else own + {"hold": 0, "divest": -1}.get(action, 1)
        return {built: 1 - wear, built - 1: wear} if built > 1 else {built: 1}

    firm_years(play).to_stata(tmp_path / "plants.dta", write_index=False)
    guess = {"entry": 2, "invest": 1, "wear": 0.2}
    found = cmg.fit(small_cement, read(tmp_path / "plants.dta", play.game), guess)
    for name, value in TRUTH.items():
        assert abs(found.parameters[name] - value) < 3 * found.standard_errors[name] < value
    wear = found.parameters["wear"]
    expected = plain_log_likelihood(play, found.solution, move, {0: 1})
    assert found.converged and found.log_likelihood == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_a_public_shock_is_summed_out_for_a_whole_market():
    def model(entry_cost, decline):
        return industry.industry(3, 5, entry_cost, decline=decline), industry.terms()

    def move(own, action, shock):
        reached = 4 if action == "enter" else own + (action == "success")
        return {0 if action in ("out", "exit") else min(max(reached - shock, 1), 5): 1}

    truth = cmg.solve(*model(8, 0.7))
    play = cmg.simulate(truth.game, truth, episodes=40, steps=20, seed=0, start=truth)
    panel = cmg.read_play(play.to_frame()[["episode", "step", "player", "own"]], truth.game)
    found = cmg.fit(model, panel, {"entry_cost": 6, "decline": 0.5})
    decline = found.parameters["decline"]
    expected = plain_log_likelihood(play, found.solution, move, {0: 1 - decline, 1: decline})
    assert found.log_likelihood == pytest.approx(expected, abs=1e-5)
    assert abs(decline - 0.7) < 3 * found.standard_errors["decline"] < 0.1


def test_entrants_who_stayed_out_count_though_they_have_no_rows(play):
    frame, model = play.to_frame(), functools.partial(small_cement, wear=0.1)
    frame = frame[(frame.own > 0) | (frame.action == "enter")].drop(columns=["state", "reward"])
    found = cmg.fit(model, cmg.read_play(frame, play.game, absent=0), {"entry": 2, "invest": 1})
    assert abs(found.parameters["entry"] - 4) < 3 * found.standard_errors["entry"] < 2


def chains_and_shops(large, small):
    def reward(role, own, action, rivals):
        profit = own * ({"chain": 3, "shop": 1.5}[role] - rivals.of("chain")[1] - 0.3 * rivals[1])
        return profit - (action == "in") * (1 - own) * {"chain": large, "shop": small}[role]

    def move(action):
        return {1 if action == "in" else None: 1}

    roles, actions = {"chain": 2, "shop": 3}, ["in", "out"]
    return cmg.PopulationGame(
        roles, actions, reward, 0.8, move=move, start=[0], newcomer=0
    ), Logit()


def test_roles_and_final_exit_are_estimated_and_differentiated():
    truth, values = cmg.solve(*chains_and_shops(7, 1)), {"large": 7, "small": 1}
    play = cmg.simulate(truth.game, truth, episodes=100, steps=20, seed=0, start=truth)
    panel = read(firm_years(play), truth.game, columns={"own": "size"})
    found = cmg.fit(chains_and_shops, panel, {"large": 1, "small": 0}, errors="clustered")
    for name, value in values.items():
        assert abs(found.parameters[name] - value) < 3 * found.standard_errors[name] < value
    slopes = cmg.sensitivity(chains_and_shops, values).utilities["large"]
    up, down = (cmg.solve(*chains_and_shops(7 + h, 1), tolerance=1e-12) for h in (1e-3, -1e-3))
    np.testing.assert_allclose(slopes, (up.utilities - down.utilities) / 2e-3, atol=1e-4)


@pytest.mark.parametrize("shocks", [None, {0: 0.5, 1: 0.5}])
def test_transitions_add_the_moves_of_the_world(shocks):
    def model(stays, cost=1.0):
        def world_move(world):
            return {world: stays, 1 - world: 1 - stays}

        def reward(own, action, world):
            return own * world - cost * action

        moving = {"move": lambda action: {action: 1}, "world_move": world_move, "shocks": shocks}
        game = cmg.PopulationGame(2, [0, 1], reward, 0, start=[0], world_start={0: 1}, **moving)
        return game, Logit()

    truth = cmg.solve(*model(0.8))
    frame = cmg.simulate(truth.game, truth, episodes=20, steps=20).to_frame()
    titles = {"firm": "player", "year": "step"}
    panel = cmg.read_play(
        frame.drop(columns=["state", "action", "reward"]), truth.game, columns=titles
    )
    worlds = frame[frame.player == frame.player[0]].world.to_numpy().reshape(20, 20)
    share = np.mean(np.diff(worlds) == 0)
    found = cmg.fit(model, panel, {"stays": 0.5, "cost": 0.5}, transitions=True)
    assert found.parameters["stays"] == pytest.approx(share, abs=1e-5)
    assert found.standard_errors["stays"] == pytest.approx((share * (1 - share) / 380) ** 0.5, 1e-3)


def test_a_firm_that_exits_for_good_gives_up_the_option_to_return():
    def firms(final_exit):
        found = cmg.solve(f"cmg_industry(firms=2,rungs=3,final_exit={final_exit})")
        assert found.converged
        return collections.Counter(
            {v.own: x for v, x in zip(found.game.states, found.values[0], strict=True) if v}
        )

    assert all(firms(True)[own] < firms(False)[own] for own in range(4))


def test_a_market_that_falls_silent_is_refused_until_the_file_says_why(play):
    frame = firm_years(play)
    early = frame[(frame.market >= 30) | (frame.year < 2000)]
    with pytest.raises(cmg.InputError, match="no later rows"):
        read(early, play.game)
    panel = read(early.assign(session=early.market >= 30), play.game)
    found = cmg.fit(small_cement, panel, TRUTH)
    assert f"{3 * 30 * (19 + 9):,} transitions" in found.message


def test_a_year_without_rows_is_one_in_which_the_market_is_empty():
    truth = cmg.solve(*chains_and_shops(7, 6))
    play = cmg.simulate(truth.game, truth, episodes=30, steps=30, seed=0)
    frame = firm_years(play)
    is_edge = frame.year.isin([1990, 2019])
    assert frame.firm[~is_edge].isna().any()
    panels = (
        read(f, truth.game, columns={"own": "size"})
        for f in (frame, frame[frame.firm.notna() | is_edge])
    )
    marked, unmarked = (
        cmg.fit(chains_and_shops, each, {"large": 5, "small": 5}) for each in panels
    )
    assert unmarked.log_likelihood == pytest.approx(marked.log_likelihood)


ROWS = {"market": 1, "year": [1, 1, 2], "firm": ["a", "b", "a"], "size": 1, "demand": "mid"}


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({}, {"absent": None}, "fewer rows than the game has players.*absent=0"),
        ({}, {"absent": 9}, "In absent"),
        ({"size": [1, 7, 1]}, {}, "7"),
        ({"demand": ["mid", "low", "mid"]}, {}, "another world"),
        ({"firm": "a", "size": [1, 2, 1]}, {}, "same player"),
        ({"firm": ["a", None, "a"]}, {}, "firm is missing"),
        ({"year": 1, "firm": list("abcd")}, {}, "more than the game's 3"),
        ({}, {"columns": {"own": "size"}}, "needs a column world"),
    ],
)
def test_a_fault_of_a_panel_is_named(changes, settings, message, truth):
    with pytest.raises(cmg.InputError, match=message):
        read(pd.DataFrame(ROWS | changes), truth.game, **settings)
