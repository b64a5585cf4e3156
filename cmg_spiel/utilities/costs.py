"""Tabulates the cost of a `Limit`, an array or a function, by state, by choice or by move."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.calls import UserFunction
from cmg_spiel.model.game import MarkovGame, interface_of, names_of, tables_of
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.labels import state_and_action_labels, state_and_joint_action_labels
from cmg_spiel.model.naming.names import TERMINAL, Names, names_without_time, strip_time_prefixes
from cmg_spiel.model.populations.game import PopulationGame, population_tables_of
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities import population_costs
from cmg_spiel.utilities.counting import visit_coefficients

_ARGUMENTS = ("state", "action", "joint_action", "next_state", "player")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Costs:
    """A `Limit`'s cost as numbers for one game, unaffected by later changes to the user's input.

    Attributes:
        by: What the values are indexed by: "state", "choice" or "move".
        label: How the cost is shown in messages.
        values: An array for each player, or None for a player who does not have this limit.
        names: The names in the game that the cost was saved for, if it was loaded from a file.
    """

    by: str
    label: str
    values: tuple[Array | None, ...]
    names: Names | None = None

    def of_player(self, player: int) -> Array:
        """Returns one player's array of costs, or raises InputError if they lack this limit."""
        if player >= len(self.values) or (own := self.values[player]) is None:
            raise InputError(
                f"The cost {self.label} has no numbers for the player at index {player}."
            )
        return own

    def at_time(self, game: MarkovGame, time: int) -> "Costs":
        """Returns the costs of one step of a finite horizon, with zeros at all other steps."""
        tables, is_now = interface_of(game), np.asarray(names_of(game).origins_and_times[1] == time)

        def masked(player: int, own: Array) -> Array:
            if self.by == "state":
                return np.asarray(own * is_now)
            rows = tables.moves if self.by == "move" else tables.choices[player]
            return np.asarray(own * is_now[rows.states])

        # The players of a population share one array, and must go on doing so.
        distinct = {id(own): (i, own) for i, own in enumerate(self.values) if own is not None}
        found = {key: masked(*pair) for key, pair in distinct.items()}
        values = tuple(found.get(id(own)) for own in self.values)
        return dataclasses.replace(
            self, label=f"{self.label} at time {time}, weighted", values=values
        )

    def coefficients(self, game: MarkovGame, player: int) -> Array:
        """Returns the vector c for which the player's mean cost is `c . occupancy`.

        The vector is by choice or by move. Raises InputError if the costs do not fit `game`.
        """
        labelled.check_names_unchanged(f"The cost {self.label}", self.names, names_of(game))
        tables, values = interface_of(game), self.of_player(player)
        own, timed = tables.choices[player], tables.timed[player]
        sizes = {"state": tables.num_states, "choice": own.size}
        size = tables.moves.size if self.by == "move" else sizes.get(self.by)
        if values.shape != (size,) or not np.isfinite(values).all():
            raise InputError(f"The cost {self.label} is not one of this game.")
        states = tables.moves.states if self.by == "move" else own.states
        values = values[states] if self.by == "state" else values
        coefficients, terminal_costs = values * timed[states], np.zeros(tables.num_states)
        terminal_costs[states] = values * ~timed[states]
        for state in states[~timed[states] & (values != terminal_costs[states])][:1]:
            raise InputError(
                f"The game is over in {game.state_names[state]!r}, so the cost {self.label} cannot "
                "depend on the action there."
            )
        # Time stops at the end, so the cost of an end state counts once, on arrival.
        for cost in np.unique(terminal_costs[terminal_costs != 0]):
            if len(coefficients) == own.size:
                coefficients = coefficients[tables.moves.parts[player]]
            coefficients += cost * visit_coefficients(game, player, terminal_costs == cost)
        return coefficients


def cost_label(cost: Any) -> str:
    """Returns a cost's short name for messages: a function's name, or an array's shape."""
    if isinstance(cost, Costs):
        return cost.label
    if callable(cost):
        return str(getattr(cost, "__name__", type(cost).__name__))
    return f"array{list(cost.shape)}" if hasattr(cost, "shape") else "array"


def bind_cost_arguments_by_name(
    function: Callable[..., Any], game: MarkovGame | None = None
) -> UserFunction:
    """Wraps a `Limit`'s cost function so that it is called with the parameters that it names.

    Raises InputError if a parameter's name is not one that this kind of game supplies.

    Without a game, the arguments of an ordinary game or those of a population are accepted.
    """
    allowed = population_costs.ARGUMENTS if isinstance(game, PopulationGame) else _ARGUMENTS
    try:
        return UserFunction(function, "Limit's cost", allowed, f" {cost_label(function)}")
    except InputError as error:
        if game is not None:
            raise
        with contextlib.suppress(InputError):
            return UserFunction(function, "Limit's cost", population_costs.ARGUMENTS)
        others = ", ".join(population_costs.ARGUMENTS)
        raise InputError(f"{error} In a PopulationGame it may name {others}.") from None


def tabulate_cost(cost: Any, game: MarkovGame, players: Sequence[int]) -> Costs:
    """Evaluates a `Limit`'s cost, an array or a function, as `Costs` for the given players."""
    if isinstance(cost, Costs):
        return cost
    read = _costs_from_function if callable(cost) else _costs_from_array
    if callable(cost) and isinstance(game, PopulationGame):
        function, tables = bind_cost_arguments_by_name(cost, game), population_tables_of(game)
        by, common = population_costs.tabulate_cost_function(function, tables, list(players))
        holders = set(players)
        return Costs(
            by,
            cost_label(cost),
            tuple(common if i in holders else None for i in range(game.num_players)),
        )
    is_own = not callable(cost) or bool(
        {"action", "player"} & set(bind_cost_arguments_by_name(cost, game).names)
    )
    is_own &= not isinstance(game, PopulationGame) or interface_of(game).roles is not None
    found = {player: read(cost, game, player) for player in (players if is_own else players[:1])}
    by, first = found[players[0]]
    values = (
        found.get(i, (by, first))[1] if i in players else None for i in range(game.num_players)
    )
    return Costs(by, cost_label(cost), tuple(values))


def _costs_from_array(cost: Any, game: MarkovGame, player: int) -> tuple[str, Array]:
    """Validates a cost array, and returns how it is indexed and its flat values for a player.

    The first result is "state", "choice" or "move".
    """
    tables, names = interface_of(game).in_full, names_of(game)
    is_joint = tables.num_players > 1 and len(labelled.shape_of(cost)) == 1 + tables.num_players
    axes = (
        state_and_joint_action_labels(names) if is_joint else state_and_action_labels(names, player)
    )
    array, size = labelled.read_array_by_state("Limit's cost", cost, *axes), tables.num_states
    own = tables.choices[player]
    if array.shape == (size,):
        by, values, states = "state", array, np.arange(size)
    elif array.shape == own.legal.shape:
        by, values, states = "choice", own.pack(array), own.states
        values = np.where(tables.acting[player][states], values, 0.0)
    elif isinstance(tables, Tables) and array.shape == tables.moves.shape:
        by, values, states = "move", array.ravel(), tables.moves.states
        values = values if tables.moves.is_full else values[tables.moves.indices_in_dense_table()]
    else:
        joint = [tables.moves.shape] if isinstance(tables, Tables) else []
        shapes = dict.fromkeys([(size,), own.legal.shape, *joint])
        raise InputError(
            f"Limit's cost has the shape {array.shape}, but for {names.players[player]} it must "
            f"have {' or '.join(map(str, shapes))}. For a cost of each player's own, give a list "
            "with one Limit for each."
        )
    for place in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(
            f"Limit's cost is {values[place]} in state {names.states[states[place]]!r}."
        )
    return by, values


def _costs_from_function(function: Any, game: MarkovGame, player: int) -> tuple[str, Array]:
    """Evaluates a cost function for a player, and returns how the values are indexed and the
    values.

    The first result is "state", "choice" or "move".

    A cost that depends on the next state is averaged over the transitions.
    """
    function = bind_cost_arguments_by_name(function, game)
    tables, arguments = tables_of(game), function.names
    own, moves = tables.choices[player], tables.moves
    by = "move" if {"joint_action", "next_state"} & set(arguments) else "choice"
    by = by if by == "move" or "action" in arguments else "state"
    origins = {"state": np.arange(tables.num_states), "choice": own.states, "move": moves.states}[
        by
    ]
    if names_of(game).arrays:
        return by, _costs_from_jax_function(function, game, player, by, origins)
    rows, probabilities, targets = np.arange(len(origins)), np.ones(len(origins)), origins
    if "next_state" in arguments:
        entries = sparse.coo_array(tables.transitions)
        rows, probabilities, targets = entries.row, entries.data, entries.col
    places, states = _state_arguments(names_of(game))
    is_asked = np.array([state is not None for state in states])[places]
    is_asked &= tables.timed[player] | ("state" in arguments and "next_state" not in arguments)
    (kept,) = np.nonzero(is_asked[origins[rows]] & (probabilities != 0))
    rows, probabilities, targets = rows[kept], probabilities[kept], targets[kept]

    def actions(of: int) -> tuple[Array, list[Any]]:
        """Returns each row's index into a player's action values, and those values.

        The last value is None, for a player who waits.
        """
        names = names_of(game)
        labels = [*(names.action_values or names.actions)[of], None]
        taken = moves.actions(of)[rows] if by == "move" else own.actions[rows]
        return np.where(tables.acting[of][origins[rows]], taken, len(labels) - 1), labels

    parts: dict[str, Callable[[], list[tuple[Array, list[Any]]]]] = {
        "state": lambda: [(places[origins[rows]], states)],
        "next_state": lambda: [(places[targets], states)],
        "action": lambda: [actions(player)],
        "joint_action": lambda: list(map(actions, range(tables.num_players))),
        "player": lambda: [(np.zeros(len(rows), int), [player])],
    }
    values = _evaluate_on_rows(function, {name: parts[name]() for name in arguments}, len(rows))
    return by, np.bincount(rows, probabilities * values, len(origins)).astype(float)


def _costs_from_jax_function(
    function: UserFunction, game: MarkovGame, player: int, by: str, origins: Array
) -> Array:
    """Evaluates a cost in a game from JAX, for all rows at once. `origins` has each row's state."""
    tables, names, asked = tables_of(game), names_of(game), function.names
    actions, (untimed, times) = {}, names.origins_and_times
    if by == "move":
        joint = tables.moves.joint_actions()
        actions = {"joint_action": joint, "action": joint[:, player]}
    elif by == "choice":
        actions = {"action": tables.choices[player].actions}
    values = names.arrays.evaluate(
        "a Limit's cost",
        lambda **given: function.function(**{x: given.get(x, player) for x in asked}),
        untimed[origins],
        None if times is None else times[origins],
        reads_next_state="next_state" in asked,
        **actions,
    )
    for state in origins[~np.isfinite(values)][:1]:
        raise InputError(f"Limit's cost is not finite in state {names.states[state]!r}.")
    return np.asarray(values * tables.acting[player][origins] if "action" in asked else values)


def _state_arguments(names: Names) -> tuple[Array, list[Any]]:
    """Returns each state's index into a list of the states that a cost function is given.

    That list, the second result, has values or else names, without the time unless the game is
    from `finite_horizon`. The end is None.
    """
    if names.steps:
        is_step = names.is_step
        return np.where(is_step, np.arange(len(is_step)), len(is_step) - 1), list(
            names.state_values
        )
    plain = names_without_time(names) or names
    values = list(plain.state_values or plain.states)
    if not plain.state_values and values[-1] == TERMINAL:
        values[-1] = None
    if plain is names:
        return np.arange(len(values)), values
    known = {name: place for place, name in enumerate(plain.states)}
    places = [known.get(name, len(values)) for name in strip_time_prefixes(names.states)]
    return np.array(places), [*values, None]


def _evaluate_on_rows(
    function: UserFunction, arguments: dict[str, list[tuple[Array, list[Any]]]], size: int
) -> Array:
    """Returns `function`'s value for each of `size` rows of arguments.

    Rows with equal arguments share one call.

    Args:
        arguments: For each argument, a pair of each row's index and the list of values that it
            indexes. `joint_action` has such a pair for every player.
    """
    codes, count = np.zeros(size, np.int64), 1
    for places, labels in (part for parts in arguments.values() for part in parts):
        if count * len(labels) >= 2**62:
            codes, count = np.unique(codes, return_inverse=True)[1], size
        codes, count = codes * len(labels) + places, count * len(labels)
    _, firsts, inverse = np.unique(codes, return_index=True, return_inverse=True)
    columns = []
    for name, parts in arguments.items():
        lists = [map(labels.__getitem__, places[firsts].tolist()) for places, labels in parts]
        columns.append(zip(*lists, strict=True) if name == "joint_action" else lists[0])
    calls = list(zip(*columns, strict=True)) if columns else [()] * len(firsts)
    values = function.tabulate_numbers(calls)
    function.check_deterministic()
    return values[inverse]
