"""What the tests of files share."""

import importlib.resources
import random
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from cmg_spiel.errors import InputError

SAMPLES = Path(str(importlib.resources.files("cmg_spiel") / "samples"))
DATA = Path(__file__).parent / "data"
# One row of this table loses probability, so it has an end state, and reading it warns.
ENDING_FISHERY = DATA / "fishery_v1.csv"
may_end = pytest.mark.filterwarnings("ignore:.*the rest ends the game")
_DEBRIS = [
    *"\"',;:\t\n\r{}[]()=+-@#%/\\ .\0\u00e9\u0663\u00b2\u0130",
    *("", "0", "1", "-1", "2", "1e999", "1e308", "nan", "1/0", "9" * 400, "1,234", "0,5", "delta"),
    *("state", "a_x", "u_x", "phi_", "to_state", "start_probability", "null", "true", "''"),
]


def assert_same_game(found, expected, names=True, acting=True):
    for field in ("rewards", "discounts", "initial", "transitions", *["acting"] * acting):
        np.testing.assert_array_equal(getattr(found, field), getattr(expected, field), field)
    assert [mask.tolist() for mask in found.legal] == [mask.tolist() for mask in expected.legal]
    for field in ("state_names", "action_names", "player_names") if names else ():
        assert getattr(found, field) == getattr(expected, field)


def mutated(text, seed):
    """`text` with a few of its words, marks or lines dropped, doubled, swapped or replaced."""
    rng = random.Random(seed)
    for _ in range(rng.randint(1, 3)):
        parts = text.splitlines(True) if rng.random() < 0.2 else re.findall(r"[\w.]+|\W", text)
        if not parts:
            break
        at = rng.randrange(len(parts))
        choices = ["", parts[at] * 2, rng.choice(parts), *rng.sample(_DEBRIS, 3)]
        parts[at] = rng.choice(choices)
        text = "".join(parts[: at + 1] if rng.random() < 0.05 else parts)
    return text


def count_refusals(attempt, cases):
    """Any error but `InputError` fails the test, and so does a warning from arithmetic."""
    refused = 0
    for case in cases:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                warnings.simplefilter("error", RuntimeWarning)
                attempt(case)
        except InputError:
            refused += 1
        except Exception as error:
            error.add_note(f"On {case!r}")
            raise
    return refused
