"""The one measure of a stall: for how many steps a gap has failed to halve."""

import math


class Headway:
    def __init__(self, gap: float = math.inf) -> None:
        self._mark, self.waited = gap, 0

    def note(self, gap: float) -> int:
        """Counts a step, and gives the number of them since the gap last halved."""
        self.waited += 1
        if gap <= self._mark / 2 and gap < math.inf:
            self._mark, self.waited = gap, 0
        return self.waited
