"""Turns the visits that a term counts into coefficients on the occupancy, and checks them."""

import textwrap
import warnings

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.chains import endings
from cmg_spiel.model.game import MarkovGame, interface_of, names_of, tables_of
from cmg_spiel.model.naming.selections import Selection, state_mask
from cmg_spiel.utilities.term import Term


def term_label(term: Term) -> str:
    """Returns a term's repr, shortened to 200 characters for a message."""
    return textwrap.shorten(repr(term), 200)


def check_term_counts_something(
    term: Term, game: MarkovGame, coefficients: dict[int, Array], advice: str
) -> None:
    """Raises InputError if a term applies to no state, and warns if only to unreachable states.

    `coefficients` has an array for each player, by choice or by move.
    """
    tables, states = interface_of(game), np.zeros(game.num_states, bool)
    for player, own in coefficients.items():
        rows = tables.choices[player] if len(own) == tables.choices[player].size else tables.moves
        states |= np.logical_or.reduceat(own != 0, rows.starts[:-1])
    if not states.any():
        raise InputError(f"{term_label(term)} counts nothing. {advice}")
    if not (tables.initial[states].any() or tables.reachable[states].any()):
        warnings.warn(
            f"{term_label(term)} counts only states that play cannot reach from the start.",
            stacklevel=2,
        )


def visit_coefficients(game: MarkovGame, player: int, selection: Selection) -> Array:
    """Returns the vector c for which the occupancy of the selected states is `c . occupancy`.

    With discount 1, time stops at the end, so a selected end state counts once, on arrival. The
    vector is then by move, and otherwise by choice.
    """
    tables, states = interface_of(game), state_mask(selection, names_of(game))
    if selection is None or not (ends := states & ~tables.timed[player]).any():
        return 1.0 * states[tables.choices[player].states]
    tables = tables_of(game)
    visits = 1.0 * states[tables.moves.states]
    leading, avoidable = endings.terminal_states_leading_to(tables, ends)
    for state in avoidable[:1]:
        raise InputError(
            f"The game is over in {game.state_names[state]!r}, since nothing pays from there on. "
            f"So whether play goes on to {game.state_names[int(ends.argmax())]!r} cannot be "
            "counted: name both states, or use a discount below 1."
        )
    arriving = 1.0 * leading
    if initial_mass := tables.initial @ leading:
        if tables.can_stall:
            raise InputError(
                "A term counts an end state in which play may also start. In a game that can go on "
                "for ever, give such a state no chance in initial."
            )
        # Every other episode ends once, so the starts can be spread over those endings.
        arriving += tables.ended * initial_mass / (tables.initial @ ~tables.ended)
    return (visits + tables.transitions @ arriving) * tables.timed[player][tables.moves.states]
