"""The user's values for a population's states and actions, and tables of their functions."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array, unique_indices
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.calls import UserFunction
from cmg_spiel.model.naming.names import (
    TERMINAL,
    LazyTuple,
    Names,
    TimedState,
    add_time_prefix,
    make_names_unique,
    value_to_name,
    with_time_steps,
)
from cmg_spiel.model.populations.counters import FrozenCounter, RoleCounter, make_counter
from cmg_spiel.model.populations.views import SituationIndices, Views

_BATCH_SIZE = 50_000


class View(NamedTuple):
    """A state of a `PopulationGame` as one player sees it: world, own state and the rivals' counts.

    `world` or `own` is None in a game that has no such states. `own` is None too once the player
    has left.
    """

    world: Any
    own: Any
    rivals: FrozenCounter

    def __str__(self) -> str:
        """Returns a name such as `boom: 3 among {1: 2, 4: 1}`: world, own state and rivals."""
        parts = [] if self.world is None else [value_to_name(self.world)]
        if self.own is not None or self.rivals.keys() - {None}:
            others = f" among {_describe_counts(self.rivals)}" * bool(self.rivals)
            parts.append(value_to_name(self.own) + others)
        return ": ".join(parts) or "s0"


class RoleView(NamedTuple):
    """The `View` of a player in a population with roles."""

    world: Any
    own: Any
    rivals: RoleCounter
    role: Any

    def __str__(self) -> str:
        """Returns a name such as `boom: large 3 among large {1: 1}, fringe {0: 6}`."""
        head = "" if self.world is None else f"{value_to_name(self.world)}: "
        own = "" if self.own is None else f" {value_to_name(self.own)}"
        others = ", ".join(
            f"{role} {_describe_counts(counts)}"
            for role, counts in self.rivals.by_role().items()
            if counts.keys() - {None}
        )
        return f"{head}{self.role}{own}" + f" among {others}" * bool(others)


def _describe_counts(counts: FrozenCounter) -> str:
    return f"{{{', '.join(f'{value_to_name(own)}: {count}' for own, count in counts.items())}}}"


class FunctionTable(NamedTuple):
    """A table of a user's function, with a result for each combination of arguments that occurs.

    Attributes:
        names: The names of the arguments.
        sizes: The number of values of each argument.
        codes: The combinations, as increasing flat indices into `sizes`.
        answers: The results: an array of numbers, or a sparse matrix with a lottery in each row.
    """

    names: tuple[str, ...]
    sizes: tuple[int, ...]
    codes: Array
    answers: Any

    @property
    def mean_num_outcomes(self) -> float:
        """The mean number of possible next states per row of a table of transitions."""
        return self.answers.nnz / len(self.codes)

    def rows(self, views: Views, places: SituationIndices) -> Array:
        """Returns, for each given situation, the index of the function's result in `answers`.

        A situation in which the function was not asked gets some valid index.
        """
        codes = argument_codes(views, self.names, self.sizes, places)
        is_complete = len(self.codes) == math.prod(self.sizes)
        return codes if is_complete else self.codes[:-1].searchsorted(codes)


@dataclasses.dataclass(frozen=True, eq=False)
class Vocabulary:
    """The user's values for a population's worlds, own states, actions and shocks, by index.

    Attributes:
        roles: The names of the roles, or an empty tuple in a game without any.
        steps: With a finite horizon, its number of steps. `worlds` then lists the worlds once for
            each time, and once more if there are terminal values.
        worlds_per_step: With a finite horizon, the number of worlds at each time.
    """

    views: Views
    worlds: tuple[Any, ...]
    owns: tuple[Any, ...]
    actions: tuple[Any, ...]
    shocks: tuple[Any, ...]
    roles: tuple[Any, ...] = ()
    steps: int = 0
    worlds_per_step: int = 0
    _absent: set[Any] = dataclasses.field(default_factory=set)

    @functools.cached_property
    def role_of_players(self) -> Array:
        """`[n]`: the index of each player's role."""
        layout = self.views.layout
        return np.take(layout.roles, self.views.counts.firsts[:-1]).repeat(layout.sizes)

    @functools.cached_property
    def is_under_way(self) -> Array:
        """Boolean `[S]`: the views in which the game has steps left."""
        views = self.views
        worlds = self.steps * self.worlds_per_step or views.num_worlds
        return np.arange(views.size) < worlds * views.per_world

    @functools.cached_property
    def is_acting(self) -> Array:
        """Boolean `[S]`: the views in which the player takes an action."""
        return np.asarray(self.views.is_playing & self.is_under_way)

    def argument_sizes(self, names: Sequence[str]) -> tuple[int, ...]:
        """Returns the number of values of each of the arguments `names`."""
        return tuple(
            len(self.shocks) if name == "shock" else self.views.num_argument_values(name)
            for name in names
        )

    def tabulate(
        self,
        names: tuple[str, ...],
        places: SituationIndices,
        ask: Callable[[list[tuple[Any, ...]]], Any],
    ) -> FunctionTable:
        """Tabulates a function of the arguments `names` over their distinct values in some
        situations.

        `ask` evaluates the function on a list of argument tuples, and is called once per batch.

        The `answers` of the result are the list of what `ask` gave for each batch.
        """
        sizes = self.argument_sizes(names)
        codes = unique_indices(
            argument_codes(self.views, names, sizes, places).ravel(), math.prod(sizes)
        )
        columns = []
        for name, index in zip(names, np.unravel_index(codes, sizes or 1), strict=False):
            used = unique_indices(index, index.max() + 1)
            values = np.fromiter(self.argument_values(name, used), object, len(used))
            columns.append((values, used.searchsorted(index)))
        answers = []
        for first in range(0, len(codes), _BATCH_SIZE):
            batch = [values[index[first : first + _BATCH_SIZE]] for values, index in columns]
            answers.append(ask(list(zip(*batch, strict=True)) or [()]))
        return FunctionTable(names, sizes, codes, answers)

    def tabulate_numbers(self, function: UserFunction, places: SituationIndices) -> FunctionTable:
        """Tabulates a user's numeric function, such as a reward, in the given situations."""
        found = self.tabulate(function.names, places, function.tabulate_numbers)
        function.check_deterministic()
        return found._replace(answers=np.concatenate(found.answers))

    def refuse_unknown_keys(self, improbable: Container[Any] = ()) -> None:
        """Raises InputError if a user's function has looked up the count of an unknown state or
        action.

        Such a key is probably misspelt, as in `crowd["hmoe"]`.

        Its count is always 0, so without this check the mistake would go unnoticed.

        Args:
            improbable: Own states that the functions name, but only with the probability 0.
        """
        absent = sorted(self._absent, key=repr)
        self._absent.clear()
        for name, key in absent:
            kind, known = (
                ("actions", self.actions) if name == "crowd" else ("own states", self.owns)
            )
            if key is None and name != "crowd" and any(self.views.layout.gone):
                raise InputError(f"{name}[None] is always 0, since it counts only those who play.")
            # An unknown number need be no typo: it may just lie beyond the last state.
            is_word = isinstance(key, str) or all(isinstance(each, str | None) for each in known)
            if is_word and key not in known and key not in improbable:
                advice = " It is crowd that counts actions." * (key in self.actions)
                advice += f" For a role, write {name}.of({key!r})." * (key in self.roles)
                reason = f"the {kind} are {list(dict.fromkeys(known))!r:.200}"
                raise InputError(f"{name}[{key!r}] is always 0, since {reason}.{advice}")

    def argument_values(self, name: str, indices: Array) -> Iterator[Any]:
        """Converts indices into the values that a user's function receives for the argument `name`.

        `name` is "state", "world", "role", "type", "own", "action", "shock", "crowd", "rivals" or
        "everyone".
        """
        if name == "state":
            return self._states(indices)
        if name == "crowd":
            return self._crowd_counters(indices)
        if name in ("rivals", "everyone"):
            return self._state_counters(name, indices)
        if name == "type":
            return iter(indices.tolist())
        return map(getattr(self, f"{name}s").__getitem__, indices.tolist())

    def _states(self, indices: Array) -> Iterator[Any]:
        """Yields the views at some indices, with their time if any. The terminal view is None."""
        kind, places = RoleView if self.roles else View, SituationIndices(indices)
        columns = (
            self.argument_values(name, np.asarray(self.views.argument_indices(name, places)))
            for name in kind._fields
        )
        found: Iterator[Any] = map(kind, *columns)
        if self.steps:
            times = self.views.worlds_of(indices) // self.worlds_per_step
            found = map(TimedState, times.tolist(), found)
        pairs = zip(found, self.views.is_terminal(indices).tolist(), strict=True)
        return (None if is_terminal else view for view, is_terminal in pairs)

    def _state_counters(self, name: str, indices: Array) -> Iterator[FrozenCounter]:
        """Yields the counts of own states for some indices of "rivals" or of "everyone"."""
        views, layout = self.views, self.views.layout
        counts_of = views.rival_counts_of if name == "rivals" else views.counts.counts_of
        roles = [self.roles[k] if self.roles else None for k in layout.roles]
        keys, is_counted = list(zip(roles, self.owns, strict=True)), ~np.array(layout.gone)
        used, places = np.unique(indices, return_inverse=True)
        batch, apart = _BATCH_SIZE * 20 // views.num_owns + 1, dict.fromkeys(self.roles, True)
        made = [
            make_counter(entries, apart, name, self._absent)
            for k in range(0, len(used), batch)
            for entries in _nonzero_items(counts_of(used[k : k + batch]) * is_counted, keys)
        ]
        return map(made.__getitem__, places.tolist())

    def _crowd_counters(self, indices: Array) -> Iterator[FrozenCounter]:
        """Yields the counts of actions for each crowd index. The indices must be increasing."""
        crowds, names = self.views.crowds, (*self.roles, None)
        pooled = np.array(self.views.layout.roles)[np.take(crowds.role_of, crowds.pool_of) < 0]
        apart = {role: k not in pooled for k, role in enumerate(self.roles)}
        menus, codes = np.divmod(indices, crowds.count)
        for menu in np.unique(menus):
            symbols, pools, actions = crowds.meanings(menu)
            keys = [
                (names[crowds.role_of[pool]], self.actions[action])
                for pool, action in zip(pools, actions, strict=True)
            ]
            counts = crowds.counts.counts_of(codes[menus == menu])[:, symbols]
            for entries in _nonzero_items(counts, keys):
                yield make_counter(entries, apart, "crowd", self._absent)

    @functools.cached_property
    def names(self) -> Names:
        """The names of the game's states, actions and players.

        The states' names are computed on demand, since there may be millions of views.
        """
        views, players = self.views, self.views.players
        size = self.worlds_per_step * views.per_world or views.size
        states: Any = LazyTuple(size, self._untimed_names)
        values: Any = LazyTuple(size, self._untimed_states)
        roles = self.role_of_players
        numbers = np.arange(players) - roles.searchsorted(roles)
        names = Names(
            states,
            (tuple(make_names_unique(map(value_to_name, self.actions))),) * players,
            tuple(
                f"{self.roles[role]} {number}" if self.roles else f"p{number}"
                for role, number in zip(roles.tolist(), numbers.tolist(), strict=True)
            ),
            values,
            (self.actions,) * players,
            state_aliases=self.worlds[:size] if self.owns == (None,) != self.worlds[:size] else (),
        )
        if not self.steps:
            return names
        return with_time_steps(names, size, self.steps, views.num_worlds // self.worlds_per_step)

    def _untimed_states(self, indices: Array) -> Iterator[Any]:
        return (
            (state.state for state in self._states(indices))
            if self.steps
            else self._states(indices)
        )

    def _untimed_names(self, indices: Array) -> Iterator[str]:
        """Yields distinct names for the views at some indices."""
        names = (TERMINAL if view is None else str(view) for view in self._untimed_states(indices))
        return iter(make_names_unique(names))

    @functools.cached_property
    def world_and_own_state_names(self) -> tuple[list[str], list[str]]:
        """The names of the worlds, and of the own states."""
        worlds, owns = (list(map(value_to_name, each)) for each in (self.worlds, self.owns))
        if self.steps:
            worlds = [add_time_prefix(k // self.worlds_per_step, w) for k, w in enumerate(worlds)]
        roles = self.views.layout.roles
        # Players of different roles are never in each other's states, so those may share a name.
        by_role = itertools.groupby(zip(roles, owns, strict=True), lambda pair: pair[0])
        unique = [name for _, own in by_role for name in make_names_unique(n for _, n in own)]
        return make_names_unique(worlds), unique


def _nonzero_items(counts: Array, values: Sequence[Any]) -> Iterator[Iterator[tuple[Any, int]]]:
    """Yields, for each row of counts, the pairs of a value and its count where that is not 0."""
    return (itertools.compress(zip(values, row, strict=False), row) for row in counts.tolist())


def argument_codes(
    views: Views, names: Sequence[str], sizes: Sequence[int], places: SituationIndices
) -> Array:
    """Encodes the values of a function's arguments in each situation as one mixed-radix integer.

    `names` lists the arguments, and `sizes` the number of values that each can have.
    """
    codes = np.zeros(np.broadcast(*places).shape, np.int64)
    for name, size in zip(names, sizes, strict=True):
        codes *= size
        codes += views.argument_indices(name, places)
    return codes
