"""Finds the worlds and own states that a population's functions lead to, and tabulates moves."""

import collections
import functools
import itertools
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import segment_starts
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.calls import UserFunction, read_lottery
from cmg_spiel.model.populations.counters import make_counter
from cmg_spiel.model.populations.layout import SIZE_ADVICE, Layout
from cmg_spiel.model.populations.moves import cached_crowd_moves
from cmg_spiel.model.populations.roles import Role, read_hashable_list
from cmg_spiel.model.populations.tallies import check_outcomes_fit_memory
from cmg_spiel.model.populations.views import SituationIndices, Views
from cmg_spiel.model.populations.vocabulary import FunctionTable, Vocabulary

_MAX_STATES, _MAX_ROUNDS = 100_000, 500
_ENDLESS_ADVICE = "If they never end, bound what grows, and keep real numbers on a grid."

_Call = tuple[Any, ...]


class _Own(NamedTuple):
    """An own state: the index of its role, and the user's value."""

    role: int
    value: Any


class TransitionFunction:
    """Wraps a user's function `move` or `world_move`, and validates and caches its results.

    Attributes:
        named: The states in any lottery that has an outcome with the probability 0.
    """

    def __init__(self, function: Any, label: str, allowed: Sequence[str]) -> None:
        # The shock comes last, so that the rows to be averaged over it are neighbours.
        self.function = UserFunction(function, label, allowed, last="shock")
        self.names, self._known = self.function.names, dict[_Call, dict[Any, float]]()
        self.named: set[Any] = set()

    def lotteries(self, calls: Sequence[_Call]) -> list[dict[Any, float]]:
        """Returns `{next state: probability}` for each tuple of arguments."""
        new = [call for call in dict.fromkeys(calls) if call not in self._known]
        for call, given in zip(new, self.function.call_each(new), strict=True):
            try:
                self._known[call] = found = read_lottery(given, checks.SUM_TOLERANCE)
            except ValueError as error:
                raise InputError(
                    f"{self.function.describe_call(call)} must give {{next state: probability}}, "
                    f"but gave {given!r:.300}: {error}."
                ) from None
            if len(found) < len(given):
                self.named.update(dict(given))
        return list(map(self._known.__getitem__, calls))

    def lottery(self, arguments: Mapping[str, Any]) -> dict[Any, float]:
        """Returns the result for those of some arguments that the function names."""
        return self.lotteries([tuple(map(arguments.__getitem__, self.names))])[0]


class StateSearch:
    """Finds the worlds and own states that the user's functions can lead to.

    Two own states are of one type once a move is known to lead from one to the other. Every count
    is taken as possible that keeps the number of players of each type.

    Args:
        roles: With one role whose name is None, the functions cannot name `role`.
        crowds_by_role: As in `Layout`.
    """

    def __init__(
        self,
        roles: Sequence[Role],
        actions: Any,
        move: Any,
        world_move: Any,
        shocks: tuple[Any, ...],
        crowds_by_role: bool,
    ) -> None:
        self._roles, self._shocks, self._crowds_by_role = roles, shocks, crowds_by_role
        self._role_names = tuple(role.name for role in roles if role.name is not None)
        if not callable(listed := actions):
            listed, actions = read_hashable_list(actions, "actions"), lambda: listed
        self.own_arguments = ("own", "world", "rivals", *["role"] * bool(self._role_names))
        self._actions = UserFunction(actions, "actions", self.own_arguments)
        self._legal: dict[_Call, list[Any]] = {}
        self._has_move, self._has_world_move = move is not None, world_move is not None
        self.move = TransitionFunction(
            move if self._has_move else lambda own: {own: 1},
            "move",
            ("own", "action", *self.own_arguments[1:], "crowd", "shock"),
        )
        self.world_move = TransitionFunction(
            world_move if self._has_world_move else lambda world: {world: 1},
            "world_move",
            ("world", "crowd", "everyone", "shock"),
        )
        starts = [_Own(k, value) for k, role in enumerate(roles) for value in role.start]
        self._worlds, self._owns = dict[Any, None](), {own: k for k, own in enumerate(starts)}
        """The states found so far. Each own state has the first state that it descends from."""
        self._types, self._leaving = list(range(len(starts))), set[int]()
        """The type of each first state, and the first states whose descendants can leave."""
        self._can_end, self._explored = False, (list[Any](), list[_Own]())
        self._arrivals: dict[_Call, set[Any]] = collections.defaultdict(set)

    def run(self, worlds: Iterable[Any]) -> tuple[Vocabulary, FunctionTable, FunctionTable]:
        """Searches from the first `worlds` and own states until no new state appears.

        Returns the `Vocabulary` of all states and actions found, and the tables of `move` and
        `world_move`.
        """
        self._worlds.update(dict.fromkeys(worlds))
        for _ in range(_MAX_ROUNDS):
            self._explore_symmetric_play()
            words, findings = self._build_vocabulary(), self._findings()
            # While the search holds the moves, the game that it builds can share their rows.
            self.moves = cached_crowd_moves(words.views)
            own_rule = self._tabulate_move(words)
            world_rule = own_rule and self._tabulate_world_move(words)
            if own_rule and world_rule and findings == self._findings():
                return words, own_rule, world_rule
        raise InputError(
            f"This population keeps leading to new states, {self._describe_latest_states()}. "
            f"{_ENDLESS_ADVICE}"
        )

    def _findings(self) -> tuple[Any, ...]:
        """Returns what changes whenever the search learns something new."""
        leaving = {self._types[first] for first in self._leaving}
        return len(self._worlds), len(self._owns), self._types.copy(), leaving, self._can_end

    def _record_owns(self, origin: _Own, values: Iterable[Any]) -> None:
        """Records that a player can move from the own state `origin` to each of `values`."""
        first, types = self._owns[origin], self._types
        for value in values:
            if value is None and self._has_move:
                self._leaving.add(first)
                if (value := self._roles[origin.role].newcomer) is None:
                    continue
            other = types[self._owns.setdefault(_Own(origin.role, value), first)]
            if other != types[first]:
                types[:] = [types[first] if each == other else each for each in types]

    def _record_worlds(self, worlds: Iterable[Any]) -> None:
        self._worlds.update(dict.fromkeys(worlds))
        if self._has_world_move and None in self._worlds:
            del self._worlds[None]
            self._can_end = True

    def _tabulate_move(self, words: Vocabulary) -> FunctionTable | None:
        """Returns the table of `move`, or None if it leads to something that `words` lacks."""
        views, layout, findings = words.views, words.views.layout, self._findings()
        has_types = max(layout.types) > 0
        places = self.moves.situation_indices("crowd" in self.move.names, views.is_playing)

        def ask(calls: list[_Call]) -> list[tuple[int, dict[Any, float]]]:
            lotteries = self.move.lotteries([call[1:] for call in calls] if has_types else calls)
            types = (call[0] for call in calls) if has_types else itertools.repeat(0)
            return list(zip(types, lotteries, strict=False))

        places = places._replace(shocks=np.arange(len(self._shocks))[:, None])
        found = words.tabulate(("type",) * has_types + self.move.names, places, ask)
        rows = list(itertools.chain.from_iterable(found.answers))
        targets = [(kind, value) for kind, lottery in rows for value in lottery]
        for kind, value in dict.fromkeys(targets):
            first = layout.types.index(kind)
            self._record_owns(_Own(layout.roles[first], words.owns[first]), [value])
        if findings != self._findings():
            return None
        columns: dict[Any, int] = {
            key: k for k, key in enumerate(zip(layout.types, words.owns, strict=True))
        }
        indices: list[Any] = list(map(columns.get, targets, itertools.repeat(views.num_owns)))
        width = views.num_owns + layout.has_newcomers
        return found._replace(answers=_lottery_matrix([row[1] for row in rows], indices, width))

    def _tabulate_world_move(self, words: Vocabulary) -> FunctionTable | None:
        """Returns the table of `world_move`, or None if it leads to a world that `words` lacks."""
        names, findings = self.world_move.names, self._findings()
        places = SituationIndices(np.arange(words.views.size))
        if "crowd" in names:
            places = self.moves.situation_indices(with_crowds=True)
        if "shock" in names:
            places = places._replace(shocks=np.arange(len(self._shocks))[:, None])
        found = words.tabulate(names, places, self.world_move.lotteries)
        rows = list(itertools.chain.from_iterable(found.answers))
        self._record_worlds(targets := list(itertools.chain.from_iterable(rows)))
        if findings != self._findings():
            return None
        columns = {world: k for k, world in enumerate((*words.worlds, *[None] * self._can_end))}
        indices = list(map(columns.__getitem__, targets))
        return found._replace(answers=_lottery_matrix(rows, indices, len(columns)))

    def _explore_symmetric_play(self) -> None:
        """Discovers states cheaply, by trying only cases where all players of a type share one
        state and action.
        """
        (old_worlds, old_owns), checked = self._explored, 0
        while True:
            worlds = _last_keys(self._worlds, len(self._worlds) - len(old_worlds))
            owns = _last_keys(self._owns, len(self._owns) - len(old_owns))
            if not (worlds or owns):
                return
            pairs = [(world, own) for own in owns for world in old_worlds]
            old_worlds += worlds
            old_owns += owns
            if max(len(old_worlds), len(old_owns)) > _MAX_STATES:
                subject = f"This population has more than {_MAX_STATES:,} states"
                raise InputError(f"{subject}, {self._describe_latest_states()}. {_ENDLESS_ADVICE}")
            # The check takes a time that grows with the states, so it waits for a tenth more.
            if len(old_owns) > 1.1 * checked:
                checked = len(old_owns)
                layout, latest = self._layout()[0], self._describe_latest_states()
                advice = f"It has states {latest}. {SIZE_ADVICE} {_ENDLESS_ADVICE}"
                layout.check_views_fit_memory(len(old_worlds), 1, advice)
            for world, own in [(world, own) for world in worlds for own in old_owns] + pairs:
                self._explore_state(world, own)

    def _explore_state(self, world: Any, own: _Own) -> None:
        """Records where each action and shock leads, when all players of the type of `own` are in
        that state and take that action. The others are in first states, and take a first action.
        """
        everyone, kind = collections.Counter[_Own](), self._types[self._owns[own]]
        for index, role in enumerate(self._roles):
            hand = role.start if role.is_dealt else {next(iter(role.start)): role.players}
            for value, count in hand.items():
                first = _Own(index, value)
                is_alike = self._types[self._owns[first]] == kind or not role.is_dealt
                everyone[own if index == own.role and is_alike else first] += int(count)

        def counter(counts: Mapping[_Own, int]) -> Any:
            entries = (((self._roles[k].name, key), n) for (k, key), n in counts.items() if n)
            return make_counter(entries, dict.fromkeys(self._role_names, True))

        def seen_from(state: _Own) -> dict[str, Any]:
            rivals = counter({**everyone, state: everyone[state] - 1})
            role = self._roles[state.role].name
            return {"world": world, "own": state.value, "role": role, "rivals": rivals}

        def legal_in(given: Mapping[str, Any]) -> list[Any]:
            return self._legal_actions([tuple(map(given.__getitem__, self._actions.names))])[0]

        given = seen_from(own) | {"everyone": counter(everyone)}
        others = collections.Counter[_Own]()
        for state in (state for state in everyone if state != own):
            others[_Own(state.role, legal_in(seen_from(state))[0])] += everyone[state]
        for action in legal_in(given):
            taken = _Own(own.role, action)
            given |= {
                "action": action,
                "crowd": counter({**others, taken: others[taken] + everyone[own]}),
            }
            for given["shock"] in self._shocks:
                self._record_owns(own, arrivals := self.move.lottery(given))
                self._record_worlds(self.world_move.lottery(given))
                self._arrivals[world, given["shock"], own].update(arrivals)

    def _legal_actions(self, calls: Sequence[_Call]) -> list[list[Any]]:
        """Returns the checked list of legal actions for each tuple of arguments of `actions`."""
        for call in (call for call in calls if call not in self._legal):
            subject = self._actions.describe_call(call) if call else "actions"
            listed = read_hashable_list(self._actions.call_each([call])[0], subject)
            if not listed or len(set(listed)) < len(listed):
                raise InputError(
                    f"{subject} must list one action or more, each once, not {listed!r:.200}."
                )
            self._legal[call] = listed
        return list(map(self._legal.__getitem__, calls))

    def _layout(self) -> tuple[Layout, list[_Own]]:
        """Returns the layout of the own states found so far, and those states in its order."""
        leaving, rows, sizes = self._findings()[3], list[tuple[_Own, int, int, bool]](), list[int]()
        for index, role in enumerate(self._roles):
            groups: dict[int, list[tuple[_Own, int]]] = {}
            for value in _sort_if_numeric(own.value for own in self._owns if own.role == index):
                kind = self._types[self._owns[own := _Own(index, value)]]
                groups.setdefault(kind if role.is_dealt else 0, []).append((own, kind))
            for members in groups.values():
                rows += [(own, kind, len(sizes), False) for own, kind in members]
                for kind in dict.fromkeys(kind for _, kind in members if role.newcomer is None):
                    rows += [(_Own(index, None), kind, len(sizes), True)] * (kind in leaving)
                dealt = sum(role.start.get(own.value, 0) for own, _ in members)
                sizes.append(int(dealt) if role.is_dealt else role.players)
        owns, kinds, groups_by_own, gone = zip(*rows, strict=True)
        numbers = {kind: k for k, kind in enumerate(dict.fromkeys(kinds))}
        layout = Layout(
            roles=tuple(own.role for own in owns),
            types=tuple(map(numbers.__getitem__, kinds)),
            groups=groups_by_own,
            sizes=tuple(sizes),
            gone=gone,
            has_newcomers=len(leaving) > sum(gone),
            can_end=self._can_end,
            crowds_by_role=self._crowds_by_role,
        )
        return layout, list(owns)

    def _build_vocabulary(self) -> Vocabulary:
        """Numbers the worlds, own states and actions found so far, and returns their `Vocabulary`.

        It raises InputError if a population of that size would not fit in memory.
        """
        (layout, owns), worlds = self._layout(), _sort_if_numeric(self._worlds)
        values = tuple(own.value for own in owns)
        words: Callable[..., Vocabulary] = functools.partial(
            Vocabulary, worlds=worlds, owns=values, shocks=self._shocks, roles=self._role_names
        )
        views = Views.cached(layout, np.ones((len(worlds), len(owns), 1), bool))
        every = np.arange(views.num_worlds * views.per_world)
        places = SituationIndices(every[is_playing := views.is_playing[every]])
        table = words(views, actions=()).tabulate(self._actions.names, places, self._legal_actions)
        lists, rows = list(itertools.chain.from_iterable(table.answers)), table.rows(views, places)
        in_order = rows[np.sort(np.unique(rows, return_index=True)[1])].tolist()
        listed = itertools.chain.from_iterable(map(lists.__getitem__, in_order))
        actions = {action: k for k, action in enumerate(dict.fromkeys(listed))}
        masks = np.zeros((len(lists), len(actions)), bool)
        for mask, own_list in zip(masks, lists, strict=True):
            mask[list(map(actions.__getitem__, own_list))] = True
        # A place whose player is gone has the first action, as a placeholder.
        by_view = np.tile(np.arange(len(actions)) == 0, (len(every), 1))
        by_view[is_playing] = masks[rows]
        views = Views.from_legal_by_view(layout, views, by_view)
        if len(owns) > 1:
            shocks = self._shocks[: None if "shock" in self.move.names else 1]
            keys = itertools.product(worlds, shocks, owns)
            check_outcomes_fit_memory(views, np.array([len(self._arrivals[k]) or 1 for k in keys]))
        return words(views, actions=tuple(actions))

    def _describe_latest_states(self) -> str:
        """Returns a clause for an error message that lists the last three states found."""
        latest = _last_keys(self._worlds, 3)
        if len(self._owns) >= len(self._worlds):
            latest = [own.value for own in _last_keys(self._owns, 3)]
        return f"such as {', '.join(f'{state!r:.100}' for state in latest)}"


def _lottery_matrix(rows: list[dict[Any, float]], columns: list[int], width: int) -> Any:
    """Returns a sparse matrix with a lottery in each row, from the column of each outcome."""
    probabilities = np.fromiter(itertools.chain.from_iterable(map(dict.values, rows)), float)
    entries = probabilities, np.array(columns), segment_starts(np.fromiter(map(len, rows), int))
    return sparse.csr_array(entries, (len(rows), width)).sorted_indices()


def _last_keys(states: Mapping[Any, Any], count: int) -> list[Any]:
    """Returns the last `count` keys of a dict, in a time that does not grow with its size."""
    return list(itertools.islice(reversed(states), count))[::-1]  # type: ignore[call-overload]


def _sort_if_numeric(states: Iterable[Any]) -> tuple[Any, ...]:
    """Returns the states in increasing order if all are numbers, and else in the given order."""
    found = tuple(states)
    return tuple(sorted(found)) if all(isinstance(s, numbers.Real) for s in found) else found
