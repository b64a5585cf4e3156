import collections
import csv
import random
import re

import numpy as np
import pytest

from cmg_spiel import InputError, evaluate, read_game, read_play, solve, tabularize, utilities
from tests.formats.helpers import ENDING_FISHERY, SAMPLES, count_refusals, may_end, mutated

IPD = tabularize("cmg_ipd")
BY_STATE = "state,player,action\nC/C,0,C\nC/C,0,C\nC/D,0,D\nC/C,1,D\n"
BY_PERIOD = """subject,supergame,period,action,opponent_action
7,1,1,C,D
7,1,2,D,D
7,1,3,C,C
7,2,1,D,C
7,2,3,D,D
"""
# Player 0's counts: D after C/D, and C after D/D. The other periods follow none in the log.
FROM_PERIODS = [[0, 0], [0, 1], [0, 0], [1, 0]]
SAVED = {
    "clean": lambda text: text,
    "utf-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "bom and semicolons": lambda text: text.replace(",", ";").encode("utf-8-sig"),
    "title and blanks": lambda text: "Session 3, by period\n\n" + text.replace("\n", "\n,,\n"),
    "spaces and case": lambda text: text.replace(",", " , ").replace("_", " ").swapcase(),
    "index": lambda text: "".join(f"{k or ''},{x}\n" for k, x in enumerate(text.splitlines())),
    "floats": lambda text: re.sub(r"(\d),", r"\1.0,", text, count=4),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_log_reads_the_same_however_it_was_saved(write, how):
    first, second = read_play(write(SAVED[how](BY_STATE)), IPD).counts
    assert first.tolist() == [[2, 0], [0, 1], [0, 0], [0, 0]]
    assert second.tolist() == [[0, 1], [0, 0], [0, 0], [0, 0]]
    first, second = read_play(write(SAVED[how](BY_PERIOD)), IPD).counts
    assert first.tolist() == FROM_PERIODS
    assert second.tolist() == [[0, 0], [0, 0], [0, 1], [1, 0]]


@may_end
def test_smoothing_spreads_one_observation_over_the_legal_pairs(write):
    game = read_game(ENDING_FISHERY)
    path = write("state,player,action,count\nplenty,north,heavy,4\nscarce,south,rest,1\n")
    play = read_play(path, game)
    expected = np.array([[0.2, 4.2, 0], [0.2, 0, 0.2], [0.2, 0, 0]])
    np.testing.assert_allclose(play.occupancy[0], expected / 5)
    np.testing.assert_allclose(play.profile[0], expected / expected.sum(axis=1, keepdims=True))
    unsmoothed = read_play(path, game, smoothing=0)
    assert unsmoothed.profile[0].tolist() == [[0, 1, 0], [0.5, 0, 0.5], [1, 0, 0]]
    with pytest.raises(InputError, match="row 2: the action 'rest' is illegal for 'north'"):
        read_play(write("state,player,action\nplenty,north,rest\n"), game)


def test_the_sample_in_any_order_against_a_plain_count(write):
    _, header, *lines = (SAMPLES / "synthetic_ipd_play.csv").read_text().splitlines()
    played = {(s, g, int(t)): (a, b) for s, g, t, a, b in csv.reader(lines)}
    seen = collections.Counter(
        ("/".join(played[s, g, t - 1]), a) for (s, g, t), (a, _) in played.items() if t > 1
    )
    random.Random(0).shuffle(lines)
    play = read_play(write("\n".join([header, *lines])), "cmg_ipd")
    assert play.counts[0].tolist() == [[seen[s, a] for a in "CD"] for s in IPD.state_names]


def test_imitation_draws_the_equilibrium_to_the_log():
    play = read_play(SAMPLES / "synthetic_ipd_play.csv", IPD)
    solution = solve(IPD, utilities.Imitation(play, weight=10))
    assert np.abs(solution.profile[0] - play.profile[0]).max() < 0.15
    assert solution.utilities[0] < evaluate(IPD, solution.profile).utilities[0]


def test_own_titles_and_codes(write):
    text = BY_PERIOD.replace("subject", "ID").replace("action,opponent_action", "coop,ocoop")
    path = write(text.replace(",C", ",1").replace(",D", ",0"))
    columns = {"subject": "id", "action": "coop", "opponent_action": "ocoop"}
    play = read_play(path, IPD, columns=columns, actions={1: "C", 0: "D"})
    assert play.counts[0].tolist() == FROM_PERIODS
    # As an index, 1 would be D.
    with pytest.raises(InputError, match=r"row 2: coop is the number 1\. Say which action"):
        read_play(path, IPD, columns=columns)


def test_sessions_keep_equal_subject_numbers_apart(write):
    header, *lines = BY_PERIOD.splitlines()
    text = "\n".join([f"session,{header}", *(f"{s},{line}" for s in "ab" for line in lines)])
    assert (read_play(write(text), IPD).counts[0] / 2).tolist() == FROM_PERIODS
    with pytest.raises(InputError, match=r"row 7: .* in row 2 already.*session"):
        read_play(write(text.replace("session", "lab")), IPD)


def test_unlike_players_need_their_seats(write):
    text = (
        "subject,supergame,period,action,opponent_action,player\n"
        "1,1,1,bach,stravinsky,1\n1,1,2,stravinsky,bach,1\n"
    )
    first, second = read_play(write(text), "cmg_bach_stravinsky").counts
    assert np.argwhere(first).tolist() == [[2, 0]]  # The state stravinsky/bach.
    assert np.argwhere(second).tolist() == [[2, 1]]
    with pytest.warns(UserWarning, match="no play of 'p0'"):
        read_play(write("state,player,action\n0,1,0\n"), "cmg_bach_stravinsky")
    with pytest.raises(InputError, match="needs a column 'player'"):
        read_play(write(text.replace("player", "seat")), "cmg_bach_stravinsky")


def test_first_periods_count_where_the_game_has_one_start(write):
    rows = [
        f"{s},{a},{b},0,0,{a}{b}"
        for s in ("new", "CC", "CD", "DC", "DD")
        for a in "CD"
        for b in "CD"
    ]
    text = "\n".join(
        ["state,a_x,a_y,u_x,u_y,to_state,start_probability", rows[0] + ",1", *rows[1:]]
    )
    game = read_game(write(text), discount=0.5)
    assert read_play(write(BY_PERIOD), game).counts[0].tolist() == [[1, 1], *FROM_PERIODS]


@pytest.mark.parametrize(
    "text, options, cause",
    [
        ("who,what\n1,2\n", {}, "no header row"),
        (BY_STATE.replace("player", "who"), {}, "no column player"),
        (BY_STATE, {"columns": {"plyer": "who"}}, "Did you mean 'player'"),
        (BY_STATE, {"columns": {"player": "playr"}}, "Did you mean 'player'"),
        (BY_STATE, {"actions": {"C": "X"}}, "no action 'X'"),
        (BY_STATE, {"smoothing": -1}, "smoothing"),
        (BY_STATE + "C/X,2,C\nC/C,0,\n", {}, "(?s)2 faults.*'C/X'.*no player 2"),
        (BY_PERIOD.replace("7,1,2", "7,1,1.5"), {}, "row 3: period is '1.5'"),
        (BY_PERIOD.replace("7,1,2", ",1,2"), {}, "row 3: subject is missing"),
        (BY_PERIOD.replace("7,1,2", "7,NA,2"), {}, "row 3: supergame is missing"),
        (BY_PERIOD.replace("action\n", "action,round\n"), {}, "both 'period' and 'round'"),
        (BY_PERIOD.split("7,1,2")[0], {}, "nothing to count"),
    ],
)
def test_a_refusal_names_its_cause(write, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read_play(write(text), IPD, **options)


def test_periods_need_a_repeated_game(write):
    with pytest.raises(InputError, match="needs a repeated game"):
        read_play(write(BY_PERIOD), "cmg_warehouse")


@pytest.mark.parametrize("text", [BY_STATE, BY_PERIOD])
def test_mutated_logs_raise_only_our_error(write, text):
    cases = [mutated(text, seed) for seed in range(400)]
    assert 100 < count_refusals(lambda case: read_play(write(case), IPD), cases) < len(cases)


def counted(play, game=IPD):
    return {
        (player, game.state_names[state], game.action_names[player][action]): counts[state, action]
        for player, counts in enumerate(play.counts)
        for state, action in np.argwhere(counts)
    }


D_AFTER_CD = {(0, "C/D", "D"): 1, (1, "D/C", "D"): 1}
PARTNERS = "subject,partner,supergame,period,action\n1,2,1,1,C\n2,1,1,1,D\n1,2,1,2,D\n2,1,1,2,C\n"


@pytest.mark.parametrize(
    "title", ["opponentAction", "Opponent Action", "opponent.action", "Opponent's action"]
)
def test_titles_in_any_style(write, title):
    log = write(f"SubjectID,SuperGame,period,action,{title}\n1,1,1,C,D\n1,1,2,D,D\n")
    assert counted(read_play(log, IPD)) == D_AFTER_CD


def test_the_partners_own_rows_give_their_actions(write):
    expected = D_AFTER_CD | {(0, "D/C", "C"): 1, (1, "C/D", "C"): 1}
    assert counted(read_play(write(PARTNERS), IPD)) == expected


def test_a_partner_who_is_missing_or_paired_otherwise_is_pointed_out(write):
    with pytest.warns(UserWarning, match="row 6: the partner '9' has no row"):
        play = read_play(write(PARTNERS + "3,9,1,1,C\n3,9,1,2,C\n"), IPD)
    assert play.counts[0].sum() == 2
    with pytest.raises(
        InputError, match="row 6: the partner is paired with another subject in row 2"
    ):
        read_play(write(PARTNERS + "3,1,1,1,C\n"), IPD)


@pytest.mark.parametrize("blank", ["", "NA"])
def test_a_row_may_give_the_period_before(write, blank):
    log = "subject,supergame,period,last_own,last_other,action\n"
    log += f"1,1,1,{blank},{blank},C\n1,1,2,C,D,D\n"
    assert counted(read_play(write(log), IPD)) == D_AFTER_CD
    with pytest.raises(InputError, match="nothing to count"):
        read_play(write(log.replace("C,D,D", "C,,D")), IPD)


def test_a_seat_without_rows_is_counted_from_those_of_its_partners(write):
    game = tabularize("cmg_bach_stravinsky")
    log = "subject,supergame,period,player,action,opponent_action\n"
    log += "1,1,1,p0,bach,bach\n1,1,2,p0,bach,stravinsky\n"
    expected = {(0, "bach/bach", "bach"): 1, (1, "bach/bach", "stravinsky"): 1}
    assert counted(read_play(write(log), game), game) == expected
    log += "2,1,1,p1,bach,bach\n2,1,2,p1,stravinsky,bach\n"
    assert counted(read_play(write(log), game), game) == expected
