"""The log likelihood `sum count(s, a) log policy(a | s)` of play, and Fisher's scoring step."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.algorithms.homotopy.stacking import stack_of
from cmg_spiel.errors import InputError
from cmg_spiel.model import checks
from cmg_spiel.model.arrays import Array, Profile
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.model.play import Play
from cmg_spiel.parameters.conditions import Conditions

# Singular values of the scores, each scaled to length 1. Difference quotients err by less.
_INDISTINCT, _RIDGE = 3e-5, 1e-7
_INVOLVED = 1e-2
_NO_CHANCE = 1e-9
_SURPRISE = 0.1


def read_counts(game: MarkovGame, play: Any) -> Profile:
    given = play.counts if isinstance(play, Play) else play
    is_frame = hasattr(given, "columns")
    listed = isinstance(given, Iterable) and not (isinstance(given, str) or is_frame)
    if not listed or len(tables := list(given)) != game.num_players:
        raise InputError(
            "play must be what read_play or simulate returns, or one [states, actions] array of "
            f"counts for each of the {game.num_players} players."
        )
    counts = []
    for player, (table, legal) in enumerate(zip(tables, game.legal, strict=True)):
        seen = checks.float_array(label := f"The counts of {game.player_names[player]}", table)
        if seen.shape != legal.shape:
            raise InputError(
                f"{label} have the shape {seen.shape}, but the model has {legal.shape}."
            )
        is_count = np.isfinite(seen) & (seen >= 0)
        for state, action in np.argwhere(~is_count | (~legal & (seen != 0)))[:1]:
            why = "which is illegal there" if is_count[state, action] else "which is no count"
            raise InputError(
                f"{label} have {seen[state, action]:g} for {game.action_names[player][action]!r} "
                f"in state {game.state_names[state]!r}, {why}."
            )
        counts.append(seen * (legal.sum(axis=1, keepdims=True) > 1))
    if not any(seen.any() for seen in counts):
        raise InputError("play holds no choice between two actions, so there is nothing to fit.")
    played_in = getattr(play, "game", game)
    if played_in.state_names != game.state_names:
        raise InputError("play was simulated in a game with other states than the model's.")
    return tuple(counts)


class Precision(NamedTuple):
    """How well the data determine the parameters.

    Attributes:
        standard_errors: Infinite for a parameter that they do not determine.
        confounded: Groups of those, by index. Each can move together without a change in play.
    """

    standard_errors: Array
    confounded: list[list[int]]


class Likelihood:
    """`slopes` are `[C, parameters]`: the derivatives of the log policy."""

    def __init__(self, game: MarkovGame, counts: Profile) -> None:
        moves = tables_of(game).moves
        self._stack = stack = stack_of(moves)
        pairs = zip(moves.choices, counts, strict=True)
        self.counts = stack.join([own.pack(seen) for own, seen in pairs])
        self._totals = stack.teammates(self.counts)
        self._seen, self._visited = np.flatnonzero(self.counts), np.flatnonzero(self._totals)

    def at(self, here: Conditions) -> float:
        return float(self.counts[self._seen] @ here.point.log_policy[self._seen])

    def frequencies(self, rng: np.random.Generator | None = None) -> Profile:
        """Those observed, a little smoothed; or a draw of what they might be."""
        weights = self.counts + min(1.0, 0.01 * self._totals[self._visited].mean())
        if rng:
            weights = rng.gamma(weights + 0.5)
        return self._stack.split(weights / self._stack.teammates(weights))

    def impossible(self, here: Conditions) -> Array:
        """The choices that were seen, though the equilibrium never makes them."""
        is_sharp = np.isin(here.policy_places, here.sharp_places)
        return np.flatnonzero((self.counts > 0) & is_sharp & (here.point.policy < _NO_CHANCE))

    def largest_fall(self, change: Array) -> float:
        """In a change of the log policy, among the states that were seen."""
        return -float(change[self._visited].min())

    def step(
        self, here: Conditions, slopes: Array, room: Array, offset: Array | None = None
    ) -> tuple[Array, float]:
        """The scoring step, and its squared length in standard errors.

        Args:
            room: `[2, parameters]`: the lowest and the highest step.
            offset: `[C]`: a change of the log policy that comes whatever the step.
        """
        from scipy import optimize

        counts, expected = self.counts[self._visited], self._expected(here)
        # Without a floor, play that the model finds most unlikely would call for an endless step.
        weights = np.sqrt(np.maximum(expected, _SURPRISE * counts))
        target = (counts - expected) / weights
        if offset is not None:
            target -= weights * offset[self._visited]
        left, values, right, lengths = self._decomposed(weights, slopes)
        system = np.vstack([values[:, None] * right, _RIDGE * np.eye(len(lengths))])
        wanted = np.append(target @ left * (values > 0), np.zeros(len(lengths)))
        step = optimize.lsq_linear(system, wanted, tuple(room * lengths), "bvls").x
        return np.clip(step / lengths, *room), float(np.sum((values * (right @ step)) ** 2))

    def precision(self, here: Conditions, slopes: Array) -> Precision:
        """From the inverse of Fisher's information, given how often each state was seen."""
        from scipy.sparse import csgraph

        _, values, right, lengths = self._decomposed(np.sqrt(self._expected(here)), slopes)
        known = values > 0
        errors = np.linalg.norm(right[known] / values[known, None], axis=0) / lengths
        ties = np.abs(np.eye(len(lengths)) - right[known].T @ right[known]) > _INVOLVED**2
        is_free, groups = ties.diagonal(), csgraph.connected_components(ties)[1]
        confounded = [np.flatnonzero(is_free & (groups == g)) for g in np.unique(groups[is_free])]
        return Precision(np.where(is_free, np.inf, errors), [each.tolist() for each in confounded])

    def _expected(self, here: Conditions) -> Array:
        return np.asarray((self._totals * here.point.policy)[self._visited])

    def _decomposed(self, weights: Array, slopes: Array) -> tuple[Array, Array, Array, Array]:
        """The weighted slopes' singular values and vectors, and the lengths taken out before."""
        scores = weights[:, None] * slopes[self._visited]
        lengths = np.linalg.norm(scores, axis=0)
        lengths[lengths == 0] = 1.0
        left, values, right = np.linalg.svd(scores / lengths, full_matrices=False)
        return left, values * (values > _INDISTINCT), right, lengths
