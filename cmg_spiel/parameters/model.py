"""A user's model: a function of named parameters that returns a game, or a game and a utility."""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cmg_spiel.algorithms import symmetry
from cmg_spiel.base import checks, clock
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.evaluation.seating import build_problem
from cmg_spiel.model.building import calls
from cmg_spiel.model.game import MarkovGame, interface_of, with_tables
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.resolving import resolve_utility
from cmg_spiel.spiel.loading import cached_markov_game
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.utilities.term import Utility, summands_of, terms_by_player
from cmg_spiel.utilities.within_states import is_shock_or_effort

ModelFunction: TypeAlias = "Callable[..., GameLike | tuple[GameLike, Utility]]"
Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]]

TOLERANCE = 1e-7
"""The tolerance to which every equilibrium of a model is certified."""
MODEL_ERRORS = (ValueError, ArithmeticError)
"""The exceptions by which a model rejects parameter values. `InputError` is a `ValueError`."""


class ModelInstance(NamedTuple):
    """A model evaluated at one vector of parameter `values`: its game and terms, as a `Problem`.

    Attributes:
        utility: The terms as the model returned them. `problem.utility` has them as numbers.
    """

    values: Array
    problem: Problem
    utility: Utility


def make_instance(
    game: MarkovGame, utility: Utility, values: Array, symmetric: bool | None = None
) -> ModelInstance:
    """Returns the `ModelInstance` of the game and utility that a model gave at these `values`.

    Raises InputError if the game can go on for ever without a discount, or is a population with
    unequal terms.
    """
    if interface_of(game).can_stall:
        raise InputError(
            "With discount 1 this game can go on for ever, so its equilibrium need not move "
            "smoothly with a parameter. Use a discount below 1, or give the game a time limit."
        )
    problem = build_problem(game, resolve_utility(utility, game), TOLERANCE, symmetric=symmetric)
    if problem.is_population and len(problem.objectives) > 1:
        raise InputError(
            "The parameter tools take a population only with equal terms and one policy for all. "
            "For unequal ones, use its to_markov_game()."
        )
    return ModelInstance(values, problem, utility)


class Model:
    """Calls a user's model function, and checks that all its games have the same states and moves.

    Args:
        parameters: The initial value of each parameter that varies.
        label: The name of the user's argument that held `parameters`, for error messages.
        fixed: The function's other keyword arguments.
        market: In a panel, the words that name the market in error messages. The caller must
            then call `check_symmetry`.
        layouts: The `layout` of each other market, to share with this model if it matches.

    Attributes:
        names: The names of the parameters, in the order of every vector of values.
        lower, upper: The bounds of the parameters, which may be infinite.
        initial: The instance at the initial values.
        layout: The game whose states and moves all instances have, and whose index tables they
            share.
    """

    def __init__(
        self,
        function: ModelFunction,
        parameters: Any,
        label: str,
        *,
        bounds: Bounds | None = None,
        fixed: Mapping[str, Any] | None = None,
        symmetric: bool | None = None,
        market: str = "",
        layouts: Iterable[MarkovGame] = (),
    ) -> None:
        parameters = parameters.to_dict() if checks.is_pandas(parameters) else parameters
        if not isinstance(parameters, Mapping) or not parameters:
            raise InputError(f"{label} must be a dict of numbers by name, not {parameters!r}.")
        self.function, self.fixed, self.names = function, dict(fixed or {}), tuple(parameters)
        for name in self.fixed.keys() & self.names:
            raise InputError(f"{name} is both a parameter in {label} and a covariate in markets.")
        advice = "It gets initial and all that markets holds, so drop what is no covariate."
        check_signature("model", function, [*self.names, *self.fixed], 0, advice if market else "")
        values = np.array([checks.number(f"{label}[{n!r}]", parameters[n]) for n in self.names])
        self.lower, self.upper = _read_bounds(bounds, self.names, values)
        self._market, self.symmetric = market, checks.optional_bool("symmetric", symmetric)
        self.layout: MarkovGame | None = None
        self.initial = self._latest = self._build_instance(values, layouts)
        if not market:
            self.check_symmetry()

    def check_symmetry(self) -> None:
        """Raises InputError if `symmetric=True` was given but the players are not symmetric."""
        for instance in (
            (self.initial, self.perturbed_instance) if self.initial.problem.symmetric else ()
        ):
            try:
                symmetry.check_symmetry(instance.problem)
            except InputError as error:
                raise InputError(f"At {self.describe(instance.values)}: {error}") from None

    def values_by_name(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def describe(self, values: Array) -> str:
        """Returns the parameter values and the market as text, for an error message."""
        return format_parameters(self.values_by_name(values)) + self._market

    def instance_at(self, values: Array) -> ModelInstance:
        """Calls the model at these parameter values, and returns the instance. The latest is
        cached.

        Raises one of `MODEL_ERRORS` if the model rejects the values.
        """
        if not np.array_equal(values, self._latest.values):
            clock.current().check()
            # Frees the last game before the next is built, since both may be large.
            self._latest = self.initial
            with calls.skip_determinism_checks():
                self._latest = self._build_instance(values)
        return self._latest

    def nearest_feasible_values(self, values: Array) -> Array:
        """Returns `values` clipped to the bounds, and pulled towards the initial ones if still
        rejected.
        """
        for fraction in (1.0, 0.3, 0.1, 0.01):
            moved = self.initial.values + fraction * (values - self.initial.values)
            with contextlib.suppress(*MODEL_ERRORS):
                return self.instance_at(np.clip(moved, self.lower, self.upper)).values
        return self.initial.values

    @functools.cached_property
    def needs_separate_occupancies(self) -> bool:
        """Whether each player needs their own occupancy unknowns, since discounts may differ."""
        problem = self.initial.problem
        if len(problem.objectives) == 1 or not any(has_occupancy_terms(problem)):
            return False
        return bool(
            np.ptp(problem.game.discounts) or np.ptp(self.perturbed_instance.problem.game.discounts)
        )

    @functools.cached_property
    def perturbed_instance(self) -> ModelInstance:
        """The model at slightly perturbed initial values, which are generic in the mathematical
        sense.

        It lacks the symmetries and kinks that only special values, such as 0, bring about.
        """
        values = self.initial.values
        steps = np.linspace(1e-3, 2e-3, len(values)) * np.maximum(np.abs(values), 1e-2)
        inward = np.where(values + steps > self.upper, -steps, steps)
        sides = [self.nearest_feasible_values(values + inward)]
        if np.any(sides[0] == values):
            sides.append(self.nearest_feasible_values(values - steps))
        return self.instance_at(max(sides, key=lambda side: np.sum(side != values)))

    def _build_instance(self, values: Array, layouts: Iterable[MarkovGame] = ()) -> ModelInstance:
        """Calls the model function, and adds the parameter values to any error that it raises."""
        try:
            result: Any = self.function(**self.values_by_name(values), **self.fixed)
            parts = result if isinstance(result, tuple | list) else (result, None)
            if result is None or len(parts) != 2:
                raise InputError(
                    f"The model must return a game, or (game, utility), not {result!r}."
                )
            game = cached_markov_game(parts[0], progress=False)
            matches = (
                layout for layout in layouts if not _structure_mismatch_message(layout, game)
            )
            self.layout = self.layout or next(matches, game)
            return make_instance(
                _with_shared_move_index(game, self.layout), parts[1], values, self.symmetric
            )
        except InputError as error:
            raise InputError(f"At {self.describe(values)}: {error}") from error
        except Exception as error:
            error.add_note(f"The model raised this at {self.describe(values)}.")
            raise


def has_occupancy_terms(problem: Problem) -> list[bool]:
    """Returns for each player whether one of their terms reads the occupancy, even at weight 0."""
    terms = terms_by_player(problem.utility, problem.game.num_players)
    found = [not all(map(is_shock_or_effort, summands_of(term))) for term in terms]
    return found if len(found) == len(problem.objectives) else [any(found)]


def format_parameters(parameters: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:.8g}" for name, value in parameters.items())


def signature_of(function: Any) -> inspect.Signature:
    """Returns a function's signature, or one that accepts every call if Python cannot read it."""
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return inspect.signature(lambda *_, **__: None)


def check_signature(
    label: str, function: Any, keywords: list[str], positional: int = 0, advice: str = ""
) -> None:
    """Raises InputError unless `function` accepts `positional` arguments and then these `keywords`.

    Args:
        label: The name of the user's argument that held the function.
        advice: A sentence to add if the function lacks a keyword.
    """
    if not callable(function):
        raise InputError(f"{label} must be a function of the named parameters, not {function!r}.")
    signature = signature_of(function)
    known = list(signature.parameters)[positional:]
    takes_any = any(each.kind == each.VAR_KEYWORD for each in signature.parameters.values())
    for name in keywords:
        if name not in known and not takes_any:
            hint = checks.suggestion(str(name), known) if known else "It must take each by name."
            raise InputError(f"The {label} has no parameter {name!r}. {hint} {advice}".rstrip())
    try:
        signature.bind(*[None] * positional, **dict.fromkeys(keywords))
    except TypeError as error:
        raise InputError(
            f"The {label} cannot be called with {', '.join(keywords)}: {error}."
        ) from None


def _read_bounds(bounds: Any, names: tuple[str, ...], values: Array) -> Array:
    """Returns the user's bounds, checked, as `[2, parameters]` lowest and highest values."""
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


def _with_shared_move_index(game: MarkovGame, layout: MarkovGame) -> MarkovGame:
    """Returns `game`, sharing the move index of the game `layout` to save memory and time.

    Raises InputError if the two games differ in more than their numbers.
    """
    if game is layout:
        return game
    if mismatch := _structure_mismatch_message(layout, game):
        raise InputError(mismatch)
    is_population = isinstance(game, PopulationGame)
    return game if is_population else with_tables(game, moves=interface_of(layout).moves)


def _structure_mismatch_message(layout: MarkovGame, game: MarkovGame) -> str:
    """Returns an error message if two games differ in structure (states, actions, ...); else ""."""
    old, new = interface_of(layout), interface_of(game)
    same = {
        "players": isinstance(layout, PopulationGame) == isinstance(game, PopulationGame)
        and old.num_players == new.num_players,
        "states": layout.state_names == game.state_names,
        "actions": layout.action_names == game.action_names,
        "legal actions": all(map(np.array_equal, old.legal, new.legal)),
        "players who move": np.array_equal(old.acting, new.acting),
    }
    for what, is_same in same.items():
        if not is_same:
            advice = " With from_functions, list all states in start." * (what == "states")
            return (
                f"The model's {what} are others than at its first values. A parameter may change "
                f"only numbers.{advice}"
            )
    if not np.array_equal(old.undiscounted, new.undiscounted):
        return (
            "A discount cannot be varied to or from 1, since utility is a total there, and per "
            "step below it. Keep it at 1, or at most at 0.999 or so."
        )
    if not np.array_equal(old.ended, new.ended):
        return "The model's game ends in other states than at its first values."
    return ""
