"""The OpenSpiel state of a population game, which tracks every player individually."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from cmg_spiel.spiel.playing.state import TableState
from cmg_spiel.spiel.stepping import CHANCE, SIMULTANEOUS


class PopulationState(TableState):
    """An OpenSpiel state of a `PopulationGame`.

    After a joint action, chance draws the shock or the end, then the world, and then each player's
    own state. A draw whose outcome is certain is skipped, except for the shock and at the start.

    An OpenSpiel player also plays for the newcomers who take their place, but is not paid for that.
    """

    def __init__(self, game: Any) -> None:
        super().__init__(game)
        # The outcomes since the last joint action. The start has no shock, so 0 stands in for it.
        self._draws: tuple[int, ...] = (0,)
        self._has_left = (False,) * game.num_players()

    @property
    def _simulator(self) -> Any:
        return self.get_game().simulator

    def chance_outcomes(self) -> list[tuple[int, float]]:
        if not self._draws:
            return list(self._simulator.shock_outcomes)
        if not self.indices:
            return list(self._simulator.start_outcomes(self._draws[1:]))
        return list(self._remaining_chance_distributions()[0])

    def _remaining_chance_distributions(self) -> Any:
        """Returns the distributions of the chance draws that remain in this step, in order.

        After the shock, a step draws the next world state and then each player's next own state.
        """
        lotteries = self._simulator.lotteries(self.indices, self._actions, self._draws[0])
        return lotteries[len(self._draws) - 1 :]

    def _step_rewards(self) -> Sequence[float]:
        pairs = zip(
            self._simulator.rewards(self.indices, self._actions), self._has_left, strict=True
        )
        return [0.0 if has_left else reward for reward, has_left in pairs]

    def _num_outcomes(self) -> int:
        return int(self._simulator.outcome_counts[min(len(self._draws), 2)])

    def _apply_outcome(self, outcome: int) -> None:
        rules = self._simulator.rules
        if not self._draws and outcome == len(rules.shocks):
            self.stop()
            return
        self._draws += (outcome,)
        if self.indices:
            certain = itertools.takewhile(
                lambda each: len(each) == 1, self._remaining_chance_distributions()
            )
            self._draws += tuple(lottery[0][0] for lottery in certain)
        elif rules.views.num_owns == 1:
            self._draws += (0,) * rules.views.players
        if self._draws[1:2] == (rules.views.num_worlds,):
            self.stop()
        elif len(self._draws) == 2 + rules.views.players:
            owns = np.array(self._draws[2:])
            leaves = owns == rules.views.num_owns
            owns[leaves] = np.take(rules.newcomers, rules.words.role_of_players)[leaves]
            self._has_left = tuple((leaves | self._has_left).tolist())
            self.indices = self._simulator.views(self._draws[1], *owns.tolist())
            self._player, self._draws = SIMULTANEOUS, ()

    def _action_to_string(self, player: int, action: int) -> str:
        if player != CHANCE:
            return super()._action_to_string(player, action)
        words = self._simulator.rules.words
        worlds, own_states = words.world_and_own_state_names
        if action >= self._num_outcomes():
            return f"Outcome {action}"
        if len(self._draws) == 1:
            return f"To {worlds[action]}" if action < len(worlds) else "End"
        if self._draws:
            name = words.names.players[len(self._draws) - 2]
            return (
                f"{name} to {own_states[action]}" if action < len(own_states) else f"{name} leaves"
            )
        names = ["Go on" if shock is None else f"Shock {shock}" for shock in words.shocks]
        return [*names, "End"][action]
