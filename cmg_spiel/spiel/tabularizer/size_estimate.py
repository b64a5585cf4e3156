"""Estimates from random play how large a game is at least, long before a walk could count.

States that turn up in one episode only, against those that turn up in two, tell how many were not
met at all: Chao, "Estimating the population size for capture-recapture data with unequal
catchability", Biometrics 43, 1987. Her estimate errs low, and the more so the less even the play.
"""

import math
import random
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from cmg_spiel.spiel import stepping
from cmg_spiel.spiel.stepping import CHANCE, SIMULTANEOUS, TERMINAL
from cmg_spiel.spiel.tabularizer.keys import StateKey

_EPISODE_STEPS = 200
_OPENING = 20
"""All episodes pass through the same few first states, so the later ones are also counted apart."""
_STANDARD_ERRORS = 3
_NOVELTY, _WELL_WITHIN = 0.02, 0.6
# After the first time, a game whose steps are slow is judged on less evidence.
_SLOW_SECONDS, _MOST_SECONDS = 4, 8
# The number of chance paths from one step is a product along one of them, which has a heavy tail.
_MOST_PATHS = 10_000


class Size(NamedTuple):
    states: float
    transitions: float

    def share_of(self, limits: "Size") -> float:
        return max(self.states / limits.states, self.transitions / limits.transitions)


def size_beyond(game: Any, key: StateKey, limits: Size) -> Size | None:
    """What the game has at least, if that passes a limit. None if it may be within them."""
    rng, began = random.Random(0), time.thread_time()
    whole, late = _Tally(), _Tally()
    while (seconds := time.thread_time() - began) < _MOST_SECONDS:
        episode = list(_episode(game, key, rng))
        whole.add(dict(episode))
        late.add(dict(episode[_OPENING:]))
        for tally in (whole, late):
            # Two episodes that meet may go on together, so luck comes in lumps of that length.
            size = tally.size(lump=tally.visits / tally.episodes)
            if size.share_of(limits) > 1:
                return size
            if seconds > _SLOW_SECONDS and (size := tally.size(lump=1)).share_of(limits) > 2:
                return size
        if whole.is_saturated() and whole.size(0).share_of(limits) < _WELL_WITHIN:
            break
    return None


class _Tally:
    def __init__(self) -> None:
        # By the hash of each state: in how many episodes it was met, and its transitions.
        self._met: dict[int, tuple[int, float]] = {}
        self.episodes = self.visits = self._once = self._twice = 0
        self._transitions = self._transitions_once = 0.0

    def add(self, episode: dict[int, float]) -> None:
        self.episodes += 1
        self.visits += len(episode)
        for state, width in episode.items():
            count, width = self._met.get(state, (0, width))
            self._met[state] = count + 1, width
            change = (count == 0) - (count == 1)
            self._once += change
            self._twice += (count == 1) - (count == 2)
            self._transitions += width * (count == 0)
            self._transitions_once += width * change

    def is_saturated(self) -> bool:
        """Whether play now seldom meets a new state, by Good and Turing's estimate."""
        return self._once <= _NOVELTY * self.visits

    def size(self, lump: float) -> Size:
        """Chao's estimate, lowered for luck that comes in lumps of so many states."""
        luck = _STANDARD_ERRORS**2 * lump
        unmet = self._once / (2 * (self._twice + math.sqrt(luck * self._twice) + luck) + 1)
        return Size(
            len(self._met) + self._once * unmet, self._transitions + self._transitions_once * unmet
        )


def _episode(game: Any, key: StateKey, rng: random.Random) -> Iterator[tuple[int, float]]:
    """Each state's hash, and an unbiased estimate of its number of transitions.

    It moves in place, since copying a state costs far more than a move in many games.
    """
    state, players = game.new_initial_state(), game.num_players()
    mover, _ = _pass_chance(state, rng)
    for _ in range(_EPISODE_STEPS):
        if mover in (CHANCE, TERMINAL):
            return
        identity, choices = hash((mover, key(state))), stepping.choices_of(state, mover, players)
        joint = [max(rng.choice(legal), 0) for legal in choices]
        if mover == SIMULTANEOUS:
            state.apply_actions(joint)
        else:
            state.apply_action(joint[mover])
        mover, paths = _pass_chance(state, rng)
        yield identity, math.prod(map(len, choices)) * min(paths, _MOST_PATHS)


def _pass_chance(state: Any, rng: random.Random) -> tuple[int, int]:
    """Draws outcomes evenly. Gives the next mover, and the product of the numbers of outcomes."""
    paths = 1
    for _ in range(_EPISODE_STEPS):
        if (mover := stepping.mover_of(state)) != CHANCE:
            break
        outcomes = [outcome for outcome, chance in state.chance_outcomes() if chance]
        paths *= len(outcomes)
        state.apply_action(rng.choice(outcomes))
    return mover, paths
