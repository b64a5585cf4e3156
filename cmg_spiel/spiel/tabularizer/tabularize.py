"""`tabularize`: checks its arguments, and chooses how a game is read."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyspiel
from numpy.typing import ArrayLike

from cmg_spiel.base import checks
from cmg_spiel.errors import InputError
from cmg_spiel.model.building import validation
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.spiel.playing.game import TableGame
from cmg_spiel.spiel.strings import GameLike, load_game
from cmg_spiel.spiel.tabularizer import departures, environments, keys, reading, toy_text
from cmg_spiel.spiel.tabularizer.source import SourcedGame, TableSource, approximation_of
from cmg_spiel.spiel.tabularizer.unrolling import Tabularization
from cmg_spiel.spiel.tabularizer.walk import MAX_STATES, WalkSettings, too_large_error

_ENDINGS = ("absorb", "restart")
_OR_DISCOUNTED = (
    "For the game with a discount and no time limit, use tabularize(game, discount=0.99) or "
    "--discount=0.99."
)


def tabularize(
    game: GameLike,
    *,
    discount: ArrayLike | None = None,
    state_key: Callable[[Any], object] | None = None,
    on_terminal: str = "absorb",
    max_states: int = MAX_STATES,
    progress: bool | None = None,
    episodic: bool | None = None,
    fully_observed: bool = False,
) -> MarkovGame:
    """Returns the tables of an OpenSpiel game or an environment. Policies for them play in it.

    Chance nodes are folded into the transitions. In a turn-based game, a player who does not
    move has one legal action, and is not `acting`. By default the tables are the game as it is
    played, with its time limit and without a discount.

    >>> tabularize("python_iterated_prisoners_dilemma")
    MarkovGame(states=5, players=2, actions=(2, 2), discount=0.875)
    >>> tabularize("cmg_ipd(horizon=3)")
    MarkovGame(states=13, players=2, actions=(2, 2), discount=1.0)

    Args:
        game: A `pyspiel.Game`, a game string, the path of a game file, a `MarkovGame`, a
            Gymnasium environment that has a table `P`, or an environment of JaxMARL, gymnax or
            Pgx. One of gymnax may come with its parameters, as `(env, params)`.
        discount: One number, or one per player. The tables then have no time limit, and a solution
            says how far that puts it from an equilibrium of the game itself.
        state_key: Maps an OpenSpiel state to all that matters for the rest of the game. The
            default is `str`, or what works in a stock game. Given one, even a game of this
            package is walked, and does not hand over its tables. For a JAX environment it is a
            JAX function that gives the leaves that matter; by default the trace shows those.
        on_terminal: "absorb" adds a last state, `terminal`, that pays nothing; "restart" starts
            the game again.
        max_states: Larger games are refused. A state counts once, at however many times it comes.
        progress: Whether to show a progress bar; by default on a terminal only.
        episodic: If true, the game has discount 1, and the time in its states if its limit matters.
            If false, it has no limit, and the discount 0.99 unless it has its own. None is true,
            unless a discount or restarts are asked for, or the game's own discount says all.
        fully_observed: Takes a game although it has hidden information, by its type or by its
            observations. Every player then sees the key, which is checked as always.

    Raises:
        InputError: The game hides information, samples its chance, is a mean-field game or is
            too large; or two histories with the same key behave differently.
    """
    settings = discount, state_key, on_terminal, max_states, progress, episodic, fully_observed
    return table_builders(game, *settings)[-1]()


def table_builders(
    game: GameLike,
    discount: Any = None,
    state_key: Any = None,
    on_terminal: str = "absorb",
    max_states: int = MAX_STATES,
    progress: bool | None = None,
    episodic: bool | None = None,
    fully_observed: bool = False,
) -> list[Callable[[], MarkovGame]]:
    """Takes the arguments of `tabularize`, and returns one or two functions that each build a
    `MarkovGame`. The last function builds the game that `tabularize` returns.

    There are two where the default puts the time into the states, and the same game without its
    time limit has finite returns. The first then builds that smaller game.
    """
    max_states = checks.integer("max_states", max_states, minimum=1)
    if not isinstance(on_terminal, str) or on_terminal not in _ENDINGS:
        hint = checks.suggestion(str(on_terminal), _ENDINGS)
        raise InputError(f"on_terminal cannot be {on_terminal!r}. {hint}")
    if not isinstance(fully_observed, bool | np.bool):
        raise InputError(f"fully_observed must be True or False, not {fully_observed!r}.")
    episodic = checks.optional_bool("episodic", episodic)
    if episodic and (on_terminal != "absorb" or not (discount is None or np.all(discount == 1))):
        raise InputError(
            "An episodic game is played once and has the discount 1. Leave out discount and "
            "on_terminal, or episodic."
        )
    if isinstance(game, MarkovGame):
        return [
            functools.partial(_rediscount_markov_game, game, discount, state_key, bool(episodic))
        ]
    if discount is not None or on_terminal != "absorb":
        episodic = bool(episodic)
    arguments: dict[str, Any] = {}
    is_episodic = False
    with _add_discount_advice_to_errors(episodic is None):
        if environments.is_jax_environment(game):
            from cmg_spiel.spiel.tabularizer.jax_environments.reading import read_environment

            if on_terminal != "absorb":
                raise InputError("on_terminal is for OpenSpiel games, not JAX environments.")
            settings = state_key, max_states, progress, fully_observed
            read = read_environment(game, discount, episodic is not False, *settings)
        elif environments.is_gym_environment(game):
            if state_key is not None or on_terminal != "absorb":
                raise InputError(
                    "state_key and on_terminal are for OpenSpiel games, not Gymnasium's."
                )
            read = toy_text.read_environment(game, discount, episodic is not False, max_states)
        else:
            game = load_game(game)
            if discount is not None:
                discount = validation.read_discounts(discount, _player_names(game)).tolist()
            arguments = {"discount": None if episodic else discount, "on_terminal": on_terminal}
            arguments |= {"fully_observed": True} if fully_observed else {}
            arguments |= {"max_states": max_states} if max_states > MAX_STATES else {}
            read, is_episodic = _read_spiel_game(
                game, state_key, max_states, progress, episodic, arguments
            )

    def builder(read: Tabularization, **changes: Any) -> Callable[[], MarkovGame]:
        """Returns a function that builds the `MarkovGame` of `read`.

        The game records the arguments of `tabularize`, with `changes` applied.
        """
        recipe = arguments | changes if arguments and state_key is None else None
        return _add_discount_advice_to_errors(episodic is None)(
            functools.partial(read.build, recipe)
        )

    whole = builder(read, episodic=True) if is_episodic else builder(read)
    unlimited = read.without_time_limit() if episodic is None else None
    return [builder(unlimited, discount=1.0), whole] if unlimited else [whole]


@contextlib.contextmanager
def _add_discount_advice_to_errors(is_default: bool) -> Iterator[None]:
    """A context that appends "use a discount" to an InputError about an undiscounted game.

    It does so only if `is_default`: the user did not ask for an episodic game.
    """
    try:
        yield
    except InputError as error:
        if is_default and str(error).startswith(("With the time in its states", "With discount 1")):
            raise InputError(f"{error} {_OR_DISCOUNTED}") from None
        raise


def _player_names(game: Any) -> tuple[str, ...]:
    """Returns the names that the players of an OpenSpiel game will have in its tables."""
    if isinstance(game, TableGame):
        return game.markov_game.player_names
    return checks.distinct_names("players", None, game.num_players(), "p")


def _read_spiel_game(
    game: Any,
    state_key: Any,
    max_states: int,
    progress: bool | None,
    episodic: bool | None,
    arguments: dict[str, Any],
) -> tuple[Tabularization, bool]:
    """Returns the `Tabularization` of an OpenSpiel game, and whether it is episodic (undiscounted).

    Args:
        arguments: The other arguments of `tabularize`, as a saved solution records them.
    """
    if isinstance(game, TableGame):
        departure = None if episodic else departures.approximation_of_table_game(game)
        # Such a game is defined by its discount, unless a horizon of the user's cuts it short.
        episodic = departure is not None if episodic is None else episodic
        if state_key is None:
            markov = game.markov_game
            if markov.num_states > max_states:
                raise too_large_error(game, f"{max_states:,} states")
            if episodic:
                return reading.read_table_game_with_horizon(game), True
            discount = arguments["discount"]
            return reading.with_discount(markov, TableSource(game), departure, discount), False
    _check_game_type(game, "fully_observed" in arguments)
    key = keys.default_state_key(game) if state_key is None else keys.wrap_user_state_key(state_key)
    settings = WalkSettings(key, max_states, progress)
    if episodic is False:
        ending = arguments["discount"], arguments["on_terminal"]
        return reading.read_discounted(game, settings, *ending), False
    read = reading.read_with_time_limit(game, settings, may_discount=not episodic)
    return read, not isinstance(read.game, MarkovGame) or bool(read.game.discounts.min() == 1)


def _rediscount_markov_game(
    game: MarkovGame, discount: Any, state_key: Any, episodic: bool
) -> MarkovGame:
    """Does the work of `tabularize` for a `MarkovGame`: returns it with the new `discount`, if any.

    Raises InputError if `state_key` is given, or `episodic` is asked of a discounted game.
    """
    if state_key is not None:
        raise InputError("state_key is for OpenSpiel games, and a MarkovGame has its states.")
    if episodic and not tables_of(game, "An episodic game").undiscounted.all():
        raise InputError(
            "episodic is for OpenSpiel games, and a MarkovGame has no time limit. Pass the game "
            "that it came from, or to_spiel(game, horizon=...), or discount=1 if it ends by itself."
        )
    source, arguments = (
        (game._source, game._arguments) if isinstance(game, SourcedGame) else (None, None)
    )
    changed = reading.with_discount(game, source, approximation_of(game), discount)
    if changed.game is game:
        return game
    # No one call makes an episodic game with another discount.
    if arguments is None or "episodic" in arguments:
        return changed.build(None)
    discounts = validation.read_discounts(discount, game.player_names)
    return changed.build(arguments | {"discount": discounts.tolist()})


def _check_game_type(game: Any, fully_observed: bool) -> None:
    """Raises InputError for an OpenSpiel game of a type that cannot be tabularized, such as a
    mean-field game. Hidden information is accepted only if `fully_observed`.
    """
    kind, kinds = game.get_type(), pyspiel.GameType
    if kind.dynamics == kinds.Dynamics.MEAN_FIELD:
        reason = (
            "it is a mean-field game, and a Markov game has finitely many players. For the same "
            "model with a number of them, write it as a PopulationGame"
        )
    elif kind.short_name == "turn_based_simultaneous_game":
        reason = "it hides information. Pass the simultaneous game that it was made from"
    elif kind.information == kinds.Information.IMPERFECT_INFORMATION and not fully_observed:
        reason = (
            "it has hidden information, and in a Markov game every player sees the state. If they "
            "do so here, pass tabularize fully_observed=True"
        )
    elif kind.chance_mode == kinds.ChanceMode.SAMPLED_STOCHASTIC:
        reason = "its chance is sampled, not listed with probabilities in chance nodes"
    elif kind.short_name == "morpion_solitaire":
        reason = "it is far too large, and OpenSpiel's copies of its states can crash the process"
    else:
        return
    raise InputError(f"{kind.short_name} cannot be tabularized: {reason}.")
