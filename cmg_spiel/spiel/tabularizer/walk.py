"""The breadth-first walk that finds an OpenSpiel game's states, transitions and rewards."""

import functools
import itertools
import math
import re
import time
from array import array
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeAlias

from cmg_spiel.base.progress import progress_bar
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.exploration import MAX_STATES
from cmg_spiel.spiel import stepping
from cmg_spiel.spiel.stepping import TERMINAL, WAIT, JointAction, LegalActions
from cmg_spiel.spiel.tabularizer import size_estimate
from cmg_spiel.spiel.tabularizer.keys import StateKey
from cmg_spiel.spiel.tabularizer.search_tree import START, Edge, replay_search_tree

# These limits hold for `MAX_STATES` states, and grow in proportion to a larger `max_states`.
_MAX_TRANSITIONS = 5_000_000
MAX_REWARDS = 50_000_000
_MAX_KEY_CHARACTERS = 100_000_000
_STATES_BEFORE_PROJECTION = 500
"""How many states are expanded before their transitions are extrapolated to those in the queue."""
_SECONDS_BEFORE_ESTIMATE, _TRANSITIONS_BETWEEN_CHECKS = 0.5, 64
_NOT_A_SIZE = re.compile(r"seed|^obs|reward|file|^max_game_length$|^horizon$")
"""Matches the names of game parameters that do not make a game smaller."""

END = -1
"""The index that stands for every terminal state."""
UNKNOWN = -2
"""The index that stands for every state that the walk has not found."""

Row: TypeAlias = tuple[dict[int, float], list[float]]
"""What a joint action does: each next state's probability, and each player's expected reward."""


class GameTooLargeError(InputError):
    """Raised when a game has too many states, transitions or rewards to tabularize."""


class WalkSettings(NamedTuple):
    """How to walk a game: the state key, the limit on states, and whether to show progress."""

    key: StateKey
    max_states: int
    progress: bool | None


class Walk:
    """A breadth-first search of an OpenSpiel game, which the constructor runs.

    It finds one row for each state and legal joint action, in C order of the action ids.

    Attributes:
        indices: The index of each state, by its mover and key.
        tree: Per state, the edge by which the walk first reached it.
        depths: Per state, the fewest decisions that come before it.
        return_scales: Per state, the largest absolute return so far, which sets how much rounding
            error its rewards have.
        legal: Per state, each player's legal actions.
        action_names: Per player, the name of each action that is legal somewhere.
        initial: The probability of starting in each state.
        rewards: The n expected rewards of each row in turn.
        offsets: Row r has the `targets` and `probabilities` from `offsets[r]` to `offsets[r + 1]`.
        num_transitions: How many paths through chance nodes all rows have together.
    """

    def __init__(self, game: Any, settings: WalkSettings) -> None:
        self.game, self.num_players = game, game.num_players()
        self.key, self._max_states, progress = settings
        self.indices: dict[tuple[int, Hashable], int] = {}
        self.tree: list[Edge] = []
        self.depths: list[int] = []
        self.legal: list[LegalActions] = []
        self.action_names: list[dict[int, str]] = [{} for _ in range(self.num_players)]
        self._first_rows, self.offsets, self.targets = array("q"), array("q", [0]), array("q")
        self.rewards, self.probabilities, self.return_scales = array("d"), array("d"), array("d")
        self.num_transitions = self._key_characters = 0
        self._limit_factor = max(self._max_states / MAX_STATES, 1.0)
        self._estimate_at = time.thread_time() + _SECONDS_BEFORE_ESTIMATE
        # States with the same legal actions share one tuple, which saves memory.
        self._distinct_legal: dict[LegalActions, LegalActions] = {}

        self.initial, _ = self.step(game.new_initial_state(), (), START)
        if not self.tree:
            raise InputError(f"{game} ends before any player moves.")
        with progress_bar(len(self.tree), "states", progress, "Walking", delay=1) as bar:
            for index, state in enumerate(replay_search_tree(game, self.tree)):
                self._expand_state(index, state)
                bar.total = len(self.tree)
                bar.update()

    def find(self, state: Any) -> int:
        """Returns the index of an OpenSpiel state that is not terminal, or `UNKNOWN`."""
        return self.indices.get((state.current_player(), self.key(state)), UNKNOWN)

    def row_index(self, index: int, joint: JointAction) -> int:
        """Returns the transition matrix's row number for state `index` and a joint action."""
        return self._first_rows[index] + _joint_action_index(joint, self.legal[index])

    def row(self, index: int, joint: JointAction) -> Row:
        """Returns the recorded result of a joint action in the state `index`: each next state's
        probability, and each player's expected reward.
        """
        row, n = self.row_index(index, joint), self.num_players
        probabilities = {}
        for entry in range(self.offsets[row], self.offsets[row + 1]):
            probabilities[self.targets[entry]] = self.probabilities[entry]
        return probabilities, self.rewards[row * n : (row + 1) * n].tolist()

    def step(self, state: Any, joint: JointAction, parent: int | None = None) -> Row:
        """Plays a joint action in an OpenSpiel state, and returns each next state's probability and
        each player's expected reward.

        Rewards are differences of `returns()`, since a sum of `rewards()` would count some twice.

        Args:
            parent: If given, the index of `state`. New states are then added as its children.
        """
        probabilities: dict[int, float] = {}
        rewards, before = [0.0] * self.num_players, state.returns()
        for successor, mover, probability, outcomes in stepping.successors(state, joint):
            target = END
            if mover != TERMINAL:
                target = self.indices.get(identity := (mover, self.key(successor)), UNKNOWN)
            if parent is not None:
                self.num_transitions += 1
                if self.num_transitions % _TRANSITIONS_BETWEEN_CHECKS == 0:
                    self._check_projected_size()
                if target == UNKNOWN:
                    target = self._add_state(identity, (parent, joint, outcomes))
            probabilities[target] = probabilities.get(target, 0.0) + probability
            for player, total in enumerate(successor.returns()):
                rewards[player] += probability * (total - before[player])
        return probabilities, rewards

    def child_depth(self, parent: int) -> int:
        """Returns the number of decisions before a child of the state `parent`; 0 if that is
        `START`.
        """
        return 0 if parent == START else self.depths[parent] + 1

    def _expand_state(self, index: int, state: Any) -> None:
        """Plays every legal joint action in the state `index`, and records the transitions and
        rewards.
        """
        legal = stepping.legal_actions(state)
        if legal not in self._distinct_legal:
            self._record_action_names(state, legal)
        self.legal.append(self._distinct_legal.setdefault(legal, legal))
        self._first_rows.append(len(self.offsets) - 1)
        self.return_scales.append(max(map(abs, state.returns())))
        count = math.prod(map(len, legal))
        rewards = len(self.rewards) + count * self.num_players
        self._check_size_limit(rewards, MAX_REWARDS, "rewards (players x moves)")
        # Refuse early if the states in the queue would pass the limit at half the rate so far.
        queued = len(self.tree) - index if index >= _STATES_BEFORE_PROJECTION else 0
        projected = self.num_transitions * (1 + queued / (2 * index + 1)) + count
        self._check_size_limit(projected, _MAX_TRANSITIONS, "transitions")
        # The game's own order of actions numbers the states, and the sorted order the rows.
        rows = [(joint, self.step(state, joint, index)) for joint in itertools.product(*legal)]
        for _, (probabilities, row_rewards) in sorted(rows):
            self.targets.extend(probabilities)
            self.probabilities.extend(probabilities.values())
            self.offsets.append(len(self.targets))
            self.rewards.extend(row_rewards)

    def _record_action_names(self, state: Any, legal: LegalActions) -> None:
        """Records the names of the actions that are legal for the first time in this state."""
        if set(legal) == {(WAIT,)}:
            raise InputError(
                f"After the history {state.history()}, {self.game} has not ended, but no player "
                "has a legal action."
            )
        for player, names in enumerate(self.action_names):
            for action in set(legal[player]) - names.keys() - {WAIT}:
                names[action] = state.action_to_string(player, action)

    def _add_state(self, identity: tuple[int, Hashable], edge: Edge) -> int:
        """Adds a newly found state to the search queue, and returns its index.

        `identity` is the player to move and the state key. `edge` says how the state was reached.
        """
        index = self.indices[identity] = len(self.tree)
        if index >= self._max_states:
            raise too_large_error(self.game, f"{self._max_states:,} states")
        self._key_characters += len(str(identity[1]))
        self._check_size_limit(self._key_characters, _MAX_KEY_CHARACTERS, "characters in its keys")
        self.tree.append(edge)
        self.depths.append(self.child_depth(edge[0]))
        return index

    def _check_projected_size(self) -> None:
        """Raises GameTooLargeError if the search has found too many transitions.

        Once, after half a second, it also estimates the game's final size by random play, and
        raises if that is too large.
        """
        self._check_size_limit(self.num_transitions, _MAX_TRANSITIONS, "transitions")
        if time.thread_time() > self._estimate_at:
            self._estimate_at = math.inf
            limits = size_estimate.GameSize(self._max_states, _MAX_TRANSITIONS * self._limit_factor)
            if size := size_estimate.estimated_size_if_above(self.game, self.key, limits):
                unit = "states" if size.states > limits.states else "transitions"
                limit = f"{getattr(limits, unit):,.0f} {unit}, to judge by random play"
                raise too_large_error(self.game, limit)

    def _check_size_limit(self, count: float, limit: int, unit: str) -> None:
        """Raises GameTooLargeError if `count` exceeds `limit`, scaled up for a `max_states` above
        the default.

        `unit` names what is counted, for the message.
        """
        if count > limit * self._limit_factor:
            raise too_large_error(self.game, f"{limit * self._limit_factor:,.0f} {unit}")


@functools.lru_cache(maxsize=10_000)
def _joint_action_index(joint: JointAction, legal: LegalActions) -> int:
    """Returns the position of a joint action among the legal ones, in C order of the action ids."""
    rank = 0
    for action, actions in zip(joint, legal, strict=True):
        rank = rank * len(actions) + sorted(actions).index(action)
    return rank


def too_large_error(game: Any, limit: str) -> GameTooLargeError:
    """Returns the error for a game that is too large, which names parameters that may shrink it.

    `limit` is the exceeded limit in words, such as "200,000 states".
    """
    parameters = game.get_type().parameter_specification | game.get_parameters()
    sizes = [
        f"{name} (now {value})" if isinstance(value, int) else name
        for name, value in parameters.items()
        if not _NOT_A_SIZE.search(name)
        and ((type(value) is int and value > 2) or name in ("grid", "pile_sizes"))
    ]
    shrink = f"Shrink its parameter {' or '.join(sizes)}" if sizes else "Choose a smaller game"
    return GameTooLargeError(
        f"{game.get_type().short_name} is too large to tabularize: it has more than {limit}. "
        f"{shrink}, or raise max_states in tabularize. If its states print their history or the "
        "time, shorten its horizon or pass a state_key that leaves that out."
    )
