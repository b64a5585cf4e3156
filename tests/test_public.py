"""The public interface is deliberate: `public_interface.txt` lists all of it."""

import inspect
import pathlib
import subprocess
import sys

import cmg_spiel as cmg
from cmg_spiel.cli import options
from tests.releases.record import parameters_of, public_things


def interface():
    for name, thing in public_things():
        parameters = parameters_of(thing)
        yield name if parameters is None else f"{name}{inspect.Signature(parameters)}"
    for name, _, parameters in cmg.games.catalogue():
        if name.startswith("cmg_"):
            yield f"game {name}: {' '.join(sorted(parameters))}"
    yield f"flags: {' '.join(sorted(options._FLAGS))}"


def test_the_public_interface_is_the_listed_one():
    listed = pathlib.Path(__file__).with_name("public_interface.txt").read_text().splitlines()
    assert list(interface()) == listed


def test_importing_the_package_loads_no_slow_library():
    slow = {
        "jax",
        "numba",
        "optax",
        "cvxpy",
        "matplotlib",
        "openpyxl",
        "dask",
        "pandas",
        "gymnasium",
    }
    program = f"import sys, cmg_spiel; print({slow} & set(sys.modules))"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout.strip() == "set()", result.stderr
