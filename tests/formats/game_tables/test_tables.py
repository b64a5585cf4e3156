"""Game tables as people write and save them."""

import csv
import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pytest

from cmg_spiel import InputError, MarkovGame, read_game, solve
from cmg_spiel.formats.sheets.workbook import read_rows
from cmg_spiel.model.game import tables_of
from tests.formats.helpers import (
    ENDING_FISHERY,
    SAMPLES,
    assert_same_game,
    count_refusals,
    may_end,
    mutated,
)

pytestmark = may_end
CLEAN = ENDING_FISHERY.read_text()
ROWS = list(csv.reader(io.StringIO(CLEAN)))
ONE_PLAYER = "state,a_me,u_me,to_state\ndelta,,0.5,\n"


def fishery():
    """The table, typed again as arrays. North's actions are light, heavy and rest."""
    moves, rewards = np.zeros((3, 3, 3, 3)), np.zeros((2, 3, 3, 3))
    moves[0, :2, :2] = [[[1, 0, 0], [0.6, 0.4, 0]], [[0.6, 0.4, 0], [0, 1, 0]]]
    moves[1, ::2, ::2] = [[[0, 0.8, 1 - 0.8], [0.3, 0.7, 0]], [[0.3, 0.7, 0], [0.75, 0.25, 0]]]
    moves[2, 0, 0, 2] = 1
    rewards[0, 0, :2, :2], rewards[0, 1, ::2, ::2] = [[2, 1.5], [4, 3]], [[0.5, 1], [0, 0]]
    rewards[1] = rewards[0].swapaxes(1, 2)
    return MarkovGame(
        moves,
        rewards,
        [0.95, 0.9],
        initial=[0.5, 0.5, 0],
        legal=[[[1, 1, 0], [1, 0, 1], [1, 0, 0]]] * 2,
        acting=[[1, 1, 0]] * 2,
        state_names=["plenty", "scarce", "end"],
        action_names=["light", "heavy", "rest"],
        player_names=["north", "south"],
    )


def joined(rows, change=lambda cell: cell, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows([[change(cell) for cell in row] for row in rows])
    return text.getvalue()


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    "semicolons": joined(ROWS, lambda cell: cell.replace(".", ","), delimiter=";"),
    "semicolon lists": joined(ROWS, lambda c: c.replace(",", ";").replace(".", ","), delimiter=";"),
    "quoted decimal commas": joined(ROWS, lambda cell: cell.replace(".", ",")),
    "tight lists": joined(ROWS, lambda cell: cell.replace(".", ",").replace(" ", "")),
    "tabs": joined(ROWS, delimiter="\t"),
    "all quoted": joined(ROWS, quoting=csv.QUOTE_ALL),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "title": f"A fishery; its state, and more\n\n{CLEAN}",
    "sep line": "sep=;\n" + joined(ROWS, delimiter=";"),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,\n  \n# a comment\n"),
    "spaces": joined(ROWS, lambda cell: f" {cell}\u00a0 "),
    "spaces outside quotes": CLEAN.replace(',"', ', "').replace('"\n', '" \n'),
    "header case": joined(
        [["STATE", "A_north", "A_south", "U_North", "U_SOUTH", "To State"], *ROWS[1:]]
    ),
    "Delta": CLEAN.replace("delta", "Delta"),
    "delta last": joined([ROWS[0], *ROWS[2:], ROWS[1]]),
    "index column": joined([[str(k - 1) if k else "", *row] for k, row in enumerate(ROWS)]),
    "notes": joined([[*row, "notes"] for row in ROWS]),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "payoffs swapped": joined([[*row[:3], row[4], row[3], row[5]] for row in ROWS]),
    "fractions": CLEAN.replace("0.75", "3/4").replace("1.5", "3 / 2").replace("0.25", "25%"),
    "braces": CLEAN.replace("plenty: 0.6, scarce: 0.4", '{\'plenty\': 0.6, ""scarce"": .4,}'),
    "repeated header": joined([*ROWS[:4], ROWS[0], *ROWS[4:]]),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(write, how):
    assert_same_game(read_game(write(SAVED[how])), fishery())


def test_the_phi_sample_has_its_known_equilibrium():
    solution = solve(read_game(SAMPLES / "nosde.csv"))
    send = [names.index("send") for names in solution.game.action_names]
    found = [solution.profile[player][player, send[player]] for player in (0, 1)]
    assert found == pytest.approx([2 / 3, 5 / 12], abs=1e-5)


def test_missing_probability_ends_the_game(write):
    game = read_game(write(ONE_PLAYER + "end,go,1,end: 0.5\nend,stop,1.25,\n"))
    assert game.state_names == ("end", "end2")
    # Going on for ever is worth 1 / (1 - 0.25) in total, which beats 1.25.
    assert solve(game).utilities[0] / 0.5 == pytest.approx(4 / 3, abs=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("cell", "shares"),
    [
        ("a: 0.333, b: 0.333, c: 0.333", [1, 1, 1]),
        ("a: 0.333, b: 0.666", [1, 2, 0]),
        ("a: 0.1667, b: 0.1667, c: 0.6667", [1, 1, 4]),
    ],
)
def test_rounded_probabilities_do_not_end_the_game(write, cell, shares):
    game = read_game(write(ONE_PLAYER + f'a,x,1,"{cell}"\nb,x,1,c\nc,x,1,a\n'))
    assert game.transitions[0, 0] == pytest.approx(np.divide(shares, sum(shares)), abs=1e-4)


def test_what_rounding_cannot_explain_ends_the_game_and_what_it_might_is_refused(write):
    rows = ONE_PLAYER + 'a,x,1,"a: {}, b: {}, c: {}"\nb,x,1,c\nc,x,1,a\n'
    with pytest.warns(UserWarning, match="sum to 0.999, and the rest ends"):
        assert read_game(write(rows.format(0.5, 0.3, 0.199))).state_names[-1] == "end"
    with pytest.raises(InputError, match=r"sum to 0\.99\. If they are rounded"):
        read_game(write(rows.format(0.33, 0.33, 0.33)))


def test_names_that_look_alike(write):
    game = read_game(write(ONE_PLAYER + "\u00e9,x,1,e\u0301\ne\u0301,y,1,\u00e9\n"))
    assert game.state_names == ("\u00e9",)
    with pytest.raises(InputError, match="row 4: nothing leads to the state 'Low'"):
        read_game(write(ONE_PLAYER + "low,x,1,low\nLow,y,1,low\n"))


def test_a_code_page_is_never_guessed_silently(write):
    with pytest.warns(UserWarning, match="Windows-1252.*encoding="):
        game = read_game(write(CLEAN.replace("scarce", "épuisé").encode("cp1252")))
    assert game.state_names[1] == "épuisé"
    path = write(CLEAN.replace("scarce", "мало").encode("cp1251"))
    assert read_game(path, encoding="cp1251").state_names[1] == "мало"


@pytest.mark.parametrize(
    "text",
    [
        ONE_PLAYER + '1,0,1,2.0\n1,1,1,"1:0,2:1"\n2,0,1,1.0\n',
        "state,a_me,u_me,phi_2.0,phi_1\ndelta,,.5\n1,0,1,1,\n1,1,1,1,0\n2,0,1,,1\n",
    ],
)
def test_numeric_labels_are_names(write, text):
    game = read_game(write(text))
    assert game.state_names == ("1", "2")
    assert game.transitions.tolist() == [[[0, 1], [0, 1]], [[1, 0], [0, 0]]]


@pytest.mark.parametrize(
    "delimiter, discount, payoff, decimal, expected",
    [
        (",", "1/2", "1.234", None, 1.234),
        (",", "0.5", '"1,234"', None, 1234),
        (",", "0.5", '"-1,234.5"', None, -1234.5),
        (";", "0,5", "1,234", None, 1.234),
        (";", "0.5", "1.234", None, 1.234),
        (";", "0,5", "\u22121.234,5", None, -1234.5),
        (";", "0,5", "1\u202f234", None, 1234),
        (";", "0,5", "(2,5)", None, -2.5),
        (",", "0.5", "\uff12\uff0e\uff15", None, 2.5),
        (";", "0,5", "1.234", ",", 1234),
        (";", "0,5", "1.234", None, None),
        (";", "1/2", "1,234", None, None),
        ("\t", "0.5", "1,234", None, None),
    ],
)
def test_a_number_with_two_readings(write, delimiter, discount, payoff, decimal, expected):
    rows = [["state", "a_me", "u_me", "to_state"], ["delta", "", discount], ["s", "x", payoff, "s"]]
    path = write("\n".join(map(delimiter.join, rows)))
    if expected is None:
        with pytest.raises(InputError, match=r"row 3: u_me .* could mean .* decimal="):
            read_game(path)
    else:
        assert read_game(path, decimal=decimal).rewards.item() == expected


def test_faults_come_together_with_their_rows(write):
    text = (
        CLEAN.replace("0.95", "1.5")
        .replace("2,2,plenty", "two,2,plenti")
        .replace("3,3,scarce", "3,,scarce: 1.5")
        .replace("scarce,light,rest", "scarce,rest,rest")
    )
    with pytest.raises(InputError) as caught:
        read_game(write("Title\n" + text))
    assert str(caught.value).splitlines()[1:] == [
        "  row 3: a discount must be from 0 to 1, not 1.5.",
        "  row 4: in to_state, there is no state 'plenti'. Did you mean 'plenty'?",
        "  row 4: u_north is 'two', not a finite number.",
        "  row 7: the probabilities sum to 1.5, which is more than 1.",
        "  row 7: u_south is empty.",
        "  row 8: the state 'scarce' has no row for the actions 'light/rest'.",
        "  row 10: the state 'scarce' has the actions 'rest/rest' in row 8 already.",
    ]


def test_many_faults_are_counted_and_not_all_listed(write):
    with pytest.raises(InputError, match=r"(?s)1000 faults.*and 992 more"):
        read_game(write(ONE_PLAYER + "".join(f"s,{k},?,s\n" for k in range(1000))))


@pytest.mark.parametrize(
    "text, cause",
    [
        ("", "is empty"),
        ("1,2\n3,4\n", "no header row"),
        (CLEAN.splitlines()[0], "no rows"),
        (ONE_PLAYER, "no state has a row"),
        (CLEAN.replace('"', ""), "row 4: 'scarce: 0.4' stands beyond the last column"),
        (CLEAN + 'scarce,"light', "row 11: a quotation mark is never closed"),
        (CLEAN.replace("u_south", "u_west"), "no column 'u_south'"),
        (CLEAN.replace("a_south", "a_north"), "appears twice"),
        (CLEAN.replace("to_state", "to_state,phi_plenty"), "both to_state and phi_"),
        (CLEAN.replace("delta,,,0.95,0.9,\n", ""), "no row gives the discounts"),
        (CLEAN + "delta,,,0.5,0.5\n", "row 11: this is a second delta row"),
        (CLEAN.replace("scarce,rest,light", ",rest,light"), "row 8: the state is empty"),
        (ONE_PLAYER + "s,x,1,s\ns,,1,s\n", "row 4: a_me is empty"),
        (CLEAN + "Total,,,12,12,\n", "row 11: this looks like a row of totals"),
        (ONE_PLAYER + "s,x,01-Mar,s\n", "fraction into a date"),
        (ONE_PLAYER + "s,x,1,s: -0.5\n", "is negative"),
        (ONE_PLAYER + 's,x,1,"s: 0.5, s: 0.5"\n', "given twice"),
        (ONE_PLAYER + "s,x,1,s: 0.5 s: 0.5\n", "Write one state, or a list"),
        (
            "state,a_x,u_x,phi_s,phi_t\ndelta,,0\ns,x,1,0.5\nt,x,1,1\n",
            "row 3: a phi_ cell is empty",
        ),
        ("state,a_x,u_x,phi_s\ndelta,,0\ns,x,1,1\nt,x,1,1\n", "no column 'phi_t'"),
        ("state,a_x,u_x,phi_low\ndelta,,0\nlo,x,1,1\n", "no state 'low'. Did you mean 'lo'"),
        ("state,a_x,u_x,phi_s,start_probability\ndelta,,0\ns,x,1,1,0.5\n", "sums to 0.5"),
    ],
)
def test_a_refusal_names_its_cause(write, text, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        read_game(write(text))


def test_a_misspelt_file_gets_the_nearest_name(write):
    with pytest.raises(InputError, match=r"Did you mean 'file\.csv'"):
        read_game(write(CLEAN).with_name("flie.csv"))


def test_a_given_discount_replaces_the_delta_row(write):
    for text in (CLEAN, CLEAN.replace("delta,,,0.95,0.9,\n", "")):
        assert read_game(write(text), discount=0.3).discounts.tolist() == [0.3, 0.3]


def test_labels_that_differ_in_every_state_are_kept_and_do_not_blow_the_game_up(write):
    rows = [f"{s},x{s}_{a},y{s}_{b},{a},{b},0" for s in range(200) for a in (1, 0) for b in (0, 1)]
    path = write("\n".join(["state,a_x,a_y,u_x,u_y,to_state", *rows]))
    game = read_game(path, discount=0.5)
    assert np.array(game.action_names[0])[game.legal[0][150]].tolist() == ["x150_1", "x150_0"]
    assert tables_of(game).moves.size == 800
    played = solve(game).profile[1][150]
    assert game.action_names[1][played.argmax()] == "y150_1"


def test_a_workbook_with_numbers_a_title_and_other_sheets(tmp_path):
    typed = [[float(c) if re.fullmatch(r"[\d.]+", c) else c or None for c in row] for row in ROWS]
    path = workbook(
        tmp_path / "game.xlsx",
        notes=[["state"]],
        game=[["Fishery"], [], *([None, *row] for row in typed)],
    )
    assert_same_game(read_game(path), fishery())
    with pytest.raises(InputError, match="Did you mean 'game'"):
        read_game(path, sheet="gmae")


def test_a_workbook_with_several_tables(tmp_path):
    other = [ROWS[0], ["delta", "", "", 0.5, 0.5], *ROWS[2:]]
    path = workbook(tmp_path / "game.xlsx", old=ROWS, new=other)

    def hide(title):
        book = openpyxl.load_workbook(path)
        book[title].sheet_state = "hidden"
        book.save(path)

    with pytest.raises(InputError, match=r"sheets 'old', 'new'\. Pick one, as in sheet="):
        read_game(path)
    hide("old")
    assert read_game(path).discounts[0] == 0.5
    assert read_game(path, sheet="old").discounts[0] == 0.95
    hide("new")
    with pytest.raises(InputError, match="hidden sheets only"):
        read_game(path)


@pytest.mark.parametrize(
    "cell, cause", [("=1/3", "C3 was never computed"), (datetime.date(2020, 1, 3), "into a date")]
)
def test_workbook_cells_without_a_number(tmp_path, cell, cause):
    rows = [["state", "a_x", "u_x", "to_state"], ["delta", None, 0.5], ["s", "x", cell, "s"]]
    with pytest.raises(InputError, match=cause):
        read_game(workbook(tmp_path / "game.xlsx", game=rows))


def test_formulas_count_as_their_saved_results(tmp_path):
    rows = [["state", "a_x", "u_x", "to_state"], ["delta", None, 0.5], ["s", "x", "=1/4", '=""']]
    with (
        zipfile.ZipFile(workbook(tmp_path / "raw.xlsx", game=rows)) as raw,
        zipfile.ZipFile(tmp_path / "game.xlsx", "w") as computed,
    ):
        for name in raw.namelist():
            xml = re.sub(rb"1/4</f>.*?</c>", b"1/4</f><v>0.25</v></c>", raw.read(name))
            computed.writestr(name, xml.replace(b'<c r="D3"', b'<c r="D3" t="str"'))
    game = read_game(tmp_path / "game.xlsx")
    assert (game.state_names, game.rewards.ravel().tolist()) == (("s", "end"), [0.25, 0])


@pytest.mark.parametrize("text", [CLEAN, SAVED["semicolons"], (SAMPLES / "nosde.csv").read_text()])
def test_mutated_tables_raise_only_our_error(write, text):
    cases = [mutated(text, seed) for seed in range(400)]
    assert 100 < count_refusals(lambda case: read_game(write(case)), cases) < len(cases)


def test_a_payoff_of_minus_infinity_rules_an_action_out(write):
    game = read_game(write("state,a.me,u.me,toState\ndelta,,0.9,\ns,save,1,s\ns,borrow,-Inf,\n"))
    assert game.state_names == ("s",)
    assert game.legal[0].tolist() == [[True, False]]


def test_formatted_cells_far_to_the_right_make_no_long_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    for number in range(1, 50):
        book.active.cell(number, 16_384).number_format = "0.00"
    book.save(tmp_path / "game.xlsx")
    assert max(map(len, read_rows(tmp_path / "game.xlsx", None, lambda _: 3))) <= len(ROWS[0])
    assert_same_game(read_game(tmp_path / "game.xlsx"), read_game(ENDING_FISHERY))
