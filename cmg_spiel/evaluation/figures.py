"""Statistics of a profile that results report: values, returns and the long-run distribution."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from cmg_spiel.base import checks, memory
from cmg_spiel.base.arrays import Array, Profile, lazy_zeros, make_read_only
from cmg_spiel.base.threads import one_blas_thread
from cmg_spiel.errors import InputError, import_extra
from cmg_spiel.evaluation.backward import (
    evaluate_backwards,
    horizon_distribution,
    takes_backward_pass,
)
from cmg_spiel.evaluation.mdp import MDP
from cmg_spiel.model.building.validation import has_stochastic_transitions
from cmg_spiel.model.chains.absorption import reachable_from
from cmg_spiel.model.chains.long_run import long_run_distribution
from cmg_spiel.model.game import MarkovGame, interface_of, names_of
from cmg_spiel.model.naming.names import state_and_action_label_arrays
from cmg_spiel.model.populations.game import PopulationGame, add_state_columns
from cmg_spiel.model.start import read_start
from cmg_spiel.model.tables import GameInterface
from cmg_spiel.utilities.equality import all_policies_equal
from cmg_spiel.utilities.term import Utility, terms_by_player
from cmg_spiel.utilities.within_states import shocks_of

if TYPE_CHECKING:
    import pandas


class ProfileStatistics:
    """The base class of `Solution` and `Evaluation`, whose statistics are computed on first use."""

    game: MarkovGame
    profile: Profile
    utility: Utility
    occupancy: Profile
    _resolved: tuple[tuple[Any, Any], ...]
    """Pairs of a utility or solver as the user gave it and as it was resolved into numbers."""

    _values: tuple[Profile, Array] | None
    """A profile with its values by seat, if those were found along the way."""

    def _resolved_form(self, given: Any) -> Any:
        """Returns the snapshot of the utility or solver `given` that was taken when the result was
        computed.

        Later changes to the user's arrays and functions do not affect that snapshot.
        """
        return next((resolved for own, resolved in self._resolved if own is given), given)

    @property
    def _terms(self) -> Utility:
        """The result's `utility`, with its functions and selections evaluated as at the time of the
        run.
        """
        return self._resolved_form(self.utility)

    @functools.cached_property
    def values(self) -> Array:
        """The `[n, S]` state values: expected discounted rewards and shocks, less effort costs."""
        if self._values and self._values[0] is self.profile:
            return np.broadcast_to(self._values[1], (self.game.num_players, self.game.num_states))
        return make_read_only(np.array([values for values, _ in self._value_functions]))

    @functools.cached_property
    def action_values(self) -> Profile:
        """The Q-values, one `[S, A_i]` per player, without the shock of the first step.

        An illegal action has the value -inf.
        """
        return tuple(
            make_read_only(np.where(own.legal, own.spread(by_choice), -np.inf))
            for own, (_, by_choice) in zip(
                interface_of(self.game).choices, self._value_functions, strict=True
            )
        )

    @property
    def returns(self) -> Array:
        """The `[n]` expected discounted returns: the mean of `values` at the start."""
        starts, roles = self.game.initial > 0, interface_of(self.game).roles
        weights = self.game.initial[starts]
        if roles:
            weights = weights * (roles.states[:, starts] / roles.shares[:, None])[roles.of_players]
        return np.asarray((np.where(weights > 0, self.values[:, starts], 0) * weights).sum(axis=1))

    @functools.cached_property
    def long_run(self) -> Array:
        """The `[S]` long-run share of time in each state, for play from the start distribution.

        It is not discounted. Below discount 1, an action rarer than 1e-12 counts as never played.

        Raises:
            InputError: Play mixes so slowly, in so large a game, that no figure can be vouched for.
        """
        tables = require_stochastic_tables(self.game, "has no long run")
        if names_of(self.game).steps:
            return make_read_only(np.eye(1, tables.num_states, tables.num_states - 1)[0])
        with one_blas_thread():
            return make_read_only(long_run_distribution(tables.by_place, self.profile))

    def distribution(self, steps: int, *, start: Any = None) -> Array:
        """Returns the `[steps + 1, S]` probability of each state at each step, from step 0 on.

        Args:
            start: A state, `{state: probability}`, or `[S]` probabilities in this game's order.
                A solution stands for its `long_run`, matched by the states' names. If left out,
                the game's start.
        """
        steps = checks.integer("steps", steps, minimum=0)
        tables = require_stochastic_tables(self.game, "has no distribution")
        memory.check_fits_in_memory(
            8 * (steps + 1) * tables.num_states, "This path", "Take fewer steps."
        )
        path = lazy_zeros((steps + 1, tables.num_states))
        if takes_backward_pass(self.game, None, self.profile):
            horizon_distribution(self.game, self.profile, read_start(self.game, start), path)
            return path
        path[0], inflow = read_start(self.game, start), tables.by_place.chain(self.profile).T
        for step in range(steps):
            path[step + 1] = inflow @ path[step]
        return path

    def to_frame(self) -> "pandas.DataFrame":
        """Returns a frame with a row per player, state in which they move, and legal action."""
        return import_extra("pandas", "frames").DataFrame(
            add_state_columns(self.game, result_frame_columns(self))
        )

    @functools.cached_property
    def _value_functions(self) -> list[tuple[Array, Array]]:
        """For each player, the `[S]` state values and the Q-values by choice."""
        tables, totals = interface_of(self.game), list[tuple[Array, Array]]()
        terms = terms_by_player(self._terms, tables.num_players)
        if takes_backward_pass(self.game, self._terms, self.profile) and (
            found := evaluate_backwards(self.game, self._terms, self.profile, keeps_q_values=True)
        ):
            last = found.values[:, names_of(self.game).is_step.sum() :]
            q_values = (
                np.concatenate([*own[::-1], end])
                for own, end in zip(found.q_values, last, strict=True)
            )
            return list(zip(found.values, q_values, strict=True)) * (len(terms) // len(last))
        is_same = isinstance(self.game, PopulationGame) and all_policies_equal(self.profile)
        is_same &= bool(tables.roles) or all(each is terms[0] for each in terms)
        for player, shocks in enumerate(shocks_of(self._terms, self.game)):
            if player and is_same:
                totals.append(totals[0])
                continue
            faced = tables.faced_by(player, self.profile).tables
            own, rewards = faced.moves.choices[0], faced.rewards[0]
            problem = MDP(faced, own.uniform(), shocks=shocks)
            values = problem.values(policy := own.pack(self.profile[player]), rewards)
            if (is_infinite := shocks.has_infinite_cost(own, policy)).any():
                leading = reachable_from(faced.chain_from_move_probabilities(policy).T, is_infinite)
                values = np.where(leading if faced.discounts[0] else is_infinite, -np.inf, values)
            is_infinite = values == -np.inf
            finite_values = np.where(is_infinite, 0.0, values)
            by_choice = rewards + faced.transitions @ (faced.continuation[0] * finite_values)
            by_choice[faced.transitions @ (1.0 * is_infinite) > 0] = -np.inf
            shift = tables.reward_origins[player] / tables.units[player]
            totals.append((values + shift, by_choice + shift))
        return totals


def require_stochastic_tables(game: MarkovGame, consequence: str) -> GameInterface:
    """Returns the game's tables, or raises InputError unless its transitions are probabilities.

    `consequence` ends the error's message, as in "has no long run".
    """
    if not has_stochastic_transitions(tables := interface_of(game)):
        raise InputError(f"A game whose transitions are no probabilities {consequence}.")
    return tables


def long_run_or_none(result: ProfileStatistics) -> Array | None:
    """Returns a result's long-run distribution, or None if that cannot be computed."""
    try:
        return result.long_run
    except InputError:
        return None


def result_frame_columns(result: ProfileStatistics, *, by_name: bool = False) -> dict[str, Any]:
    """Returns the columns of a result's `to_frame`, as lists by title.

    With `by_name`, states and actions are given by their names, and not by their values.
    """
    game, parts = result.game, []
    state_labels, action_labels = state_and_action_label_arrays(names_of(game), by_name=by_name)
    long_run = long_run_or_none(result)
    for player, own in enumerate(interface_of(game).choices):
        acts = game.acting[player, own.states]
        cells = states, actions = own.states[acts], own.actions[acts]
        parts.append(
            {
                "state": state_labels[states],
                "player": np.full(len(states), game.player_names[player], object),
                "action": action_labels[player][actions],
                "probability": result.profile[player][cells],
                "occupancy": result.occupancy[player][cells],
                "action_value": result._value_functions[player][1][acts],
                "value": result.values[player, states],
                "long_run": states * np.nan if long_run is None else long_run[states],
            }
        )
    return {title: np.concatenate([part[title] for part in parts]).tolist() for title in parts[0]}
