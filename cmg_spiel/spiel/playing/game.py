"""The one OpenSpiel game class, which plays any `MarkovGame`."""

import functools
import hashlib
import inspect
import math
import weakref
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pyspiel
from scipy import sparse

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.building import validation
from cmg_spiel.model.game import MarkovGame, fingerprint, interface_of, names_of, tables_of
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.model.populations.tables import PopulationTables
from cmg_spiel.spiel.playing.population import PopulationState, Referee
from cmg_spiel.spiel.playing.state import TableObserver, TableState

DEFAULT_HORIZON = 1000
_MAX_HORIZON = 10**8
"""OpenSpiel counts the moves of a history in 32 bits."""
_IN_MEMORY = "_cmg_to_spiel"

Definition: TypeAlias = Callable[..., MarkovGame]
"""Builds a game's tables. Its keyword defaults are the game's parameters."""

_Defined = TypeVar("_Defined", bound=Definition)

OWN_TERMS: dict[str, Any] = {}
"""The terms that belong to a registered game, whose rewards alone would be another game."""
_definitions: dict[str, Definition] = {}
_in_memory: weakref.WeakValueDictionary[str, MarkovGame] = weakref.WeakValueDictionary()


class TableGame(pyspiel.Game):
    """A `MarkovGame` whose discount is a chance of going on after each step.

    With unequal discounts it goes on with the largest, and scales the other players' rewards.
    """

    def __init__(self, name: str, parameters: dict[str, Any], markov_game: MarkovGame) -> None:
        horizon = parameters["horizon"]
        tables, self.referee = interface_of(markov_game), None
        going_on = float(tables.discounts.max())
        if isinstance(tables, PopulationTables):
            self.referee, views = Referee(tables.rules), tables.rules.views
            rewards, zero_sum = tables.rules.reward.answers, False
            outcomes = max(views.num_worlds, views.num_owns, len(tables.rules.shocks) + 1)
        else:
            rewards, outcomes = tables_of(markov_game).rewards, tables.num_states + 1
            zero_sum = bool(np.all(tables.discounts == going_on)) and not rewards.sum(axis=0).any()
        # A sum of many rewards may round to just past their product.
        longest = horizon * (1 + 1e-9)
        info = pyspiel.GameInfo(
            num_distinct_actions=max(tables.num_actions),
            max_chance_outcomes=outcomes,
            num_players=tables.num_players,
            min_utility=longest * min(rewards.min(), 0.0),
            # OpenSpiel wants the bounds to differ, even in a game with no rewards.
            max_utility=longest * max(rewards.max(), 0.0) if rewards.any() else 1.0,
            utility_sum=0.0 if zero_sum else None,
            max_game_length=horizon,
        )
        kind = _game_type(name, parameters["information_state"], bool(zero_sum))
        super().__init__(kind, info, parameters)
        self.markov_game = markov_game
        self._tables: Any = tables
        self._going_on = going_on
        self._outcomes: dict[int | None, list[tuple[int, float]]] = {}
        self._rows: dict[tuple[int, ...], int | None] = {}
        self._fading = (tables.discounts / (going_on or 1.0)).tolist()
        if name == _IN_MEMORY:
            self._registered = _in_memory.setdefault(parameters["tables"], markov_game)

    def new_initial_state(self) -> TableState:
        return (PopulationState if self.referee else TableState)(self)

    def max_chance_nodes_in_history(self) -> int:
        return int(self.max_game_length() * (self.num_players() + 2 if self.referee else 1))

    def make_py_observer(self, iig_obs_type: Any = None, params: Any = None) -> TableObserver:
        # Given no type of observation, OpenSpiel's C++ passes the parameters first.
        if isinstance(iig_obs_type, dict):
            iig_obs_type, params = None, iig_obs_type
        if params:
            raise InputError(f"The observer takes no parameters, but was given {params}.")
        return TableObserver(self._tables.num_players, self._tables.num_states, iig_obs_type)

    def row_of(self, state: int, actions: list[int]) -> int | None:
        """The row of the tables, or None if the joint action is illegal."""
        key = (state, *actions)
        if key not in self._rows:
            self._rows[key] = self._find_row(state, actions)
        return self._rows[key]

    def _find_row(self, state: int, actions: list[int]) -> int | None:
        if len(actions) != self._tables.num_players:
            return None
        for action, legal in zip(actions, self._tables.legal, strict=True):
            if not (0 <= action < legal.shape[1] and legal[state, action]):
                return None
        return int(self._tables.moves.find(state, actions))

    def rewards_at(self, row: int, step: int) -> tuple[float, ...]:
        rewards = self._tables.rewards[:, row].tolist()
        return tuple(r * fading**step for r, fading in zip(rewards, self._fading, strict=True))

    def outcomes(self, row: int | None) -> list[tuple[int, float]]:
        """The chances of the first state, or of the next state and the end after a row."""
        if row not in self._outcomes:
            self._outcomes[row] = self._find_outcomes(row)
        return self._outcomes[row]

    def _find_outcomes(self, row: int | None) -> list[tuple[int, float]]:
        if row is None:
            states = np.flatnonzero(self._tables.initial)
            return self._listed(states, self._tables.initial[states], 0.0)
        entries = slice(*self._moves.indptr[row : row + 2])
        chances = self._going_on * self._moves.data[entries]
        return self._listed(self._moves.indices[entries], chances, 1 - self._going_on)

    def _listed(self, states: Array, chances: Array, ending: float) -> list[tuple[int, float]]:
        ended = self._tables.ended[states]
        pairs = zip(states[~ended].tolist(), chances[~ended].tolist(), strict=True)
        end = self._tables.num_states, ending + float(chances[ended].sum())
        return [pair for pair in (*pairs, end) if pair[1]]

    @functools.cached_property
    def _moves(self) -> Any:
        return sparse.csr_array(self._tables.transitions).sorted_indices()

    def __reduce__(self) -> tuple[Any, ...]:
        # OpenSpiel's own pickling drops a Python game's attributes.
        return TableGame, (self.get_type().short_name, self.get_parameters(), self.markov_game)


def to_spiel(
    markov_game: MarkovGame, *, horizon: int = DEFAULT_HORIZON, information_state: bool = False
) -> TableGame:
    """Any `MarkovGame` as a simultaneous-move OpenSpiel game.

    The discount becomes a chance of going on after each step, so that the expected return is
    `V - (discount * P)^horizon V`, where V is the discounted total. With discount 1 the game ends
    where its tables do.

    Args:
        markov_game: The tables.
        horizon: The game ends after this many steps at the latest.
        information_state: Whether to declare information states, as OpenSpiel's CFR demands.
    """
    if not isinstance(markov_game, MarkovGame):
        raise InputError(f"to_spiel takes a MarkovGame, not {markov_game!r}. See tabularize.")
    if not validation.has_proper_rows(interface_of(markov_game)):
        raise InputError(
            "OpenSpiel cannot play this game: it was built with check=False, and its "
            "transitions are no probabilities."
        )
    return wrap(markov_game, horizon, information_state)


def wrap(
    markov_game: MarkovGame, horizon: int = DEFAULT_HORIZON, information_state: bool = False
) -> TableGame:
    """`to_spiel` without its check, for a game that only has to carry a policy."""
    names = (markov_game.state_names, markov_game.action_names, markov_game.player_names)
    digest = hashlib.sha256(ascii((fingerprint(markov_game), names)).encode()).hexdigest()
    parameters = {
        # The letter keeps OpenSpiel from reading the digest as a number.
        "tables": f"x{digest[:24]}",
        "horizon": read_horizon(horizon),
        "information_state": bool(information_state),
    }
    return TableGame(_IN_MEMORY, parameters, untied(markov_game))


def untied(game: MarkovGame) -> MarkovGame:
    """The same arrays and names, with no tie to an OpenSpiel game."""
    plain = object.__new__(PopulationGame if isinstance(game, PopulationGame) else MarkovGame)
    plain._tables, plain._names = interface_of(game), names_of(game)
    return plain


def read_horizon(horizon: Any) -> int:
    steps = checks.integer("horizon", horizon, minimum=1)
    if steps > _MAX_HORIZON:
        raise InputError(f"horizon must be at most {_MAX_HORIZON:,}, not {steps:,}.")
    return steps


def register(name: str, *, terms: Any = None) -> Callable[[_Defined], _Defined]:
    """Registers a definition with OpenSpiel. Its docstring's first line describes the game.

    Args:
        terms: Those that each player has, unless a utility brings its own `Effort`.
    """

    def decorate(definition: _Defined) -> _Defined:
        _definitions[name] = definition
        OWN_TERMS[name] = terms

        # It must be a class: with a lambda or a partial, the interpreter aborts at exit.
        class Registered(TableGame):
            def __init__(self, parameters: dict[str, Any]) -> None:
                read_horizon(parameters["horizon"])
                exact = {**parameters, **_unrounded(parameters, _own_defaults(name))}
                own = {key: exact[key] for key in _own_defaults(name)}
                super().__init__(name, exact, definition(**own))

        pyspiel.register_game(_game_type(name), Registered)
        return definition

    return decorate


def catalogue() -> list[tuple[str, str, dict[str, Any]]]:
    """Each registered game's short name, one-line description and default parameters."""
    public = sorted(set(_definitions) - {_IN_MEMORY})
    return [(name, _description(name), _defaults(name)) for name in public]


def _description(name: str) -> str:
    return (inspect.getdoc(_definitions[name]) or name).splitlines()[0].rstrip(".")


@functools.cache
def _own_defaults(name: str) -> dict[str, Any]:
    parameters = inspect.signature(_definitions[name]).parameters
    return {key: parameter.default for key, parameter in parameters.items()}


def _defaults(name: str) -> dict[str, Any]:
    return {**_own_defaults(name), "horizon": DEFAULT_HORIZON, "information_state": False}


def _unrounded(parameters: dict[str, Any], defaults: dict[str, Any]) -> dict[str, float]:
    """The defaults, such as 2/3, that came back from a game string with 15 decimals."""
    return {
        key: default
        for key, default in defaults.items()
        if isinstance(default, float) and math.isclose(parameters[key], default, rel_tol=2e-15)
    }


def _game_type(name: str, information_state: bool = False, zero_sum: bool = False) -> Any:
    kinds = pyspiel.GameType
    defaults = _defaults(name)
    return kinds(
        short_name=name,
        long_name=_description(name),
        dynamics=kinds.Dynamics.SIMULTANEOUS,
        chance_mode=kinds.ChanceMode.EXPLICIT_STOCHASTIC,
        information=kinds.Information.PERFECT_INFORMATION,
        utility=kinds.Utility.ZERO_SUM if zero_sum else kinds.Utility.GENERAL_SUM,
        reward_model=kinds.RewardModel.REWARDS,
        max_num_players=100_000,
        min_num_players=1,
        # Undeclared, OpenSpiel's tabular policies have one row per observation, while its best
        # responses still use the information state, which recalls everything.
        provides_information_state_string=information_state,
        provides_information_state_tensor=False,
        provides_observation_string=True,
        provides_observation_tensor=True,
        parameter_specification=defaults,
        default_loadable="" not in defaults.values(),
    )


@register(_IN_MEMORY)
def _look_up(tables: str = "") -> MarkovGame:
    """A Markov game in memory."""
    if tables not in _in_memory:
        raise InputError(
            "The string of a game from to_spiel loads only while that game exists in this "
            "process. Pickle the game, or save it with write_game and load it as cmg_file."
        )
    return _in_memory[tables]
