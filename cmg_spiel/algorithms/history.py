"""A solver's history: its records, and the kinds of events among them."""

import dataclasses
import enum

from cmg_spiel.base.arrays import Profile

_MOST_BYTES = 16 * 1024**2


class Event(enum.StrEnum):
    """The kinds of events that a history notes, such as a restart: the values of `Record.kind`."""

    CHOICE = "choice"
    """The default has chosen its first solver."""
    JOIN = "join"
    """Another method begins to take turns."""
    POLISH = "polish"
    DESCENT = "descent"
    """Damped steps begin, off the path."""
    RESTART = "restart"
    REDUCTION = "reduction"
    """A smaller or easier problem is solved in the place of this one."""
    SEEDED_CYCLE = "seeded cycle"
    ROUNDING = "rounding"
    FAILURE = "failure"


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """One entry of a solver's history. What was not measured at this step is None.

    In a long run on a large game, only evenly spaced entries and the last keep their profile.

    Attributes:
        step: The solver's count of its steps.
        temperature: The weight of the regularizer.
        loss: The solver's own measure of what is left to do.
        exploitability: The largest gain, by the exact evaluator.
        profile: One `[S, A_i]` array per player.
        note: Tells of an event in words.
        kind: The kind of that event, such as "restart"; else empty.
    """

    step: int
    temperature: float | None = None
    loss: float | None = None
    exploitability: float | None = None
    profile: Profile | None = dataclasses.field(default=None, repr=False)
    note: str = ""
    kind: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", str(self.kind))


class History:
    """A run's list of records. Some records lose their profiles, so that the rest fit in 16 MB."""

    def __init__(self, profile_bytes: int) -> None:
        self.records: list[Record] = []
        self._profile_bytes, self._stride = profile_bytes, 1

    def append(self, record: Record) -> None:
        records = self.records
        if records and (len(records) - 1) % self._stride and record.profile is not None:
            records[-1] = dataclasses.replace(records[-1], profile=None)
        records.append(record)
        if len(records) // self._stride * self._profile_bytes > _MOST_BYTES:
            for index in range(self._stride, len(records) - 1, 2 * self._stride):
                records[index] = dataclasses.replace(records[index], profile=None)
            self._stride *= 2
