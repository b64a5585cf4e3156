"""Estimates a lower bound on a game's size from random play, long before a walk could count it.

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
from cmg_spiel.spiel.stepping import CHANCE, TERMINAL
from cmg_spiel.spiel.tabularizer.keys import StateKey

_EPISODE_STEPS = 200
_OPENING_STEPS = 20
"""All episodes pass through the same few first states, so the later ones are also counted apart."""
_STANDARD_ERRORS = 3
_RARELY_NEW, _WELL_WITHIN = 0.02, 0.6
# After `_SLOW_SECONDS`, a game whose steps are slow is judged on less evidence.
_SLOW_SECONDS, _MAX_SECONDS = 4, 8
# The number of chance paths from one step is a product along one of them, which has a heavy tail.
_MAX_PATHS = 10_000


class GameSize(NamedTuple):
    """The numbers of states and of transitions of a game."""

    states: float
    transitions: float

    def largest_ratio_to(self, limits: "GameSize") -> float:
        """Returns `max(states / limits.states, transitions / limits.transitions)`."""
        return max(self.states / limits.states, self.transitions / limits.transitions)


def estimated_size_if_above(game: Any, key: StateKey, limits: GameSize) -> GameSize | None:
    """Estimates a game's numbers of states and transitions by random play, erring low.

    Returns the estimate if it exceeds one of `limits`, and else None. `key` identifies states.
    """
    rng, began = random.Random(0), time.thread_time()
    whole, late = _CaptureRecaptureEstimator(), _CaptureRecaptureEstimator()
    while (seconds := time.thread_time() - began) < _MAX_SECONDS:
        episode = list(_sample_episode_branching(game, key, rng))
        whole.add_episode(dict(episode))
        late.add_episode(dict(episode[_OPENING_STEPS:]))
        for captures in (whole, late):
            # Two episodes that meet may go on together, so recaptures come in clusters that long.
            size = captures.estimated_size(cluster=captures.visits / captures.episodes)
            if size.largest_ratio_to(limits) > 1:
                return size
            if (
                seconds > _SLOW_SECONDS
                and (size := captures.estimated_size(cluster=1)).largest_ratio_to(limits) > 2
            ):
                return size
        if (
            whole.rarely_finds_new_states()
            and whole.estimated_size(0).largest_ratio_to(limits) < _WELL_WITHIN
        ):
            break
    return None


class _CaptureRecaptureEstimator:
    """A capture-recapture estimator of a game's size from random episodes.

    It counts the distinct states seen, and those seen in exactly one or exactly two episodes.
    """

    def __init__(self) -> None:
        # By the hash of each state: in how many episodes it was met, and its transitions.
        self._met: dict[int, tuple[int, float]] = {}
        self.episodes = self.visits = self._once = self._twice = 0
        self._transitions = self._transitions_once = 0.0

    def add_episode(self, episode: dict[int, float]) -> None:
        """Records an episode, given as `{hash of a visited state: its number of transitions}`."""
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

    def rarely_finds_new_states(self) -> bool:
        """Returns whether the Good-Turing probability of visiting an unseen state is at most 2%."""
        return self._once <= _RARELY_NEW * self.visits

    def estimated_size(self, cluster: float) -> GameSize:
        """Returns Chao's estimate of the numbers of states and transitions, less a confidence
        margin.

        The estimate is `seen + once**2 / (2 * twice)`, where `once` and `twice` count the states
        seen in exactly one and exactly two episodes.

        The margin allows for recaptures that come in clusters of `cluster` states.
        """
        margin = _STANDARD_ERRORS**2 * cluster
        unmet = self._once / (2 * (self._twice + math.sqrt(margin * self._twice) + margin) + 1)
        return GameSize(
            len(self._met) + self._once * unmet, self._transitions + self._transitions_once * unmet
        )


def _sample_episode_branching(
    game: Any, key: StateKey, rng: random.Random
) -> Iterator[tuple[int, float]]:
    """Plays a random episode, and yields for each visited state the hash of its key and an unbiased
    estimate of its number of transitions.

    It moves in place, since copying a state costs far more than a move in many games.
    """
    state = game.new_initial_state()
    _sample_past_chance_nodes(state, rng)
    for _ in range(_EPISODE_STEPS):
        if (mover := stepping.player_to_move(state)) in (CHANCE, TERMINAL):
            return
        identity, legal = hash((mover, key(state))), stepping.legal_actions(state)
        paths = _sample_past_chance_nodes(
            stepping.apply_joint_action(state, tuple(map(rng.choice, legal))), rng
        )
        yield identity, math.prod(map(len, legal)) * min(paths, _MAX_PATHS)


def _sample_past_chance_nodes(state: Any, rng: random.Random) -> int:
    """Advances `state` in place past any chance nodes, drawing each outcome uniformly.

    Returns the product of the nodes' numbers of outcomes, which estimates the number of paths.
    """
    paths = 1
    for _ in range(_EPISODE_STEPS):
        if stepping.player_to_move(state) != CHANCE:
            break
        outcomes = [outcome for outcome, probability in state.chance_outcomes() if probability]
        paths *= len(outcomes)
        state.apply_action(rng.choice(outcomes))
    return paths
