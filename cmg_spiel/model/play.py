"""Play that was observed, and not computed."""

import dataclasses

import numpy as np

from cmg_spiel.base.arrays import Profile, normalized


@dataclasses.dataclass(frozen=True, eq=False)
class Play:
    """A log of real play, as a reference for `Imitation`.

    Attributes:
        counts: One `[S, A_i]` per player: how often each action was seen in each state.
        occupancy: The smoothed counts, scaled to sum to 1 for each player.
        profile: The smoothed counts, scaled to sum to 1 in each state.
    """

    counts: Profile
    occupancy: Profile
    profile: Profile


class MirroredPlay(Play):
    """A log of a symmetric game that names no seats, so each choice is counted for both players."""


def smoothed(counts: Profile, legal: Profile, smoothing: float = 1.0) -> Play:
    """With that many more observations of each player, spread evenly over their legal choices."""
    occupancy, profile = [], []
    for seen, mask in zip(counts, legal, strict=True):
        padded = seen + smoothing * (mask / mask.sum()) if seen.any() else mask.astype(float)
        occupancy.append(padded / padded.sum())
        profile.append(normalized(np.where(padded.any(axis=1, keepdims=True), padded, mask)))
    return Play(counts, tuple(occupancy), tuple(profile))
