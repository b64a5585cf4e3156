"""The actions of a game table: one list per player, of which each state allows some."""

import dataclasses
import itertools
import json
import math
import warnings
from collections.abc import Sequence

import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.formats.sheet import Column, Sheet, first_rows, joint_codes
from cmg_spiel.formats.text import shown
from cmg_spiel.model.arrays import Array

# Labels are given up for positions only when they make a large game this many times larger.
_LARGE_GAME, _WASTE = 1_000_000, 10
_MAX_CELLS = 100_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class Actions:
    """One player's actions.

    Attributes:
        codes: `[rows]`, the action in each row.
        positions: `[rows]`, its place among the actions of that row's state.
        counts: `[S]`, how many actions each state has.
    """

    names: list[str]
    codes: Array
    positions: Array
    counts: Array


def read_actions(sheet: Sheet, state: Column, column: Column, declared: str) -> Actions:
    """Actions are in order of appearance, unless the delta row has `declared` them in a list."""
    labels = column.names()
    names = list(dict.fromkeys([*_declared_names(declared), *labels.cells]))
    index = {name: code for code, name in enumerate(names)}
    codes = np.array([index[cell] for cell in labels.cells])[labels.codes]
    _, first, pair = np.unique(
        state.codes * len(names) + codes, return_index=True, return_inverse=True
    )
    counts = np.bincount(state.codes[first])
    rank = np.argsort(np.lexsort((first, state.codes[first])))
    positions = rank[pair] - (np.cumsum(counts) - counts)[state.codes]
    # A player who only waits may be left blank, but a blank among labels is a slip.
    sheet.report(
        column.test(lambda cell: not cell) & (counts[state.codes] > 1),
        lambda row: f"{column.title} is empty",
    )
    return Actions(names, codes, positions, counts)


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
        )

    rows = np.arange(len(state.codes))
    first = first_rows(joint_codes([state.codes, *(player.codes for player in players)]))
    sheet.report(first != rows, repeat)
    with np.errstate(over="ignore"):
        needed = np.prod([player.counts for player in players], axis=0, dtype=float)
    incomplete = np.bincount(state.codes[first == rows]) < needed
    sheet.report(incomplete[state.codes] & (first_rows(state.codes) == rows), gap)


def fit_in_memory(sheet: Sheet, state: Column, players: list[Actions]) -> list[Actions]:
    """Numbers the actions state by state, if there are too many labels to give each an index."""
    states = len(players[0].counts)
    by_label = states * math.prod(len(player.names) for player in players)
    by_position = states * math.prod(int(player.counts.max()) for player in players)
    if by_position > _MAX_CELLS:
        raise InputError(
            f"{sheet.path} needs over {_MAX_CELLS:,} pairs of a state and a joint action, since "
            "every state is padded to the largest sets of actions."
        )
    if by_label <= min(max(_LARGE_GAME, _WASTE * by_position), _MAX_CELLS):
        return players
    widest = max(players, key=lambda player: player.counts.max())
    row = int(widest.positions.argmax())
    warnings.warn(
        f"The states of {sheet.path} have too many different action labels to keep. In all "
        "results and terms, a0 is the first label that a state's rows give a player, a1 the second "
        f"and so on: the label {shown(widest.names[widest.codes[row]])} in row "
        f"{sheet.row_numbers[row]} is a{widest.positions[row]} of the state {shown(state[row])}.",
        stacklevel=2,
    )
    return [
        dataclasses.replace(
            player, names=[f"a{k}" for k in range(player.counts.max())], codes=player.positions
        )
        for player in players
    ]
