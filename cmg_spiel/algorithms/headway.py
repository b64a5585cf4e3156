"""Detects that an iteration has stalled."""

import math


class Headway:
    """Counts the steps since an error last halved."""

    def __init__(self, gap: float = math.inf) -> None:
        self._mark, self.waited = gap, 0

    def note(self, gap: float) -> int:
        """Records one step's error, and returns the number of steps since it last halved."""
        self.waited += 1
        if gap <= self._mark / 2 and gap < math.inf:
            self._mark, self.waited = gap, 0
        return self.waited
