"""Concave terms that a player adds to the expected reward. They combine with `+`."""

from cmg_spiel.utilities.limit import Limit
from cmg_spiel.utilities.term import Term
from cmg_spiel.utilities.terms import (
    Balance,
    Cap,
    Custom,
    Entropy,
    Imitation,
    InequityAversion,
    SafeRegion,
)
from cmg_spiel.utilities.within_states import Effort, Logit, Probit

__all__ = [
    "Balance",
    "Cap",
    "Custom",
    "Effort",
    "Entropy",
    "Imitation",
    "InequityAversion",
    "Limit",
    "Logit",
    "Probit",
    "SafeRegion",
    "Term",
]
