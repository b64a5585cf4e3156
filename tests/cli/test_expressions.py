"""The text of --utility and --schedule."""

import json
import re

import pytest

from cmg_spiel import InputError, tabularize, utilities
from cmg_spiel.algorithms import annealing
from cmg_spiel.cli.expressions import parse_schedule, parse_utility
from cmg_spiel.formats.saved.encoding import TERMS
from cmg_spiel.model.game import tables_of
from cmg_spiel.utilities import Balance, Cap, Entropy, Imitation, InequityAversion, SafeRegion
from tests.formats.helpers import count_refusals, mutated

IPD = tabularize("cmg_ipd")
UNIFORM = tables_of(IPD).uniform_profile()
TEXTS = {
    "none": None,
    "entropy": Entropy(),
    "Entropy( 1e+1 , )": Entropy(10),
    "cap(state=C/C, action=D, limit=1/4, weight=100)": Cap("C/C", "D", 0.25, 100),
    "cap(action='D', limit=10%, weight=1)": Cap(None, "D", 0.1, 1),
    'cap([C/C, "D/D"], all, 0.5, 1)': Cap(["C/C", "D/D"], None, 0.5, 1),
    "balance(0, [C/D, D/C]) + imitation(uniform, 2)": Balance("0", ["C/D", "D/C"])
    + Imitation(UNIFORM, 2),
    "safe_region([.5, .5], 0, [1, 0, 0, 0], 0.1)": SafeRegion([0.5, 0.5], 0, [1, 0, 0, 0], 0.1),
    "InequityAversion(guilt=1, envy=2)": InequityAversion(2, 1),
    "p1: entropy(2) + entropy(3)": [None, Entropy(2) + Entropy(3)],
    "entropy; 0: entropy(2); 1: none": [Entropy() + Entropy(2), Entropy()],
}


def parse(*texts, game=IPD):
    return parse_utility(texts, game, lambda source: UNIFORM)


@pytest.mark.parametrize("text", TEXTS)
def test_a_text_means_the_same_as_python(text):
    assert repr(parse(text)) == repr(TEXTS[text])


def test_every_built_in_term_can_be_written():
    assert {kind.__name__ for kind in TERMS} == set(utilities.__all__) - {"Term", "Custom"}


def test_repeated_flags_add_up():
    assert parse("0: entropy(1)", "entropy(2)") == [Entropy(1) + Entropy(2), Entropy(2)]


def test_an_action_called_none_is_that_action():
    assert parse("cap(all, none, 0.1, 1)", game=tabularize("cmg_public_goods")).action == "none"


def test_schedules():
    assert parse_schedule("type2") == annealing.Type2()
    assert parse_schedule("gated(0.9, patience=500)") == annealing.Gated(0.9, 500)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("entrpy(1)", "Did you mean 'entropy'"),
        ("entropy(wieght=1)", "Did you mean 'weight'"),
        ("cap(state=C/X, limit=0.1, weight=1)", "no state 'C/X'"),
        ("cap(action=D)", "cap needs limit"),
        ("entropy(1, weight=2)", "weight twice"),
        ("entropy(0,1)", "too many arguments"),
        ("entropy(weight=0,1)", "decimals take a point"),
        ("entropy(-1)", "at least 0"),
        ("entropy(1", "',' or '\\)', but found the end"),
        ("entropy(1) entropy(2)", "'\\+' between terms"),
        ("2: entropy", "no player 2"),
        ("custom(f)", "Python only"),
        ("entropy(2**3)", "must be a finite number"),
        ("__import__('os').getcwd()", "Expected a name"),
    ],
)
def test_a_refusal_names_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text)


def test_mutated_texts_raise_only_our_error():
    cases = [mutated(text, seed) for text in TEXTS for seed in range(200)]
    assert 1000 < count_refusals(parse, cases) < len(cases)


TABLE = """state;a_north;a_south;u_north;u_south;to_state;smoke;catch_north;catch_south
delta;;;0,9;0,9;;;;
lake;light;light;1;1;lake;0;0,5;0,5
lake;heavy;light;2;1;lake;1,5;1;0,5
lake;light;heavy;1;3;lake;1,5;0,5;1
lake;heavy;heavy;2;3;lake;3;1;1
"""


def test_a_limit_reads_its_cost_from_a_column(run, tmp_path):
    (tmp_path / "lake.csv").write_text(TABLE)

    def solved(utility):
        return json.loads(run("solve", "--game=lake.csv", f"--utility={utility}", "--json").out)

    shared = solved("limit(smoke, 0.75, shared=true)")
    assert shared["utilities"] == pytest.approx([1, 2], abs=1e-6)
    traded = solved("limit(catch, 1.2, traded=true)")
    assert traded["prices"][0] == traded["prices"][1] and traded["prices"][0][0] > 0
    assert solved("limit(cost=catch, at_most=0.6)")["utilities"] == pytest.approx(
        [1.2, 1.4], abs=1e-6
    )
    for flags, cause in (
        (["--game=lake.csv", "--utility=limit(smok, 1)"], "no further column 'smok'.*smoke"),
        (["--game=lake.csv", "--utility=limit(smoke, 1, shared=maybe)"], "True or False"),
        (["--game=cmg_ipd", "--utility=limit(smoke, 1)"], "needs a table"),
        (["--game=cmg_entry_exit(firms=2)", "--symmetric"], "interchangeable"),
    ):
        assert re.search(cause, run("solve", *flags, status=2).err)
