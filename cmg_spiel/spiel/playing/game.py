"""The one OpenSpiel game class, which plays any `MarkovGame`."""

import hashlib
import inspect
import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyspiel

from cmg_spiel.base import checks
from cmg_spiel.errors import InputError
from cmg_spiel.model.building import validation
from cmg_spiel.model.game import (
    MarkovGame,
    digest_of_arrays,
    fingerprint,
    interface_of,
    names_of,
    tables_of,
)
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.model.populations.tables import PopulationTables
from cmg_spiel.spiel.playing.population import PopulationState
from cmg_spiel.spiel.playing.simulators import PopulationSimulator, TableSimulator
from cmg_spiel.spiel.playing.state import TableObserver, TableState

DEFAULT_HORIZON = 1000
_MAX_HORIZON = 10**8
"""The longest horizon, since OpenSpiel counts the moves of a history in 32 bits."""
_IN_MEMORY = "_cmg_to_spiel"
"""The registered name of all games that `to_spiel` makes."""

_Definition = TypeVar("_Definition", bound=Callable[..., MarkovGame])


class _Registration(NamedTuple):
    """A registered game's one-line description, default parameters and default utility terms."""

    description: str
    defaults: dict[str, Any]
    terms: Any


_registry: dict[str, _Registration] = {}
_in_memory: weakref.WeakValueDictionary[str, MarkovGame] = weakref.WeakValueDictionary()


class TableGame(pyspiel.Game):
    """The OpenSpiel game of a `MarkovGame`, with the discount as a continuation probability.

    With unequal discounts it continues with the largest, and the other players' rewards decay.

    Attributes:
        markov_game: The game that is played.
        is_population: Whether that is a `PopulationGame`.
        simulator: Looks up the rewards and the chance outcomes of a step.
        reward_decay: Each player's discount over the largest. Step t pays `decay**t * reward`.
        terms: The utility terms that were registered with the game, or None.
    """

    def __init__(self, name: str, parameters: dict[str, Any], markov_game: MarkovGame) -> None:
        horizon, tables = parameters["horizon"], interface_of(markov_game).in_full
        self.simulator: Any
        if isinstance(tables, PopulationTables):
            self.simulator = PopulationSimulator(tables.rules)
            rewards, outcomes = tables.rules.reward.answers, max(self.simulator.outcome_counts)
            zero_sum = False
        else:
            self.simulator = TableSimulator(tables_of(markov_game))
            rewards, outcomes = tables_of(markov_game).rewards, tables.num_states + 1
            zero_sum = not (np.ptp(tables.discounts) or rewards.sum(axis=0).any())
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
        game_type = _game_type(name, parameters["information_state"], zero_sum)
        super().__init__(game_type, info, parameters)
        self.markov_game, self.terms = markov_game, _registry[name].terms
        self.is_population = isinstance(tables, PopulationTables)
        self.reward_decay = (tables.discounts / (tables.discounts.max() or 1.0)).tolist()
        if name == _IN_MEMORY:
            # The game's string loads for as long as any game with these tables is alive.
            self._registered = _in_memory.setdefault(parameters["tables"], markov_game)

    def new_initial_state(self) -> TableState:
        return (PopulationState if self.is_population else TableState)(self)

    def max_chance_nodes_in_history(self) -> int:
        return int(self.max_game_length() * (self.num_players() + 2 if self.is_population else 1))

    def make_py_observer(self, iig_obs_type: Any = None, params: Any = None) -> TableObserver:
        # Given no type of observation, OpenSpiel's C++ passes the parameters first.
        if isinstance(iig_obs_type, dict):
            iig_obs_type, params = None, iig_obs_type
        if params:
            raise InputError(f"The observer takes no parameters, but was given {params}.")
        return TableObserver(self.num_players(), self.markov_game.num_states, iig_obs_type)

    def __reduce__(self) -> tuple[Any, ...]:
        # OpenSpiel's own pickling drops a Python game's attributes.
        return TableGame, (self.get_type().short_name, self.get_parameters(), self.markov_game)


def to_spiel(
    markov_game: MarkovGame, *, horizon: int = DEFAULT_HORIZON, information_state: bool = False
) -> TableGame:
    """Returns a `MarkovGame` as a simultaneous-move OpenSpiel game.

    The discount becomes the probability of continuing after each step, so that the expected return
    is `V - (discount * P)^horizon V`, where V is the discounted total. With discount 1 the game
    ends where its tables do.

    Args:
        markov_game: The tables.
        horizon: The game ends after this many steps at the latest.
        information_state: Whether to declare information states, as OpenSpiel's CFR demands.
    """
    if not isinstance(markov_game, MarkovGame):
        raise InputError(f"to_spiel takes a MarkovGame, not {markov_game!r}. See tabularize.")
    if not validation.has_stochastic_transitions(interface_of(markov_game)):
        raise InputError(
            "OpenSpiel cannot play this game: it was built with check=False, and its "
            "transitions are no probabilities."
        )
    return to_spiel_unchecked(markov_game, horizon, information_state)


def to_spiel_unchecked(
    markov_game: MarkovGame, horizon: int = DEFAULT_HORIZON, information_state: bool = False
) -> TableGame:
    """Returns `to_spiel(markov_game)`, without checking that the transitions are probabilities.

    Such a game cannot be played, but a `TabularPolicy` needs a game to belong to.
    """
    own = names_of(markov_game)
    # The rows of a game from JAX stand for its states, whose names take long to write.
    states = digest_of_arrays(own.states[0], own.arrays.rows) if own.arrays else own.states[:]
    names = (states, own.actions, own.players)
    digest = hashlib.sha256(ascii((fingerprint(markov_game), names)).encode()).hexdigest()
    parameters = {
        # The letter keeps OpenSpiel from reading the digest as a number.
        "tables": f"x{digest[:24]}",
        "horizon": checked_horizon(horizon),
        "information_state": bool(information_state),
    }
    return TableGame(_IN_MEMORY, parameters, without_source(markov_game))


def without_source(game: MarkovGame) -> MarkovGame:
    """Returns a game with the same tables and names, and no link to an OpenSpiel game."""
    plain = object.__new__(PopulationGame if isinstance(game, PopulationGame) else MarkovGame)
    plain._tables, plain._names = interface_of(game), names_of(game)
    return plain


def checked_horizon(horizon: Any) -> int:
    """Returns a horizon as an int, and raises InputError unless OpenSpiel can count that far."""
    steps = checks.integer("horizon", horizon, minimum=1)
    if steps > _MAX_HORIZON:
        raise InputError(f"horizon must be at most {_MAX_HORIZON:,}, not {steps:,}.")
    return steps


def register(name: str, *, terms: Any = None) -> Callable[[_Definition], _Definition]:
    """Returns a decorator that registers a function, which builds a `MarkovGame`, with OpenSpiel.

    The function's keyword defaults become the game's parameters, and the first line of its
    docstring the description.

    Args:
        name: The game's short name in OpenSpiel.
        terms: Utility terms that each player has, unless a utility brings its own `Effort`.
    """

    def decorate(definition: _Definition) -> _Definition:
        own = {key: each.default for key, each in inspect.signature(definition).parameters.items()}
        description = (inspect.getdoc(definition) or name).splitlines()[0].rstrip(".")
        defaults = {**own, "horizon": DEFAULT_HORIZON, "information_state": False}
        _registry[name] = _Registration(description, defaults, terms)

        # It must be a class: with a lambda or a partial, the interpreter aborts at exit.
        class Registered(TableGame):
            def __init__(self, parameters: dict[str, Any]) -> None:
                checked_horizon(parameters["horizon"])
                exact = dict(parameters)
                # A default such as 2/3 comes back from a game string with only 15 decimals.
                for key, value in own.items():
                    if isinstance(value, float) and math.isclose(exact[key], value, rel_tol=2e-15):
                        exact[key] = value
                super().__init__(name, exact, definition(**{key: exact[key] for key in own}))

        pyspiel.register_game(_game_type(name), Registered)
        return definition

    return decorate


def catalogue() -> list[tuple[str, str, dict[str, Any]]]:
    """Returns each registered game's short name, one-line description and default parameters."""
    return [
        (name, entry.description, dict(entry.defaults))
        for name, entry in sorted(_registry.items())
        if name != _IN_MEMORY
    ]


def _game_type(name: str, information_state: bool = False, zero_sum: bool = False) -> Any:
    """Returns the `pyspiel.GameType` of the registered game `name`.

    `information_state` says whether the type declares information state strings.
    """
    kinds, (description, defaults, _) = pyspiel.GameType, _registry[name]
    return kinds(
        short_name=name,
        long_name=description,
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
def _game_in_memory(tables: str = "") -> MarkovGame:
    """A Markov game in memory."""
    if tables not in _in_memory:
        raise InputError(
            "The string of a game from to_spiel loads only while that game exists in this "
            "process. Pickle the game, or save it with write_game and load it as cmg_file."
        )
    return _in_memory[tables]
