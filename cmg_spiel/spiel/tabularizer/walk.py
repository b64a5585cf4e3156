"""The breadth-first walk that finds an OpenSpiel game's states, transitions and rewards."""

import itertools
import math
import re
import time
from array import array
from collections.abc import Hashable
from typing import Any, NoReturn, TypeAlias

from cmg_spiel.base.progress import progress_bar
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.exploration import MAX_STATES
from cmg_spiel.spiel import stepping
from cmg_spiel.spiel.stepping import TERMINAL, WAIT, Choices, Joint
from cmg_spiel.spiel.tabularizer import size_estimate
from cmg_spiel.spiel.tabularizer.keys import StateKey
from cmg_spiel.spiel.tabularizer.search_tree import START, SearchTree

# The other limits hold for this many states, and grow with a larger `max_states`.
_MAX_TRANSITIONS = 5_000_000
MAX_REWARDS = 50_000_000
_MAX_KEY_CHARACTERS = 100_000_000
_SETTLED_PACE = 500
"""The states to expand before the transitions per state say anything of the rest."""
_SECONDS_BEFORE_ESTIMATE, _CLOCK_INTERVAL = 0.5, 64
_NO_SIZE = re.compile(r"seed|^obs|reward|file|^max_game_length$|^horizon$")

END = -1
"""Stands for every terminal state."""

Row: TypeAlias = tuple[dict[int, float], list[float]]
"""The chance of each next state, and each player's expected reward."""


class TooLarge(InputError):
    pass


class _Places(dict[Joint, int]):
    """Each joint action's place among the rows of a state, remembered once it is asked for."""

    __slots__ = ("choices",)

    def __init__(self, choices: Choices) -> None:
        self.choices = choices

    def __missing__(self, joint: Joint) -> int:
        place = 0
        for action, legal in zip(joint, self.choices, strict=True):
            place = place * len(legal) + sorted(legal).index(action)
        self[joint] = place
        return place


class Walk:
    """The tables as they are found: one row for each state and legal joint action, in C order.

    Attributes:
        index: The number of each state, by its mover and key.
        depths: Per state, the fewest decisions that come before it.
        stakes: Per state, the largest return so far, which sets the rounding of its rewards.
        choices: Per state, each player's legal actions.
        action_names: Per player, the name of each action that is legal somewhere.
        initial: The chance of starting in each state.
        first_rows: Per state, its first row.
        rewards: The n expected rewards of each row in turn.
        offsets: Row r has the `targets` and `chances` from `offsets[r]` to `offsets[r + 1]`.
    """

    def __init__(self, game: Any, key: StateKey, max_states: int) -> None:
        self.game, self.key, self.num_players = game, key, game.num_players()
        self.index: dict[tuple[int, Hashable], int] = {}
        self.search_tree = SearchTree()
        self.depths: list[int] = []
        self.choices: list[Choices] = []
        self.action_names: list[dict[int, str]] = [{} for _ in range(self.num_players)]
        self.initial: dict[int, float] = {}
        self.first_rows, self.offsets, self.targets = array("q"), array("q", [0]), array("q")
        self.rewards, self.chances, self.stakes = array("d"), array("d"), array("d")
        self.transitions = 0
        self._max_states = max_states
        self._allowance = max(max_states / MAX_STATES, 1.0)
        self._key_characters = 0
        self._estimate_at = time.thread_time() + _SECONDS_BEFORE_ESTIMATE
        self._known_choices: dict[Choices, _Places] = {}
        self._places: list[_Places] = []

    def run(self, progress: bool | None) -> None:
        self.initial, _ = self._arrive(self.game.new_initial_state(), START, ())
        if not self.index:
            raise InputError(f"{self.game} ends before any player moves.")
        with progress_bar(len(self.index), "states", progress, "Walking", delay=1) as bar:
            for number, state in enumerate(self.search_tree.replay(self.game)):
                self._expand(number, state)
                bar.total = len(self.index)
                bar.update()

    def row_number(self, number: int, joint: Joint) -> int:
        return self.first_rows[number] + self._places[number][joint]

    def row(self, number: int, joint: Joint) -> Row:
        row, n = self.first_rows[number] + self._places[number][joint], self.num_players
        first, last = self.offsets[row], self.offsets[row + 1]
        if last == first + 1:
            chances = {self.targets[first]: self.chances[first]}
        else:
            chances = dict(zip(self.targets[first:last], self.chances[first:last], strict=True))
        return chances, self.rewards[row * n : (row + 1) * n].tolist()

    def _expand(self, number: int, state: Any) -> None:
        mover = stepping.mover_of(state)
        self._places.append(self._read_choices(state, mover))
        self.choices.append(choices := self._places[-1].choices)
        self.first_rows.append(len(self.offsets) - 1)
        rewards = len(self.rewards) + math.prod(map(len, choices)) * self.num_players
        if rewards > MAX_REWARDS * self._allowance:
            self._refuse(f"{MAX_REWARDS * self._allowance:,.0f} rewards (players x moves)")
        # Why wait for the limit, if the states in the queue will pass it at half the pace so far?
        queued = len(self.index) - number if number >= _SETTLED_PACE else 0
        expected = self.transitions * (1 + queued / (2 * number + 1)) + math.prod(map(len, choices))
        if expected > _MAX_TRANSITIONS * self._allowance:
            self._refuse_transitions()
        before = state.returns()
        self.stakes.append(max(map(abs, before)))
        rows = [
            (joint, self._arrive(stepping.after(state, mover, joint), number, joint, before))
            for joint in itertools.product(*choices)
        ]
        for _, (chances, paid) in sorted(rows):
            self.targets.extend(chances)
            self.chances.extend(chances.values())
            self.offsets.append(len(self.targets))
            self.rewards.extend(paid)

    def _read_choices(self, state: Any, mover: int) -> _Places:
        choices = stepping.choices_of(state, mover, self.num_players)
        if choices not in self._known_choices:
            if all(legal == (WAIT,) for legal in choices):
                raise InputError(
                    f"After the history {state.history()}, {self.game} has not ended, but no "
                    "player has a legal action."
                )
            self._known_choices[choices] = _Places(choices)
            for player, (legal, names) in enumerate(zip(choices, self.action_names, strict=True)):
                for action in set(legal) - names.keys() - {WAIT}:
                    names[action] = state.action_to_string(player, action)
        return self._known_choices[choices]

    def _arrive(self, child: Any, parent: int, joint: Joint, before: Any = ()) -> Row:
        chances: dict[int, float] = {}
        rewards = [0.0] * len(before)
        for leaf, mover, chance, outcomes in stepping.leaves(child):
            self.transitions += 1
            if self.transitions > _MAX_TRANSITIONS * self._allowance:
                self._refuse_transitions()
            if self.transitions % _CLOCK_INTERVAL == 0 and time.thread_time() > self._estimate_at:
                self._estimate_size()
            target = END
            if mover != TERMINAL:
                identity = (mover, self.key(leaf))
                target = self.index.get(identity, END)
                if target == END:
                    target = self._add(identity, parent, joint, outcomes)
            chances[target] = chances.get(target, 0.0) + chance
            stepping.add_rewards(rewards, before, leaf, chance)
        return chances, rewards

    def _add(
        self, identity: tuple[int, Hashable], parent: int, joint: Joint, outcomes: tuple[int, ...]
    ) -> int:
        number = self.index[identity] = len(self.index)
        if number >= self._max_states:
            self._refuse(f"{self._max_states:,} states")
        self._key_characters += len(str(identity[1]))
        if self._key_characters > _MAX_KEY_CHARACTERS * self._allowance:
            self._refuse(f"{_MAX_KEY_CHARACTERS * self._allowance:,.0f} characters in its keys")
        self.search_tree.steps.append((parent, joint, outcomes))
        self.depths.append(0 if parent == START else self.depths[parent] + 1)
        return number

    def _estimate_size(self) -> None:
        self._estimate_at = math.inf
        limits = size_estimate.Size(self._max_states, _MAX_TRANSITIONS * self._allowance)
        if size := size_estimate.size_beyond(self.game, self.key, limits):
            unit = "states" if size.states > limits.states else "transitions"
            self._refuse(f"{getattr(limits, unit):,.0f} {unit}, to judge by random play")

    def _refuse_transitions(self) -> NoReturn:
        self._refuse(f"{_MAX_TRANSITIONS * self._allowance:,.0f} transitions")

    def _refuse(self, limit: str) -> NoReturn:
        raise too_large(self.game, limit)


def too_large(game: Any, limit: str) -> TooLarge:
    parameters = {**game.get_type().parameter_specification, **game.get_parameters()}
    sizes = [
        f"{name} (now {value})" if isinstance(value, int) else name
        for name, value in parameters.items()
        if not _NO_SIZE.search(name)
        and ((type(value) is int and value > 2) or name in ("grid", "pile_sizes"))
    ]
    shrink = f"Shrink its parameter {' or '.join(sizes)}" if sizes else "Choose a smaller game"
    return TooLarge(
        f"{game.get_type().short_name} is too large to tabularize: it has more than {limit}. "
        f"{shrink}, or raise max_states in tabularize. If its states print their history or the "
        "time, shorten its horizon or pass a state_key that leaves that out."
    )
