"""The public function `finite_horizon`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.figures import ProfileStatistics
from cmg_spiel.model.building.validation import read_discounts
from cmg_spiel.model.game import MarkovGame, interface_of
from cmg_spiel.model.horizons.stages import Stages
from cmg_spiel.model.horizons.tables import check_steps_fit_memory, game_with_horizon, read_stages
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.labels import UNKNOWN, player_labels, state_labels
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.resolving import resolve_utility
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.spiel.strings import GameLike


def finite_horizon(
    games: GameLike | Sequence[GameLike],
    steps: int | None = None,
    *,
    terminal_values: Any = None,
    discount: Any = None,
) -> MarkovGame:
    """Returns a game that ends after a fixed number of steps. Its states are `(time, state)`.

    >>> finite_horizon("cmg_ipd", 10).states[4]
    TimedState(time=1, state='C/C')

    Args:
        games: One game for all steps, or a list with one for each. They must have the same players
            and states, which are matched by name. Play starts as the first one does.
        steps: The number of steps, which a list gives by itself.
        terminal_values: What the state after the last step is worth: `[S]`, `[n, S]`, or a solution
            whose `values` these are. They are the rewards of one more time, at which nobody acts.
        discount: One in place of the games' own. It may be 1 even where those never end.

    Raises:
        InputError: The games do not fit together, or a policy for so many steps would not fit in
            memory.
    """
    steps = steps if steps is None else checks.integer("steps", steps, minimum=1)
    if isinstance(games, list | tuple):
        if not games or steps not in (None, len(games)):
            raise InputError(
                f"games lists {len(games)} games, but needs one for each of the steps."
            )
        distinct = {id(game): game for game in games}
        built = {key: as_markov_game(game) for key, game in distinct.items()}
        listed = [built[id(game)] for game in games]
    elif steps is None:
        raise InputError("finite_horizon needs steps, or a list with a game for each step.")
    else:
        listed = [as_markov_game(games)]
    check_steps_fit_memory(first := listed[0], steps or len(listed))
    if discount is None and any(
        (game.discounts != first.discounts[: game.num_players]).any()
        for game in listed
        if game.num_players == first.num_players
    ):
        raise InputError("The games have different discounts. Pass the one to use as discount.")
    discounts = read_discounts(
        first.discounts if discount is None else discount, first.player_names
    )
    if isinstance(first, PopulationGame) and np.ptp(discounts):
        raise InputError("A population has one discount for all its players.")
    stages = read_stages(listed if len(listed) > 1 else listed * (steps or 1))
    final = None if terminal_values is None else _read_terminal_values(terminal_values, stages)
    game = game_with_horizon(stages, final, discounts)
    game._registered_terms = resolve_utility(None, first)
    return game


def _read_terminal_values(given: Any, stages: Stages) -> Array:
    """Returns the argument `terminal_values` as an `[n, S]` array in the common order."""
    names, size, first = stages.names, stages.size, stages.games[0]
    states, players = state_labels(names), len(names.players)
    if isinstance(given, ProfileStatistics):
        places = labelled.label_positions(given.game.state_names, names.states[:size])
        for state in np.flatnonzero(places == UNKNOWN)[:1]:
            raise InputError(f"terminal_values has no value for the state {names.states[state]!r}.")
        values = given.values[:, places]
    elif len(labelled.shape_of(given)) == 1:
        values = labelled.read_array_by_state("terminal_values", given, states)[None]
    else:
        ordered = labelled.align_by_labels("terminal_values", given, player_labels(names), states)
        values = checks.float_array("terminal_values", ordered)
    if (
        values.ndim != 2
        or len(values) not in (1, players)
        or values.shape[1] not in (size, len(names.states))
    ):
        raise InputError(
            f"terminal_values must hold a number for each of the {len(names.states):,} states, or "
            f"such a row for each of the {players} players, or be a solution."
        )
    if not np.isfinite(values).all() or values[:, size:].any():
        raise InputError("terminal_values must be finite, and 0 in the state 'terminal'.")
    values = np.broadcast_to(values[:, :size], (players, size))
    if not isinstance(first, PopulationGame):
        return values.copy()
    roles = interface_of(first).roles
    is_own = roles.states[roles.of_players, :size] if roles else np.ones(values.shape, bool)
    common = values[is_own.argmax(axis=0), np.arange(size)]
    if np.any(is_own & ~np.isclose(values, common, 1e-9, 0)):
        raise InputError(
            "In a population, all players of a role must have the same terminal_values."
        )
    return np.broadcast_to(common * ~stages.has_left, values.shape)
