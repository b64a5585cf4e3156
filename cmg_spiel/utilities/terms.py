"""The built-in terms that read the occupancy, and `Custom`."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, scale_rows
from cmg_spiel.errors import InputError
from cmg_spiel.model.chains.occupancy import occupancies
from cmg_spiel.model.game import MarkovGame, interface_of, names_of, tables_of
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.labels import labels_of_kind
from cmg_spiel.model.naming.selections import Selection, action_mask, state_mask
from cmg_spiel.model.play import Play
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.model.profile import PolicyLike, policy_field_metadata, read_profile
from cmg_spiel.utilities.counting import check_term_counts_something, term_label, visit_coefficients
from cmg_spiel.utilities.limit import hinge_penalty_objective
from cmg_spiel.utilities.objective import Constraint, Objective
from cmg_spiel.utilities.term import Term

_REFERENCE_FLOOR = 1e-12


@dataclasses.dataclass(frozen=True)
class Entropy(Term):
    """A bonus for exploration, `weight * H(mu)`, with `H(mu) = -sum mu(s, a) log mu(s, a)`.

    The sum is over the states in which the player acts.

    >>> Entropy(0.1) + Entropy(0.2)
    Entropy(weight=0.1) + Entropy(weight=0.2)
    """

    weight: float = 1.0

    def _objective(self, game: MarkovGame, zero: Objective) -> Objective:
        return dataclasses.replace(zero, entropy=self.weight)


@dataclasses.dataclass(frozen=True, eq=False)
class Imitation(Term):
    """A penalty for departing from other play: `-weight * KL(mu || reference occupancy)`.

    The divergence is `sum mu log(mu / reference) - mu + reference` over the states in which the
    player acts. The last two parts cancel unless the player waits at times or the discount is 1.
    Where the reference's occupancy is below 1e-12 it counts as 1e-12, so that the term stays
    finite for a deterministic reference.

    Args:
        reference: An OpenSpiel policy or a profile, which stands for the occupancy that it
            induces in the game, or what `read_play` returns. A log counts moves and not time, so
            where players wait or the discount is 1, it stands for its profile.
    """

    reference: PolicyLike = dataclasses.field(
        repr=False, metadata=policy_field_metadata("Imitation's reference")
    )
    weight: float = 1.0

    def _objective(self, game: MarkovGame, zero: Objective) -> Objective:
        profile = read_profile(game, self.reference, "Imitation's reference")
        tables, choices = interface_of(game), zero.choices
        sums_to_one = zero.acting.all() and not tables.undiscounted[zero.player]
        if isinstance(self.reference, Play) and sums_to_one:
            occupancy = self.reference.occupancy
            # The players of a population are interchangeable, so their logs are pooled.
            own = (
                np.mean(occupancy, axis=0)
                if isinstance(game, PopulationGame)
                else occupancy[zero.player]
            )
        else:
            own = occupancies(tables, profile)[zero.player]
        target, acts, share = choices.pack(own), zero.acting[choices.states], 1.0
        of_type = target
        if roles := tables.roles:
            of_type = target / roles.type_share_by_state[choices.states]
            share = roles.shares[roles.of_players[zero.player]]
        linear, constant = np.log(np.maximum(of_type, _REFERENCE_FLOOR)), 0.0
        if not sums_to_one:
            linear, constant = (linear + 1) * acts, -float(target @ acts) / share
        return dataclasses.replace(
            zero,
            entropy=self.weight,
            linear=choices.spread(self.weight * linear),
            constant=self.weight * constant,
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Balance(Term):
    """A penalty for unequal time in two sets of states: `-weight * (d(first) - d(second)) ** 2`.

    Here d is the occupancy of the states that `first` or `second` selects.
    """

    first: Selection = dataclasses.field(metadata={"selects": "state"})
    second: Selection = dataclasses.field(metadata={"selects": "state"})
    weight: float = 1.0

    def _check(self, game: MarkovGame, players: list[int]) -> None:
        for side in ("first", "second"):
            coefficients = {
                player: visit_coefficients(game, player, getattr(self, side)) for player in players
            }
            check_term_counts_something(
                self, game, coefficients, f"No step is taken in its {side} states."
            )

    def _objective(self, game: MarkovGame, zero: Objective) -> Objective:
        visits = (visit_coefficients(game, zero.player, side) for side in (self.first, self.second))
        first, second = zero.to_common_row_layout(
            [sparse.csr_array(each[:, None]) for each in visits]
        )
        return dataclasses.replace(zero, squares=math.sqrt(self.weight) * (first - second))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Cap(Term):
    """A hard limit on a frequency, or with a weight `-weight * max(0, frequency - limit)`.

    The frequency is the share of all time spent in `state` taking `action`, or with discount 1 the
    number of such steps in an episode. Each of the two is a name, an index or a value, a list of
    them, a boolean mask, a predicate on the values, or None for all. With None for `action`, the
    time that the player waits in `state` counts too, and with discount 1 so does reaching a named
    end state.
    """

    state: Selection = dataclasses.field(metadata={"selects": "state"})
    action: Selection = dataclasses.field(metadata={"selects": "action"})
    limit: float
    weight: float = math.inf

    def _check(self, game: MarkovGame, players: list[int]) -> None:
        coefficients = {i: self._coefficients(game, i) for i in players}
        check_term_counts_something(
            self, game, coefficients, "The action is not legal there, or the player waits."
        )

    def _objective(self, game: MarkovGame, zero: Objective) -> Objective:
        if self.limit > 1 and game.discounts[zero.player] < 1:
            raise InputError(
                f"Cap's limit is a share of time, so at most 1, not {self.limit:g}. It counts "
                "steps per episode only with discount 1."
            )
        constraint = Constraint(self.weight, self.limit, term_label(self), scale=self.limit or 1.0)
        return hinge_penalty_objective(zero, self._coefficients(game, zero.player), constraint)

    def _coefficients(self, game: MarkovGame, player: int) -> Array:
        """Returns c, by choice or by move, such that the capped frequency is `c . occupancy`."""
        if self.action is None:
            return visit_coefficients(game, player, self.state)
        tables, states = interface_of(game), state_mask(self.state, names_of(game))
        if states.any() and not states[tables.timed[player]].any():
            raise InputError(
                f"In {self!r}, the game is over in that state, so nobody takes an action. With the "
                "action None, it limits the chance of ending there."
            )
        try:
            actions = action_mask(self.action, names_of(game), player)
        except InputError as error:
            if len(set(game.action_names)) == 1:
                raise
            raise InputError(
                f"For {game.player_names[player]}: {error} The players' actions have "
                "different names, so give a list with one Cap or None for each player."
            ) from None
        own = tables.choices[player]
        return (states & tables.acting[player])[own.states] & actions[own.actions]


@dataclasses.dataclass(frozen=True, eq=False)
class SafeRegion(Term):
    """A penalty on the shares of time per action, and per state, outside boxes around targets.

    For each of the two it adds `-weight * max(0, max |share - target| - radius)`.

    Args:
        action_target: `[A_i]`: the share of time that each action should have.
        action_radius: How far each action's share may stray at no cost.
        state_target: `[S]`: the same for the states.
        state_radius: How far each state's share may stray.
    """

    action_target: ArrayLike = dataclasses.field(metadata={"by": "action"})
    action_radius: float
    state_target: ArrayLike = dataclasses.field(metadata={"by": "state"})
    state_radius: float
    weight: float = 1.0

    def _resolved(self, game: MarkovGame, players: list[int]) -> "SafeRegion":
        return copy.deepcopy(self)

    def _objective(self, game: MarkovGame, zero: Objective) -> Objective:
        states, actions = zero.choices.states, zero.choices.actions
        objective = zero
        for kind, labels, weights, given, radius in (
            ("action", actions, 1.0 * zero.acting[states], self.action_target, self.action_radius),
            ("state", states, np.ones(len(states)), self.state_target, self.state_radius),
        ):
            name = f"SafeRegion's {kind}_target"
            own = labels_of_kind(kind, names_of(game), zero.player)
            target = checks.float_array(name, labelled.align_by_labels(name, given, own))
            count = game.num_states if kind == "state" else game.num_actions[zero.player]
            if target.shape != (count,) or not np.isfinite(target).all():
                raise InputError(f"{name} must hold {count} finite numbers, one per {kind}.")
            shares = scale_rows(
                sparse.eye_array(count, format="csr")[labels], self.weight * weights
            )
            offsets = -self.weight * (np.concatenate([target, -target]) + radius)
            objective += zero.minus_max_of_affine([shares, -shares], offsets)
        return objective


@dataclasses.dataclass(frozen=True)
class InequityAversion(Term):
    """Dislike of unequal long-run rewards `R`, averaged over the other players `j`:

    `-envy * mean max(0, R_j - R_i) - guilt * mean max(0, R_i - R_j)`
    """

    envy: float
    guilt: float

    def _objective(self, game: MarkovGame, zero: Objective) -> Objective:
        rewards = tables_of(game, "InequityAversion").rewards
        objective = zero
        for other in np.delete(rewards, zero.player, axis=0):
            shortfall = (other - rewards[zero.player]).reshape(-1, 1) / (game.num_players - 1)
            pieces = [self.envy * shortfall, -self.guilt * shortfall]
            objective += zero.minus_max_of_affine(pieces, np.zeros(2), at_least_zero=False)
        return objective


@dataclasses.dataclass(frozen=True)
class Custom(Term):
    """Any concave JAX function of the player's occupancy.

    >>> import jax.numpy as jnp
    >>> rarest_state = Custom(lambda occupancy: jnp.min(occupancy.states))

    Args:
        function: Maps an object to one number. The object has `own` `[S, A_i]`, `states` `[S]`,
            `players` (each player's `[S, A_j]`), `joint` `[S, A_1..A_n]` and `player`, the
            index. `own` and `players` are 0 where a player waits, and `joint` has their
            placeholder there. Zeros come as 1e-100, so logarithms are safe. Kinks are fine if they
            are those of maxima, minima, `abs`, `clip`, `where`, `sort` or a Euclidean norm.
    """

    function: Callable[[Any], Any]
    _programs: dict[int, Any] = dataclasses.field(default_factory=dict, init=False, hash=False)
    """The digest of the function's traced program for each player, once the term is resolved."""

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"Custom needs a function, not {self.function!r}.")

    def __repr__(self) -> str:
        return f"Custom({getattr(self.function, '__name__', self.function)})"

    def _resolved(self, game: MarkovGame, players: list[int]) -> "Custom":
        from cmg_spiel.utilities.custom.validation import trace_function

        if self._programs:
            return self
        term, tables = Custom(self.function), tables_of(game, "Custom")
        term._programs.update({i: trace_function(self.function, i, tables).digest for i in players})
        return term

    def _objective(self, game: MarkovGame, zero: Objective) -> Objective:
        from cmg_spiel.utilities.custom.validation import validate_custom_function

        function = validate_custom_function(self.function, zero.player, tables_of(game, "Custom"))
        before = self._programs.get(zero.player)
        if isinstance(before, str) and before != function.digest:
            raise InputError(f"{self!r} has changed since it was taken, or draws at random.")
        return dataclasses.replace(zero, functions=(function,))
