"""Checks that every history with the same key behaves the same."""

import itertools
import math
import random
from collections.abc import Hashable, Iterable
from typing import Any, NoReturn

from cmg_spiel.base.arrays import Array
from cmg_spiel.base.progress import progress_bar
from cmg_spiel.errors import InputError
from cmg_spiel.model.episodes import Episodes
from cmg_spiel.spiel import reloading, stepping
from cmg_spiel.spiel.names import one_line
from cmg_spiel.spiel.stepping import TERMINAL, WAIT, Joint
from cmg_spiel.spiel.tabularizer.keys import StateKey
from cmg_spiel.spiel.tabularizer.search_tree import START
from cmg_spiel.spiel.tabularizer.walk import END, Row, Walk

_THOROUGH_TRANSITIONS = 100_000
"""Each arrival tries as many joint actions as this budget allows, and at least one."""
_PLAY_STEPS = 1000
_PLAY_DEPTH = 200
_FAR_HORIZON = 100_000
_PROBE_STEPS, _PROBE_DEPTH = 2000, 100
_UNKNOWN = -2
# Rewards are differences of returns, which a game may add up in float32.
_REWARD_TOLERANCE = 5e-7
_CHANCE_TOLERANCE = 1e-9
_ADVICE = (
    "Pass a key that holds all that matters for the rest of the game: "
    "tabularize(game, state_key=lambda state: (str(state), ...))."
)


class IrregularClock(Exception):
    """The game does not play its tables for a fixed number of decisions."""


class Audit:
    """Compares other histories with the first one, which made the tables.

    Attributes:
        limit_pays: Whether `fits` saw a time limit change the reward of the step that it ended.
    """

    def __init__(self, walk: Walk) -> None:
        self.limit_pays = False
        self._walk = walk
        self._keys = list(walk.index)
        self._rng = random.Random(0)
        self._last_step = walk.game.max_game_length() - 1

    def check_arrivals(self, progress: bool | None) -> None:
        """Takes every step of the walk again, and checks the states that it arrives at."""
        walk = self._walk
        rows = len(walk.offsets) - 1
        tries = max(_THOROUGH_TRANSITIONS * rows // walk.transitions**2, 1)
        self._check_leaves(walk.game.new_initial_state(), START, (), tries)
        with progress_bar(len(walk.index), "states", progress, "Checking", delay=1) as bar:
            for number, state in enumerate(walk.search_tree.replay(walk.game)):
                mover = self._keys[number][0]
                for joint in itertools.product(*walk.choices[number]):
                    self._check_leaves(stepping.after(state, mover, joint), number, joint, tries)
                bar.update()

    def check_play(self) -> None:
        """Checks long histories, in which a difference that the key hides has time to show."""
        walk = self._walk
        for state, mover, depth in stepping.random_play(walk.game, _PLAY_STEPS, _PLAY_DEPTH):
            number = walk.index.get((mover, walk.key(state)))
            if number is None:
                raise InputError(
                    f"The history {state.history()} of {walk.game} has a key that the walk did "
                    f"not find. {_ADVICE}"
                )
            self._check(state, number, depth, 1)

    def fits(self, game: Any) -> bool:
        """Whether a version of the game with another horizon differs only in when it ends."""
        walk = self._walk
        for state, mover, depth in stepping.random_play(game, _PLAY_DEPTH, _PLAY_DEPTH):
            number = walk.index.get((mover, walk.key(state)))
            choices = stepping.choices_of(state, mover, walk.num_players)
            if number is None or choices != walk.choices[number]:
                return False
            joint = tuple(map(self._rng.choice, choices))
            step = self._step(state, mover, joint)
            # Some games count chance nodes as time, so the limit may come well before its number.
            late = 2 * (depth + 2) >= game.max_game_length()
            first = walk.row(number, joint)
            ending, usual = step[0].get(END, 0.0), first[0].get(END, 0.0)
            timed_out = ending > usual or (late and ending > 0)
            if self._difference(state, number, first, step, rewards_only=timed_out):
                if not timed_out:
                    return False
                self.limit_pays = True
        return True

    def last_rewards(self, states: dict[int, Any], usual: Array) -> tuple[Array, bool]:
        """`usual` rewards `[n, R]` with those of some states' last step; and whether any differ."""
        walk, rewards = self._walk, usual
        for number, state in states.items():
            mover = self._keys[number][0]
            if stepping.choices_of(state, mover, walk.num_players) != walk.choices[number]:
                raise IrregularClock
            for joint in itertools.product(*walk.choices[number]):
                step = self._step(state, mover, joint)
                if step[0].keys() != {END}:
                    raise IrregularClock
                first = walk.row(number, joint)
                if self._difference(state, number, first, step, rewards_only=True):
                    rewards = usual.copy() if rewards is usual else rewards
                    rewards[:, walk.row_number(number, joint)] = step[1]
        return rewards, rewards is not usual

    def check_episodes(self, game: Any, limited: Episodes | None) -> None:
        """Plays whole episodes of the game with its own limit, which is `limited`'s or none."""
        walk, longest = self._walk, limited.steps if limited else _PLAY_DEPTH
        for state, mover, depth in stepping.random_play(game, _PLAY_STEPS + 2 * longest, longest):
            number = walk.index.get((mover, walk.key(state)))
            choices = stepping.choices_of(state, mover, walk.num_players)
            if number is None or choices != walk.choices[number]:
                raise IrregularClock
            joint = tuple(map(self._rng.choice, choices))
            expected = walk.row(number, joint)
            if limited and depth == longest - 1:
                paid = limited.last_rewards[:, walk.row_number(number, joint)]
                expected = {END: 1.0}, paid.tolist()
            step = self._step(state, mover, joint)
            miscounts = (
                limited and depth < _PLAY_DEPTH and stepping.decisions_before(state) != depth
            )
            if miscounts or self._difference(state, number, expected, step, rewards_only=False):
                raise IrregularClock

    def _check_leaves(self, child: Any, parent: int, joint: Joint, tries: int) -> None:
        walk = self._walk
        depth = 0 if parent == START else walk.depths[parent] + 1
        for leaf, mover, _, outcomes in stepping.leaves(child):
            if mover != TERMINAL:
                number = walk.index.get((mover, walk.key(leaf)))
                if number is None:
                    raise InputError(
                        f"The history {leaf.history()} of {walk.game} had another key when it "
                        "was played again. The game must list its chance in chance nodes, and "
                        "state_key must depend on the state alone."
                    )
                if walk.search_tree.steps[number] != (parent, joint, outcomes):
                    self._check(leaf, number, depth, tries)

    def _check(self, state: Any, number: int, depth: int, tries: int) -> None:
        walk = self._walk
        # The time limit may end this step, if it cut none of those that made the tables.
        timed_out = depth >= self._last_step > walk.depths[-1]
        mover, choices = self._keys[number][0], walk.choices[number]
        found = stepping.choices_of(state, mover, walk.num_players)
        if found != choices:
            shown = [[[a for a in legal if a != WAIT] for legal in c] for c in (choices, found)]
            self._fail(state, number, depth, f"the legal actions are {shown[0]} and {shown[1]}")
        joints: Iterable[Joint] = itertools.product(*choices)
        if tries < math.prod(map(len, choices)):
            draw = self._rng.random
            joints = [tuple([own[int(draw() * len(own))] for own in choices]) for _ in range(tries)]
        for joint in joints:
            step, first = self._step(state, mover, joint), walk.row(number, joint)
            if step == first:
                continue
            difference = self._difference(state, number, first, step, rewards_only=timed_out)
            if difference:
                names = [walk.action_names[p][a] for p, a in enumerate(joint) if a != WAIT]
                self._fail(state, number, depth, f"{'/'.join(names)!r} {difference}")

    def _step(self, state: Any, mover: int, joint: Joint) -> Row:
        walk, before = self._walk, state.returns()
        chances: dict[int, float] = {}
        rewards = [0.0] * walk.num_players
        for leaf, then, chance, _ in stepping.leaves(stepping.after(state, mover, joint)):
            target = END if then == TERMINAL else walk.index.get((then, walk.key(leaf)), _UNKNOWN)
            chances[target] = chances.get(target, 0.0) + chance
            stepping.add_rewards(rewards, before, leaf, chance)
        return chances, rewards

    def _difference(
        self, state: Any, number: int, first: Row, step: Row, *, rewards_only: bool
    ) -> str:
        """How a step from `state` differs from the `first` one, if it does."""
        walk, (chances, rewards) = self._walk, step
        first_chances, first_rewards = first
        if chances != first_chances and not rewards_only:
            for target in sorted(chances.keys() | first_chances.keys()):
                old, new = first_chances.get(target, 0.0), chances.get(target, 0.0)
                if abs(old - new) > _CHANCE_TOLERANCE:
                    return f"leads to {self._describe(target)} with chance {old:g} and {new:g}"
        if rewards != first_rewards:
            for player, (old, new) in enumerate(zip(first_rewards, rewards, strict=True)):
                size = max(abs(state.returns()[player]), abs(old), abs(new), walk.stakes[number])
                if not abs(old - new) <= _REWARD_TOLERANCE * size:
                    return f"pays player {player} {old:.9g} and {new:.9g}"
        return ""

    def _describe(self, target: int) -> str:
        if target == END:
            return "the end"
        if target == _UNKNOWN:
            return "a new key"
        return f"the key {one_line(str(self._keys[target][1]))[:200]!r}"

    def _fail(self, state: Any, number: int, depth: int, difference: str) -> NoReturn:
        walk = self._walk
        first = walk.search_tree.state_at(walk.game, number).history()
        advice = _ADVICE
        if depth >= self._last_step:
            cut = self._last_step <= walk.depths[-1]
            effect = "cuts the walk short: lengthen it, or" if cut else "changes the rewards:"
            advice = (
                f"The game's horizon of {self._last_step + 1} steps {effect} pass tabularize "
                "episodic=True."
            )
        raise InputError(
            f"In {walk.game.get_type().short_name}, the histories {first} and {state.history()} "
            f"both have {self._describe(number)}, but they differ: {difference}. {advice}"
        )


def audited_walk(
    game: Any, key: StateKey, max_states: int, progress: bool | None
) -> tuple[Walk, Audit]:
    walk = Walk(game, key, max_states)
    walk.run(progress)
    audit = Audit(walk)
    audit.check_arrivals(progress)
    audit.check_play()
    return walk, audit


def walk_without_limit(
    game: Any, key: StateKey, max_states: int, progress: bool | None
) -> tuple[Walk, Audit]:
    """Lifts the game's time limit, unless that changes more than when it ends."""
    if (longer := _without_time_limit(game, key)) is not game:
        walk, audit = audited_walk(longer, key, max_states, progress)
        if audit.fits(game):
            return walk, audit
    return audited_walk(game, key, max_states, progress)


def _without_time_limit(game: Any, key: StateKey) -> Any:
    """The game with its horizon out of reach, unless the key holds the time."""
    try:
        longer = reloading.with_horizon(game, max(game.max_game_length(), _FAR_HORIZON))
    except (ValueError, AssertionError):
        # The game caps its horizon. The audit notices if that cuts the walk short.
        return game
    if longer is not None:
        depths: dict[Hashable, int] = {}
        for state, mover, depth in stepping.random_play(longer, _PROBE_STEPS, _PROBE_DEPTH):
            if depths.setdefault((mover, key(state)), depth) != depth:
                return longer
    return game
