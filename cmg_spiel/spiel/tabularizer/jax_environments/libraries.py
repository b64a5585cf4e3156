"""One interface to the environments of JaxMARL, gymnax and Pgx, none of which is imported."""

import abc
import contextlib
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from cmg_spiel.base.backend import Tensor
from cmg_spiel.errors import InputError

Transition = tuple[Any, Tensor, Tensor]
"""The next state, the `[n]` rewards, and whether the episode has ended."""


class Environment(abc.ABC):
    """A JAX environment, as pure functions of its own kind of state.

    Attributes:
        title: Its name in messages.
        players: The players' names, or None for the default ones.
        num_actions: Each player's number of actions.
    """

    players: Sequence[str] | None = None
    num_actions: Sequence[int]

    def __init__(self, env: Any) -> None:
        self._env, self.title = env, type(env).__name__
        if "_env" in vars(env):
            raise InputError(
                f"{self.title} is a wrapper, which may change play. Pass the environment inside it."
            )

    def _action_count(self, space: Any) -> int:
        """Returns the size of a space of actions, which must be discrete."""
        if not hasattr(space, "n"):
            raise InputError(
                f"{self.title} cannot be tabularized: its actions are a {type(space).__name__}, "
                "and must be Discrete."
            )
        return int(space.n)

    @abc.abstractmethod
    def reset(self, key: Tensor) -> Any:
        """Returns a first state."""

    @abc.abstractmethod
    def step(self, key: Tensor, state: Any, joint: Tensor, *, as_played: bool) -> Transition:
        """Returns the result of a joint action.

        `as_played` calls the method that users call, whose state after the end may be any.
        """

    @abc.abstractmethod
    def observe(self, key: Tensor, state: Any) -> list[Tensor]:
        """Returns each player's observation, or raises NotImplementedError."""

    def legal(self, state: Any) -> list[Tensor]:
        """Returns a mask of the legal actions of each player. One who waits has none."""
        return [jnp.ones(count, bool) for count in self.num_actions]


class _JaxMarl(Environment):
    """An environment of JaxMARL. Where it plays several inner episodes, the game is one."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.players = list(map(str, env.agents))
        self.num_actions = [self._action_count(env.action_space(agent)) for agent in env.agents]

    def reset(self, key: Tensor) -> Any:
        return self._env.reset(key)[1]

    def step(self, key: Tensor, state: Any, joint: Tensor, *, as_played: bool) -> Transition:
        actions = dict(zip(self._env.agents, joint, strict=True))
        step = self._env.step if as_played else self._env.step_env
        _, state, rewards, dones, info = step(key, state, actions)
        ended = jnp.logical_or(dones["__all__"], info.get("inner_episode_done", False))
        return state, jnp.hstack([rewards[agent] for agent in actions]), ended

    def observe(self, key: Tensor, state: Any) -> list[Tensor]:
        return list(map(self._env.get_obs(state).get, self._env.agents))

    def legal(self, state: Any) -> list[Tensor]:
        with contextlib.suppress(NotImplementedError):
            masks = self._env.get_avail_actions(state)
            return [jnp.asarray(masks[agent], bool) for agent in self._env.agents]
        return super().legal(state)


class _Gymnax(Environment):
    """An environment of gymnax, with its parameters."""

    def __init__(self, env: Any, parameters: Any = None) -> None:
        super().__init__(env)
        self._parameters = env.default_params if parameters is None else parameters
        self.num_actions = [self._action_count(env.action_space(self._parameters))]

    def reset(self, key: Tensor) -> Any:
        return self._env.reset_env(key, self._parameters)[1]

    def step(self, key: Tensor, state: Any, joint: Tensor, *, as_played: bool) -> Transition:
        step = self._env.step if as_played else self._env.step_env
        _, state, reward, *endings, _ = step(key, state, joint[0], self._parameters)
        if not as_played:
            endings.append(self._env.is_truncated(state, self._parameters))
        return state, jnp.ravel(reward), jnp.logical_or(*endings)

    def observe(self, key: Tensor, state: Any) -> list[Tensor]:
        return [self._env.observe(key, state, None, self._parameters)]


class _Pgx(Environment):
    """A turn-based game of Pgx. Every player's observation is that of the one who is to move."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.num_actions = [env.num_actions] * env.num_players

    def reset(self, key: Tensor) -> Any:
        return self._env.init(key)

    def step(self, key: Tensor, state: Any, joint: Tensor, *, as_played: bool) -> Transition:
        state = self._env.step(state, joint[state.current_player], key)
        return state, state.rewards, state.terminated | state.truncated

    def observe(self, key: Tensor, state: Any) -> list[Tensor]:
        return [self._env.observe(state)] * len(self.num_actions)

    def legal(self, state: Any) -> list[Tensor]:
        players = range(len(self.num_actions))
        return [state.legal_action_mask & (state.current_player == i) for i in players]


def adapt(game: Any) -> Environment:
    """Returns the `Environment` of what `is_jax_environment` accepts."""
    if isinstance(game, tuple):
        return _Gymnax(*game)
    if not hasattr(game, "step_env"):
        return _Pgx(game)
    return _JaxMarl(game) if hasattr(game, "agents") else _Gymnax(game)
