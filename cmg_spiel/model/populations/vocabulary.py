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
from cmg_spiel.model.naming.names import LazyTuple, Names, make_names_unique, value_to_name
from cmg_spiel.model.populations.multisets import FrozenCounter
from cmg_spiel.model.populations.views import SituationIndices, Views

_BATCH_SIZE = 50_000


class View(NamedTuple):
    """A state of a `PopulationGame` as one player sees it: world, own state and the rivals' counts.

    `world` or `own` is None in a game that has no such states.
    """

    world: Any
    own: Any
    rivals: FrozenCounter

    def __str__(self) -> str:
        """Returns a name such as `boom: 3 among {1: 2, 4: 1}`: world, own state and rivals."""
        parts = [] if self.world is None else [value_to_name(self.world)]
        if self.own is not None or self.rivals.keys() - {None}:
            others = ", ".join(
                f"{value_to_name(own)}: {count}" for own, count in self.rivals.items()
            )
            parts.append(value_to_name(self.own) + f" among {{{others}}}" * bool(others))
        return ": ".join(parts) or "s0"


class _MissingKeyRecordingCounter(FrozenCounter):
    """Counts that record each missing key asked for, so that a misspelling can be refused."""

    def __init__(self, counts: Any = (), name: str = "", absent: set[Any] | None = None) -> None:
        dict.update(self, counts)
        self._name, self._absent = name, set() if absent is None else absent

    def __missing__(self, key: Any) -> int:
        self._absent.add((self._name, key))
        return 0

    def get(self, key: Any, default: Any = None) -> Any:  # type: ignore[override]
        return self[key] or default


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
        """Returns, for each given situation, the index of the function's result in `answers`."""
        codes = _argument_codes(views, self.names, self.sizes, places)
        return codes if len(self.codes) == math.prod(self.sizes) else self.codes.searchsorted(codes)


@dataclasses.dataclass(frozen=True, eq=False)
class Vocabulary:
    """The user's values for a population's worlds, own states, actions and shocks, by index."""

    views: Views
    worlds: tuple[Any, ...]
    owns: tuple[Any, ...]
    actions: tuple[Any, ...]
    shocks: tuple[Any, ...]
    _absent: set[Any] = dataclasses.field(default_factory=set)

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
        views = self.views
        sizes = tuple(
            len(self.shocks) if n == "shock" else views.num_argument_values(n) for n in names
        )
        codes = unique_indices(
            _argument_codes(views, names, sizes, places).ravel(), math.prod(sizes)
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
            # An unknown number need be no typo: it may just lie beyond the last state.
            is_word = isinstance(key, str) or all(isinstance(each, str | None) for each in known)
            if is_word and key not in known and key not in improbable:
                advice = " It is crowd that counts actions." * (key in self.actions)
                reason = f"the {kind} are {list(known)!r:.200}"
                raise InputError(f"{name}[{key!r}] is always 0, since {reason}.{advice}")

    def argument_values(self, name: str, indices: Array) -> Iterator[Any]:
        """Converts indices into the values that a user's function receives for the argument `name`.

        `name` is "state", "world", "own", "action", "shock", "crowd", "rivals" or "everyone".
        """
        views = self.views
        if name == "state":
            worlds, rivals, owns = np.unravel_index(indices, views.shape)
            return map(View, *map(self.argument_values, View._fields, (worlds, owns, rivals)))
        if name == "crowd":
            return self._crowd_counters(indices)
        if name in ("rivals", "everyone"):
            size, batch = views.players - (name == "rivals"), _BATCH_SIZE * 20 // views.num_owns + 1
            used, places = np.unique(indices, return_inverse=True)
            parts = (
                views.rivals.counts_of(used[k : k + batch], size)
                for k in range(0, len(used), batch)
            )
            made = [
                _MissingKeyRecordingCounter(pairs, name, self._absent)
                for counts in parts
                for pairs in _nonzero_items(counts, self.owns)
            ]
            return map(made.__getitem__, places.tolist())
        plain = {
            "world": self.worlds,
            "own": self.owns,
            "action": self.actions,
            "shock": self.shocks,
        }
        return map(plain[name].__getitem__, indices.tolist())

    def _crowd_counters(self, indices: Array) -> Iterator[FrozenCounter]:
        """Yields a `Counter` of actions for each crowd index. The indices must be in increasing
        order.
        """
        views = self.views
        menus, ranks = np.divmod(indices, views.num_argument_values("crowd") // len(views.menus))
        for menu in np.unique(menus):
            actions = list(itertools.compress(self.actions, views.menus[menu]))
            for pairs in _nonzero_items(
                views.crowds.counts_of(ranks[menus == menu], views.players), actions
            ):
                yield _MissingKeyRecordingCounter(pairs, "crowd", self._absent)

    @functools.cached_property
    def names(self) -> Names:
        """The names of the game's states, actions and players.

        The states' names are computed on demand, since there may be millions of views.
        """
        players, actions = (
            self.views.players,
            tuple(make_names_unique(map(value_to_name, self.actions))),
        )
        states: Any = LazyTuple(self.views.size, self._state_names)
        values: Any = LazyTuple(self.views.size, functools.partial(self.argument_values, "state"))
        named = tuple(f"p{player}" for player in range(players))
        aliases = self.worlds if self.owns == (None,) and self.worlds != (None,) else ()
        return Names(
            states,
            (actions,) * players,
            named,
            values,
            (self.actions,) * players,
            state_aliases=aliases,
        )

    def _state_names(self, indices: Array) -> Iterator[str]:
        """Yields distinct names for the views at some indices."""
        return iter(make_names_unique(map(str, self.argument_values("state", indices))))

    @functools.cached_property
    def world_and_own_state_names(self) -> tuple[list[str], list[str]]:
        """The names of the worlds, and of the own states."""
        return make_names_unique(map(value_to_name, self.worlds)), make_names_unique(
            map(value_to_name, self.owns)
        )


def _nonzero_items(counts: Array, values: Sequence[Any]) -> Iterator[Iterator[tuple[Any, int]]]:
    """Yields, for each row of counts, the pairs of a value and its count where that is not 0."""
    return (itertools.compress(zip(values, row, strict=False), row) for row in counts.tolist())


def _argument_codes(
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
