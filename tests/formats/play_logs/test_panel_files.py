"""Logs as economists hold them: wide, dated, numbered from 1, and in Stata's or Parquet's files."""

import itertools

import numpy as np
import pandas as pd
import pytest

import cmg_spiel as cmg
from cmg_spiel.utilities import Logit

pytestmark = pytest.mark.filterwarnings("error")
STATES = list(itertools.product((0.1, 0.3), ("out", "in"), (False, True)))
SHOPS = cmg.MarkovGame.from_functions(lambda s, a: ([0, 0], {s: 1}), STATES, [[0, 1]] * 2, 0.9)
WIDE = pd.DataFrame(
    {
        "size": np.float32([0.1, 0.1, 0.3, 0.3]),
        "was_a": pd.Categorical(["out", "in", "out", "out"]),
        "was_b": [0, 0, 1, 1],
        "open_a": [1, 1, 0, 1],
        "open_b": [0, 1, np.nan, 1],
    }
)
COLUMNS = {"state": ["size", "was_a", "was_b"], "action": ["open_a", "open_b"]}
WRITERS = {
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "csv": pd.DataFrame.to_csv,
    "xlsx": pd.DataFrame.to_excel,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_wide_panel_in_any_file(tmp_path, suffix):
    WRITERS[suffix](WIDE, path := tmp_path / f"panel.{suffix}")
    by_name = COLUMNS | {"action": {"p1": "open_b", "p0": "open_a"}}
    for columns in COLUMNS, by_name:
        first, second = cmg.read_play(path, SHOPS, columns=columns).counts
        assert first[[0, 2, 5]].tolist() == [[0, 1], [0, 1], [1, 1]]
        assert second[[0, 2, 5]].tolist() == [[1, 0], [0, 1], [0, 1]]


def test_states_that_come_back_as_arrays(tmp_path):
    game = cmg.MarkovGame.from_functions(
        lambda s, a: ([0], {s: 1}), [(0, 1), (1, 0)], [[0, 1]], 0.9
    )
    log = pd.DataFrame({"state": [(1, 0), (1, 0), (0, 1)], "action": [1, 1, 0]})
    log.to_parquet(tmp_path / "log.parquet")
    pd.read_parquet(tmp_path / "log.parquet").to_csv(tmp_path / "log.csv")
    for name in "log.parquet", "log.csv":
        assert cmg.read_play(tmp_path / name, game).counts[0].tolist() == [[1, 0], [0, 2]]


@pytest.mark.parametrize("suffix", ["dta", "parquet"])
def test_a_game_table_in_such_a_file(tmp_path, suffix):
    cmg.write_game("cmg_ipd", tmp_path / "game.csv")
    WRITERS[suffix](
        pd.read_csv(tmp_path / "game.csv")
        .rename(columns=lambda t: t.replace("/", ""))
        .replace("/", "", regex=True),
        path := tmp_path / f"game.{suffix}",
    )
    np.testing.assert_allclose(cmg.tabularize(str(path)).rewards, cmg.tabularize("cmg_ipd").rewards)


def careers(codes, **settings):
    names = {"state_names": ["young"], "action_names": ["study", "work", "serve"]}
    game = cmg.MarkovGame([[[1]] * 3], [[[0, 0, 0]]], 0.9, **names)
    log = pd.DataFrame({"state": "young", "action": codes})
    return cmg.read_play(log, game, **settings).counts[0][0].tolist()


def test_codes_are_read_only_where_the_data_or_the_user_settle_their_start():
    assert careers([1, 1, 3]) == careers([0, 0, 2]) == [2, 0, 1]
    with pytest.raises(cmg.InputError, match="whether they count from 0 or 1"):
        careers([1, 1, 2])
    assert careers([1, 1, 2], actions={1: "study", 2: "work"}) == [2, 1, 0]


def test_blanks_that_may_stand_for_an_action_are_refused():
    with pytest.raises(cmg.InputError, match=r"missing in 2 rows, and is never 'study'"):
        careers(["work", None, None, "serve"])


def staying(stay):
    game = cmg.MarkovGame(
        [[[stay, 1 - stay]] * 2, [[1 - stay, stay]] * 2], np.zeros((1, 2, 2)), 0.9
    )
    return game, Logit()


MONTHS = pd.period_range("2022-10", periods=6, freq="M")
QUARTERS = pd.period_range("2022Q3", periods=6, freq="Q")


@pytest.mark.parametrize(
    "columns",
    [
        {"year": pd.date_range("2001-01-01", periods=6, freq="YS")},
        {"date": pd.date_range("2022-12-19", periods=6, freq="W")},
        {"week": pd.period_range("2022-12-19", periods=6, freq="W")},
        {"date": pd.date_range("2022-10-01", periods=6, freq="BME")},
        {"period": MONTHS},
        {"date": [44835, 44866, 44896, 44927, 44958, 44986]},
        {"quarter": QUARTERS},
        {"period": QUARTERS.year * 10 + QUARTERS.quarter},
        {"year": MONTHS.year, "month": MONTHS.month},
        {"year": QUARTERS.year, "quarter": QUARTERS.quarter},
        *({"period": MONTHS.strftime(form)} for form in ("%Y%m", "%b-%y", "%Ym%m", "01.%m.%Y")),
        *({"date": MONTHS.strftime(form)} for form in ("%m/1/%Y", "1/%m/%Y", "%Y%m%d")),
    ],
    ids=lambda columns: "-".join(str(own[0]) for own in columns.values()),
)
def test_periods_of_the_calendar_follow_each_other_across_a_new_year(columns):
    log = pd.DataFrame({**columns, "state": ["s0"] * 3 + ["s1"] * 3, "action": ["a0", "a1"] * 3})
    found = cmg.fit(
        staying, log[::-1], {"stay": 0.5}, bounds={"stay": (0.01, 0.99)}, transitions=True
    )
    assert found.parameters["stay"] == pytest.approx(0.8, abs=1e-4)


def test_dates_that_have_two_orders_are_refused():
    log = pd.DataFrame({"date": ["1/2/2024", "2/1/2024"], "state": "s0", "action": "a0"})
    with pytest.raises(cmg.InputError, match="the day or the month could come first"):
        cmg.fit(staying, log, {"stay": 0.5}, transitions=True)
