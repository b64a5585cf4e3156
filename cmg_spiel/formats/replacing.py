"""Tells an earlier output, which may be replaced, from any other file."""

import re

from cmg_spiel.errors import InputError
from cmg_spiel.formats.atomic import PathLike, as_path, reporting

# For each kind of output, its description and what marks it.
_KINDS = {
    "solution": ("a saved solution", rb'"format":\s*"cmg_spiel solution"'),
    "csv": ("a policy exported as CSV", rb"\Astate,player,action,probability\r?\n"),
    "table": ("an exported table", rb"\Astate,player,action,probability,occupancy,action_value,"),
    "json": ("a policy exported as JSON", rb'\A\{"\d+:(?:[^"\\]|\\.)*+": \[\[\d+, '),
    "openspiel": ("a policy exported as OpenSpiel's text", rb"\ATabularPolicy:"),
    "picture": ("known to be an earlier plot", rb"Matplotlib v"),
}


def check_replaceable(path: PathLike, kind: str, flag: str = "") -> None:
    """An empty file, a device and a pipe have nothing to lose."""
    description, mark = _KINDS[kind]
    with reporting("read", path):
        content = as_path(path).read_bytes() if as_path(path).is_file() else b""
    if content and not re.search(mark, content):
        raise replacing_error(path, description, flag)


def replacing_error(path: PathLike, description: str, flag: str = "") -> InputError:
    return InputError(
        f"{f'--{flag}=' if flag else 'Writing '}{path} would replace a file that is not "
        f"{description}. Choose another name, or remove the file."
    )
