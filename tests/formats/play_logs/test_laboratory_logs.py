"""Logs as laboratories export them."""

import bz2
import gzip
import lzma
import pickle

import numpy as np
import pandas as pd
import pytest

import cmg_spiel as cmg

PAIRS = {"subject": [1, 2, 1, 2], "group": 7, "period": [1, 1, 2, 2], "action": list("CDDC")}


def test_a_log_of_one_supergame():
    log = pd.DataFrame({"subject": 1, "period": [1, 2], "action": ["C", "D"], "other_action": "D"})
    assert cmg.read_play(log, "cmg_ipd").counts[0][1].tolist() == [0, 1]
    with pytest.raises(cmg.InputError, match="add a column 'session' or 'supergame'"):
        cmg.read_play(pd.concat([log, log]), "cmg_ipd")


@pytest.mark.parametrize(
    "titles",
    [
        list(PAIRS),
        ["participant.code", "group.id_in_subsession", "subsession.round_number", "player.action"],
    ],
)
def test_pairs_given_by_a_group(titles):
    log = pd.DataFrame(dict(zip(titles, PAIRS.values(), strict=True)))
    assert cmg.read_play(log, "cmg_ipd").counts[0].tolist() == [[0, 0], [0, 1], [1, 0], [0, 0]]


def test_a_group_of_three_is_refused_and_one_of_one_is_told_of():
    log = pd.DataFrame(PAIRS)
    with pytest.raises(cmg.InputError, match="group '7' has 3 rows"):
        cmg.read_play(pd.concat([log, log[:1].assign(subject=3)]), "cmg_ipd")
    with pytest.warns(UserWarning, match="partner in the group '7' has no row"):
        cmg.read_play(log[:3], "cmg_ipd")


def test_true_and_false_stand_for_1_and_0():
    game = cmg.MarkovGame.from_functions(lambda s, a: ([0], {s: 1}), [0], [[1, 0]], 0.9)
    log = pd.DataFrame({"state": 0, "action": [False, True, True]})
    assert cmg.read_play(log, game).counts[0].tolist() == [[2, 1]]


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_a_packed_log_is_read_and_a_damaged_one_refused(packer, tmp_path):
    packed, path = (
        packer.compress(b"state,player,action\nC/C,p0,C\nC/C,p1,D\n"),
        tmp_path / f"log.csv.{ {gzip: 'gz', bz2: 'bz2', lzma: 'xz'}[packer] }",
    )
    path.write_bytes(packed)
    assert cmg.read_play(path, "cmg_ipd").counts[1][0].tolist() == [0, 1]
    path.write_bytes(packed[:-12])
    with pytest.raises(cmg.InputError, match="packed file that is damaged"):
        cmg.read_play(path, "cmg_ipd")


def test_a_binary_file_of_an_unknown_kind_is_refused(tmp_path):
    (tmp_path / "log.bin").write_bytes(pickle.dumps(PAIRS))
    with pytest.raises(cmg.InputError, match=r"no text.*needs its usual suffix"):
        cmg.read_play(tmp_path / "log.bin", "cmg_ipd")


def test_a_new_partner_begins_a_new_match():
    rows = [
        (period, subject, subject ^ (1 if period <= 4 else 2), "C")
        for period in range(1, 9)
        for subject in range(4)
    ]
    log = pd.DataFrame(rows, columns=["period", "subject", "partner", "action"])
    grouped = log.assign(group=np.minimum(log.subject, log.partner)).drop(columns="partner")
    for each in log, grouped, log.assign(opponent_action="C"):
        assert cmg.read_play(each, "cmg_ipd").counts[0].sum() == 4 * 6
    assert cmg.read_play(log.assign(supergame=1), "cmg_ipd").counts[0].sum() == 4 * 7
