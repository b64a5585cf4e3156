"""Joins populations, one for each step, into one population whose worlds hold the time."""

import collections
import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.populations.moves import cached_crowd_moves
from cmg_spiel.model.populations.rules import Rules
from cmg_spiel.model.populations.views import SituationIndices, Views
from cmg_spiel.model.populations.vocabulary import FunctionTable, Vocabulary, argument_codes


class Renumbering:
    """Where the worlds, own states, views and actions of `common` stand in the `rules` of a step.

    Attributes:
        worlds, owns, views: The index in `rules` of each one, without the terminal view.
        actions: The same for the common actions, with -1 for one that `rules` lacks.

    Raises:
        InputError: The two differ in their players or their states.
    """

    def __init__(self, rules: Rules, common: Vocabulary) -> None:
        self.rules, words, own, other = rules, rules.words, rules.views, common.views
        self.worlds = _positions("world", words.worlds, common.worlds)
        self.owns = _positions("own state", _own_keys(words), _own_keys(common))
        groups, types = (np.take(each, self.owns) for each in (own.layout.groups, own.layout.types))
        sizes = np.take(own.layout.sizes, groups), np.take(other.layout.sizes, other.layout.groups)
        pairs = set(zip(groups, types, other.layout.groups, other.layout.types, strict=True))
        is_alike = len(pairs) == len(set(types)) == len(set(other.layout.types))
        if not (is_alike and np.array_equal(*sizes)):
            raise InputError("The games differ in their players, or in who can reach which state.")
        places = {action: k for k, action in enumerate(words.actions)}
        self.actions = np.array([places.get(action, -1) for action in common.actions])
        every = np.arange(other.per_world)
        counts = other.counts.counts_of(other.everyone_of(every))[:, self.owns.argsort()]
        seen = own.counts.codes(counts), self.owns[other.owns_of(every)]
        self.views = own.view_among(self.worlds[:, None], *seen).ravel()

    @property
    def legal(self) -> Array:
        """Boolean `[views, actions]` in the common order."""
        legal = self.rules.views.choices.legal[self.views][:, self.actions] & (self.actions >= 0)
        legal[~self.rules.views.is_playing[self.views]] = np.arange(len(self.actions)) == 0
        return np.asarray(legal)

    def situations(self, views: Views, places: SituationIndices, names: Any) -> SituationIndices:
        """Returns situations of the joined population's `views`, all at one time, in `rules`."""
        own, first = self.rules.views, places.views[0] - places.views[0] % len(self.views)
        found = places._replace(
            views=self.views[places.views - first], actions=self.actions[places.actions]
        )
        if "crowd" not in names:
            return found
        # Each symbol of a crowd is that of some choice, which tells what it stands for.
        seen, taken = self.legal.nonzero()
        meanings = np.zeros((views.num_worlds, views.crowds.counts.firsts[-1]), int)
        cells = views.worlds_of(first + seen), views.symbols_of(first + seen, taken)
        meanings[cells] = own.symbols_of(self.views[seen], self.actions[taken])
        given = views.crowds.counts.counts_of(np.asarray(places.crowds))
        counts = np.zeros((len(given), own.crowds.counts.firsts[-1]), int)
        np.add.at(
            counts, (np.arange(len(given))[:, None], meanings[views.worlds_of(places.views)]), given
        )
        return found._replace(crowds=own.crowds.counts.codes(counts))


def _own_keys(words: Vocabulary) -> list[Any]:
    """Returns a distinct key for each own state: its value, with its role and any count."""
    copies, keys = collections.Counter[Any](), []
    for role, value in zip(words.views.layout.roles, words.owns, strict=True):
        copies[key := (words.roles[role], value) if words.roles else value] += 1
        keys.append(key if copies[key] == 1 else (key, copies[key]))
    return keys


def _positions(kind: str, given: Sequence[Any], wanted: Sequence[Any]) -> Array:
    """Returns the index in `given` of each of `wanted`, which must hold the same values."""
    places = {value: k for k, value in enumerate(given)}
    for value in places.keys() ^ set(wanted):
        raise InputError(
            f"The games must have the same states, but only some have the {kind} {value!r}."
        )
    return np.array(list(map(places.__getitem__, wanted)))


def unroll_population(
    first: Rules,
    steps: Sequence[Renumbering],
    actions: tuple[Any, ...],
    terminal_values: Array | None,
    discount: float,
) -> Rules:
    """Returns the rules of a population that plays each of `steps` in turn, and then ends.

    Args:
        first: The rules whose start and whose order of states it has.
        terminal_values: By view. If given, they are the rewards of one more time, without choices.
    """
    distinct, worlds = list(dict.fromkeys(steps)), first.views.num_worlds
    layers = (
        [step.legal for step in steps[:1]] * len(steps)
        if len(distinct) == 1
        else [step.legal for step in steps]
    )
    if terminal_values is not None:
        layers.append(np.arange(len(actions)) == layers[-1].argmax(axis=1)[:, None])
    layouts = [step.rules.views.layout for step in distinct]
    layout = first.views.layout._replace(
        has_newcomers=any(own.has_newcomers for own in layouts),
        can_end=True,
        crowds_by_role=any(own.crowds_by_role for own in layouts),
    )
    layout.check_views_fit_memory(worlds * len(layers), len(actions), "Take fewer steps.")
    views = Views.from_legal_by_view(layout, first.views, np.concatenate(layers))
    # One uniform number decides the shock of any step, so their cuts are merged.
    cuts = [step.rules.shocks.cumsum()[:-1] for step in distinct]
    edges = np.unique(np.concatenate([[0.0, 1.0], *cuts]))
    shocks = {
        step: own.searchsorted(edges[:-1], "right")
        for step, own in zip(distinct, cuts, strict=True)
    }
    values = (
        first.words.shocks if len(first.shocks) + 1 == len(edges) else tuple(range(len(edges) - 1))
    )
    words = Vocabulary(
        views,
        first.words.worlds * len(layers),
        first.words.owns,
        actions,
        values,
        first.words.roles,
        steps=len(steps),
        worlds_per_step=worlds,
    )
    joiner = _TableJoiner(words, steps, shocks, terminal_values)
    return Rules(
        *(words, joiner.rewards(), joiner.moves(), joiner.world_moves(), np.diff(edges)),
        *(first.start, first.is_dealt, np.pad(first.world_start, (0, views.num_worlds - worlds))),
        *(discount, _newcomers(distinct)),
    )


def _newcomers(steps: Sequence[Renumbering]) -> tuple[int, ...]:
    """Returns each role's common own state of a newcomer, or -1."""
    found = np.array(
        [np.append(step.owns.argsort(), -1)[list(step.rules.newcomers)] for step in steps]
    )
    if ((found >= 0) & (found != found.max(axis=0))).any():
        raise InputError("The games must have the same newcomer.")
    return tuple(found.max(axis=0).tolist())


@dataclasses.dataclass
class _TableJoiner:
    """Builds the joined population's tables of functions, by looking up each step's.

    Attributes:
        shocks: For each step, its own shock at each of the joined population's.
    """

    words: Vocabulary
    steps: Sequence[Renumbering]
    shocks: dict[Renumbering, Array]
    terminal_values: Array | None

    def rewards(self) -> FunctionTable:
        final = self.terminal_values
        table, parts, last = self._look_up("reward", ("own", "rivals") * bool(np.any(final)))
        return table._replace(
            answers=np.concatenate([*parts, [] if final is None else final[last]])
        )

    def moves(self) -> FunctionTable:
        views = self.words.views
        table, parts, last = self._look_up(
            "move", ("type",) * bool(max(views.layout.types)) + ("own",)
        )
        size = views.num_owns + views.layout.has_newcomers
        columns = (np.append(step.owns.argsort(), views.num_owns) for step in self.steps)
        found = [_with_columns(part, own, size) for part, own in zip(parts, columns, strict=True)]
        staying = sparse.eye_array(size, format="csr")[views.owns_of(last)]
        return table._replace(answers=sparse.vstack([*found, staying], format="csr"))

    def world_moves(self) -> FunctionTable:
        (table, parts, last), end = self._look_up("world_move", ()), self.words.views.num_worlds
        found = []
        for time, (part, step) in enumerate(zip(parts, self.steps, strict=True), 1):
            columns = np.append(step.worlds.argsort() + time * len(step.worlds), end)
            found.append(_with_columns(part, columns.clip(max=end), end + 1))
        ending = sparse.eye_array(end + 1, format="csr")[np.full(len(last), end)]
        return table._replace(answers=sparse.vstack([*found, ending], format="csr"))

    def _look_up(self, name: str, more: tuple[str, ...]) -> tuple[FunctionTable, list[Any], Array]:
        """Numbers the arguments of a joined function, and looks up each step's answers at those.

        Args:
            name: The field of `Rules` that holds the function.
            more: Arguments that it gets beside the world and those of the steps' functions.

        Returns:
            The table without answers, each step's answers, and for each row at the time of the
            terminal values, a view without its time.
        """
        words, views = self.words, self.words.views
        asked = (getattr(step.rules, name).names for step in self.shocks)
        names = tuple(
            sorted(dict.fromkeys(itertools.chain(["world"], more, *asked)), key="shock".__eq__)
        )
        among = (
            views.is_playing if name != "world_move" else ~views.is_terminal(np.arange(views.size))
        )
        places = cached_crowd_moves(views).situation_indices("crowd" in names, among)
        shocks = np.arange(len(words.shocks) if "shock" in names else 1)[:, None]
        sizes = words.argument_sizes(names)
        every = np.broadcast_arrays(*places._replace(shocks=shocks))
        codes = argument_codes(views, names, sizes, SituationIndices(*every))
        codes, firsts = np.unique(codes, return_index=True)
        columns = np.array([part[np.unravel_index(firsts, part.shape)] for part in every])
        size, answers = words.worlds_per_step * views.per_world, []
        edges = (columns[0] // size).searchsorted(np.arange(1, words.steps + 1))
        *by_time, last = np.split(columns, edges, axis=1)
        for step, own in zip(self.steps, by_time, strict=True):
            rule = getattr(step.rules, name)
            at = step.situations(views, SituationIndices(*own), names)
            at = at._replace(shocks=self.shocks[step][at.shocks])
            answers.append(rule.answers[rule.rows(step.rules.views, at)])
        return FunctionTable(names, sizes, codes, None), answers, last[0] % size


def _with_columns(matrix: sparse.csr_array, columns: Array, width: int) -> sparse.csr_array:
    """Returns a matrix with each column moved to its entry of `columns`."""
    entries = matrix.data, columns[matrix.indices], matrix.indptr
    (moved := sparse.csr_array(entries, (matrix.shape[0], width))).sum_duplicates()
    return moved
