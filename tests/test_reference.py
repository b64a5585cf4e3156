"""The reference that `make docs` builds has every public name, argument and attribute."""

import dataclasses
import inspect
import pathlib
import re

import pytest

import cmg_spiel as cmg
from tests.releases.record import parameters_of, public_things, results

THINGS = {name: thing for name, thing in public_things() if not inspect.ismodule(thing)}


def own_members(kind):
    """The public attributes that this package gives a class, each with the class that gives it."""
    for owner in (each for each in kind.__mro__ if each.__module__.startswith("cmg_spiel")):
        fields = inspect.get_annotations(owner) if dataclasses.is_dataclass(owner) else ()
        yield from ((name, owner) for name in {*vars(owner), *fields} if name[0] != "_")


def callables():
    for name, thing in THINGS.items():
        if thing not in (cmg.Solution, cmg.Evaluation):
            yield name, thing
        for member, owner in own_members(thing) if inspect.isclass(thing) else ():
            if owner is thing and inspect.isfunction(method := getattr(thing, member, None)):
                yield f"{name}.{member}", method


def test_each_docstring_tells_of_every_argument():
    untold = [
        f"{name}({parameter.name})"
        for name, thing in callables()
        for parameter in parameters_of(thing) or ()
        if parameter.name != "self"
        and not re.search(
            rf"`[^`\n]*\b{parameter.name}\b[^`\n]*`|^ +[\w, ]*\b{parameter.name}\b[\w, ]*:",
            thing.__doc__ or "",
            re.M,
        )
    ]
    assert not untold, " ".join(untold)


@pytest.mark.slow
def test_the_reference_has_every_public_name_and_attribute(tmp_path):
    from sphinx.application import Sphinx

    docs = pathlib.Path(__file__).parent.parent / "docs"
    site = Sphinx(docs, docs, tmp_path, tmp_path, "dummy", status=None)
    site.build()
    listed = set(site.env.domains["py"].objects)
    kinds = {name: thing for name, thing in THINGS.items() if inspect.isclass(thing)}
    for kind in map(type, [*results().values(), cmg.optimum("matrix_pd")]):
        kinds[f"{kind.__module__}.{kind.__name__}"] = kind
    names = {kind: name for name, kind in kinds.items()}
    members = {
        f"{names.get(owner, name)}.{member}"
        for name, kind in kinds.items()
        for member, owner in own_members(kind)
        # The fields of a term or a solver are its arguments.
        if kind in (cmg.Solution, cmg.Evaluation)
        or name not in THINGS
        or member not in [each.name for each in parameters_of(kind) or ()]
    }
    # The built-in solvers' `propose` is documented once, as that of `Solver`.
    members = {re.sub(r"\w+\.propose$", "Solver.propose", each) for each in members}
    missing = sorted({*THINGS, *kinds, *members} - listed)
    assert not missing, " ".join(missing)
