"""Checks the parameters of registered games that are probabilities or sizes."""

from cmg_spiel.errors import InputError


def checked_probability(name: str, value: float) -> float:
    """Returns a parameter's value, and raises InputError unless it is from 0 to 1."""
    if not 0 <= value <= 1:
        raise InputError(f"{name} must be a probability from 0 to 1, not {value!r}.")
    return value


def checked_in_range(name: str, value: int, least: int, most: int) -> int:
    """Returns a parameter's value, and raises InputError unless `least <= value <= most`."""
    if not least <= value <= most:
        raise InputError(f"{name} must be from {least} to {most}, not {value!r}.")
    return value
