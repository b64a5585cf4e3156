"""Climbs the likelihood over a model's equilibria, from the observed frequencies.

At first the parameters and the policies move together, by Gauss-Newton steps on the linearized
conditions, as in Dearing and Blevins, "Efficient and convergent sequential pseudo-likelihood
estimation of dynamic discrete games", Review of Economic Studies 92, 2025. That leads to the
equilibrium which the data show, also if it is unstable or does not exist at the initial values.
From there, Fisher scoring with a line search keeps to exact equilibria.
"""

import itertools
from collections.abc import Callable

import numpy as np

from cmg_spiel.algorithms import symmetry
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.parameters import equilibria
from cmg_spiel.parameters.conditions import Conditions, conditions_beside
from cmg_spiel.parameters.derivatives import Slopes, slopes_of
from cmg_spiel.parameters.differences import Differences
from cmg_spiel.parameters.estimation.collinearity import resolved
from cmg_spiel.parameters.estimation.likelihood import Likelihood
from cmg_spiel.parameters.model import REFUSALS, Model
from cmg_spiel.parameters.reporting import listed

_MAX_STEPS, _APPROACH_STEPS, _HALVINGS = 200, 20, 12
_LARGEST_MOVE, _CLOSE, _CAUTIOUS_STEP = 0.5, 0.05, 0.5
_DONE = 1e-8
"""The next step's squared length, in standard errors."""
_ROUNDING, _STILL_MOVING, _BESIDE_A_BOUND = 1e-11, 1e-3, 2e-5
_PROBES, _CLEAR_GAIN = (0.03, 0.3), 1e-4
"""As shares of each parameter's size; and in the log likelihood."""


class Scoring:
    """One climb. `best` is its equilibrium of the highest likelihood, with its `slopes`.

    Args:
        cautious: Let no step move a parameter far, lest it leap to where the likelihood is flat.
    """

    def __init__(
        self,
        model: Model,
        likelihood: Likelihood,
        on_step: Callable[[float], None],
        *,
        cautious: bool = False,
    ) -> None:
        self._model, self._likelihood, self._on_step = model, likelihood, on_step
        self._differences, self._refusal, self._is_cautious = Differences(model), "", cautious
        self.best: Conditions | None = None
        self.slopes: Slopes | None = None
        self.was_cut_short, self.reason = False, ""
        """Why it has not converged, or nothing."""

    @property
    def height(self) -> float:
        return self._likelihood.at(self.best) if self.best else -np.inf

    def run(self, values: Array, near: Profile | None) -> None:
        """Climbs from the equilibrium that a profile leads to, or else from that of `solve`.

        Raises:
            InputError: No equilibrium was found that gives the play a chance.
        """
        self.reason = self._climb(self._first_equilibrium(values, near))
        assert self.best
        for choice in np.flatnonzero(self._likelihood.cornered(self.best))[:1]:
            self.reason = self.reason or (
                f"At the best values found, the effort gives no chance to "
                f"{self.best.label_of(choice)}, which was seen. Try other initial values, or a "
                "cost whose slope is 0 at no effort."
            )

    def _climb(self, here: Conditions) -> str:
        self.best = here
        for _ in range(_MAX_STEPS):
            self._on_step(self._likelihood.at(here))
            try:
                self.slopes = slopes = self._slopes(here)
            except np.linalg.LinAlgError:
                return "The equilibrium is not isolated there. Add a Logit term."
            step, length = self._likelihood.step(here, slopes, self._room(here))
            # Few counts, or shares in their place, would let a long step pass.
            if length < _DONE * min(1.0, self._likelihood.counts.sum() / 1000):
                if reason := self._runaway(here, slopes, step):
                    return reason
                if (better := self._off_the_saddle(here, slopes)) is None:
                    return ""
            elif (better := self._line_search(here, slopes, step)) is None:
                if self._ends_at_a_bound(here, slopes):
                    return ""
                if self._refusal:
                    return (
                        f"It rises to values that the model refuses: give bounds. {self._refusal}"
                    )
                return (
                    "No step raises the likelihood, which may have a kink there. Try more starts."
                )
            self.best, self.slopes, here = better, None, better
        return (
            f"It still climbs after {_MAX_STEPS} steps. If a parameter grows without end, the "
            "likelihood has no maximum: give bounds."
        )

    def _ends_at_a_bound(self, here: Conditions, slopes: Slopes) -> bool:
        """Right beside a bound that the model refuses, a slope is mostly rounding error."""
        room = self._room(here)
        is_held = np.abs(room).min(axis=0) < _BESIDE_A_BOUND * np.abs(here.instance.values)
        room = np.where(is_held, [[-1e-30], [1e-30]], room)
        return bool(is_held.any()) and self._likelihood.step(here, slopes, room)[1] < _DONE

    def _runaway(self, here: Conditions, slopes: Slopes, step: Array) -> str:
        """Says if the likelihood is flat only because an unseen choice's chance goes to 0."""
        is_moving = np.abs(step) > _STILL_MOVING * np.abs(here.instance.values)
        if not is_moving.any() or self._likelihood.largest_fall(slopes.log_policy @ step) < 0.1:
            return ""
        return (
            f"The likelihood has no maximum in {listed(np.array(self._model.names)[is_moving])}: "
            "it rises for as long as choices that were never seen get rarer. Give bounds."
        )

    def _off_the_saddle(self, here: Conditions, slopes: Slopes) -> Conditions | None:
        """A higher point nearby, if parameters without a slope, as in `a * b` at 0, hide one."""
        groups = self._likelihood.precision(here, slopes).confounded
        if not (idle := [group[0] for group in groups if len(group) == 1]):
            return None
        values, floor = here.instance.values, self._likelihood.at(here) + _CLEAR_GAIN
        axes = np.diag(np.maximum(np.abs(values), 1.0))[idle]
        mixed = np.random.default_rng(0).normal(size=(2 * len(idle) - 2, len(idle))) @ axes
        pairs = [a + sign * b for a, b in itertools.pairwise(axes) for sign in (1, -1)]
        for size, way, sign in itertools.product(_PROBES, [*axes, *pairs, *mixed], (1, -1)):
            guess = self._moved(here, sign * size * way, 0 * here.point.coordinates)
            found = guess and equilibria.settled(guess, here)
            if found and self._likelihood.at(found) > floor:
                return found
        return None

    def _first_equilibrium(self, values: Array, near: Profile | None) -> Conditions:
        instance, own_flows = self._model.at(values), self._model.own_flows
        if near and self._model.symmetric:
            near = symmetry.alike(self._model.generic.problem, near)
        if near and (found := self._approach(conditions_beside(instance, near, own_flows))):
            return found
        solution, found, _ = equilibria.equilibrium_of(instance, near, own_flows)
        place = self._model.place(values)
        if found is None:
            raise InputError(
                f"No isolated equilibrium was found to start from, at {place}. Try other initial "
                f"values, or add a Logit term. {'' if solution.converged else solution.message}"
            )
        if len(impossible := self._likelihood.impossible(found)):
            worst = impossible[self._likelihood.counts[impossible].argmax()]
            others = f", nor to {len(impossible) - 1} more such choices" * (len(impossible) > 1)
            raise InputError(
                f"At {place}, the model gives no chance to {found.label_of(worst)}, which was seen "
                f"{self._likelihood.counts[worst]:g} times{others}. No values were found that do. "
                "Its players never take a worse action: add a Logit term, for shocks that you do "
                "not observe."
            )
        return found

    def _approach(self, here: Conditions) -> Conditions | None:
        """Moves parameters and profile together until the profile is an equilibrium."""
        for _ in range(_APPROACH_STEPS):
            self._on_step(-np.inf)
            try:
                slopes, change = self._slopes(here), here.solver.rough_change(here.residual)
                offset = change[here.policy_places]
                step, _ = self._likelihood.step(here, slopes, self._room(here), offset)
            except (np.linalg.LinAlgError, ValueError) as error:
                if isinstance(error, InputError):
                    raise
                return None
            move = here.equations.chart_step(here.point, change, 0.0) + slopes.coordinates @ step
            size = np.abs(here.point.policy * (offset + slopes.log_policy @ step)).max()
            share = min(1.0, 2 * _LARGEST_MOVE / max(size, 1e-300), self._safe_share(here, step))
            moves = (self._moved(here, share / 2**k * step, share / 2**k * move) for k in range(8))
            if (there := next(filter(None, moves), None)) is None:
                return None
            found = equilibria.settled(there, here) if size < _CLOSE else None
            if found and not len(self._likelihood.impossible(found)):
                return found
            here = there.with_point(there.equations.revalued(there.point))
        return None

    def _line_search(self, here: Conditions, slopes: Slopes, step: Array) -> Conditions | None:
        self._refusal = ""
        size = np.abs(here.point.policy * (slopes.log_policy @ step)).max()
        step = step * min(1.0, _LARGEST_MOVE / max(size, 1e-300), self._safe_share(here, step))
        floor = self._likelihood.at(here) - _ROUNDING * self._likelihood.counts.sum()
        for halving in range(_HALVINGS):
            if guess := self._moved(here, step, slopes.coordinates @ step):
                found = equilibria.settled(guess, here)
                if not (found and equilibria.is_on_branch(found, guess.profile)):
                    # The best equilibrium may lie round a fold, where fixed values have none.
                    found = self._approach(guess) if halving == 1 else None
                if found and self._likelihood.at(found) > floor:
                    return found
            step = step / 2
        return None

    def _safe_share(self, here: Conditions, step: Array) -> float:
        reach = np.abs(step) / np.maximum(np.abs(here.instance.values), 1.0)
        return _CAUTIOUS_STEP / max(reach.max(), 1e-300) if self._is_cautious else 1.0

    def _moved(self, here: Conditions, step: Array, move: Array) -> Conditions | None:
        values = np.clip(here.instance.values + step, self._model.lower, self._model.upper)
        try:
            instance = self._model.at(values)
        except REFUSALS as error:
            self._refusal = str(error)
            return None
        with np.errstate(all="ignore"):
            there = here.at(instance, here.point.coordinates + move)
        return there if np.isfinite(there.residual).all() else None

    def _room(self, here: Conditions) -> Array:
        return np.array([self._model.lower, self._model.upper]) - here.instance.values

    def _slopes(self, here: Conditions) -> Slopes:
        quotients = (self._differences.one_sided(here, k) for k in range(len(self._model.names)))
        return resolved(slopes_of(here, quotients), here, self._likelihood, self._differences)
