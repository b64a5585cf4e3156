"""Slips that leave a valid file of another meaning, and sound files that resemble them."""

import warnings

import pytest

from cmg_spiel import InputError, read_game, read_play, tabularize, write_game
from tests.formats.helpers import SAMPLES

HEAD = "state,a_me,u_me,to_state"
TALLY = "state,player,action,n\nC/C,p0,C,90\nC/C,p0,D,10\nC/C,p1,C,90\n"


def table(rows, head=HEAD):
    return "\n".join([head, "delta,,0.5", *rows.split(" | ")])


def warnings_of(read, *arguments, **options):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        read(*arguments, **options)
    return [str(each.message) for each in seen]


@pytest.mark.parametrize("title", ["note", ",note"])
def test_a_list_that_spills_into_the_next_column_is_refused(write, title):
    with pytest.raises(InputError, match=r"row 3: 'lo: 0\.4' has spilt"):
        read_game(write(table("hi,x,1,hi: 0.6, lo: 0.4 | lo,x,0,hi", f"{HEAD},{title}")))


@pytest.mark.parametrize(
    "text, doubt",
    [
        (table('hi,x,1,"hi: 0.6, lo: 0.04" | lo,x,0,hi'), "row 3: the probabilities sum to 0.64,"),
        (table("s,x,1,s: 0.9 | s,y,1,s: 0.9 | s,z,1,s: 0.09"), "0.09 (one of 3 rows below 1)"),
        (table("s,x,1,0.4", "state,a_me,u_me,phi_s"), "sum to 0.4,"),
    ],
)
def test_a_chance_of_ending_is_told_of(write, text, doubt):
    (message,) = warnings_of(read_game, write(text))
    assert doubt in message


@pytest.mark.parametrize(
    "text, doubt",
    [
        (table("s,x,1,s: 0,6", f"{HEAD},note"), "If a decimal comma has cut it"),
        (table("hi,x,1,lo | lo,x,0,hi | loo,y,5,hi"), "'loo', which may be a typo for 'lo'"),
        (table("hgih,x,1,high | high,y,0,high"), "row 3: nothing leads to the state 'hgih'"),
        (table("hi,x,1,hi | #REF!,y,9,hi"), "spreadsheet's error"),
        (table("s,x,1,s,1", f"{HEAD},start_prob"), "title it start_probability"),
        (table("s,x,1,s,0.9", f"{HEAD},Discount"), "'Discount' would be ignored"),
    ],
)
def test_a_likely_slip_is_refused(write, text, doubt):
    with pytest.raises(InputError, match=doubt):
        read_game(write(text))


@pytest.mark.parametrize(
    "text",
    [
        table("s,go,1,s | s,stop,1,"),
        table("s,go,1,1 | s,stop,1,0", "state,a_me,u_me,phi_s"),
        table("opening,enter,1,market | market,sell,1,market"),
        table("s0,enter,1,s1 | s1,sell,1,s1"),
        table("lower,x,1,low | low,x,1,low"),
        table("loo,y,1,lo,1 | lo,x,1,lo,0", f"{HEAD},start_probability"),
        table("s,x,1,s: 1,s: 0.5", f"{HEAD},note"),
        table("s,x,1,s,none,2020", f"{HEAD},problems,year"),
        *((SAMPLES / name).read_text() for name in ("fishery.csv", "nosde.csv")),
    ],
)
def test_a_sound_table_gets_no_warning(write, text):
    assert warnings_of(read_game, write(text)) == []


def test_a_written_game_gets_no_warning(tmp_path):
    write_game(tabularize("pig(winscore=4)", discount=0.9), tmp_path / "pig.csv")
    assert warnings_of(read_game, tmp_path / "pig.csv") == []


def test_a_tally_is_read_with_its_counts_or_refused(write):
    assert read_play(write(TALLY), "cmg_ipd").counts[0][0].tolist() == [90, 10]
    assert read_play(write(TALLY + "C/C,p1,C,4\n"), "cmg_ipd").counts[0][0].tolist() == [1, 1]
    unknown = write(TALLY.replace(",n", ",total"))
    with pytest.raises(InputError, match=r"columns={'count': 'total'}"):
        read_play(unknown, "cmg_ipd")
    assert read_play(unknown, "cmg_ipd", columns={"count": None}).counts[0].sum() == 2


@pytest.mark.parametrize(
    ("typo", "question"),
    [
        ("PLENTY,heavy,light", "Is 'PLENTY' in row 5 a typo for 'plenty'"),
        ("plnety,heavy,light", "Is 'plnety' in row 5 a typo for 'plenty'"),
        ("plenty,heavy,ligth", "Is 'ligth' in row 5 a typo for 'light'"),
    ],
)
def test_a_missing_row_names_the_lookalike_that_took_it(write, typo, question):
    table = (SAMPLES / "fishery.csv").read_text().replace("plenty,heavy,light", typo)
    with pytest.raises(InputError, match=question):
        read_game(write(table))
