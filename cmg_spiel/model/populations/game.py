"""`PopulationGame`: many interchangeable players, held by counts."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.populations import named_players, reading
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

    Its `states` are a player's views: named tuples `(world, own, rivals)`.

    Args:
        players: Their number.
        actions: A list, or a function of `own` and `world` that gives the legal ones.
        reward: A function of `own`, `action`, `world`, `rivals` and `crowd`.
        discount: From 0 to below 1.
        move: Gives `{next own state: probability}` from `own`, `action`, `world`, `rivals` and
            `shock`. Each player's draw is independent. Without it, own states never change.
        start: The own states that are dealt to the players at random: one for each, one for all, or
            `{state: count}`. With `{state: probability}`, each is drawn independently.
        world_move: Gives `{next world: probability}` from `world`, `crowd`, `everyone` and `shock`.
        world_start: `{world: probability}`.
        shocks: `{value: probability}`: a public draw after the actions.

    Raises:
        InputError: It cannot fit in memory, or a function fails at the arguments named.
    """

    def __init__(
        self,
        players: int,
        actions: Iterable[Hashable] | Callable[..., Iterable[Hashable]],
        reward: Callable[..., float],
        discount: float,
        *,
        move: Callable[..., Any] | None = None,
        start: Iterable[Hashable] | Mapping[Any, float] | None = None,
        world_move: Callable[..., Any] | None = None,
        world_start: Mapping[Any, float] | None = None,
        shocks: Mapping[Any, float] | None = None,
    ) -> None:
        tables = reading.read_population(
            players, actions, reward, discount, move, start, world_move, world_start, shocks
        )
        self._tables, self._names = tables, tables.rules.words.names

    def to_markov_game(self) -> MarkovGame:
        """Returns the same game with named players and a row for each joint action, if it fits.

        With own states, its states are named tuples `(world, owns)`. It takes this game's solutions
        and policies wherever a policy is asked for.
        """
        return named_players.with_named_players(self, population_tables_of(self).rules)

    @property
    def states(self) -> tuple[Any, ...]:
        """A player's views, as named tuples `(world, own, rivals)`."""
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
    assert isinstance(game._tables, PopulationTables)
    return game._tables


def add_world_and_own_columns(game: MarkovGame, columns: dict[str, Any]) -> dict[str, Any]:
    """Adds the columns `world` and `own` to a frame's columns, taken from its column `state`.

    A column is added only if the game is a population that has world states, or own states.
    """
    if not isinstance(game, PopulationGame):
        return columns
    words, views = population_tables_of(game).rules.words, columns["state"]
    parts = (
        name for name, values in (("world", words.worlds), ("own", words.owns)) if values != (None,)
    )
    return columns | {name: [getattr(view, name) for view in views] for name in parts}
