"""Reads a population from the user's functions, and finds the states that they lead to."""

import collections
import dataclasses
import itertools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks, memory
from cmg_spiel.base.arrays import Array, segment_starts
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.calls import UserFunction, read_lottery
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.populations.moves import cached_crowd_moves
from cmg_spiel.model.populations.multisets import FrozenCounter
from cmg_spiel.model.populations.rules import Rules
from cmg_spiel.model.populations.tables import PopulationTables
from cmg_spiel.model.populations.tallies import check_outcomes_fit_memory
from cmg_spiel.model.populations.views import (
    SIZE_ADVICE,
    SituationIndices,
    Views,
    check_views_fit_memory,
)
from cmg_spiel.model.populations.vocabulary import FunctionTable, Vocabulary

_MAX_STATES, _MAX_ROUNDS = 100_000, 500
_BYTES_PER_PLAYER = 400
_ENDLESS_ADVICE = "If they never end, bound what grows, and keep real numbers on a grid."


def read_population(
    players: Any,
    actions: Any,
    reward: Any,
    discount: Any,
    move: Any,
    start: Any,
    world_move: Any,
    world_start: Any,
    shocks: Any,
) -> PopulationTables:
    """Returns the tables of the population that `PopulationGame`'s arguments describe."""
    players = checks.integer("players", players, minimum=1)
    memory.check_fits_in_memory(
        _BYTES_PER_PLAYER * players, f"A game of {players:,} players", "Take fewer."
    )
    if not (discount := checks.number("discount", discount, minimum=0)) < 1:
        raise InputError(
            f"A population never ends, so its discount must be below 1, not {discount:g}."
        )
    reward_function = UserFunction(reward, "reward", ("own", "action", "world", "rivals", "crowd"))
    for name, function, first in ("move", move, start), ("world_move", world_move, world_start):
        if function is not None and first is None:
            raise InputError(
                f"{name} needs {name.replace('move', 'start')}, the states to begin in."
            )
    for name, first, lacking in ("own", start, "start"), ("world", world_start, "world_start"):
        if first is None and name in reward_function.names:
            raise InputError(
                f"reward names {name}, which would always be None. Give {lacking}, or leave out "
                "that argument."
            )
    start = labelled.start_from_pandas(start)
    starts, worlds = (
        _read_initial_own_states(start, players),
        _read_distribution("world_start", world_start),
    )
    probabilities = _read_distribution("shocks", shocks)
    search = _PopulationStateSearch(players, actions, move, world_move, tuple(probabilities))
    if shocks is None and "shock" in search.move.names + search.world_move.names:
        raise InputError("A function names shock, so give shocks, as {value: probability}.")
    words, own_rule, world_rule = search.run(worlds, starts)
    rewards = words.tabulate_numbers(
        reward_function, search.moves.situation_indices("crowd" in reward_function.names)
    )
    words.refuse_unknown_keys({*search.move.named, *(start if isinstance(start, Mapping) else ())})
    search.move.function.check_deterministic()
    search.world_move.function.check_deterministic()
    weights = np.array(list(probabilities.values()))
    if "shock" not in own_rule.names or len(words.owns) == 1:
        own_rule, world_rule = (
            _average_over_shocks(own_rule, weights),
            _average_over_shocks(world_rule, weights),
        )
        words, weights = dataclasses.replace(words, shocks=(None,)), np.ones(1)
    rules = Rules(
        words,
        rewards,
        own_rule,
        world_rule,
        weights,
        start=np.array([starts.get(state, 0) for state in words.owns], float),
        is_dealt=isinstance(starts, collections.Counter),
        world_start=np.array([worlds.get(state, 0.0) for state in words.worlds]),
        discount=discount,
    )
    return PopulationTables.from_rules(rules)


def _read_distribution(name: str, given: Any) -> dict[Any, float]:
    """Validates the argument called `name`, and returns it as `{value: probability}`.

    If the argument is None, the result is `{None: 1.0}`.
    """
    if given is None:
        return {None: 1.0}
    try:
        if not labelled.has_labels(given):
            raise ValueError(f"it is {given!r:.200}")
        return read_lottery(given, checks.SUM_TOLERANCE)
    except ValueError as error:
        raise InputError(f"{name} must be a dict of probabilities, but {error}.") from None


def _read_initial_own_states(start: Any, players: int) -> Mapping[Any, float]:
    """Validates the players' initial own states, and returns them in one of two forms.

    A `Counter` says exactly how many players start in each state. A plain dict holds the
    probabilities of an independent draw for each player.
    """
    if isinstance(start, Mapping):
        is_whole = all(isinstance(count, numbers.Integral) for count in start.values())
        if not (is_whole and sum(start.values()) == players):
            return _read_distribution("start", start)
        start = list(collections.Counter(start).elements())
    listed = [None] if start is None else _read_hashable_list(start, "start")
    probabilities = [each[1] for each in listed if type(each) is tuple and len(each) == 2]
    if (
        len(probabilities) == len(listed) > 1
        and all(type(p) is float for p in probabilities)
        and np.isclose(sum(probabilities), 1)
    ):
        raise InputError("start looks like pairs of a state and its chance. Give those as a dict.")
    if len(listed) not in (1, players):
        raise InputError(
            f"start is dealt to the {players} players, so it must list {players} own states, or "
            f"one for all, and not {len(listed)}. For a draw of each player's, give "
            "{state: probability}."
        )
    return collections.Counter(listed * (players // len(listed)))


def _read_hashable_list(given: Any, subject: str) -> list[Any]:
    """Returns an ordered collection of hashable values as a list, or raises InputError."""
    try:
        if isinstance(given, str | set | frozenset | Mapping):
            raise TypeError("a list has an order")
        hash(tuple(listed := given.tolist() if isinstance(given, np.ndarray) else list(given)))
    except TypeError:
        raise InputError(
            f"{subject} must be a list of hashable values, not {given!r:.200}."
        ) from None
    return listed


class _TransitionFunction:
    """Wraps a user's function `move` or `world_move`, and validates and caches its results."""

    def __init__(self, function: Any, label: str, allowed: Sequence[str]) -> None:
        # The shock comes last, so that the rows to be averaged over it are neighbours.
        self.function = UserFunction(function, label, allowed, last="shock")
        self.names, self._known = self.function.names, dict[tuple[Any, ...], dict[Any, float]]()
        self.states: dict[Any, None] = {}
        """The states that the function has given so far, in that order."""
        self.named: set[Any] = set()
        """The states in any lottery that has an outcome with the probability 0."""

    def next_state_lotteries(self, calls: Sequence[tuple[Any, ...]]) -> list[dict[Any, float]]:
        """Returns `{next state: probability}` for each argument tuple, and records new states."""
        new = [call for call in dict.fromkeys(calls) if call not in self._known]
        for call, given in zip(new, self.function.call_each(new), strict=True):
            try:
                self._known[call] = found = read_lottery(given, checks.SUM_TOLERANCE)
            except ValueError as error:
                raise InputError(
                    f"{self.function.describe_call(call)} must give {{next state: probability}}, "
                    f"but gave {given!r:.300}: {error}."
                ) from None
            self.states.update(dict.fromkeys(found))
            if len(found) < len(given):
                self.named.update(dict(given))
        return list(map(self._known.__getitem__, calls))

    def tabulate(
        self, words: Vocabulary, places: SituationIndices, states: Sequence[Any]
    ) -> FunctionTable | None:
        """Tabulates the function in the given situations, with one column for each of `states`.

        It returns None if the function leads to a state that is not in `states` yet.
        """
        found, numbers = (
            words.tabulate(self.names, places, self.next_state_lotteries),
            {s: k for k, s in enumerate(states)},
        )
        if len(self.states) > len(states):
            return None
        rows = list(itertools.chain.from_iterable(found.answers))
        targets = np.fromiter(map(numbers.__getitem__, itertools.chain.from_iterable(rows)), int)
        probabilities = np.fromiter(itertools.chain.from_iterable(map(dict.values, rows)), float)
        entries = probabilities, targets, segment_starts(np.fromiter(map(len, rows), int))
        return found._replace(
            answers=sparse.csr_array(entries, (len(rows), len(states))).sorted_indices()
        )


class _PopulationStateSearch:
    """Finds the worlds and own states that the user's functions can lead to.

    Every count of the own states that are found is taken as possible.
    """

    def __init__(
        self, players: int, actions: Any, move: Any, world_move: Any, shocks: tuple[Any, ...]
    ) -> None:
        self._players, self._shocks = players, shocks
        if not callable(listed := actions):
            listed, actions = _read_hashable_list(actions, "actions"), lambda: listed
        self._actions = UserFunction(actions, "actions", ("own", "world"))
        self._legal: dict[tuple[Any, ...], list[Any]] = {}
        move = (lambda own: {own: 1}) if move is None else move
        world_move = (lambda world: {world: 1}) if world_move is None else world_move
        self.move = _TransitionFunction(move, "move", ("own", "action", "world", "rivals", "shock"))
        self.world_move = _TransitionFunction(
            world_move, "world_move", ("world", "crowd", "everyone", "shock")
        )
        self._worlds, self._owns = list[Any](), list[Any]()
        """The states whose pairs `_explore_state` has been called on."""
        self._arrivals: dict[tuple[Any, ...], set[Any]] = collections.defaultdict(set)

    def run(
        self, worlds: Iterable[Any], owns: Iterable[Any]
    ) -> tuple[Vocabulary, FunctionTable, FunctionTable]:
        """Searches from the initial `worlds` and own states `owns` until no new state appears.

        Returns the `Vocabulary` of all states and actions found, and the tables of `move` and
        `world_move`.
        """
        self.world_move.states.update(dict.fromkeys(worlds))
        self.move.states.update(dict.fromkeys(owns))
        for _ in range(_MAX_ROUNDS):
            self._explore_symmetric_play()
            words = self._build_vocabulary()
            # While the search holds the moves, the game that it builds can share their rows.
            self.moves, shocks = (
                cached_crowd_moves(words.views),
                np.arange(len(self._shocks))[:, None],
            )
            places = self.moves.situation_indices(with_crowds=False)._replace(shocks=shocks)
            if not (own_rule := self.move.tabulate(words, places, words.owns)):
                continue
            reads_crowd = "crowd" in self.world_move.names
            places = (
                self.moves.rows.situation_indices()
                if reads_crowd
                else SituationIndices(np.arange(words.views.size))
            )
            places = places._replace(shocks=shocks if "shock" in self.world_move.names else 0)
            if world_rule := self.world_move.tabulate(words, places, words.worlds):
                return words, own_rule, world_rule
        raise InputError(
            f"This population keeps leading to new states, {self._describe_latest_states()}. "
            f"{_ENDLESS_ADVICE}"
        )

    def _explore_symmetric_play(self) -> None:
        """Discovers states cheaply, by trying only cases where all players share one state and
        action.
        """
        while True:
            worlds = _last_keys(
                self.world_move.states, len(self.world_move.states) - len(self._worlds)
            )
            owns = _last_keys(self.move.states, len(self.move.states) - len(self._owns))
            if not (worlds or owns):
                return
            pairs = itertools.product(self._worlds if owns else (), owns)
            self._worlds += worlds
            self._owns += owns
            if max(sizes := (len(self._worlds), len(self._owns))) > _MAX_STATES:
                subject = f"This population has more than {_MAX_STATES:,} states"
                raise InputError(f"{subject}, {self._describe_latest_states()}. {_ENDLESS_ADVICE}")
            if owns:
                advice = (
                    f"It has states {self._describe_latest_states()}. {SIZE_ADVICE} "
                    f"{_ENDLESS_ADVICE}"
                )
                check_views_fit_memory(self._players, *sizes, 1, advice)
            for world, own in itertools.chain(itertools.product(worlds, self._owns), pairs):
                self._explore_state(world, own)

    def _explore_state(self, world: Any, own: Any) -> None:
        """Records the next states that the user's transition functions give, for each action and
        shock, when all players are in the state `own` and take the same action.

        It tries each shock, and each legal action taken by all players at once.
        """
        players = self._players
        rivals = FrozenCounter({own: players - 1} if players > 1 else {})
        given = {
            "world": world,
            "own": own,
            "rivals": rivals,
            "everyone": FrozenCounter({own: players}),
        }
        for action, shock in itertools.product(self._legal_actions(world, own), self._shocks):
            given |= {"action": action, "shock": shock, "crowd": FrozenCounter({action: players})}
            arrivals, _ = (
                each.next_state_lotteries([tuple(map(given.__getitem__, each.names))])
                for each in (self.move, self.world_move)
            )
            self._arrivals[world, shock, own].update(*arrivals)

    def _legal_actions(self, world: Any, own: Any) -> list[Any]:
        """Returns the checked list of legal actions in a world and an own state."""
        call = tuple(world if name == "world" else own for name in self._actions.names)
        if call not in self._legal:
            subject = self._actions.describe_call(call) if call else "actions"
            listed = _read_hashable_list(self._actions.call_each([call])[0], subject)
            if not listed or len(set(listed)) < len(listed):
                raise InputError(
                    f"{subject} must list one action or more, each once, not {listed!r:.200}."
                )
            self._legal[call] = listed
        return self._legal[call]

    def _build_vocabulary(self) -> Vocabulary:
        """Numbers the worlds, own states and actions found so far, and returns their `Vocabulary`.

        It raises InputError if a population of that size would not fit in memory.
        """
        worlds, owns = _sort_if_numeric(self.world_move.states), _sort_if_numeric(self.move.states)
        lists = list(itertools.starmap(self._legal_actions, itertools.product(worlds, owns)))
        actions = {a: k for k, a in enumerate(dict.fromkeys(itertools.chain.from_iterable(lists)))}
        legal = np.zeros((len(lists), len(actions)), bool)
        for row, listed in zip(legal, lists, strict=True):
            row[list(map(actions.__getitem__, listed))] = True
        views = Views.cached(self._players, legal.reshape(len(worlds), len(owns), -1))
        if len(owns) > 1:
            shocks = self._shocks[: None if "shock" in self.move.names else 1]
            widths = [len(self._arrivals[each]) for each in itertools.product(worlds, shocks, owns)]
            check_outcomes_fit_memory(views, np.array(widths), False)
        return Vocabulary(views, worlds, owns, tuple(actions), self._shocks)

    def _describe_latest_states(self) -> str:
        """Returns a clause for an error message that lists the last three states found."""
        states = max(self.move.states, self.world_move.states, key=len)
        return f"such as {', '.join(f'{s!r:.100}' for s in _last_keys(states, 3))}"


def _last_keys(states: dict[Any, None], count: int) -> list[Any]:
    """Returns the last `count` keys of a dict, in a time that does not grow with its size."""
    return list(itertools.islice(reversed(states), count))[::-1]


def _sort_if_numeric(states: Iterable[Any]) -> tuple[Any, ...]:
    """Returns the states in increasing order if all are numbers, and else in the given order."""
    found = tuple(states)
    return tuple(sorted(found)) if all(isinstance(s, numbers.Real) for s in found) else found


def _average_over_shocks(rule: FunctionTable, weights: Array) -> FunctionTable:
    """Averages a table of next-state distributions over the shock, whose probabilities are
    `weights`.

    The shock must be the table's last argument. A table without that argument is returned
    unchanged.
    """
    if "shock" not in rule.names:
        return rule
    count = len(rule.codes) // len(weights)
    mixer = sparse.kron(sparse.eye_array(count), weights[None], format="csr")
    answers = sparse.csr_array(mixer @ rule.answers).sorted_indices()
    return FunctionTable(
        rule.names[:-1], rule.sizes[:-1], rule.codes[:: len(weights)] // len(weights), answers
    )
