"""Checks that a population with discount 1 ends under every policy."""

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.chains.endings import expected_steps_bound
from cmg_spiel.model.populations.dynamics import PopulationDynamics
from cmg_spiel.model.populations.tallies import ConvolutionTally


def episode_length_bound(dynamics: PopulationDynamics, ended: Array) -> float:
    """Returns a bound on a player's expected steps until the views `ended`, which may be infinite.

    Raises:
        InputError: Those views may never be reached, or play starts in them.
    """
    rules, (rows, table) = dynamics.rules, dynamics.explicit_transitions
    own, table, firsts = rules.views.choices, sparse.csr_array(table), rows.starts[:-1]
    if not rules.initial[~ended].any():
        raise InputError("With discount 1, this game is over before it starts: nothing pays.")
    is_unavoidable = np.zeros(rows.size, bool)
    if isinstance(rows.tally, ConvolutionTally):
        is_unavoidable = rows.tally.unavoidable_outcomes()[rows.sources]
    endless, before = ~ended, np.zeros_like(ended)
    # Play can stay among some views only by a choice after which no outcome is bound to leave them.
    while (endless != before).any():
        stays = table @ (1.0 * ~endless) == 0
        can_stay = np.logical_or.reduceat(stays, firsts)
        can_stay &= np.logical_and.reduceat(stays | ~is_unavoidable, firsts)
        before, endless = endless, endless & own.maxima(can_stay)
    for view in np.flatnonzero(endless)[:1]:
        raise InputError(
            "With discount 1 a population must be sure to end, but play may go on for ever from "
            f"the view {rules.words.names.states[view]!r}. Use a discount below 1. For a fixed "
            "number of steps, pass that game to finite_horizon(game, steps, discount=1)."
        )
    if len(rules.shocks) > 1:
        # Each row holds only one shock's part of a step.
        table = table.multiply(1 / table.sum(axis=1)[:, None]).tocsr()
    return expected_steps_bound(table, rows.starts[own.starts], ended)
