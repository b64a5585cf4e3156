"""The public interface is a promise: lines may join `public_interface.txt`, and none may break."""

import inspect
import operator
import pathlib
import subprocess
import sys

import cmg_spiel as cmg
from cmg_spiel.cli import options

MODULES = (cmg, cmg.utilities, cmg.plots, cmg.annealing)
FURTHER = (
    "algorithms.pgl.solve",
    "games.catalogue",
    "games.pathfinding.layout_of",
    "search.ranking_table",
    "sweeps.connect",
)


def arguments_of(thing):
    if inspect.ismodule(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return ""
    parameters = inspect.signature(thing).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def interface():
    for module in MODULES:
        for name in module.__all__:
            yield f"{module.__name__}.{name}{arguments_of(getattr(module, name))}"
    for name in FURTHER:
        yield f"cmg_spiel.{name}{arguments_of(operator.attrgetter(name)(cmg))}"
    for name, _, parameters in cmg.games.catalogue():
        if name.startswith("cmg_"):
            yield f"game {name}: {' '.join(sorted(parameters))}"
    yield f"flags: {' '.join(sorted(options._FLAGS))}"


def test_the_public_interface_is_the_listed_one():
    listed = pathlib.Path(__file__).with_name("public_interface.txt").read_text().splitlines()
    assert list(interface()) == listed


def test_importing_the_package_loads_no_slow_library():
    slow = {"jax", "optax", "cvxpy", "matplotlib", "openpyxl", "dask"}
    program = f"import sys, cmg_spiel; print({slow} & set(sys.modules))"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout.strip() == "set()", result.stderr
