"""The figures that a paper reports of a profile: values, returns and the long run."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from cmg_spiel.base import checks, memory
from cmg_spiel.base.arrays import Array, Profile, frozen
from cmg_spiel.base.threads import one_blas_thread
from cmg_spiel.errors import InputError, import_extra
from cmg_spiel.evaluation.mdp import MDP
from cmg_spiel.model.building.validation import has_proper_rows
from cmg_spiel.model.chains.absorption import reached_from
from cmg_spiel.model.chains.long_run import long_run_of
from cmg_spiel.model.game import MarkovGame, interface_of, names_of
from cmg_spiel.model.interface import GameInterface
from cmg_spiel.model.naming.names import labels_of
from cmg_spiel.model.populations.game import PopulationGame, with_parts_of_views
from cmg_spiel.model.start import read_start
from cmg_spiel.utilities.equality import is_symmetric
from cmg_spiel.utilities.term import Utility, per_player
from cmg_spiel.utilities.within_states import shocks_of

if TYPE_CHECKING:
    import pandas


class Figures:
    """What `Solution` and `Evaluation` share. Each figure is computed when first asked for."""

    game: MarkovGame
    profile: Profile
    utility: Utility
    occupancy: Profile
    _resolved: tuple[tuple[Any, Any], ...]
    """Settings as they were given, each with what it meant then."""

    def _as_solved(self, given: Any) -> Any:
        """The utility or the solver, whatever has since become of its functions and arrays."""
        return next((meant for own, meant in self._resolved if own is given), given)

    @property
    def _terms(self) -> Utility:
        return self._as_solved(self.utility)

    @functools.cached_property
    def values(self) -> Array:
        """From each state, the discounted total of rewards and shocks less effort, as `[n, S]`."""
        return frozen(np.array([values for values, _ in self._totals]))

    @functools.cached_property
    def action_values(self) -> Profile:
        """The value after each action, without its shock, as one `[S, A_i]` per player.

        That of an illegal action is -inf.
        """
        return tuple(
            frozen(np.where(own.legal, own.spread(by_choice), -np.inf))
            for own, (_, by_choice) in zip(
                interface_of(self.game).choices, self._totals, strict=True
            )
        )

    @property
    def returns(self) -> Array:
        """The values from the start distribution, as `[n]`."""
        starts = self.game.initial > 0
        return self.values[:, starts] @ self.game.initial[starts]

    @functools.cached_property
    def long_run(self) -> Array:
        """The share of time in each state over ever longer play from the start, as `[S]`.

        It is not discounted. Below discount 1, an action rarer than 1e-12 counts as never played.

        Raises:
            InputError: Play mixes so slowly, in so large a game, that no figure can be vouched for.
        """
        tables = stochastic_tables(self.game, "has no long run")
        with one_blas_thread():
            return frozen(long_run_of(tables, self.profile))

    def distribution(self, steps: int, *, start: Any = None) -> Array:
        """`[steps + 1, S]`: the chance of each state at each step, from step 0 on.

        Args:
            start: A state, `{state: probability}`, or `[S]` probabilities in this game's order.
                A solution stands for its `long_run`, matched by the states' names. If left out,
                the game's start.
        """
        steps = checks.integer("steps", steps, minimum=0)
        tables = stochastic_tables(self.game, "has no distribution")
        memory.check_fits(8 * (steps + 1) * tables.num_states, "This path", "Take fewer steps.")
        path = np.empty((steps + 1, tables.num_states))
        path[0], inflow = read_start(self.game, start), tables.chain(self.profile).T
        for step in range(steps):
            path[step + 1] = inflow @ path[step]
        return path

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each player, state in which they move, and legal action."""
        return import_extra("pandas", "frames").DataFrame(
            with_parts_of_views(self.game, columns_of(self))
        )

    @functools.cached_property
    def _totals(self) -> list[tuple[Array, Array]]:
        """For each player, by state and by choice."""
        tables, totals = interface_of(self.game), list[tuple[Array, Array]]()
        terms = per_player(self._terms, tables.num_players)
        is_alike = isinstance(self.game, PopulationGame) and is_symmetric(self.profile)
        is_alike &= all(each is terms[0] for each in terms)
        for player, shocks in enumerate(shocks_of(self._terms, self.game)):
            if player and is_alike:
                totals.append(totals[0])
                continue
            faced = tables.faced_by(player, self.profile).tables
            own, rewards = faced.moves.choices[0], faced.rewards[0]
            problem = MDP(faced, own.uniform(), shocks=shocks)
            values = problem.values(policy := own.pack(self.profile[player]), rewards)
            if (is_lost := shocks.is_unaffordable(own, policy)).any():
                leading = reached_from(faced.chain_of(policy).T, is_lost)
                values = np.where(leading if faced.discounts[0] else is_lost, -np.inf, values)
            is_lost = values == -np.inf
            future = faced.transitions @ (faced.continuation[0] * np.where(is_lost, 0.0, values))
            by_choice = np.where(faced.transitions @ (1.0 * is_lost) > 0, -np.inf, rewards + future)
            shift = tables.reward_origins[player] / tables.units[player]
            totals.append((values + shift, by_choice + shift))
        return totals


def stochastic_tables(game: MarkovGame, consequence: str) -> GameInterface:
    """Returns the game's tables, or raises InputError unless its transitions are probabilities."""
    if not has_proper_rows(tables := interface_of(game)):
        raise InputError(f"A game whose transitions are no probabilities {consequence}.")
    return tables


def long_run_if_any(result: Figures) -> Array | None:
    try:
        return result.long_run
    except InputError:
        return None


def columns_of(result: Figures, *, by_name: bool = False) -> dict[str, Any]:
    """The columns of `to_frame`."""
    game, parts = result.game, []
    state_labels, action_labels = labels_of(names_of(game), by_name=by_name)
    long_run = long_run_if_any(result)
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
                "action_value": result._totals[player][1][acts],
                "value": result.values[player, states],
                "long_run": states * np.nan if long_run is None else long_run[states],
            }
        )
    return {title: np.concatenate([part[title] for part in parts]).tolist() for title in parts[0]}
