"""The terms that act within a state: private shocks, and continuous effort."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame, interface_of, names_of
from cmg_spiel.model.naming.selections import Selection, action_mask
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.utilities.cost_curve import CostCurve
from cmg_spiel.utilities.nests import EffortPair, Nests
from cmg_spiel.utilities.objective import Objective
from cmg_spiel.utilities.shocks import Shocks
from cmg_spiel.utilities.shocks_by_role import join_shocks
from cmg_spiel.utilities.term import Term, Utility, summands_of, terms_by_player


class _WithinStateTerm(Term):
    """A term that depends on the policy in each state, and not on how often states are visited."""

    def _shocks(self, game: MarkovGame, player: int) -> Shocks:
        """Returns this term as one player's `Shocks`."""
        raise NotImplementedError

    def _objective(self, game: MarkovGame, zero: Objective) -> Objective:
        return dataclasses.replace(zero, shocks=self._shocks(game, zero.player))


@dataclasses.dataclass(frozen=True)
class Logit(_WithinStateTerm):
    """Private extreme-value shocks with mean 0 to each action's payoff, as in Rust (1987).

    Their expected value is `scale` times the entropy of the policy in each state.

    Args:
        groups: Lists of actions, each of which has one shock. An action in none has its own. The
            entropy is then that of the groups. If left out, the two outcomes of an `Effort` form
            a group.
    """

    scale: float = 1.0
    groups: Iterable[Selection] | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.groups is None:
            return
        groups = list(self.groups) if isinstance(self.groups, Iterable) else [None]
        if not all(isinstance(each, list | tuple | set | frozenset) for each in groups):
            raise InputError(
                "Logit's groups must be a list of lists of actions, as in "
                f"[['success', 'failure']], not {self.groups!r}."
            )
        object.__setattr__(self, "groups", tuple(map(tuple, groups)))  # type: ignore[arg-type]

    def __repr__(self) -> str:
        groups = f", groups={list(map(list, self.groups))}" if self.groups is not None else ""  # type: ignore[arg-type]
        return f"Logit(scale={self.scale!r}{groups})"

    def _shocks(self, game: MarkovGame, player: int) -> Shocks:
        if not (self.groups and self.scale):
            return Shocks(logit=self.scale)
        masks = np.array([action_mask(list(g), names_of(game), player) for g in self.groups])  # type: ignore[arg-type]
        for action in np.flatnonzero(masks.sum(axis=0) > 1)[:1]:
            name = game.action_names[player][action]
            raise InputError(f"The action {name!r} is in two of Logit's groups.")
        firsts = masks.argmax(axis=1)[masks.argmax(axis=0)]
        groups = np.where(masks.any(axis=0), firsts, np.arange(masks.shape[1]))
        return Shocks(nests=Nests(self.scale, tuple(groups.tolist())))


@dataclasses.dataclass(frozen=True)
class Probit(_WithinStateTerm):
    """Private normal shocks to two actions, whose difference has the standard deviation `scale`.

    Their expected value is `scale * pdf(ppf(p))` where either action has the probability `p`.
    """

    scale: float = 1.0

    def _shocks(self, game: MarkovGame, player: int) -> Shocks:
        counts = game.legal[player].sum(axis=1) * game.acting[player]
        for state in np.flatnonzero(counts > 2)[:1]:
            raise InputError(
                f"Probit is for two actions, but {game.player_names[player]!r} has "
                f"{counts[state]} in state {game.state_names[state]!r}. Use Logit."
            )
        return Shocks(probit=self.scale)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Effort(_WithinStateTerm):
    """Continuous effort: the player picks the probability `p` of `success`, and pays `cost(p)`.

    The two actions stand for the outcomes, so `p` is the probability of the first among both. As
    in Pakes and McGuire (1994), the cost is paid in each state in which one of them is played.

    >>> Effort("success", "failure", lambda p: p / (3 * (1 - p)))
    Effort(success='success', failure='failure', cost=<lambda>)

    Args:
        success, failure: The two actions, each by name, index or value.
        cost: A convex function on NumPy arrays, which may be infinite at 1.
    """

    success: Selection = dataclasses.field(metadata={"selects": "action"})
    failure: Selection = dataclasses.field(metadata={"selects": "action"})
    cost: Callable[[Array], Any]

    def __post_init__(self) -> None:
        if not callable(self.cost):
            raise InputError(f"Effort's cost must be a function of the chance, not {self.cost!r}.")

    def _resolved(self, game: MarkovGame, players: list[int]) -> Term:
        tabulated = dataclasses.replace(self, cost=self._cost_curve(game, players))
        return Term._resolved(tabulated, game, players)

    def _cost_curve(self, game: MarkovGame, players: list[int]) -> CostCurve:
        """Returns the cost as a `CostCurve`, accurate relative to the smallest reward range of
        `players`.
        """
        if isinstance(self.cost, CostCurve):
            return self.cost
        return CostCurve.from_function(self.cost, interface_of(game).reward_ranges[players].min())

    def _shocks(self, game: MarkovGame, player: int) -> Shocks:
        masks = [action_mask(each, names_of(game), player) for each in (self.success, self.failure)]
        if np.any(np.sum(masks, axis=1) != 1) or np.array_equal(masks[0], masks[1]):
            raise InputError(f"In {self!r}, success and failure must be two different actions.")
        (success, failure), legal = np.argmax(masks, axis=1).tolist(), game.legal[player]
        if roles := interface_of(game).roles:
            legal = legal & roles.states[roles.of_players[player], :, None]
        is_sure, curve = legal[:, success] & ~legal[:, failure], self._cost_curve(game, [player])
        for state in np.flatnonzero(is_sure & (curve.points[-1] < 1))[:1]:
            raise InputError(
                f"In state {game.state_names[state]!r}, failure is illegal, and {self!r} has no "
                "finite cost for a sure success."
            )
        waits = ~game.acting[player] & legal[:, [success, failure]].any(axis=1)
        for state in np.flatnonzero(waits)[:1]:
            if curve.costs[0 if legal[state, failure] else -1]:
                raise InputError(
                    f"{self!r} would charge for waiting in state {game.state_names[state]!r}. List "
                    "first an action that costs nothing, such as failure."
                )
        return Shocks(nests=Nests(pairs=(EffortPair(success, failure, curve),)))


def shocks_of(utility: Utility, game: MarkovGame) -> list[Shocks]:
    """Returns each player's `Shocks`: the sum of their `Logit`, `Probit` and `Effort` terms.

    With roles, each player's hold those of all roles, as their policy does.
    """
    found, entries = list[Shocks](), terms_by_player(utility, game.num_players)
    for player, entry in enumerate(entries):
        own = (
            t._shocks(game, player) for t in summands_of(entry) if isinstance(t, _WithinStateTerm)
        )
        is_repeat = player and entry is entries[player - 1] and isinstance(game, PopulationGame)
        found.append(found[-1] if is_repeat else functools.reduce(operator.add, own, Shocks()))
    if roles := interface_of(game).roles:
        return [join_shocks([found[first] for first in roles.firsts], roles.states)] * len(found)
    return found


def group_effort_outcomes(terms: list[Term], game: MarkovGame, player: int) -> list[Term]:
    """Returns the terms, with each `Effort`'s success and failure made one group of the `Logit`
    terms.

    A `Logit` that was given its own groups is left unchanged.

    A player chooses an effort and not its outcome, so both outcomes have the same shock.
    """
    efforts = (term._shocks(game, player).nests for term in terms if isinstance(term, Effort))
    labels = (names_of(game).action_values or game.action_names)[player]
    groups = [[labels[k] for k in nests.pairs[0][:2]] for nests in efforts if nests]
    return [
        Logit(term.scale, groups=groups)
        if groups and isinstance(term, Logit) and term.groups is None
        else term
        for term in terms
    ]


def is_shock_or_effort(term: Term) -> bool:
    """Returns whether a term is a `Logit`, a `Probit` or an `Effort`."""
    return isinstance(term, _WithinStateTerm)
