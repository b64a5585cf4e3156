"""Puts the rows and columns of pandas' frames and series in the order of a game."""

import warnings
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.naming.labels import UNKNOWN, Labels


def is_labelled(given: Any) -> bool:
    """Whether it is a frame or a series. This does not import pandas."""
    return hasattr(given, "axes") and hasattr(given, "iloc")


def holds_labels(axis: Any, labels: Labels) -> bool:
    """False for the numbers that pandas gives by default, which are positions.

    pandas 3 also holds evenly spaced labels as a `RangeIndex`, so the type does not tell.
    """
    is_range = type(axis).__name__ == "RangeIndex"
    if not (is_range and axis.name is None and (axis.start, axis.step) == (0, 1)):
        return True
    found = [labels.find(number) for number in axis] if labels.has_numerals else []
    if UNKNOWN not in found and found != sorted(found):
        warnings.warn(
            f"A frame's {labels.kind}s are numbered from 0 without a name, and count by position. "
            f"The game lists them as {', '.join(labels.names[:4])}{', ...' * (len(found) > 4)}. "
            "If the numbers are labels, name the axis with rename_axis; if not, pass to_numpy().",
            stacklevel=2,
        )
    return False


def in_order(given: Any, *axes: Labels) -> Any:
    """A frame or series as an array, in the game's order along each axis that has its labels.

    Anything else stays as it is.
    """
    if not is_labelled(given):
        return given
    table = np.asarray(given)
    for number, (axis, labels) in enumerate(zip(given.axes, axes, strict=False)):
        if len(axis) == len(labels.names) and holds_labels(axis, labels):
            table = table.take(_order(axis, labels), axis=number)
    return table


def _order(axis: Any, labels: Labels) -> Array:
    found, positions = np.array(list(map(labels.find, axis))), np.arange(len(axis))
    if np.array_equal(np.sort(found), positions):
        return found.argsort()
    if np.any((found != UNKNOWN) & (found != positions)):
        warnings.warn(
            f"Only some labels of a frame are the game's {labels.kind}s, so all count by position. "
            "Use the game's names, or pass to_numpy().",
            stacklevel=2,
        )
    return positions
