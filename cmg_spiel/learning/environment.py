"""An OpenSpiel environment whose rewards teach a convex utility."""

import functools
import inspect
import operator
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from open_spiel.python import rl_environment

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.learning.host_game import HostGame
from cmg_spiel.learning.slopes import Slopes
from cmg_spiel.model.game import tables_of
from cmg_spiel.model.play import smoothed
from cmg_spiel.resolving import resolved
from cmg_spiel.spiel import stepping
from cmg_spiel.spiel.loading import recent_markov_game
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.utilities.sharing import scales_of
from cmg_spiel.utilities.term import Utility, objectives_of

_LEAST_MEMORY, _MEMORY_PER_STATE = 2000, 20
_UPDATES_PER_MEMORY = 40


class Environment(rl_environment.Environment):
    """Pays each player the game's reward, plus the slope of their terms at their recent play.

    It serves wherever OpenSpiel's own environment does. Nothing guarantees that agents converge.

    Args:
        game, utility: As for `solve`.
        memory: About how many steps of play the estimate of the occupancy spans. Multipliers move
            in inverse proportion to it. By default 20 for each state, and at least 2,000.
        settings: Those of `rl_environment.Environment`, such as `observation_type`, but not the
            game's parameters.
    """

    def __init__(
        self, game: GameLike, utility: Utility = None, *, memory: int | None = None, **settings: Any
    ) -> None:
        _check_settings(settings)
        markov = recent_markov_game(game)
        self._given = markov, utility, settings
        self._tables, self._host = tables_of(markov, "learning.Environment"), HostGame(markov)
        if memory is None:
            memory = max(_LEAST_MEMORY, _MEMORY_PER_STATE * markov.num_states)
        self._batch = checks.integer("memory", memory, minimum=1) / _UPDATES_PER_MEMORY
        objectives = objectives_of(markov, resolved(utility, markov))
        pairs = zip(objectives, scales_of(self._tables, objectives), strict=True)
        self._slopes = {o.player: Slopes(self._tables, o, scale, memory) for o, scale in pairs if o}
        try:
            super().__init__(self._host.game, **settings)
        except ValueError as error:
            raise InputError(
                f"OpenSpiel's environment says: {error}. To let agents observe the state of the "
                "tables instead, pass to_spiel(tabularize(game))."
            ) from error
        if not self._host.fades_rewards and "discount" not in settings:
            self._discounts = self._host.fading.tolist()
        self._counts = np.zeros((markov.num_players, self._tables.moves.size))
        self._steps, self._episodes, self._has_warned = 0, 0, False
        self._recent: list[tuple[int, int, bool]] = []
        """Each is a move, its step in the episode, and whether it goes on for ever."""
        self._begin_at(0)

    @functools.cached_property
    def is_turn_based(self) -> bool:
        """Whether the players move in turn."""
        return bool(super().is_turn_based)

    @property
    def average_policy(self) -> Profile:
        """How the agents have played, exploration included. Step number t has the weight t."""
        moves, counts = self._tables.moves, self._counts + self._steps * self._weights()[2]
        counted = zip(moves.choices, moves.parts, counts, strict=True)
        by_choice = tuple(own.spread(np.bincount(part, time)) for own, part, time in counted)
        return smoothed(by_choice, self._given[0]).profile

    @property
    def prices(self) -> tuple[Array, ...]:
        """For each player, the present multiplier of each of their limits."""
        players = range(self.num_players)
        return tuple(self._slopes[i].prices if i in self._slopes else np.zeros(0) for i in players)

    def reset(self) -> rl_environment.TimeStep:
        """Begins an episode, and gives its first time step. The estimate of play is kept."""
        self._begin_at(0)
        return super().reset()

    def set_state(self, new_state: Any) -> None:
        """Goes on from `new_state`, which is an OpenSpiel state of this game."""
        super().set_state(new_state)
        self._begin_at(stepping.decisions_before(new_state))

    def get_time_step(self) -> rl_environment.TimeStep:
        """The latest time step again, with the rewards that `step` gave."""
        time_step = super().get_time_step()
        for player, paid in self._paid.items():
            time_step.rewards[player] += paid
        return time_step

    def _begin_at(self, time: int) -> None:
        self._time, self._owed = time, [0.0] * self.num_players
        self._owed_since = [0 if self._host.fades_rewards else time] * self.num_players
        self._paid: dict[int, float] = {}
        """The terms' share of the latest rewards."""

    def step(self, actions: Sequence[int]) -> rl_environment.TimeStep:
        """Plays `actions`, and gives the next time step, whose rewards include the terms."""
        if self._should_reset or len(actions) != self.num_actions_per_step:
            return super().step(actions)
        for action in actions:
            if not isinstance(action, int | np.integer):
                actions = list(map(_as_id, actions))
                break
        host, move = self._host, self._host.move(self._state, actions)
        self._paid = {}
        time_step = super().step(actions)
        if time_step.last() and self._slopes and not self._has_warned:
            self._warn_if_cut_short(move)
        self._recent.append((move, self._time, False))
        if (resting := host.resting_move(self._state)) is not None:
            self._recent.append((resting, self._time + 1, True))
            time_step = self.get_time_step()
        for player, slopes in self._slopes.items():
            slope, fading = slopes.by_move[move], host.fading[player]
            if resting is not None and (discount := self._tables.discounts[player]) < 1:
                slope += slopes.by_move[resting] * fading / (1 - discount)
            self._owed[player] += slope * fading ** (self._time - self._owed_since[player])
            # In a game of turns, an agent sees only the time steps at which it moves, and the last.
            if time_step.last() or not self.is_turn_based or time_step.current_player() == player:
                self._paid[player], self._owed[player] = float(self._owed[player]), 0.0
                time_step.rewards[player] += self._paid[player]
                self._owed_since[player] = 0 if host.fades_rewards else self._time + 1
        self._episodes += self._time == 0
        self._time, self._steps = self._time + 1, self._steps + 1
        if len(self._recent) >= self._batch:
            self._learn()
        return time_step

    def _warn_if_cut_short(self, move: int) -> None:
        if self._host.is_cut_short(move, self._time + 1):
            self._has_warned = True
            warnings.warn(
                "The game's time limit has cut an episode short, but the tables lift that limit. "
                "So the frequencies that the terms see here are not those of solve or Tracker. "
                "Pass the game itself to all of them, without a discount.",
                stacklevel=3,
            )

    def _weights(self) -> tuple[Array, Array, Array]:
        """The recent moves `[T]`; each player's weights on them `[n, T]`; those by move."""
        moves, times, stays = np.array(self._recent, int).reshape(-1, 3).T
        fading, left = self._host.fading[:, None], 1 - self._tables.discounts[:, None]
        for_ever = np.divide(1, left, out=np.zeros_like(left), where=left > 0)
        weights = fading**times * np.where(stays, for_ever, 1.0)
        size = self._tables.moves.size
        return moves, weights, np.array([np.bincount(moves, own, size) for own in weights])

    def _learn(self) -> None:
        moves, weights, by_move = self._weights()
        self._counts += self._steps * by_move
        for player, slopes in self._slopes.items():
            slopes.learn(moves, weights[player], self._episodes)
        self._recent, self._episodes = [], 0


def _check_settings(settings: dict[str, Any]) -> None:
    """OpenSpiel's class takes any others as a game string's parameters, and else drops them."""
    known = inspect.signature(rl_environment.Environment).parameters
    for name in (name for name in settings if name not in known):
        raise InputError(
            f"Environment has no setting {name!r}. A game's parameters go in its string, as in "
            "'cmg_ipd(horizon=5)', a discount goes to tabularize, and a seed to "
            "environment.seed()."
        )


def _as_id(action: Any) -> int:
    try:
        return operator.index(action)
    except TypeError:
        raise InputError(
            f"An action must be an id, such as agent.step(time_step).action, not {action!r}."
        ) from None
