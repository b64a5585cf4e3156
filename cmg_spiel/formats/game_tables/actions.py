"""The actions of a game table: one list per player, of which each state allows some."""

import dataclasses
import itertools
import json
from collections.abc import Sequence

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.formats.sheets.labels import look_alike
from cmg_spiel.formats.sheets.sheet import Column, Sheet, first_rows, joint_codes
from cmg_spiel.model.naming.spelling import shown

_SUSPECTS, _NAMES_TO_COMPARE = 20, 200
_YES, _NO = ("", "1", "1.0", "1,0", "true", "yes"), ("0", "0.0", "0,0", "false", "no")


@dataclasses.dataclass(frozen=True, eq=False)
class Actions:
    """One player's actions.

    Attributes:
        codes: `[rows]`, the action in each row.
        counts: `[S]`, how many actions each state has.
        acting: Boolean `[S]`.
    """

    names: list[str]
    codes: Array
    counts: Array
    acting: Array


def read_actions(
    sheet: Sheet, state: Column, column: Column, declared: str, acting: Column | None
) -> Actions:
    """Actions are in order of appearance, unless the delta row has `declared` them in a list."""
    labels = column.names()
    names = list(dict.fromkeys([*_declared_names(declared), *labels.cells]))
    index = {name: code for code, name in enumerate(names)}
    codes = np.array([index[cell] for cell in labels.cells])[labels.codes]
    _, first = np.unique(state.codes * len(names) + codes, return_index=True)
    counts = np.bincount(state.codes[first])
    # A player who only waits may be left blank, but a blank among labels is a typo.
    waits, has_options = column.test(lambda cell: not cell), counts[state.codes] > 1
    sheet.report(waits & has_options, lambda row: f"{column.title} is empty")
    if acting:
        sheet.report(
            acting.test(lambda cell: cell.casefold() not in _YES + _NO),
            lambda row: f"{acting.title} is {shown(acting[row])}, but must be 1 or 0",
        )
        says_no = acting.test(lambda cell: cell.casefold() in _NO)
        sheet.report(
            says_no & has_options,
            lambda row: f"{acting.title} is 0, but that player has several actions in this state",
        )
        waits |= says_no
    return Actions(names, codes, counts, np.bincount(state.codes, waits) == 0)


def _declared_names(cell: str) -> list[str]:
    try:
        names = json.loads(cell)
    except (ValueError, RecursionError):
        return []
    return names if isinstance(names, list) and all(isinstance(n, str) for n in names) else []


def check_complete(sheet: Sheet, state: Column, players: Sequence[Actions]) -> None:
    """Each state needs one row for every combination of the actions that appear in it."""

    def joint_name(codes: Sequence[int]) -> str:
        return shown("/".join(p.names[code] for p, code in zip(players, codes, strict=True)))

    def repeat(row: int) -> str:
        return (
            f"the state {shown(state[row])} has the actions "
            f"{joint_name([p.codes[row] for p in players])} in row "
            f"{sheet.row_numbers[first[row]]} already"
        )

    def gap(row: int) -> str:
        rows = state.codes == state.codes[row]
        listed = [player.codes[rows].tolist() for player in players]
        present = set(zip(*listed, strict=True))
        wanted = itertools.product(*map(dict.fromkeys, listed))
        missing = list(itertools.islice((joint for joint in wanted if joint not in present), 4))
        return (
            f"the state {shown(state[row])} has no row for the actions "
            f"{', '.join(map(joint_name, missing[:3]))}{' and more' * (len(missing) > 3)}"
            f"{_lookalike(sheet, state, players, row)}"
        )

    rows = np.arange(len(state.codes))
    first = first_rows(joint_codes([state.codes, *(player.codes for player in players)]))
    sheet.report(first != rows, repeat)
    with np.errstate(over="ignore"):
        needed = np.prod([player.counts for player in players], axis=0, dtype=float)
    incomplete = np.bincount(state.codes[first == rows]) < needed
    sheet.report(incomplete[state.codes] & (first_rows(state.codes) == rows), gap)


def _lookalike(sheet: Sheet, state: Column, players: Sequence[Actions], row: int) -> str:
    """Points to a typo in a name that would explain why the state of this row lacks some rows."""
    inside = state.codes == state.codes[row]
    columns = [(state.cells, state.codes, np.ones_like(inside), state.codes[[row]])]
    columns += [(p.names, p.codes, inside, np.unique(p.codes[inside])) for p in players]
    for names, codes, rows, suspects in columns:
        counts, present = np.bincount(codes), np.unique(codes[rows])
        # A typo is rare, so in a large table only the rarest names are worth comparing.
        rarest = present[counts[present].argsort(kind="stable")[:_NAMES_TO_COMPARE]]
        for one, other in itertools.product(suspects[:_SUSPECTS].tolist(), rarest.tolist()):
            typo, meant = sorted((one, other), key=counts.__getitem__)
            if counts[typo] < counts[meant] and look_alike(names[typo], names[meant]):
                number = sheet.row_numbers[np.argmax(rows & (codes == typo))]
                return (
                    f". Is {shown(names[typo])} in row {number} a typo for {shown(names[meant])}?"
                )
    return ""
