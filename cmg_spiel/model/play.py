"""Play that was observed, and not computed."""

import dataclasses

from cmg_spiel.model.arrays import Profile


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
