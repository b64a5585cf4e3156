"""A user's model: a function of named numbers that returns a game, or a game and a utility."""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cmg_spiel.algorithms import symmetry
from cmg_spiel.base import checks, clock
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.evaluation.seating import problem_of
from cmg_spiel.model.building import calls
from cmg_spiel.model.game import MarkovGame, interface_of, with_tables
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.resolving import resolved
from cmg_spiel.spiel.loading import recent_markov_game
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.utilities.term import Utility, parts_of, per_player
from cmg_spiel.utilities.within_states import acts_within_states

ModelFunction: TypeAlias = "Callable[..., GameLike | tuple[GameLike, Utility]]"
Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]]

TOLERANCE = 1e-7
REFUSALS = (ValueError, ArithmeticError)
"""What a model raises at values that make no sense. `InputError` is among them."""
_EVERY_COLUMN = "It gets all that markets holds, so drop what is no covariate."


class Instance(NamedTuple):
    """A model at some values of its parameters."""

    values: Array
    problem: Problem
    utility: Utility
    """As the model returned it."""


def instance_of(
    game: MarkovGame, utility: Utility, values: Array, symmetric: bool | None = None
) -> Instance:
    if interface_of(game).can_stall:
        raise InputError(
            "With discount 1 this game can go on for ever, so its equilibrium need not move "
            "smoothly with a parameter. Use a discount below 1, or give the game a time limit."
        )
    terms = resolved(utility, game)
    problem = problem_of(game, terms, TOLERANCE, symmetric=symmetric)
    if problem.is_population and len(problem.objectives) > 1:
        raise InputError(
            "The parameter tools take a population only with equal terms and one policy for all. "
            "For unequal ones, use its to_markov_game()."
        )
    return Instance(values, problem, utility)


class Model:
    """Builds a user's games, each of which must have the states and the moves of the first.

    Args:
        market: Its label in a panel, where the caller sees to `check_symmetry`.
        layouts: Games of other markets. It shares the index tables of one that has the same
            states and moves, and else adds its own.

    Attributes:
        layout: The place of that game in `layouts`.
        names: Those of the parameters that vary, in the order of every array of values.
        first: The instance at the given values.
    """

    def __init__(
        self,
        function: ModelFunction,
        parameters: Mapping[str, float],
        label: str,
        *,
        bounds: Bounds | None = None,
        fixed: Mapping[str, Any] | None = None,
        symmetric: bool | None = None,
        market: Hashable = None,
        layouts: list[MarkovGame] | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(
                "model must be a function of named numbers that returns a game, or (game, "
                f"utility), not {function!r}."
            )
        parameters = parameters.to_dict() if checks.is_pandas(parameters) else parameters  # type: ignore[attr-defined]
        if not isinstance(parameters, Mapping) or not parameters:
            raise InputError(f"{label} must be a dict of numbers by name, not {parameters!r}.")
        self.function, self.fixed, self.names = function, dict(fixed or {}), tuple(parameters)
        for name in (name for name in self.names if name in self.fixed):
            raise InputError(f"{name} is both a parameter in {label} and a covariate in markets.")
        advice = dict.fromkeys(self.fixed if layouts is not None else (), _EVERY_COLUMN)
        check_arguments("model", function, (), [*self.names, *self.fixed], advice)
        values = np.array([checks.number(f"{label}[{n!r}]", parameters[n]) for n in self.names])
        self.lower, self.upper = _read_bounds(bounds, self.names, values)
        self._given: Any = None
        self._game: MarkovGame
        self._where = "" if layouts is None else f" in the market {market!r}"
        self.symmetric = checks.switch("symmetric", symmetric)
        self.layout, self._layouts = 0, [] if layouts is None else layouts
        self.first = self._latest = self._build(values)
        self._layouts = []
        if layouts is None:
            self.check_symmetry()

    def check_symmetry(self) -> None:
        """Refuses `symmetric=True` unless the players are interchangeable."""
        for instance in (self.first, self.generic) if self.first.problem.symmetric else ():
            try:
                symmetry.check(instance.problem)
            except InputError as error:
                raise InputError(f"At {self.place(instance.values)}: {error}") from None

    def by_name(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def place(self, values: Array) -> str:
        """The parameters' values in words, for a message."""
        return in_words(self.by_name(values)) + self._where

    def at(self, values: Array) -> Instance:
        """The instance at some values. It raises one of `REFUSALS` if that is unlike the first."""
        if not np.array_equal(values, self._latest.values):
            clock.current().check()
            # The last game goes first, as it may be large.
            self._latest = self.first
            with calls.trusting():
                self._latest = self._build(values)
        return self._latest

    def nearest_allowed(self, values: Array) -> Array:
        """The values nearest to these, on the way from the first, that bounds and model allow."""
        for share in (1.0, 0.3, 0.1, 0.01):
            moved = self.first.values + share * (values - self.first.values)
            with contextlib.suppress(*REFUSALS):
                return self.at(np.clip(moved, self.lower, self.upper)).values
        return self.first.values

    @functools.cached_property
    def own_flows(self) -> bool:
        """Whether players with terms have, or may get, different discounts."""
        problem = self.first.problem
        discounts, players = [problem.game.discounts], problem.game.num_players
        parts = [part for own in per_player(problem.utility, players) for part in parts_of(own)]
        if len(problem.objectives) == 1 or all(acts_within_states(part) for part in parts):
            return False
        return bool(np.ptp([*discounts, self.generic.problem.tables.discounts], axis=1).any())

    @functools.cached_property
    def generic(self) -> Instance:
        """An instance beside the first, without what only special values, such as 0, make equal."""
        values = self.first.values
        steps = np.linspace(1e-3, 2e-3, len(values)) * np.maximum(np.abs(values), 1e-2)
        inward = np.where(values + steps > self.upper, -steps, steps)
        sides = [self.nearest_allowed(values + inward)]
        if np.any(sides[0] == values):
            sides.append(self.nearest_allowed(values - steps))
        return self.at(max(sides, key=lambda side: np.sum(side != values)))

    def _build(self, values: Array) -> Instance:
        try:
            given, utility = game_and_utility(self.function(**self.by_name(values), **self.fixed))
            return instance_of(self._game_of(given), utility, values, self.symmetric)
        except InputError as error:
            raise InputError(f"At {self.place(values)}: {error}") from error
        except Exception as error:
            error.add_note(f"The model raised this at {self.place(values)}.")
            raise

    def _game_of(self, given: Any) -> MarkovGame:
        """The game as tables, on the moves of the first."""
        game = recent_markov_game(given, progress=False)
        if self._given is None:
            self._given, self._game = game, self._laid_out(game)
        return self._game if game is self._given else _like(self._game, game)

    def _laid_out(self, game: MarkovGame) -> MarkovGame:
        for number, known in enumerate(self._layouts):
            self.layout = number
            with contextlib.suppress(InputError):
                return _like(known, game)
        self.layout = len(self._layouts)
        self._layouts.append(game)
        return game


def game_and_utility(made: Any) -> tuple[GameLike, Utility]:
    """The two parts of what a model has returned."""
    if made is None or (isinstance(made, tuple | list) and len(made) != 2):
        raise InputError(f"The model must return a game, or (game, utility), not {made!r}.")
    return (made[0], made[1]) if isinstance(made, tuple | list) else (made, None)


def in_words(parameters: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:.8g}" for name, value in parameters.items())


def defaults_of(function: Any) -> dict[str, Any]:
    """The names that a function takes, as far as it tells, with their defaults."""
    try:
        return {name: own.default for name, own in inspect.signature(function).parameters.items()}
    except (TypeError, ValueError):
        return {}


def check_arguments(
    label: str,
    function: Any,
    leading: tuple[Any, ...],
    names: list[str],
    advice: Mapping[str, str] | None = None,
) -> None:
    """Refuses a function that cannot be called so, with any advice for the name that it lacks."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    kinds = [parameter.kind for parameter in signature.parameters.values()]
    own = list(signature.parameters)[len(leading) :]
    for name in names if inspect.Parameter.VAR_KEYWORD not in kinds else ():
        if name not in own:
            hint = checks.suggestion(str(name), own) if own else "It must take each by name."
            more = (advice or {}).get(name, "")
            raise InputError(f"The {label} has no parameter {name!r}. {hint} {more}".rstrip())
    try:
        signature.bind(*leading, **dict.fromkeys(names))
    except TypeError as error:
        raise InputError(
            f"The {label} cannot be called with {', '.join(names)}: {error}."
        ) from None


def _read_bounds(bounds: Any, names: tuple[str, ...], values: Array) -> Array:
    """`[2, parameters]`: the lowest and the highest values."""
    limits = np.tile([[-math.inf], [math.inf]], len(names))
    if not isinstance(bounds, Mapping | None):
        raise InputError(f"bounds must be a dict of (lowest, highest) by name, not {bounds!r}.")
    for name, pair in (bounds or {}).items():
        if name not in names:
            hint = checks.suggestion(str(name), names)
            raise InputError(f"bounds has {name!r}, which has no initial value. {hint}")
        label, index = f"bounds[{name!r}]", names.index(name)
        if np.shape(pair) != (2,):
            raise InputError(f"{label} must be (lowest, highest), with None for no bound.")
        for side, bound in enumerate(pair):
            if bound is not None and bound != limits[side, index]:
                limits[side, index] = checks.number(label, bound)
        lowest, highest = limits[:, index]
        if not lowest < highest:
            raise InputError(f"{label} must have its lowest value below its highest, not {pair}.")
        if not lowest <= values[index] <= highest:
            raise InputError(f"{name} starts at {values[index]:g}, outside its bounds {pair}.")
    return limits


def _like(known: MarkovGame, game: MarkovGame) -> MarkovGame:
    """`game` on the other's moves, whose index tables then serve both."""
    old, new = interface_of(known), interface_of(game)
    same = {
        "players": type(old) is type(new) and old.num_players == new.num_players,
        "states": known.state_names == game.state_names,
        "actions": known.action_names == game.action_names,
        "legal actions": all(map(np.array_equal, old.legal, new.legal)),
        "players who move": np.array_equal(old.acting, new.acting),
    }
    for what in (what for what, is_same in same.items() if not is_same):
        advice = " With from_functions, list all states in start." * (what == "states")
        raise InputError(
            f"The model's {what} are others than at its first values. A parameter may change only "
            f"numbers.{advice}"
        )
    if not np.array_equal(old.undiscounted, new.undiscounted):
        raise InputError(
            "A discount cannot be varied to or from 1, since utility is a total there, and per "
            "step below it. Keep it at 1, or at most at 0.999 or so."
        )
    if not np.array_equal(old.ended, new.ended):
        raise InputError("The model's game ends in other states than at its first values.")
    return game if isinstance(game, PopulationGame) else with_tables(game, moves=old.moves)
