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
from cmg_spiel.learning.term_gradient import TermGradient
from cmg_spiel.model.game import tables_of
from cmg_spiel.model.play import play_from_counts
from cmg_spiel.resolving import resolve_utility
from cmg_spiel.spiel import stepping
from cmg_spiel.spiel.loading import cached_markov_game
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.utilities.sharing import refuse_traded_limits, utility_scales
from cmg_spiel.utilities.term import Utility, objectives_of

_LEAST_MEMORY, _MEMORY_PER_STATE = 2000, 20
_UPDATES_PER_MEMORY = 40


class Environment(rl_environment.Environment):
    """An RL environment that adds the gradient of each player's terms to the game's reward.

    The gradient is taken at the occupancy that is estimated from the agents' recent play.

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
        # OpenSpiel's class would take other settings for a game's parameters, or drop them.
        for name in settings.keys() - inspect.signature(rl_environment.Environment).parameters:
            raise InputError(
                f"Environment has no setting {name!r}. A game's parameters go in its string, as in "
                "'cmg_ipd(horizon=5)', a discount goes to tabularize, and a seed to "
                "environment.seed()."
            )
        markov = cached_markov_game(game)
        self._arguments = markov, utility, settings
        self._tables, self._host = tables_of(markov, "learning.Environment"), HostGame(markov)
        if memory is None:
            memory = max(_LEAST_MEMORY, _MEMORY_PER_STATE * markov.num_states)
        self._batch_size = checks.integer("memory", memory, minimum=1) / _UPDATES_PER_MEMORY
        objectives = objectives_of(markov, resolve_utility(utility, markov))
        refuse_traded_limits(objectives, "Environment")
        pairs = zip(objectives, utility_scales(self._tables, objectives), strict=True)
        self._gradients = {
            o.player: TermGradient(self._tables, o, scale, memory) for o, scale in pairs if o
        }
        try:
            super().__init__(self._host.game, **settings)
        except ValueError as error:
            raise InputError(
                f"OpenSpiel's environment says: {error}. To let agents observe the state of the "
                "tables instead, pass to_spiel(tabularize(game))."
            ) from error
        if not self._host.discounts_rewards and "discount" not in settings:
            self._discounts = self._host.discounts.tolist()
        remainders = np.where(markov.discounts < 1, 1 - markov.discounts, np.inf)
        self._horizons = 1 / remainders
        """The discounted length of an endless stay, 1 / (1 - discount); 0 with discount 1."""
        self._counts = np.zeros((markov.num_players, self._tables.moves.size))
        self._steps, self._episodes, self._has_warned = 0, 0, False
        self._recent: list[tuple[int, int, bool]] = []
        """The steps since the last update: the move, its time, and whether it repeats for ever."""
        self._reset_episode_clock(0)

    @functools.cached_property
    def is_turn_based(self) -> bool:
        """Whether the players move in turn."""
        return bool(super().is_turn_based)

    @property
    def average_policy(self) -> Profile:
        """The empirical policy of all play so far, exploration included.

        Step t has the weight t, so that later play counts more.
        """
        moves, counts = self._tables.moves, self._counts + self._steps * self._recent_move_counts()
        counted = zip(moves.choices, moves.parts, counts, strict=True)
        by_choice = tuple(own.spread(np.bincount(part, weights)) for own, part, weights in counted)
        return play_from_counts(by_choice, self._arguments[0]).profile

    @property
    def prices(self) -> tuple[Array, ...]:
        """For each player, the present multiplier of each of their limits."""
        players = range(self.num_players)
        return tuple(
            self._gradients[i].prices if i in self._gradients else np.zeros(0) for i in players
        )

    def reset(self) -> rl_environment.TimeStep:
        """Begins an episode, and returns its first time step. The estimate of play is kept."""
        self._reset_episode_clock(0)
        return super().reset()

    def set_state(self, new_state: Any) -> None:
        """Continues the episode from `new_state`, which is an OpenSpiel state of this game."""
        super().set_state(new_state)
        self._reset_episode_clock(stepping.num_decisions_so_far(new_state))

    def get_time_step(self) -> rl_environment.TimeStep:
        """Returns the latest time step again, with the rewards that `step` gave."""
        time_step = super().get_time_step()
        for player, paid in self._paid.items():
            time_step.rewards[player] += paid
        return time_step

    def _reset_episode_clock(self, time: int) -> None:
        """Sets the step counter of the episode to `time`, and clears the terms' unpaid rewards."""
        self._time, self._owed = time, [0.0] * self.num_players
        self._owed_since = [0 if self._host.discounts_rewards else time] * self.num_players
        self._paid: dict[int, float] = {}
        """The terms' share of the latest rewards."""

    def step(self, actions: Sequence[int]) -> rl_environment.TimeStep:
        """Plays `actions`, and returns the next time step, whose rewards include the terms."""
        if self._should_reset or len(actions) != self.num_actions_per_step:
            return super().step(actions)
        actions = list(map(_action_id, actions))
        host, move = self._host, self._host.move_index(self._state, actions)
        self._paid = {}
        time_step = super().step(actions)
        if (
            time_step.last()
            and self._gradients
            and not self._has_warned
            and host.was_truncated_by_time_limit(move, self._time + 1)
        ):
            self._has_warned = True
            warnings.warn(
                "The game's time limit has cut an episode short, but the tables lift that limit. "
                "So the frequencies that the terms see here are not those of solve or Tracker. "
                "Pass the game itself to all of them, without a discount.",
                stacklevel=2,
            )
        self._recent.append((move, self._time, False))
        if (absorbing := host.absorbing_move(self._state)) is not None:
            self._recent.append((absorbing, self._time + 1, True))
            time_step = self.get_time_step()
        for player, gradient in self._gradients.items():
            reward, discount = gradient.by_move[move], host.discounts[player]
            if absorbing is not None:
                reward += gradient.by_move[absorbing] * discount * self._horizons[player]
            self._owed[player] += reward * discount ** (self._time - self._owed_since[player])
            # In a game of turns, an agent sees only the time steps at which it moves, and the last.
            if time_step.last() or not self.is_turn_based or time_step.current_player() == player:
                self._paid[player], self._owed[player] = float(self._owed[player]), 0.0
                time_step.rewards[player] += self._paid[player]
                self._owed_since[player] = 0 if host.discounts_rewards else self._time + 1
        self._episodes += self._time == 0
        self._time, self._steps = self._time + 1, self._steps + 1
        if len(self._recent) >= self._batch_size:
            self._update_from_recent_steps()
        return time_step

    def _recent_move_counts(self) -> Array:
        """Returns each player's `[n, R]` discounted counts of the moves since the last update."""
        moves, times, repeats = np.array(self._recent, int).reshape(-1, 3).T
        weights = self._host.discounts[:, None] ** times * np.where(
            repeats, self._horizons[:, None], 1.0
        )
        return np.array([np.bincount(moves, row, self._tables.moves.size) for row in weights])

    def _update_from_recent_steps(self) -> None:
        """Updates the average policy and the terms' gradients with the latest batch of steps."""
        counts = self._recent_move_counts()
        self._counts += self._steps * counts
        for player, gradient in self._gradients.items():
            gradient.update_from_play(counts[player], len(self._recent), self._episodes)
        self._recent, self._episodes = [], 0


def _action_id(action: Any) -> int:
    """Returns an action as an `int`. Raises InputError if it is no whole number."""
    try:
        return operator.index(action)
    except TypeError:
        raise InputError(
            f"An action must be an id, such as agent.step(time_step).action, not {action!r}."
        ) from None
