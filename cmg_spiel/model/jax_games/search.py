"""Builds the tables of a JAX game by a breadth-first search, a frontier at a time.

The rules run on JAX's default device. The host numbers the next states, and keeps the tables.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from cmg_spiel.base import checks, memory
from cmg_spiel.base.arrays import Array, make_read_only
from cmg_spiel.base.backend import Tensor
from cmg_spiel.base.progress import progress_bar
from cmg_spiel.errors import InputError
from cmg_spiel.model.building import validation
from cmg_spiel.model.jax_games.batches import Batched
from cmg_spiel.model.jax_games.kernels import numbering
from cmg_spiel.model.jax_games.rules import Leaves, Outcomes, Rules, leaf_names
from cmg_spiel.model.jax_games.states import StateArrays
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming.names import LazyTuple, Names
from cmg_spiel.model.tables import Tables

_MOVES_AT_ONCE = 2**19
_FEW_EVENTS = 256
"""The most events that are left to the kernel's insertion sort, whose time is quadratic."""
_MOST_FRONTIERS = 20_000
"""A search that is deeper than this is taken to be endless, unless the user allows its size."""
_BYTES_PER_NUMBER, _BYTES_PER_ENTRY = 24, 24
"""The memory of building and solving, for each reward or move, and for each transition."""


class MissingProbabilityError(InputError):
    """The probabilities of the events of a move are no distribution."""


def explore(
    rules: Rules,
    start: Sequence[Array],
    start_probabilities: Array,
    names: Names,
    discount: Any,
    max_states: int | None,
    progress: bool | None,
) -> tuple[Tables, Names]:
    """Returns the tables and the names of all states that play can reach.

    Args:
        start: The stored leaves of the first states, each with a first axis that lists those.
        names: The names of the actions and the players.
    """
    validation.read_discounts(discount, names.players)
    search = _Search(rules, names, max_states)
    initial = search.number_starts(start, start_probabilities)
    with progress_bar(None, "states", progress, "Building", delay=1) as bar:
        while search.num_expanded < search.count:
            expanded = search.expand_frontier()
            bar.total = search.count
            bar.update(expanded)
    return search.tables(initial, discount)


def _reserve(array: Array, length: int) -> None:
    """Lengthens an array to at least `length` rows, in place. No view of it may be in use."""
    if len(array) < length:
        array.resize((max(length, len(array) * 9 // 8), *array.shape[1:]), refcheck=False)


class _Search:
    """The states and the tables so far.

    Attributes:
        count, num_expanded: The number of states that are known, and of those with all their moves.
    """

    def __init__(self, rules: Rules, names: Names, max_states: int | None) -> None:
        self._rules, self._layout, self._names = rules, rules.layout, names
        self._max_states = max_states
        key_width, width = self._layout.widths
        self._multipliers = np.random.default_rng(0).integers(
            2**64, size=key_width, dtype=np.uint64
        )
        self._rows, self._slots = np.empty((0, width), np.uint32), np.zeros(0, np.int32)
        self.count = self.num_expanded = self._size = self._num_moves = self._depth = 0
        self._targets, self._entries = np.empty(0, np.int32), np.empty(0)
        self._ends, self._rewards = [np.zeros(1, np.int64)], list[Array]()
        self._masks: list[Sequence[Array]] = []
        self._widths = list(map(len, names.actions))
        entries = len(rules.weights) * (width + len(self._widths) + 2)
        self._step = Batched(self._packed_outcomes, entries, self._layout.is_x64)
        entries = width + sum(self._widths)
        self._legal = rules.legal and Batched(rules.legal, entries, self._layout.is_x64)

    def _packed_outcomes(self, leaves: Leaves, joint: Tensor) -> Outcomes:
        """Returns the outcomes of a move, with a row of words in place of each next state."""
        found = self._rules.outcomes(leaves, joint)
        rows = jax.vmap(self._layout.pack, axis_size=len(self._rules.weights))(found.leaves)
        return found._replace(leaves=rows, rewards=found.rewards.astype(jnp.result_type(float)))

    def number_starts(self, start: Sequence[Array], probabilities: Array) -> Array:
        """Numbers the first states, and returns their probabilities with repeats added up."""
        pack = Batched(lambda x, _: self._layout.pack(x), self._rows.shape[1], self._layout.is_x64)
        rows = pack(len(probabilities), lambda k: ([leaf[k] for leaf in start], k))
        numbers = self._number(rows, np.zeros(len(rows), np.int32))
        self._check_size()
        return np.bincount(numbers, probabilities) / probabilities.sum()

    def _number(self, rows: Array, numbers: Array) -> Array:
        """Fills in and returns the `numbers` of some rows, as the kernel `number_rows` does."""
        _reserve(self._rows, most := self.count + len(rows))
        if 3 * most > 2 * len(self._slots):
            self._slots = np.full(1 << (2 * most).bit_length(), -1, np.int32)
            known, self.count = self._rows[: self.count], 0
            self._number(known, np.zeros(len(known), np.int32))
        rows = make_read_only(rows.view())  # Numba would compile again for a writable array.
        table = self._slots, self._rows, self.count, self._multipliers
        self.count = numbering.number_rows(*table, rows, numbers)
        return numbers

    def _append(self, found: Outcomes) -> Array:
        """Appends the rewards and the transitions of some moves, and returns whether the
        probabilities of each are a distribution.
        """
        probabilities = found.probabilities * self._rules.weights
        size, _, players = found.rewards.shape
        numbers = np.where(
            probabilities > 0, np.int32(numbering.END) * found.ended, numbering.IMPOSSIBLE
        )
        self._number(np.reshape(found.leaves, (numbers.size, self._rows.shape[1])), numbers.ravel())
        rewards = found.rewards
        if numbers.shape[1] > _FEW_EVENTS:
            order = np.arange(size)[:, None], numbers.argsort(axis=1, kind="stable")
            numbers, probabilities, rewards = numbers[order], probabilities[order], rewards[order]
        for array in self._targets, self._entries:
            _reserve(array, self._size + numbers.size + 1)
        self._rewards.append(np.zeros((players, size)))
        self._ends.append(np.empty(size, np.int64))
        outputs = (
            self._rewards[-1],
            (totals := np.empty(size)),
            self._ends[-1],
            self._targets,
            self._entries,
        )
        numbering.collect_moves(
            numbers, probabilities, make_read_only(rewards), *outputs, self._size
        )
        self._size, is_valid = int(self._ends[-1][-1]), abs(totals - 1) <= checks.SUM_TOLERANCE
        return is_valid if probabilities.min() >= 0 else (probabilities >= 0).all(axis=1)

    def expand_frontier(self) -> int:
        """Adds the moves of the next unexpanded states, and returns the number of those states."""
        most = max(_MOVES_AT_ONCE // math.prod(self._widths), 1)
        rows = self._rows[self.num_expanded : min(self.count, self.num_expanded + most)].copy()
        self._depth += len(rows) < most
        masks = [np.ones((len(rows), width), bool) for width in self._widths]
        if self._legal:
            masks = self._legal(len(rows), lambda k: (self._layout.unpack(rows[k]),))
        self._masks.append(masks)
        moves = Moves.from_legal_masks(list(map(_with_placeholder, masks)))
        self.num_expanded += len(rows)
        self._num_moves += (unfinished := moves.size)
        self._check_size()
        joint = moves.joint_actions()

        def arguments(items: Array) -> tuple[Any, ...]:
            return self._layout.unpack(rows.take(moves.states[items], 0)), joint.take(items, 0)

        for found in self._step.batches(moves.size, arguments):
            for move in np.flatnonzero(~self._append(found))[:1]:
                probabilities = found.probabilities[move] * self._rules.weights
                state = next(
                    StateArrays(self._rules, rows).names(moves.states[[move - unfinished]])
                )
                raise MissingProbabilityError(
                    f"In the state {state} with the joint action {joint[move - unfinished]}, the "
                    f"events' probabilities are no distribution: they sum to "
                    f"{probabilities.sum():.8g}, and the least is {probabilities.min():.3g}."
                )
            self._check_size(unfinished := unfinished - len(found.ended))
        return len(rows)

    def _check_size(self, unfinished: int = 0) -> None:
        """Raises InputError if the known states are too many, or their moves will not fit.

        `unfinished` is the number of moves that are counted, but have no transitions yet.
        """
        if self.count > (self._max_states or math.inf):
            raise self._too_large_error(f"has more than {self._max_states:,} states")
        if self._depth > max(_MOST_FRONTIERS, self._max_states or 0):
            raise self._too_large_error(f"still has new states after {self._depth - 1:,} steps")
        moves = self._num_moves * self.count / max(self.num_expanded, 1)
        each: float = _BYTES_PER_NUMBER * (len(self._widths) + 1)
        each += _BYTES_PER_ENTRY * max(self._size / max(self._num_moves - unfinished, 1), 1)
        memory.check_fits_in_memory(
            moves * each + self.count * (2 * 4 * self._rows.shape[1] + 9 * sum(self._widths)),
            f"With {self.count:,} states so far and about {moves:.2g} joint actions, this game",
            "Give it fewer players, actions or states.",
        )

    def _too_large_error(self, fact: str) -> InputError:
        """Returns the error for too many states, which names the leaf with the most values."""
        layout, sample = self._layout, self._rows[: self.count : self.count // 10_000 + 1]
        counts = [len(np.unique(leaf)) for leaf in layout.unpack(sample)]
        name = leaf_names(layout.example)[layout.stored[int(np.argmax(counts))]]
        return InputError(
            f"The game {fact}, and {name} takes the most values. If that is continuous or grows "
            "for ever, bound it or leave it out. If the game is that large, raise max_states."
        )

    def tables(self, initial: Array, discount: Any) -> tuple[Tables, Names]:
        """Returns the finished tables and names, with a terminal state if a move leads to one."""
        masks = list(map(np.concatenate, zip(*self._masks, strict=True)))
        is_end = self._targets[: self._size] == numbering.END
        size = self.count + bool(is_end.any())
        if size > self.count:
            self._targets[: self._size][is_end] = self.count
            self._targets[self._size], self._entries[self._size] = self.count, 1.0
            self._size += 1
            self._ends.append(np.array([self._size]))
            self._rewards.append(np.zeros((len(masks), 1)))
            masks = [np.pad(mask, [(0, 1), (0, 0)]) for mask in masks]
        ends = np.concatenate(self._ends, dtype=np.int32 if self._size < 2**31 else np.int64)
        for array in self._targets, self._entries:
            array.resize(self._size, refcheck=False)
        states = StateArrays(self._rules, self._rows[: self.count].copy())
        names = Names(
            LazyTuple(size, states.names),  # type: ignore[arg-type]
            self._names.actions,
            self._names.players,
            LazyTuple(size, states.values),  # type: ignore[arg-type]
            self._names.action_values,
            arrays=states,
            observe=states.observations if self._rules.observe else None,
        )
        tables = validation.read_tables(
            names,
            Moves.from_legal_masks(list(map(_with_placeholder, masks))),
            sparse.csr_array((self._entries, self._targets, ends), (len(ends) - 1, size)),
            np.concatenate(self._rewards, axis=1),
            discount,
            initial=np.pad(initial, (0, size - len(initial))),
            acting=np.array([mask.any(axis=1) for mask in masks]),
        )
        return tables, names


def _with_placeholder(legal: Array) -> Array:
    """Returns `[S, A]` legal actions in which a player who has none has the first."""
    return legal | (~legal.any(axis=1, keepdims=True) & (np.arange(legal.shape[1]) == 0))
