"""The OpenSpiel state of a population, in which every player is there by name."""

import collections
import functools
from typing import Any, TypeAlias

import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.model.populations.rules import Rules
from cmg_spiel.spiel.playing.state import CHANCE, SIMULTANEOUS, TERMINAL, TableState

Lottery: TypeAlias = tuple[tuple[int, float], ...]
_Each: TypeAlias = tuple[int, ...]
_REMEMBERED = 20_000


class Referee:
    """Looks up one step of play in the rules, and remembers the latest answers."""

    def __init__(self, rules: Rules) -> None:
        self.rules, remembered = rules, functools.lru_cache(_REMEMBERED)
        self.views, self.rewards = remembered(self._views), remembered(self._rewards)
        self.lotteries = remembered(self._lotteries)

    def _views(self, world: int, owns: _Each) -> list[int]:
        return list(self.rules.views.of_players(np.array([world]), np.array([owns]))[0].tolist())

    def _rewards(self, *step: Any) -> tuple[float, ...]:
        return tuple(self.rules.rewards_at(self._places(*step))[0].tolist())

    def _lotteries(
        self, world: int, owns: _Each, actions: _Each, shock: int
    ) -> tuple[Lottery, ...]:
        """That of the next world, and then each player's of their next state."""
        rules, places, found = self.rules, self._places(world, owns, actions), list[Lottery]()
        for rule, count in (rules.world_move, 1), (rules.move, len(owns)):
            table = rule.answers
            for row in rule.rows(rules.views, places._replace(shocks=shock))[0, :count].tolist():
                span = slice(*table.indptr[row : row + 2])
                found.append(
                    tuple(zip(table.indices[span].tolist(), table.data[span].tolist(), strict=True))
                )
        return tuple(found)

    def _places(self, world: int, owns: _Each, actions: _Each) -> Any:
        return self.rules.places(np.array([self.views(world, owns)]), np.array([actions]))

    def draws_to(self, view: int, player: int) -> list[int]:
        """Those of a start in which a player has this view, whether or not it has a chance."""
        views = self.rules.views
        world, rivals, own = map(int, np.unravel_index(view, views.shape))
        others = views.rivals.members[rivals].tolist()
        return [world, *others[:player], own, *others[player:]] if views.num_owns > 1 else [world]

    def opening(self, drawn: _Each) -> Lottery:
        """The lottery of the first world, or of the next player's first state."""
        rules = self.rules
        weights = rules.start if drawn else rules.world_start
        if drawn and rules.is_dealt:
            left = collections.Counter(dict(enumerate(weights))) - collections.Counter(drawn[1:])
            weights = np.array([left[own] for own in range(len(weights))])
        return tuple(
            (k, float(weights[k] / weights.sum())) for k in np.flatnonzero(weights).tolist()
        )


class PopulationState(TableState):
    """After the actions, chance draws the shock or the end, the world, and each player's state.

    A draw whose outcome is sure is left out, but for the first one and for those of the start.
    """

    def __init__(self, game: Any) -> None:
        super().__init__(game)
        self._world, self._owns, self._actions = 0, tuple[int, ...](), tuple[int, ...]()
        self._shock: int | None = None
        self._drawn: _Each = ()

    def index_for(self, player: int) -> int | None:
        return self._referee.views(self._world, self._owns)[player] if self._owns else None

    @property
    def _referee(self) -> Referee:
        return self.get_game().referee  # type: ignore[no-any-return]

    def chance_outcomes(self) -> list[tuple[int, float]]:
        referee, rules = self._referee, self._referee.rules
        if not self._owns:
            return list(referee.opening(self._drawn))
        if self._shock is None:
            chances = [*(rules.discount * rules.shocks).tolist(), 1 - rules.discount]
            return [pair for pair in enumerate(chances) if pair[1]]
        return list(self._lotteries()[len(self._drawn)])

    def _lotteries(self) -> tuple[Lottery, ...]:
        return self._referee.lotteries(self._world, self._owns, self._actions, self._shock)

    def _labels(self) -> list[str]:
        """Those of the outcomes of the next draw."""
        words = self._referee.rules.words
        if self._owns and self._shock is None:
            return [
                *(f"Shock {each}" if each is not None else "Go on" for each in words.shocks),
                "End",
            ]
        worlds, owns = words.spellings
        if self._drawn:
            return [f"p{len(self._drawn) - 1} to {name}" for name in owns]
        return [f"To {name}" for name in worlds]

    def _apply_action(self, action: int) -> None:
        if self._player == SIMULTANEOUS:
            self._apply_actions(self._unflatten(action))
            return
        views, num_shocks = self._referee.rules.views, len(self._referee.rules.shocks)
        is_shock = bool(self._owns) and self._shock is None
        count = num_shocks + 1 if is_shock else views.num_owns if self._drawn else views.num_worlds
        if self._player == TERMINAL or not 0 <= action < count:
            raise InputError(f"The chance outcome {action} is not legal in the state {self}.")
        if is_shock and action == num_shocks:
            self._player = TERMINAL
            return
        drawn = list(self._drawn)
        if is_shock:
            self._shock = action
        else:
            drawn.append(action)
        if self._owns:
            for lottery in self._lotteries()[len(drawn) :]:
                if len(lottery) > 1:
                    break
                drawn.append(lottery[0][0])
        elif views.num_owns == 1:
            drawn += [0] * views.players
        self._drawn = tuple(drawn)
        if len(drawn) > views.players:
            self._world, self._owns = drawn[0], self._drawn[1:]
            self._player, self._shock, self._drawn = SIMULTANEOUS, None, ()

    def _apply_actions(self, actions: list[int]) -> None:
        legal = self._referee.rules.views.legal[self._world]
        is_legal = self._player == SIMULTANEOUS and len(actions) == len(self._owns)
        pairs = zip(self._owns, actions, strict=False)
        if not (is_legal and all(0 <= a < legal.shape[1] and legal[own, a] for own, a in pairs)):
            raise InputError(f"The joint action {actions} is not legal in the state {self}.")
        self._actions = tuple(actions)
        self._pay(self._referee.rewards(self._world, self._owns, self._actions))

    def _action_to_string(self, player: int, action: int) -> str:
        if player != CHANCE:
            return super()._action_to_string(player, action)
        return labels[action] if action < len(labels := self._labels()) else f"Outcome {action}"
