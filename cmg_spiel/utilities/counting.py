"""What the terms count, as one coefficient for each choice or for each move."""

import textwrap
import warnings

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.chains import endings
from cmg_spiel.model.game import MarkovGame, interface_of, names_of, tables_of
from cmg_spiel.model.naming.selections import Selection, state_mask
from cmg_spiel.utilities.term import Term


def label_of(term: Term) -> str:
    return textwrap.shorten(repr(term), 200)


def check_counts(term: Term, game: MarkovGame, counts: dict[int, Array], advice: str) -> None:
    """Refuses a term that counts nothing. `counts` has each player's, by choice or by move."""
    tables, states = interface_of(game), np.zeros(game.num_states, bool)
    for player, own in counts.items():
        rows = tables.choices[player] if len(own) == tables.choices[player].size else tables.moves
        states |= np.logical_or.reduceat(own != 0, rows.starts[:-1])
    if not states.any():
        raise InputError(f"{label_of(term)} counts nothing. {advice}")
    if not (tables.initial[states].any() or tables.reachable[states].any()):
        warnings.warn(
            f"{label_of(term)} counts only states that play cannot reach from the start.",
            stacklevel=2,
        )


def visits_to(game: MarkovGame, player: int, selection: Selection) -> Array:
    """What each choice, or if arrivals count each move, adds to the visits of some states.

    Time stops at the end, so the end states count once: if play ever comes to one of them.
    """
    tables, states = interface_of(game), state_mask(selection, names_of(game))
    if selection is None or not (ends := states & ~tables.timed[player]).any():
        return 1.0 * states[tables.choices[player].states]
    tables = tables_of(game)
    visits = 1.0 * states[tables.moves.states]
    leading, avoidable = endings.sure_to_visit(tables, ends)
    for state in avoidable[:1]:
        raise InputError(
            f"The game is over in {game.state_names[state]!r}, since nothing pays from there on. "
            f"So whether play goes on to {game.state_names[int(ends.argmax())]!r} cannot be "
            "counted: name both states, or use a discount below 1."
        )
    arriving = 1.0 * leading
    if started_there := tables.initial @ leading:
        if tables.can_stall:
            raise InputError(
                "A term counts an end state in which play may also start. In a game that can go on "
                "for ever, give such a state no chance in initial."
            )
        # Every other episode ends once, so the starts can be spread over those endings.
        arriving += tables.ended * started_there / (tables.initial @ ~tables.ended)
    return (visits + tables.transitions @ arriving) * tables.timed[player][tables.moves.states]
