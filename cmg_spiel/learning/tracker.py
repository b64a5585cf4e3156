"""Measures the exact exploitability of agents while they train."""

import contextlib
import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from open_spiel.python import policy, rl_agent, rl_environment

from cmg_spiel.algorithms.history import Record
from cmg_spiel.base import checks
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.exploitability import Evaluation
from cmg_spiel.learning.environment import Environment
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.resolving import changed_input_pairs, resolve_utility
from cmg_spiel.solving import evaluate
from cmg_spiel.spiel.loading import cached_markov_game
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.spiel.tabularizer.source import source_of
from cmg_spiel.utilities.term import Utility, objectives_of

Agents = Sequence[rl_agent.AbstractAgent] | Mapping[int, rl_agent.AbstractAgent]


class Tracker:
    """Records agents' exact exploitability during training, for `plots.plot_convergence`.

    Args:
        game: A game, or better the agents' `Environment`, whose game, utility and type of
            observation are then used.
        utility: The terms to measure under, as for `solve`.
        observation_type: The one that the agents' environment was given, if any.

    Attributes:
        game: The game as arrays. It is tabularized once.
        history: A record for each call of `record`, with `step`, `exploitability` and `profile`.
    """

    def __init__(
        self,
        game: "GameLike | Environment",
        utility: Utility = None,
        *,
        observation_type: rl_environment.ObservationType | None = None,
    ) -> None:
        settings: dict[str, Any] = {}
        if isinstance(game, Environment):
            game, its_utility, settings = game._arguments
            utility = its_utility if utility is None else utility
        self._observation_type = observation_type or settings.get("observation_type")
        self._shows_state = settings.get("include_full_state", False)
        self.game, self.utility = cached_markov_game(game), utility
        self.history: tuple[Record, ...] = ()
        self._terms = resolve_utility(utility, self.game)
        # A faulty term should fail now, and not after hours of training.
        objectives_of(self.game, self._terms)

    def record(
        self, step: int, agents_or_policy: "Agents | PolicyLike | Environment"
    ) -> Evaluation:
        """Evaluates agents, a policy or an environment's average policy, and adds to `history`.

        Args:
            step: The count of steps at which the record stands in the history.
            agents_or_policy: A list of OpenSpiel's agents, a policy, or an `Environment`.
        """
        step, given = checks.integer("step", step, minimum=0), agents_or_policy
        # Stock agents draw from NumPy's global generator, and training must not depend on this.
        generator = np.random.get_state()
        try:
            evaluation = evaluate(self.game, self._as_policy(given), self._terms)
        finally:
            np.random.set_state(generator)
        entry = Record(step, exploitability=evaluation.exploitability, profile=evaluation.profile)
        self.history += (entry,)
        pairs = changed_input_pairs((self.utility, self._terms))
        return dataclasses.replace(evaluation, utility=self.utility, _resolved=pairs)

    def _as_policy(self, given: Any) -> Any:
        """Converts agents, an `Environment` or a policy to a policy that `evaluate` accepts."""
        players = range(self.game.num_players)
        if isinstance(given, Environment):
            return given.average_policy
        if isinstance(given, Mapping) and given.keys() == set(players):
            given = [given[player] for player in players]
        given = [given] if _is_agent(given) else given
        if not (isinstance(given, list | tuple) and any(map(_is_agent, given))):
            return given
        if len(given) != len(players):
            raise InputError(f"There are {len(given)} agents, and {len(players)} players.")
        for player, agent in enumerate(given):
            # OpenSpiel's tabular agents have `_player_id`, and its deep agents `player_id`.
            plays_as = getattr(agent, "_player_id", getattr(agent, "player_id", player))
            if _is_agent(agent) and plays_as != player:
                raise InputError(
                    f"The agent in place {player} of the list plays as player {plays_as}."
                )
        game = source_of(self.game).game
        environment = rl_environment.Environment(
            game, observation_type=self._observation_type, include_full_state=self._shows_state
        )
        agents = _AgentPolicy(environment, given)
        return [agents if _is_agent(entry) else entry for entry in given]


def _is_agent(given: Any) -> bool:
    """Returns whether `given` has a `step` method, as OpenSpiel's agents do."""
    return callable(getattr(given, "step", None))


def _average_policy_mode(agent: Any) -> contextlib.AbstractContextManager[Any]:
    """Returns a context in which an NFSP agent plays its average policy. Others are unaffected.

    NFSP draws a mode for each episode, and only its average policy is meant to converge.
    """
    modes = type(getattr(agent, "_mode", None))
    average = getattr(modes, "AVERAGE_POLICY", getattr(modes, "average_policy", None))
    return contextlib.nullcontext() if average is None else agent.temp_mode_as(average)


class _AgentPolicy(policy.Policy):
    """The OpenSpiel policy that agents play in evaluation mode.

    Unlike OpenSpiel's own wrapper, it shows each agent all players' observations, which
    joint-action learners need.
    """

    def __init__(self, environment: rl_environment.Environment, agents: Sequence[Any]) -> None:
        super().__init__(environment.game, list(range(len(agents))))
        self._environment, self._agents = environment, agents

    def action_probabilities(self, state: Any, player_id: int | None = None) -> dict[int, float]:
        """Returns the probability of each action id that a player's agent takes in `state`."""
        player = state.current_player() if player_id is None else player_id
        # `set_state` would refuse a state from beyond the game's time limit.
        self._environment._state = state
        time_step, step = self._environment.get_time_step(), self._agents[player].step
        settings: dict[str, Any] = {"is_evaluation": True}
        if "actions" in inspect.signature(step).parameters:
            settings["actions"] = [0] * len(self._agents)
        with _average_policy_mode(self._agents[player]):
            output = step(time_step, **settings)
        if output.probs is None:
            return {int(output.action): 1.0}
        return dict(enumerate(map(float, output.probs)))
