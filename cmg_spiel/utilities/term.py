"""The base class of the terms, and the conversion of a user's `utility` to objectives."""

import abc
import dataclasses
import functools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cmg_spiel.base import checks
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.validation import describe_endless_cycle
from cmg_spiel.model.chains import endings
from cmg_spiel.model.game import MarkovGame, interface_of, names_of, tables_of
from cmg_spiel.model.naming.selections import describe_selection, snapshot_state_or_action_selection
from cmg_spiel.model.populations.game import PopulationGame, population_tables_of
from cmg_spiel.utilities.objective import Objective, any_needs_occupancy
from cmg_spiel.utilities.pooling import pool_objectives
from cmg_spiel.utilities.population_costs import check_no_newcomers
from cmg_spiel.utilities.sharing import link_shared_limits

_MAX_WEIGHT = 1e100


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Term(abc.ABC):
    """A concave function of a player's occupancy. Terms add with `+`."""

    def __post_init__(self) -> None:
        """Checks and converts the numeric fields and selections of any term, by their annotations.

        A `float` is a weight, scale, radius or frequency. It must not be negative, which would make
        the term convex, and may be infinite only if that is its default. A `float | None` is a
        bound of either sign.
        """
        for field in dataclasses.fields(self):
            name, value = f"{type(self).__name__}'s {field.name}", getattr(self, field.name)
            if field.type is float:
                value = checks.number(name, value, minimum=0, allow_inf=field.default == math.inf)
                if _MAX_WEIGHT <= value < math.inf:
                    raise InputError(f"{name} must be below {_MAX_WEIGHT:g}, not {value:g}.")
            elif field.type == float | None and value is not None:
                value = checks.number(name, value)
            elif "selects" in field.metadata and isinstance(value, Iterator):
                # The first player would use up an iterator.
                value = list(value)
            object.__setattr__(self, field.name, value)

    def __repr__(self) -> str:
        """Returns the term as a call, with functions by name and without an infinite weight."""
        texts = (f"{name}={describe_selection(value)}" for name, value in vars(self).items())
        arguments = ", ".join(text for text in texts if text != "weight=inf")
        return f"{type(self).__name__}({arguments})"

    @abc.abstractmethod
    def _objective(self, game: MarkovGame, zero: Objective) -> Objective:
        """Returns this term as an `Objective` for one player.

        `zero` is that player's empty objective, which gives the player's index and the arrays'
        shapes.
        """

    def _objective_among(
        self, game: MarkovGame, zero: Objective, entries: Sequence["Term | None"]
    ) -> Objective:
        """Returns `_objective`, for a term that may depend on all players' terms, `entries`."""
        return self._objective(game, zero)

    def _resolved(self, game: MarkovGame, players: list[int]) -> "Term":
        """Returns this term with its functions and masks evaluated for the given players.

        The result is unaffected by later changes to the user's arrays and functions.
        """
        changes = {
            field.name: snapshot_state_or_action_selection(
                field.metadata["selects"], getattr(self, field.name), names_of(game)
            )
            for field in dataclasses.fields(self)
            if "selects" in field.metadata
        }
        return dataclasses.replace(self, **changes) if changes else self

    def _check(self, game: MarkovGame, players: list[int]) -> None:  # noqa: B027
        """Raises InputError if the term is surely a mistake in this game, such as one that counts
        no state.
        """

    def __add__(self, other: "Term") -> "Term":
        if not isinstance(other, Term):
            return NotImplemented
        return Sum((*summands_of(self), *summands_of(other)))

    def __radd__(self, other: Any) -> "Term":
        # The built-in `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, other: Any) -> "Term":
        raise TypeError("A term cannot be multiplied. Give it a weight, as in Entropy(weight=0.1).")

    __rmul__ = __mul__


@dataclasses.dataclass(frozen=True)
class Sum(Term):
    """The sum of several terms, as `+` builds it."""

    terms: tuple[Term, ...]

    def _objective(self, game: MarkovGame, zero: Objective) -> Objective:
        return functools.reduce(operator.add, (term._objective(game, zero) for term in self.terms))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


Utility = Term | Sequence[Term | None] | Mapping[Any, Term | None] | None
"""A user's `utility`: a term for all players, a list with one for each, a dict by role, or None."""


def summands_of(term: Term | None) -> tuple[Term, ...]:
    """Returns the summands of a term: none for None, and the term itself unless it is a `Sum`."""
    if term is None:
        return ()
    return term.terms if isinstance(term, Sum) else (term,)


def terms_by_player(utility: Utility, num_players: int, name: str = "utility") -> list[Term | None]:
    """Returns a list with each player's term or None.

    Raises InputError for an invalid `utility`, which the message calls `name`.
    """
    entries: list[Any] = (
        list(utility) if isinstance(utility, list | tuple) else [utility] * num_players
    )
    if len(entries) != num_players:
        raise InputError(
            f"{name} is a list of {len(entries)}, but a list needs one entry for each of the "
            f"{num_players} players. Join the terms of one player with +."
        )
    for entry in entries:
        if not isinstance(entry, Term | None):
            hint = " Pass a solver as solver=." if hasattr(entry, "_run") else ""
            raise InputError(
                f"{name} must be made of terms from cmg_spiel.utilities, such as Entropy(0.1) "
                f"or Custom(function), not {entry!r}.{hint}"
            )
    return entries


def objectives_of(
    game: MarkovGame, utility: Utility, name: str = "utility", *, seats: int | None = None
) -> tuple[Objective | None, ...]:
    """Returns the `Objective` of each player, or of the first `seats` players.

    A player who has only rewards gets None. A population with roles or fixed types has one seat,
    whose objective joins those of each role's first player.
    """
    tables, entries = interface_of(game), terms_by_player(utility, game.num_players, name)
    objectives = []
    for player in tables.roles.firsts if tables.roles else range(game.num_players)[:seats]:
        parts = (
            term._objective_among(game, Objective.zero(tables, player), entries)
            for term in summands_of(entries[player])
        )
        objectives.append(
            (functools.reduce(operator.add, parts) if entries[player] else None) or None
        )
    if tables.can_stall and any(objectives):
        _check_finite_visits(game, objectives)
    if isinstance(game, PopulationGame) and any_needs_occupancy(objectives):
        check_no_newcomers(population_tables_of(game))
    return link_shared_limits(
        game, [pool_objectives(game, objectives)] if tables.roles else objectives
    )


def _check_finite_visits(game: MarkovGame, objectives: Sequence[Objective | None]) -> None:
    """Raises InputError if, with discount 1, a term depends on a possibly infinite occupancy."""
    tables = tables_of(game)
    endless, states = endings.endless_moves(tables), tables.moves.states
    for own in filter(None, objectives):
        reads = sum(abs(own.by_move(each)).sum(axis=1) for each in (own.squares, own.pieces)) > 0
        reads |= bool(own.functions) | (bool(own.entropy) & own.acting[states])
        reads |= bool(own.shocks) & (own.choices.counts > 1)[states]
        if tables.undiscounted[own.player] and (reads & endless).any():
            cycle = describe_endless_cycle(tables, names_of(game), endless, reads & endless)
            raise InputError(
                f"With discount 1, a term of {game.player_names[own.player]!r} counts steps that "
                f"play can repeat for ever, at the start of {cycle}. Use a discount below 1, or "
                "give the game a time limit."
            )
