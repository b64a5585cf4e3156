"""The Markov game that every other part of the package works on."""

import copy
import dataclasses
import hashlib
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cmg_spiel.base.arrays import Array, make_read_only
from cmg_spiel.errors import InputError
from cmg_spiel.model.building import exploration, mdp, padded, validation
from cmg_spiel.model.building.action_sets import Actions
from cmg_spiel.model.naming.labels import state_labels
from cmg_spiel.model.naming.names import Names
from cmg_spiel.model.tables import GameInterface, Tables

_MAX_DENSE_BYTES = 2 * 1024**3
_HASHED_AT_ONCE = 2**20
_LAST_DIGITS = 1e-12


class MarkovGame:
    """An immutable, finite Markov game for any number of players.

    >>> game = MarkovGame(
    ...     transitions=np.ones((1, 2, 2, 1)),
    ...     rewards=[[[[3, 0], [0, 2]]], [[[2, 0], [0, 3]]]],
    ...     discount=0.9,
    ... )
    >>> game
    MarkovGame(states=1, players=2, actions=(2, 2), discount=0.9)

    Args:
        transitions: `[S, A_1..A_n, S']`, or SciPy sparse `[S * A_1 * .. * A_n, S']` in C order.
        rewards: `[n, S, A_1..A_n]`. An action that pays its player -inf whatever the others do
            is illegal.
        discount: One number from 0 to 1, or one per player. With 1, the game is over in the states
            that pay nothing and are never left, and no move that can recur for ever may pay more
            than 0. Utilities and occupancies are then per episode.
        initial: The start distribution `[S]`; uniform if left out.
        legal: One boolean `[S, A_i]` per player. Whatever the tables hold at an illegal joint
            action is ignored, and reads back as 0.
        acting: Boolean `[n, S]`: where each player really moves; everywhere if left out. Elsewhere
            they have one legal action, a placeholder that does not count as played.
        state_names: One per state.
        action_names: One list per player, or one list for all.
        player_names: One per player.
        check: False lets through transition rows that are no probability distributions.

    Raises:
        InputError: It names the argument, and the state and actions at fault.
    """

    _tables: GameInterface
    _registered_terms: Any = None
    """In a game from `finite_horizon`, the terms that were registered with its first stage."""

    def __init__(
        self,
        transitions: ArrayLike | sparse.sparray | sparse.spmatrix,
        rewards: ArrayLike,
        discount: ArrayLike,
        *,
        initial: ArrayLike | None = None,
        legal: Iterable[ArrayLike] | None = None,
        acting: ArrayLike | None = None,
        state_names: Iterable[object] | None = None,
        action_names: Iterable[object] | None = None,
        player_names: Iterable[object] | None = None,
        check: bool = True,
    ) -> None:
        payoffs, names = padded.read_rewards(rewards, state_names, action_names, player_names)
        self._names = names
        moves = padded.read_legal_moves(legal, names)
        matrix, payoffs = padded.read_tables_at_legal_moves(names, moves, transitions, payoffs)
        self._tables = validation.read_tables(
            names, moves, matrix, payoffs, discount, initial=initial, acting=acting, check=check
        )

    @staticmethod
    def from_functions(
        step: exploration.Step,
        start: exploration.Start,
        actions: Actions,
        discount: ArrayLike,
        *,
        player_names: Iterable[object] | None = None,
        max_states: int = exploration.MAX_STATES,
        progress: bool | None = None,
    ) -> "MarkovGame":
        """Builds a game on all reachable states. States and actions are any hashable values.

        >>> def step(stock, joint_action):
        ...     eaten = min(sum(joint_action), stock)
        ...     return [eaten / 2, eaten / 2], {min(stock - eaten + 1, 3): 1.0}
        >>> MarkovGame.from_functions(step, [3], [[0, 1], [0, 1]], 0.9).states
        (3, 2, 1)

        Args:
            step: `step(state, joint_action)` gives one reward per player, and `{next_state:
                probability}` or a list of such pairs. The next state None ends the game.
            start: A list of equally likely states, or `{state: probability}`. They come first.
            actions: One list per player, or a function of the state that gives those. A player
                with an empty list does not move, and `step` gets None for them.
            discount: As for `MarkovGame`, like `player_names`.
            max_states: Larger games are refused.
            progress: Whether to show a progress bar in a long build; by default on a terminal only.

        Raises:
            InputError: It names the state and the joint action at fault.
        """
        settings = player_names, max_states, progress
        return game_from_tables(
            *exploration.explore_state_space(step, start, actions, discount, *settings)
        )

    @staticmethod
    def from_jax(
        step: Callable[..., Any],
        start: Any,
        actions: Sequence[int | Iterable[Any]],
        discount: ArrayLike,
        *,
        events: ArrayLike | Callable[..., Any] | None = None,
        legal: Callable[[Any], Any] | None = None,
        observe: Callable[[Any], Any] | None = None,
        max_states: int | None = None,
        progress: bool | None = None,
    ) -> "MarkovGame":
        """Builds a game on all reachable states from JAX functions, which run on JAX's device.

        A state is any pytree of integer or boolean arrays.

        >>> import jax.numpy as jnp
        >>> def step(stock, casts, event):
        ...     return casts * stock / 10, jnp.clip(stock + event - casts.sum(), 0, 10)
        >>> MarkovGame.from_jax(step, [10], [["rest", "cast"]] * 2, 0.95, events=[0.4, 0.6])
        MarkovGame(states=11, players=2, actions=(2, 2), discount=0.95)

        Args:
            step: `step(state, joint_action, event)` gives `(rewards, next_state)` or `(rewards,
                next_state, ended)`. `joint_action` has an index for each player.
            start: A list of equally likely states, or an array with one in each row.
            actions: For each player, a number of actions or a list of their names.
            discount: As for `MarkovGame`.
            events: The probability of each index `event`, or a function of the state and the joint
                action that gives those. If left out, the one event is 0.
            legal: `legal(state)` gives a mask of actions for each player. A player with no legal
                action does not move, and `step` gets 0 for them.
            observe: `observe(state)` gives an array for each player, for `observations`.
            max_states: Larger games are refused. If left out, those that cannot fit in memory are.
            progress: Whether to show a progress bar in a long build; by default on a terminal only.

        Raises:
            InputError: It names the function, and the leaf or the state at fault.
        """
        from cmg_spiel.model.jax_games.functions import build_tables

        settings = events, legal, observe, max_states, progress
        return game_from_tables(*build_tables(step, start, actions, discount, *settings))

    @staticmethod
    def from_mdp(
        transitions: ArrayLike | Iterable[sparse.sparray | sparse.spmatrix],
        rewards: ArrayLike | Iterable[sparse.sparray | sparse.spmatrix],
        discount: float,
        *,
        initial: ArrayLike | None = None,
    ) -> "MarkovGame":
        """Builds a game of one player from arrays in the order of the MDP toolboxes.

        Args:
            transitions: `[A, S, S']`, or a list of sparse `[S, S']` matrices.
            rewards: `[S, A]`, `[S]`, or as `transitions` is. With -inf, an action is illegal.
            discount, initial: As for `MarkovGame`.
        """
        return MarkovGame(*mdp.read_mdp(transitions, rewards), discount, initial=initial)

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A MarkovGame is immutable: build a new one to change {name}.")
        super().__setattr__(name, value)

    @property
    def transitions(self) -> Array:
        """The dense transition probabilities `[S, A_1..A_n, S']`, built on demand."""
        table = tables_of(self, "transitions").transitions
        shape = (*self._tables.moves.shape, self.num_states)
        if self._tables.moves.is_full and not sparse.issparse(table):
            return make_read_only(table.reshape(shape))
        if (size := 8 * math.prod(shape)) > max(_MAX_DENSE_BYTES, 10 * getattr(table, "nbytes", 0)):
            raise InputError(
                f"The dense transitions of this game would take {size / 1024**3:.1f} GB, and "
                f"the limit is {_MAX_DENSE_BYTES // 1024**3} GB. Use sparse_transitions."
            )
        return make_read_only(self.sparse_transitions.toarray().reshape(shape))

    @property
    def sparse_transitions(self) -> sparse.csr_array:
        """A sparse copy of the transitions, as `[S * A_1 * .. * A_n, S']`."""
        return padded.matrix_over_all_joint_actions(
            self._tables.moves, tables_of(self, "sparse_transitions").transitions
        )

    @property
    def rewards(self) -> Array:
        """The dense rewards `[n, S, A_1..A_n]`, built when they are first asked for."""
        if "_rewards" not in vars(self):
            self._rewards = padded.rewards_over_all_joint_actions(tables_of(self, "rewards"))
        return make_read_only(self._rewards.reshape(-1, *self._tables.moves.shape))

    @property
    def discounts(self) -> Array:
        """Each player's discount, as `[n]`."""
        return make_read_only(self._tables.discounts)

    @property
    def initial(self) -> Array:
        """The distribution of the first state, as `[S]`."""
        return make_read_only(self._tables.initial)

    @property
    def legal(self) -> tuple[Array, ...]:
        """Where each action is allowed, as one boolean `[S, A_i]` per player."""
        return tuple(map(make_read_only, self._tables.legal))

    @property
    def acting(self) -> Array:
        """Boolean `[n, S]`: True where a player takes an action, and False where they only wait."""
        return make_read_only(self._tables.acting)

    @property
    def num_states(self) -> int:
        """The number of states, `S`."""
        return self._tables.num_states

    @property
    def num_players(self) -> int:
        """The number of players, `n`."""
        return self._tables.num_players

    @property
    def num_actions(self) -> tuple[int, ...]:
        """Each player's number of actions, legal or not."""
        return self._tables.num_actions

    @property
    def states(self) -> tuple[Any, ...]:
        """The states as the user's values if the game was built from functions, else their names.

        Among values, None is the terminal state, and a JAX array is a number or a tuple.
        """
        return (self._names.state_values or self._names.states)[:]

    @property
    def observations(self) -> tuple[Array, ...] | None:
        """What each player observes in each state, as one `[S, ...]` per player, or None.

        Games from JAX and the registered board games have them. A terminal state has zeros.
        """
        if "_observations" not in vars(self):
            observe, (origins, times) = self._names.observe, self._names.origins_and_times
            found = observe and observe(origins, 0 * origins if times is None else times)
            self._observations = tuple(map(make_read_only, found)) if found else None
        return self._observations

    def index(self, state: Any) -> Any:
        """Returns the index of a state, which is its row in a policy.

        Args:
            state: A state's value or name. In a game from JAX it is a state of `step` or of the
                environment, and may be traced by `jit` and `vmap`. An unknown one then gives -1.
        """
        names = self._names
        if names.arrays is None or isinstance(state, str):
            return state_labels(names).indices_by_name([state])[0].item()
        return names.arrays.index(state, names.timeline)

    @property
    def state_names(self) -> tuple[str, ...]:
        """One name for each state."""
        return self._names.states[:]

    @property
    def action_names(self) -> tuple[tuple[str, ...], ...]:
        """The names of the actions, as one tuple per player."""
        return self._names.actions

    @property
    def player_names(self) -> tuple[str, ...]:
        """One name for each player."""
        return self._names.players

    def _defining_arrays(self) -> tuple[str, list[Array]]:
        """Returns the game's shape as text, and the arrays that define it, for hashing and
        comparing.
        """
        tables = tables_of(self)
        matrix = sparse.csr_array(tables.transitions)
        matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
        return repr(tables.moves.shape), [
            *(matrix.indptr, matrix.indices, matrix.data, tables.rewards, tables.discounts),
            *(tables.initial, tables.acting, *(own.cells for own in tables.moves.choices)),
        ]

    def __repr__(self) -> str:
        discounts = self.discounts.tolist()
        return (
            f"MarkovGame(states={self.num_states}, players={self.num_players}, "
            f"actions={self.num_actions}, "
            f"discount={discounts[0] if len(set(discounts)) == 1 else discounts})"
        )


def game_from_tables(tables: Tables, names: Names) -> MarkovGame:
    """Wraps validated tables and their names in a `MarkovGame`, without checking them again."""
    game = object.__new__(MarkovGame)
    game._tables, game._names = tables, names
    return game


def tables_of(game: MarkovGame, purpose: str = "This") -> Tables:
    """Returns the game's tables, with a row for each joint action.

    Raises:
        InputError: The game is a population, which has no such rows. The message names `purpose`.
    """
    if not isinstance(tables := game._tables.in_full, Tables):
        raise InputError(
            f"{purpose} needs a row for each joint action, which a PopulationGame does not hold. "
            "Use its to_markov_game(), if that fits."
        )
    return tables


def interface_of(game: MarkovGame) -> GameInterface:
    """Returns the `GameInterface` through which solvers and the evaluator see the game."""
    return game._tables


def names_of(game: MarkovGame) -> Names:
    """Returns the names of the game's states, actions and players."""
    return game._names


def with_tables(game: MarkovGame, **changes: Any) -> MarkovGame:
    """Returns a copy of the game with some fields of its tables replaced, without checking them."""
    changed = copy.copy(game)
    changed._tables = dataclasses.replace(game._tables.in_full, **changes)  # type: ignore[type-var]
    vars(changed).pop("_rewards", None)
    return changed


def fingerprint(game: MarkovGame) -> str:
    """Returns a SHA-256 hash of the arrays that define a game, without its names.

    Dense and sparse transitions with equal entries give the same hash.
    """
    label, arrays = game._defining_arrays()
    return digest_of_arrays(label, *arrays)


def equal_up_to_rounding(game: MarkovGame, other: MarkovGame) -> bool:
    """Returns whether two games have the same numbers up to rounding error."""
    (label, arrays), (other_label, others) = game._defining_arrays(), other._defining_arrays()
    return label == other_label and all(
        own.shape == theirs.shape
        and np.allclose(own, theirs, rtol=_LAST_DIGITS, atol=1e-15 * abs(1.0 * own).max())
        for own, theirs in zip(arrays, others, strict=True)
    )


def digest_of_arrays(label: str, *arrays: Array) -> str:
    """Returns the SHA-256 hash of a label and of the arrays' entries as float64, in hexadecimal."""
    digest = hashlib.sha256(label.encode())
    for array in map(np.ravel, arrays):
        for start in range(0, len(array), _HASHED_AT_ONCE):
            # Adding zero turns -0.0 into 0.0.
            digest.update((array[start : start + _HASHED_AT_ONCE] + 0.0).astype("<f8").data)
    return digest.hexdigest()
