"""The normal form to which every sum of terms reduces, so that solvers need not know the terms."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse, special

from cmg_spiel.base.arrays import Array, Matrix, Profile, Sparse, hstack, lazy_zeros, scale_columns
from cmg_spiel.model.moves import Choices, Moves
from cmg_spiel.model.tables import FacedProblem, GameInterface, Tables
from cmg_spiel.utilities.shocks import Shocks

if TYPE_CHECKING:
    from cmg_spiel.utilities.custom.autodiff import CustomDerivatives


_Rows = TypeVar("_Rows", bound=Matrix)
_NEGLIGIBLE_MULTIPLIER = 1e-20


class Constraint(NamedTuple):
    """One side of a limit, as the penalty `weight * max(0, frequency - bound)`.

    The frequency is a rescaled mean: the user's mean cost is `origin + unit * frequency`. So a
    negative `unit` limits the mean from below.

    Attributes:
        label: How messages show the limit.
        noun: What messages call the mean.
        is_shared: Whether its holders have one cost, and one price.
        is_traded: Whether the bound is on the mean of its holders' own costs, at one price.
        is_second_side: Whether this and the constraint before it are two sides of one `Limit`, and
            so have one entry in `prices`.
        scale: What an excess is measured against: the size of the user's bound, or for a bound of 0
            the size of the smallest cost. Like `bound`, it is in units of `unit`.
        group: The index of the penalty among the objective's maxima.
        share, holder: In the joint objective of roles, the share of the players who hold the
            limit, and how messages name one of them.
    """

    weight: float
    bound: float
    label: str
    noun: str = "frequency"
    origin: float = 0.0
    unit: float = 1.0
    is_shared: bool = False
    is_second_side: bool = False
    scale: float = 1.0
    group: int = 0
    is_traded: bool = False
    share: float = 1.0
    holder: str = ""


class Share(NamedTuple):
    """Links one player's copy of a shared or traded limit to that of the first player who has it.

    Attributes:
        group: The index of the limit's penalty among this player's maxima.
        leader: The first player who has the limit.
        leaders_group: The index of the penalty among the leader's maxima.
    """

    group: int
    leader: int
    leaders_group: int


class RoleParts(NamedTuple):
    """How the joint objective of `R` roles divides among them.

    Attributes:
        constants: `[R]`.
        squares, maxima: `[R, Q]` and `[R, groups]`: each role's share of each of those.
        prices: For each role, the matrix that gives its prices from the joint objective's.
    """

    constants: Array
    squares: Array
    maxima: Array
    prices: tuple[Array, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """The concave function of the occupancy that one player adds to their expected reward.

    With `mu` the player's occupancy, and `nu` the same or, if `depends_on_joint_actions`, the joint
    occupancy:

        constant + entropy * H(mu where the player acts) + linear . mu - |nu @ squares|^2
        - sum over groups of the largest (nu @ pieces + offsets) in the group
        + sum of functions + the mean of the shocks

    Attributes:
        linear: `[S, A_i]`.
        squares: Sparse `[K, Q]` by own choice, or `[R, Q]` by move.
        pieces: Sparse `[K, P]` or `[R, P]`, in the same layout as `squares`.
        offsets: `[P]`.
        groups: `[P]`: the group of each piece, counting up from 0.
        functions: The JAX functions of `Custom` terms.
        opponents: The profile of the other players, once `with_opponents_fixed` has fixed it.
        moves: The game's moves.
        acting: `[S]`: where the player acts. In the joint objective of roles it may be a fraction,
            by which the entropy's weight is multiplied.
        limits: The constraints of the `Limit` and `Cap` terms, in order.
        hard_groups: The groups of the hard limits, which have the weight 1 until
            `with_hard_limits_as_penalties`.
        shares: The player's parts in shared limits, including those that the player leads.
        parts: How it divides among roles, if it is their joint objective.
    """

    player: int
    entropy: float
    linear: Array
    squares: Sparse
    pieces: Sparse
    offsets: Array
    groups: Array
    functions: tuple[Callable[..., Any], ...] = ()
    opponents: Profile | None = None
    _: dataclasses.KW_ONLY
    moves: Moves = dataclasses.field(compare=False)
    acting: Array = dataclasses.field(compare=False)
    constant: float = 0.0
    shocks: Shocks = dataclasses.field(default_factory=Shocks)
    limits: tuple[Constraint, ...] = dataclasses.field(default=(), compare=False)
    hard_groups: tuple[int, ...] = ()
    shares: tuple[Share, ...] = ()
    parts: RoleParts | None = None

    def __post_init__(self) -> None:
        squares, pieces = self.to_common_row_layout([self.squares, self.pieces])
        object.__setattr__(self, "squares", squares)
        object.__setattr__(self, "pieces", pieces)

    def to_common_row_layout(self, blocks: Sequence[Sparse]) -> list[Sparse]:
        """Returns sparse matrices with equal rows: unchanged if all are by choice, and else all by
        move.
        """
        if all(block.shape[0] == self.choices.size for block in blocks):
            return list(blocks)
        return list(map(self.by_move, blocks))

    def by_move(self, rows: _Rows) -> _Rows:
        """Expands a vector or sparse matrix with a row per choice to one with a row per move.

        Each move gets the row of the player's choice in that move. An input that is already by move
        is returned unchanged.
        """
        if rows.shape[0] == self.moves.size:
            return rows
        if rows.shape[1:] == (0,):
            return sparse.csr_array((self.moves.size, 0))
        return rows[self.moves.parts[self.player]]

    @property
    def depends_on_joint_actions(self) -> bool:
        """Whether the terms depend on the other players' actions, so `squares` and `pieces` are by
        move.
        """
        return self.pieces.shape[0] != self.choices.size

    @classmethod
    def zero(cls, tables: GameInterface, player: int) -> "Objective":
        """Returns a player's empty objective, which is 0 at every occupancy. Each term starts from
        it.
        """
        own = tables.choices[player]
        empty, linear = sparse.csr_array((own.size, 0)), lazy_zeros(own.legal.shape)
        return cls(
            *(player, 0.0, linear, empty, empty, np.zeros(0), np.zeros(0, dtype=int)),
            moves=tables.moves,
            acting=tables.acting[player],
        )

    def __add__(self, other: "Objective") -> "Objective":
        return dataclasses.replace(
            self,
            entropy=self.entropy + other.entropy,
            linear=self.choices.spread(self.slopes + other.slopes),
            squares=hstack(self.to_common_row_layout([self.squares, other.squares])),
            pieces=hstack(self.to_common_row_layout([self.pieces, other.pieces])),
            offsets=np.concatenate([self.offsets, other.offsets]),
            groups=np.concatenate([self.groups, other.groups + self.num_maxima]),
            functions=self.functions + other.functions,
            constant=self.constant + other.constant,
            shocks=self.shocks + other.shocks,
            limits=(
                *self.limits,
                *(each._replace(group=each.group + self.num_maxima) for each in other.limits),
            ),
            hard_groups=(*self.hard_groups, *(g + self.num_maxima for g in other.hard_groups)),
        )

    def __bool__(self) -> bool:
        return bool(self.needs_occupancy or self.shocks or self.limits)

    @property
    def needs_occupancy(self) -> bool:
        """Whether the objective has a term in the occupancy, that is, any term other than shocks.

        Shocks act within a state, so under shocks alone an equilibrium holds from every start.
        """
        return bool(self.entropy or self.num_statistics or self.functions)

    @property
    def choices(self) -> Choices:
        """The player's choices: the pairs of a state and a legal action."""
        return self.moves.choices[self.player if self.opponents is None else 0]

    @functools.cached_property
    def slopes(self) -> Array:
        """The coefficients of the objective's linear part, as a vector by choice."""
        return self.choices.pack(np.broadcast_to(self.linear, self.choices.legal.shape))

    @functools.cached_property
    def entropy_weights(self) -> Array:
        """For each choice, the weight of its `-mu log mu` in the objective; 0 where the player
        waits.
        """
        return self.entropy * self.acting[self.choices.states]

    @property
    def num_statistics(self) -> int:
        """The number of linear functions of the occupancy in the squares and the maxima."""
        return self.squares.shape[1] + len(self.offsets)

    @property
    def num_maxima(self) -> int:
        """The number of maxima in the objective. Each is taken over one group of affine pieces."""
        return int(self.groups[-1]) + 1 if len(self.groups) else 0

    @functools.cached_property
    def custom(self) -> "CustomDerivatives":
        """The `Custom` functions with their derivatives. JAX is imported on first use of this."""
        from cmg_spiel.utilities.custom.autodiff import CustomDerivatives

        return CustomDerivatives(self.functions, self.player, self.opponents)

    @property
    def hard_limits(self) -> list[Constraint]:
        """The constraints that must hold exactly, as opposed to those with a finite weight."""
        return [limit for limit in self.limits if limit.group in self.hard_groups]

    @property
    def traded_shares(self) -> list[Share]:
        """Those of `shares` that are of traded limits."""
        groups = {limit.group for limit in self.limits if limit.is_traded}
        return [share for share in self.shares if share.group in groups]

    @property
    def shared_limit_piece_indices(self) -> list[int]:
        """The index of the first affine piece of each shared limit, in the order of `shares`."""
        return [self.first_piece_index(share.group) for share in self.shares]

    def minus_max_of_affine(
        self, pieces: Sequence[Matrix], offsets: Array, at_least_zero: bool = True
    ) -> "Objective":
        """Returns the objective `-max(nu @ pieces + offsets)`, where nu is the occupancy.

        `self` must be the player's `zero` objective.

        With `at_least_zero`, the constant 0 is one more piece.
        """
        blocks = list(map(sparse.csr_array, pieces))
        if at_least_zero:
            blocks.append(sparse.csr_array((blocks[0].shape[0], 1)))
            offsets = np.append(offsets, 0)
        groups = np.zeros(len(offsets), int)
        return dataclasses.replace(self, pieces=hstack(blocks), offsets=offsets, groups=groups)

    def with_hard_limits_as_penalties(self, weight: float) -> "Objective":
        """Returns the objective with each hard limit replaced by a penalty of this weight."""
        if not self.hard_groups:
            return self
        by_group = np.ones(self.num_maxima)
        by_group[list(self.hard_groups)] = weight
        factors = by_group[self.groups]
        return dataclasses.replace(
            self,
            pieces=scale_columns(self.pieces, factors),
            offsets=self.offsets * factors,
            limits=tuple(
                limit._replace(weight=weight) if limit.group in self.hard_groups else limit
                for limit in self.limits
            ),
            hard_groups=(),
        )

    def first_piece_index(self, group: int) -> int:
        """Returns the column in `pieces` of the first affine piece of the maximum with index
        `group`.
        """
        return int(self.groups.searchsorted(group))

    def coefficients(self, limit: Constraint) -> Array:
        """Returns a limit's cost coefficients, by choice or by move, times its penalty weight."""
        return self.pieces @ np.eye(1, len(self.offsets), self.first_piece_index(limit.group))[0]

    def max_over_pieces(self, values: Array) -> Array:
        """Returns the value of each of the objective's maxima, from the `[P]` pieces' values."""
        return np.maximum.reduceat(values, self.groups.searchsorted(range(self.num_maxima)))

    def normalize_piece_weights(self, weights: Array) -> Array:
        """Rescales `[P]` weights of the pieces so that those of each maximum sum to 1."""
        return weights / np.bincount(self.groups, weights)[self.groups]

    @property
    def price_index_by_constraint(self) -> Array:
        """For each constraint in `limits`, the index of its entry in the array that `prices`
        returns.

        The upper and the lower bound of one `Limit` are two constraints with one price.
        """
        return np.cumsum([not each.is_second_side for each in self.limits], dtype=int) - 1

    def prices(self, mix: Array) -> Array:
        """Returns each limit's Lagrange multiplier, per unit of the user's cost.

        `mix` is `[P]`: a distribution over the pieces of each group.
        """
        multipliers = mix[[self.first_piece_index(limit.group) for limit in self.limits]]
        signed = (
            multipliers
            * ~(multipliers < _NEGLIGIBLE_MULTIPLIER)
            * [each.weight / each.unit for each in self.limits]
        )
        return np.abs(np.bincount(self.price_index_by_constraint, signed), dtype=float)

    def with_shared_limits_priced(self, multipliers: Array) -> "Objective":
        """Returns the objective with each shared limit's hinge penalty replaced by a Lagrangian
        term.

        `multipliers` has an entry for each of `shares`, as a fraction of the penalty weight.

        Both pieces of the limit's group become its first piece times its multiplier in [0, 1].
        """
        blend = sparse.eye_array(len(self.offsets), format="lil")
        for first, multiplier in zip(self.shared_limit_piece_indices, multipliers, strict=True):
            blend[first, first : first + 2] = multiplier
        return dataclasses.replace(
            self, pieces=self.pieces @ blend.tocsr(), offsets=self.offsets @ blend
        )

    def with_opponents_fixed(self, profile: Profile, faced: FacedProblem) -> "Objective":
        """Returns the objective with the other players' policies fixed at `profile`.

        `faced` is the MDP that the player then faces. Coefficients by move are averaged over the
        other players' actions.
        """
        squares, pieces = (
            faced.average(each) if self.depends_on_joint_actions else each
            for each in (self.squares, self.pieces)
        )
        return dataclasses.replace(
            self,
            squares=squares,
            pieces=pieces,
            opponents=profile,
            moves=faced.tables.moves,
            shares=(),
        )

    def padded_for_end_state(self, tables: Tables) -> "Objective":
        """Returns the objective padded with zeros if `tables` has an added end state, and else
        `self`.
        """
        if tables.num_states == len(self.acting):
            return self
        squares, pieces = (
            sparse.vstack([columns, sparse.csr_array((1, columns.shape[1]))], format="csr")
            for columns in (self.squares, self.pieces)
        )
        return dataclasses.replace(
            self,
            linear=np.pad(self.linear, [(0, 1), (0, 0)]),
            squares=squares,
            pieces=pieces,
            moves=tables.moves,
            acting=np.append(self.acting, False),
        )

    def value(
        self, own: Array, joint: Array | None = None, profile: Profile | None = None
    ) -> float:
        """Returns the objective's value, without the shocks, at the occupancy `own` by choice.

        Until the opponents are fixed, the joint occupancy and the profile are needed too.
        """
        joint = joint if self.depends_on_joint_actions else own
        total = self.constant + self.entropy_weights @ special.entr(own) + self.slopes @ own
        if self.squares.shape[1]:
            total -= np.sum((joint @ self.squares) ** 2)
        total -= self.max_over_pieces(joint @ self.pieces + self.offsets).sum()
        return float(
            total
            + (self.custom_value_and_supergradient(own, profile)[0] if self.functions else 0.0)
        )

    def gradient(self, occupancy: Array, mix: Array) -> Array:
        """Returns the gradient, without the shocks, at a positive occupancy by choice.

        The opponents must be fixed. `mix` weighs the pieces of each maximum.
        """
        found = self.slopes - self.entropy_weights * (np.log(occupancy) + 1) - self.pieces @ mix
        found -= self.squares @ (2 * (occupancy @ self.squares))
        return (
            found + self.custom_value_and_supergradient(occupancy)[1] if self.functions else found
        )

    def custom_value_and_supergradient(
        self, own: Array, profile: Profile | None = None
    ) -> tuple[float, Array]:
        """Returns the `Custom` functions' value and a supergradient by choice at an occupancy.

        The other players play `profile`, or by default `opponents`.
        """
        value, gradient = self.custom.value_and_supergradient(self.choices.spread(own), profile)
        return value, self.choices.pack(gradient)


def any_needs_occupancy(objectives: Sequence[Objective | None]) -> bool:
    """Returns whether any player has a term other than shocks."""
    return any(objective and objective.needs_occupancy for objective in objectives)


def has_nests(objectives: Sequence[Objective | None]) -> bool:
    """Returns whether any player has an `Effort`, or a `Logit` with groups."""
    return any(objective and objective.shocks.nests for objective in objectives)


def has_only_squares_and_maxima(objectives: Sequence[Objective | None]) -> bool:
    """Returns whether some player has terms, and all terms are squares or maxima of affine
    functions.

    At given multipliers, such terms only change the rewards.
    """
    present = [each for each in objectives if each]
    return bool(present) and not any(o.entropy or o.functions or o.shocks for o in present)


def has_two_piece_maxima(objectives: Sequence[Objective | None]) -> bool:
    """Returns whether every maximum has exactly two affine pieces, as a limit's penalty has."""
    return all(len(each.offsets) == 2 * each.num_maxima for each in filter(None, objectives))
