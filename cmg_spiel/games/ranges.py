"""Checks the parameters that are probabilities or sizes."""

from cmg_spiel.errors import InputError


def probability(name: str, value: float) -> float:
    if not 0 <= value <= 1:
        raise InputError(f"{name} must be a probability from 0 to 1, not {value!r}.")
    return value


def size(name: str, value: int, least: int, most: int) -> int:
    if not least <= value <= most:
        raise InputError(f"{name} must be from {least} to {most}, not {value!r}.")
    return value
