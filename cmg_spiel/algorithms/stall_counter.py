"""Detects that an iteration has stalled."""

import math


class StallCounter:
    """Counts the steps since an error last halved."""

    def __init__(self, error: float = math.inf) -> None:
        self._mark, self.stalled_steps = error, 0

    def update(self, error: float) -> int:
        """Records one step's error, and returns the number of steps since it last halved."""
        self.stalled_steps += 1
        if error <= self._mark / 2 and error < math.inf:
            self._mark, self.stalled_steps = error, 0
        return self.stalled_steps
