"""The counts of own states or of actions that a user's function receives."""

import collections
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

from cmg_spiel.base import checks
from cmg_spiel.errors import InputError


class FrozenCounter(collections.Counter[Any]):
    """An immutable, hashable `Counter`, which can be a dict key and be shared between calls."""

    def __init__(self, counts: Any = ()) -> None:
        dict.update(self, counts)

    def __eq__(self, other: object) -> bool:
        """Compares as a `Counter` does, for which a count of 0 equals a missing key."""
        if dict.__eq__(self, other) is True:
            return True
        return isinstance(other, dict) and {k: n for k, n in other.items() if n} == dict(self)

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __repr__(self) -> str:
        return f"Counter({dict.__repr__(self)})"

    def copy(self) -> Any:
        return collections.Counter(self)

    def _refuse_mutation(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("These counts cannot be changed. Change a copy().")

    __setitem__ = __delitem__ = __ior__ = update = subtract = clear = _refuse_mutation
    pop = popitem = setdefault = _refuse_mutation


class RecordingCounter(FrozenCounter):
    """Counts that add each missing key asked for to `absent`, so that a typo can be refused."""

    def __init__(self, counts: Any = (), name: str = "", absent: set[Any] | None = None) -> None:
        dict.update(self, counts)
        self._name, self._absent = name, set() if absent is None else absent

    def __missing__(self, key: Any) -> int:
        self._absent.add((self._name, key))
        return 0

    def get(self, key: Any, default: Any = None) -> Any:  # type: ignore[override]
        return self[key] or default


class RolesNotCountedError(InputError):
    """A function asked for one role's actions, in a crowd that counts several roles together."""


class RoleCounter(RecordingCounter):
    """Counts of all roles together, which also know the counts of each role.

    Args:
        entries: Pairs `((role, key), count)`. The role is None where several are counted together.
        roles: Whether each role is counted apart.
    """

    def __init__(
        self,
        entries: Iterable[tuple[tuple[Any, Any], int]],
        roles: Mapping[Any, bool],
        name: str = "",
        absent: set[Any] | None = None,
    ) -> None:
        self._entries, self._roles = tuple(entries), roles
        super().__init__(_totals(self._entries), name, absent)

    def of(self, role: Any) -> FrozenCounter:
        """Returns the counts of the players of one role."""
        if role not in self._roles:
            hint = checks.suggestion(str(role), map(str, self._roles))
            raise InputError(f"There is no role {role!r}. {hint}")
        if not self._roles[role]:
            raise RolesNotCountedError(
                "A cost can use crowd.of only if a function of the game does, or if the roles' "
                "actions differ. To limit a role's total, give it a traded Limit on its own action."
            )
        own = _totals(entry for entry in self._entries if entry[0][0] == role)
        return RecordingCounter(own, self._name, self._absent)

    def by_role(self) -> dict[Any, FrozenCounter]:
        """Returns the counts of each role that is counted apart."""
        return {role: self.of(role) for role, is_apart in self._roles.items() if is_apart}

    def __eq__(self, other: object) -> bool:
        if isinstance(other, RoleCounter) and self._entries != other._entries:
            return super().__eq__(other) and self.by_role() == other.by_role()
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = FrozenCounter.__hash__  # type: ignore[assignment]

    def __reduce__(self) -> tuple[Any, ...]:
        return RoleCounter, (self._entries, self._roles)


def make_counter(
    entries: Iterable[tuple[tuple[Any, Any], int]],
    roles: Mapping[Any, bool],
    name: str = "",
    absent: set[Any] | None = None,
) -> FrozenCounter:
    """Returns the `RoleCounter` of these arguments, or plain counts if there are no roles."""
    if roles:
        return RoleCounter(entries, roles, name, absent)
    return RecordingCounter(_totals(entries), name, absent)


def _totals(entries: Iterable[tuple[tuple[Any, Any], int]]) -> dict[Any, int]:
    """Returns the total count of each key, over all roles."""
    totals: dict[Any, int] = {}
    for (_, key), count in entries:
        totals[key] = totals.get(key, 0) + count
    return totals
