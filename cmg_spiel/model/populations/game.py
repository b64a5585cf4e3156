"""`PopulationGame`: many interchangeable players, held by counts."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.populations import named_players, reading
from cmg_spiel.model.populations.layout import Layout
from cmg_spiel.model.populations.rules import Rules
from cmg_spiel.model.populations.tables import PopulationTables


class PopulationGame(MarkovGame):
    """A Markov game of interchangeable players, in which only their numbers matter.

    Each function names what it needs, and is called once for each combination of that. `rivals` is
    a `Counter` of the others' own states, `everyone` one of all own states, and `crowd` one of all
    actions, the player's included.

    >>> def pay(action, crowd):
    ...     return 1 if action == "home" else 2 * (crowd["bar"] < 60)
    >>> PopulationGame(100, ["home", "bar"], pay, 0.9)
    PopulationGame(players=100, views=1, actions=2, discount=0.9)

    Its `states` are a player's views: named tuples `(world, own, rivals)`, or with roles
    `(world, own, rivals, role)`.

    Args:
        players: Their number, or `{role: number}`. With roles, `actions`, `reward` and `move` may
            name `role`, and `rivals.of(role)` counts one role alone, as for `everyone` and `crowd`.
        actions: A list, or a function of `own`, `world` and `rivals` that gives the legal ones.
        reward: A function of `own`, `action`, `world`, `rivals` and `crowd`.
        discount: From 0 to 1. With 1, the game must be sure to end.
        move: Gives `{next own state: probability}` from `own`, `action`, `world`, `rivals`, `crowd`
            and `shock`. Each player's draw is independent. A player who moves to None has left for
            good. Without it, own states never change.
        start: The own states that are dealt to the players at random: one for each, one for all, or
            `{state: count}`. With `{state: probability}`, each is drawn independently. With roles
            it may be a dict of those by role.
        world_move: Gives `{next world: probability}` from `world`, `crowd`, `everyone` and `shock`.
            The next world None ends the game.
        world_start: `{world: probability}`.
        shocks: `{value: probability}`: a public draw after the actions.
        newcomer: The own state in which another player takes the place of one who has left, or a
            dict of those by role. Without it, the place stays empty.

    Raises:
        InputError: It cannot fit in memory, or a function fails at the arguments named.
    """

    def __init__(
        self,
        players: int | Mapping[Any, int],
        actions: Iterable[Hashable] | Callable[..., Iterable[Hashable]],
        reward: Callable[..., float],
        discount: float,
        *,
        move: Callable[..., Any] | None = None,
        start: Iterable[Hashable] | Mapping[Any, Any] | None = None,
        world_move: Callable[..., Any] | None = None,
        world_start: Mapping[Any, float] | None = None,
        shocks: Mapping[Any, float] | None = None,
        newcomer: Any = None,
    ) -> None:
        moving = move, start, world_move, world_start, shocks, newcomer
        tables = reading.read_population(players, actions, reward, discount, *moving)
        self._tables, self._names = tables, tables.rules.words.names

    def to_markov_game(self) -> MarkovGame:
        """Returns the same game with named players and a row for each joint action, if it fits.

        With own states, its states are named tuples `(world, owns)`. It takes this game's solutions
        and policies wherever a policy is asked for.
        """
        return named_players.with_named_players(self, population_tables_of(self).rules)

    @property
    def states(self) -> tuple[Any, ...]:
        """A player's views, as named tuples `(world, own, rivals)`. The terminal view is None."""
        return self._names.state_values[:]

    def _defining_arrays(self) -> tuple[str, list[Array]]:
        rules = population_tables_of(self).rules
        arrays = [
            rules.views.legal,
            rules.shocks,
            self.initial,
            self.discounts,
            rules.reward.answers,
        ]
        for rule in rules.move, rules.world_move:
            arrays += [rule.codes, rule.answers.indptr, rule.answers.indices, rule.answers.data]
        label = repr([rule[:2] for rule in (rules.reward, rules.move, rules.world_move)])
        if rules.views.layout != Layout.of_one_group(self.num_players, rules.views.num_owns):
            label += repr((rules.views.layout, rules.newcomers))
        if rules.views.legal_by_view is not None:
            arrays.append(rules.views.legal_by_view)
        return label, arrays

    def __repr__(self) -> str:
        return (
            f"PopulationGame(players={self.num_players}, views={self.num_states}, "
            f"actions={self.num_actions[0]}, discount={self.discounts[0]})"
        )


def population_from_rules(rules: Rules) -> PopulationGame:
    """Returns the `PopulationGame` of rules that have been tabulated already."""
    game = object.__new__(PopulationGame)
    game._tables, game._names = PopulationTables.from_rules(rules), rules.words.names
    return game


def population_tables_of(game: MarkovGame) -> PopulationTables:
    """Returns the `PopulationTables` of a game, which must be a population."""
    tables = game._tables.in_full
    assert isinstance(tables, PopulationTables)
    return tables


def add_state_columns(game: MarkovGame, columns: dict[str, Any]) -> dict[str, Any]:
    """Adds to a frame's columns the parts of its column `state`.

    These are `time` with a finite horizon, and in a population those of `role`, `world` and `own`
    that it has.
    """
    states = columns["state"]
    if names_of(game).steps:
        columns = columns | {"time": [state.time for state in states]}
        states = [state.state for state in states]
    if not isinstance(game, PopulationGame):
        return columns
    parts = {
        name: [getattr(view, name, None) for view in states] for name in ("role", "world", "own")
    }
    return columns | {name: part for name, part in parts.items() if part.count(None) < len(part)}
