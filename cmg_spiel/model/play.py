"""Play that was observed, and not computed."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array, Profile, normalized


@dataclasses.dataclass(frozen=True, eq=False)
class Play:
    """A log of real play, for `fit`, as a reference for `Imitation`, or as a policy.

    Attributes:
        counts: One `[S, A_i]` per player: how often each action was seen in each state.
        occupancy: The smoothed counts, scaled to sum to 1 for each player.
        profile: The smoothed counts, scaled to sum to 1 in each state.
    """

    counts: Profile
    occupancy: Profile
    profile: Profile
    _rows: Any = dataclasses.field(default=None, kw_only=True, repr=False, compare=False)
    """Those of the log, if it was read from one."""


class Steps(NamedTuple):
    """Observed transitions: `[N]` states, `[N, n]` actions, `[N]` next states, and their counts."""

    states: Array
    actions: Array
    targets: Array
    counts: Array


def smoothed(counts: Profile, legal: Profile, smoothing: float = 1.0) -> Play:
    """With that many more observations of each player, spread evenly over their legal choices."""
    occupancy, profile = [], []
    for seen, mask in zip(counts, legal, strict=True):
        padded = seen + smoothing * (mask / mask.sum()) if seen.any() else mask.astype(float)
        occupancy.append(padded / padded.sum())
        profile.append(normalized(np.where(padded.any(axis=1, keepdims=True), padded, mask)))
    return Play(counts, tuple(occupancy), tuple(profile))
