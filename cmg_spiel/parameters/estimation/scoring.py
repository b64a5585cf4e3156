"""Maximizes the likelihood over a model's equilibria, from one starting point.

At first the parameters and the policies move together, by Gauss-Newton steps on the linearized
conditions, as in Dearing and Blevins, "Efficient and convergent sequential pseudo-likelihood
estimation of dynamic discrete games", Review of Economic Studies 92, 2025. That leads to the
equilibrium which the data show, also if it is unstable or does not exist at the initial values.
From there, Fisher scoring with a line search keeps to exact equilibria.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.parameters.conditions import EquilibriumConditions
from cmg_spiel.parameters.estimation.collinearity import jacobians_refined_for_collinearity
from cmg_spiel.parameters.estimation.likelihood import Deviance, Jacobians
from cmg_spiel.parameters.estimation.market import Market
from cmg_spiel.parameters.estimation.panel import Panel, PanelPoint
from cmg_spiel.parameters.model import MODEL_ERRORS
from cmg_spiel.parameters.reporting import join_names

_MAX_STEPS, _MAX_GAUSS_NEWTON_STEPS, _MAX_HALVINGS = 200, 20, 12
_MAX_PROBABILITY_STEP, _NEAR_EQUILIBRIUM, _MAX_RELATIVE_STEP = 0.5, 0.05, 0.5
_MAX_CORRECTION = 0.5
"""A correction above this share of the predicted change has landed on another branch."""
_TOLERANCE, _ROUGH_TOLERANCE = 1e-8, 1e-4
"""The squared length of the next step, in standard errors, at which scoring stops."""
_ROUNDING, _STILL_MOVING, _NEAR_BOUND = 1e-11, 1e-3, 2e-5
_SLOW_GAIN, _MAX_SLOW_STEPS = 5e-3, 5
"""A step is slow if it gains less than this share of its squared length, and does not speed up."""
_PROBE_SIZES, _CLEAR_GAIN = (0.03, 0.3), 1e-4
"""The relative steps that test for a saddle point, and the gain in likelihood that shows one."""


@dataclasses.dataclass(eq=False)
class FisherScoring:
    """One run of Fisher scoring on a panel.

    Attributes:
        on_step: Called with the log likelihood at each step, or with -inf off the equilibria.
        cautious: Whether to limit each parameter's step, lest it leap to a flat region.
        rough: Whether to stop early, since the result is only the start of another run.
        keeps_branch: Whether to reject steps that land on a neighbouring branch, even a higher one.
        best: The equilibria with the highest likelihood so far.
        jacobians: The derivatives at `best`, if they have been computed.
        failure: Why the run has not converged, or "".
    """

    panel: Panel
    on_step: Callable[[float], None]
    cautious: bool
    rough: bool
    keeps_branch: bool = False
    best: PanelPoint | None = None
    jacobians: Jacobians | None = None
    failure: str = ""
    was_interrupted: bool = False

    def __post_init__(self) -> None:
        self._likelihood, self._model_error = self.panel.likelihood, ""
        self._bounds = np.array([self.panel.model.lower, self.panel.model.upper])

    @property
    def log_likelihood(self) -> float:
        return self._likelihood.log_likelihood(self.best) if self.best else -np.inf

    @functools.cached_property
    def deviance(self) -> Deviance:
        """The deviance at `best`. It is cached, so read it only after the run."""
        assert self.best
        return self._likelihood.deviance(self.best)

    def starting_equilibria(self, values: Array, profiles: Sequence[Profile] | None) -> PanelPoint:
        """Returns the markets' equilibria from which scoring starts, near the parameter `values`.

        They are sought from `profiles`, one per market. Without profiles they are those of `solve`.

        Raises:
            InputError: None were found under which the observed play is possible.
        """
        markets, each = self.panel.markets, itertools.repeat(values)
        if profiles:
            start = self.panel.point(map(Market.conditions_at, markets, each, profiles))
            self.check_play_is_possible(start, transitions_only=True)
            if point := self._gauss_newton_to_equilibrium(start):
                return point
        point = self.panel.point(
            map(Market.equilibrium, markets, each, profiles or itertools.repeat(None))
        )
        return self.check_play_is_possible(point)

    def check_play_is_possible(
        self, point: PanelPoint, transitions_only: bool = False
    ) -> PanelPoint:
        """Returns `point`, or raises InputError if it gives some observed play the probability 0.

        If `transitions_only`, the observed choices are not checked.
        """
        counts = self._likelihood.counts * self._likelihood.impossible_cells_mask(point)
        advice = (
            "No values were found that do. Its players never take a worse action: add a Logit "
            "term, for shocks that you do not observe."
        )
        if transitions_only or counts[~self._likelihood.is_choice].any():
            counts[self._likelihood.is_choice] = 0
            advice = "Check the log's order, or take initial values that give it one."
        if not counts.any():
            return point
        where, cell = self.panel.describe_cell(point, counts.argmax())
        times = "once" if counts.max() == 1 else f"{counts.max():g} times"
        if others := np.count_nonzero(counts) - 1:
            times += f", nor to {others} more like it"
        raise InputError(
            f"At {where}, the model gives no chance to {cell}, which was seen {times}. {advice}"
        )

    def run(self, start: PanelPoint) -> None:
        """Maximizes the likelihood from an equilibrium, and sets `best` and `failure`."""
        self.failure = self._run_scoring_steps(start)
        assert self.best
        if (is_impossible := self._likelihood.impossible_efforts_mask(self.best)).any():
            self.failure = self.failure or (
                f"At the best values found, the effort gives no chance to "
                f"{self.panel.describe_cell(self.best, is_impossible.argmax())[1]}, which was "
                "seen. Try other initial values, or a cost whose slope is 0 at no effort."
            )

    def _run_scoring_steps(self, point: PanelPoint) -> str:
        """Takes scoring steps. Returns "" at a maximum, and else the reason for stopping."""
        self.best, slow_steps, gain = point, 0, 0.0
        tolerance = _ROUGH_TOLERANCE if self.rough else _TOLERANCE
        for _ in range(_MAX_STEPS):
            self.on_step(self.log_likelihood)
            try:
                self.jacobians = jacobians = jacobians_refined_for_collinearity(self.panel, point)
            except np.linalg.LinAlgError:
                return "The equilibrium is not isolated there. Add a Logit term."
            step_bounds = self._bounds - point.values
            step, length = self._likelihood.scoring_step(point, jacobians, step_bounds)
            # With few counts, or shares in their place, a long step is short in standard errors.
            if length < tolerance * min(1.0, self._likelihood.counts.sum() / 1000):
                if failure := self._no_maximum_message(point, jacobians, step):
                    return failure
                if (better := self._escape_saddle(point, jacobians)) is None:
                    return ""
            elif (better := self._line_search(point, jacobians, step)) is None:
                # Beside a bound that the model rejects, a derivative is mostly rounding error.
                is_held = np.abs(step_bounds).min(axis=0) < _NEAR_BOUND * np.abs(point.values)
                step_bounds = np.where(is_held, [[-1e-30], [1e-30]], step_bounds)
                if (
                    is_held.any()
                    and self._likelihood.scoring_step(point, jacobians, step_bounds)[1] < tolerance
                ):
                    return ""
                if self._model_error:
                    advice = "It rises to values that the model refuses: give bounds."
                    return f"{advice} {self._model_error}"
                return (
                    "No step raises the likelihood, which may have a kink there. Try more starts."
                )
            gain, last_gain = self._likelihood.log_likelihood(better) - self.log_likelihood, gain
            is_slow = length > 1 and gain < min(_SLOW_GAIN * length, 1.2 * last_gain)
            slow_steps = slow_steps + 1 if is_slow else 0
            self.best, self.jacobians, point = better, None, better
            if slow_steps > _MAX_SLOW_STEPS:
                return "It crawls along a bent ridge. Try other initial values."
        return (
            f"It still climbs after {_MAX_STEPS} steps. If a parameter grows without end, the "
            "likelihood has no maximum: give bounds."
        )

    def _no_maximum_message(self, point: PanelPoint, jacobians: Jacobians, step: Array) -> str:
        """Returns a message if the likelihood has no finite maximum along `step`, and else "".

        That is the case where the step still moves a parameter, and drives a probability towards 0.
        """
        is_moving = np.abs(step) > _STILL_MOVING * np.abs(point.values)
        changes = jacobians.log_probabilities[self._likelihood.visited] @ step
        if not is_moving.any() or changes.min() > -0.1:
            return ""
        names = join_names(np.array(self.panel.model.names)[is_moving])
        return (
            f"The likelihood has no maximum in {names}: it rises for as long as choices that were "
            "never seen get rarer. Give bounds."
        )

    def _escape_saddle(self, point: PanelPoint, jacobians: Jacobians) -> PanelPoint | None:
        """Probes the parameters whose score is 0 for a higher likelihood; returns that point, or
        None.

        This escapes saddle points, such as that of a product `a * b` at `a = b = 0`.
        """
        groups = self._likelihood.covariance(point, jacobians).confounded
        if not (idle := [group[0] for group in groups if len(group) == 1]):
            return None
        axes = np.diag(np.maximum(np.abs(point.values), 1.0))[idle]
        random = np.random.default_rng(0).normal(size=(2 * len(idle) - 2, len(idle))) @ axes
        diagonals = [a + sign * b for a, b in itertools.pairwise(axes) for sign in (1, -1)]
        for probability_change, way, sign in itertools.product(
            _PROBE_SIZES, [*axes, *diagonals, *random], (1, -1)
        ):
            guess = self._predict_point(
                point, sign * probability_change * way, 0 * jacobians.coordinates[:, 0]
            )
            probe = guess and self.panel.correct_to_equilibrium(guess, point)
            if probe and self._likelihood.log_likelihood(probe) > self.log_likelihood + _CLEAR_GAIN:
                return probe
        return None

    def _gauss_newton_to_equilibrium(self, point: PanelPoint) -> PanelPoint | None:
        """Returns an equilibrium reached by Gauss-Newton steps in parameters and policies together.

        `point` need not be an equilibrium. Returns None if the steps fail.
        """
        for _ in range(_MAX_GAUSS_NEWTON_STEPS):
            self.on_step(-np.inf)
            try:
                jacobians = jacobians_refined_for_collinearity(self.panel, point)
                offset, newton_step = self.panel.newton_step(point)
                step_bounds = self._bounds - point.values
                step, _ = self._likelihood.scoring_step(point, jacobians, step_bounds, offset)
            except InputError:
                raise
            except ValueError:
                # A singular Jacobian, or one that is not finite.
                return None
            chart_step = newton_step + jacobians.coordinates @ step
            probability_change = np.abs(
                point.probabilities * (offset + jacobians.log_probabilities @ step)
            ).max()
            fractions = self._trust_region_factor(
                point, step, probability_change / 2
            ) / 2 ** np.arange(8)
            guesses = (
                self._predict_point(point, each * step, each * chart_step) for each in fractions
            )
            if (guess := next(filter(None, guesses), None)) is None:
                return None
            root = (
                self.panel.correct_to_equilibrium(guess, point)
                if probability_change < _NEAR_EQUILIBRIUM
                else None
            )
            if root and not self._likelihood.impossible_cells_mask(root).any():
                return root
            point = self.panel.point(map(EquilibriumConditions.with_exact_values, guess.conditions))
        return None

    def _line_search(
        self, point: PanelPoint, jacobians: Jacobians, step: Array
    ) -> PanelPoint | None:
        """Backtracks along a parameter `step`, halving it until the likelihood does not fall.

        Returns the equilibria at the accepted step, or None if no step is accepted.
        """
        self._model_error = ""
        probability_change = np.abs(
            point.probabilities * (jacobians.log_probabilities @ step)
        ).max()
        step = step * self._trust_region_factor(point, step, probability_change)
        floor = self.log_likelihood - _ROUNDING * self._likelihood.counts.sum()
        for halving in range(_MAX_HALVINGS):
            if guess := self._predict_point(point, step, jacobians.coordinates @ step):
                # Of many markets, some is beside a fold at any values, and must not hold up all.
                may_jump = halving > 1 and len(point.conditions) > 1
                root = self.panel.correct_to_equilibrium(
                    guess, point, on_branch=True, may_jump=may_jump
                )
                if root and self.keeps_branch and _has_changed_branch(point, guess, root):
                    root = None
                elif not root and halving == 1 and not self.keeps_branch:
                    # The best equilibrium may lie round a fold, where fixed values have none.
                    root = self._gauss_newton_to_equilibrium(guess)
                if root and self._likelihood.log_likelihood(root) > floor:
                    return root
            step = step / 2
        return None

    def _trust_region_factor(
        self, point: PanelPoint, step: Array, probability_change: float
    ) -> float:
        """Returns the factor, at most 1, that keeps a parameter `step` within the trust region.

        `probability_change` is the largest change of a probability under the full step.
        """
        relative = (np.abs(step) / np.maximum(np.abs(point.values), 1.0)).max() * self.cautious
        return float(
            1 / max(1.0, probability_change / _MAX_PROBABILITY_STEP, relative / _MAX_RELATIVE_STEP)
        )

    def _predict_point(
        self, point: PanelPoint, step: Array, chart_step: Array
    ) -> PanelPoint | None:
        """Returns `point` with `step` added to its parameters, and `chart_step` to its coordinates.

        Returns None if the model rejects the new values, or the observed play is impossible there.
        """
        try:
            guess = self.panel.predict(
                point, np.clip(point.values + step, *self._bounds), chart_step
            )
        except MODEL_ERRORS as error:
            self._model_error = str(error)
            return None
        return guess if guess and self._likelihood.log_likelihood(guess) > -np.inf else None


def _has_changed_branch(start: PanelPoint, guess: PanelPoint, root: PanelPoint) -> bool:
    """Returns whether Newton's method seems to have jumped to another branch of equilibria.

    The sign is a correction (`guess` to `root`) that is large relative to the prediction (`start`
    to `guess`).
    """
    correction = np.abs(root.probabilities - guess.probabilities).max()
    prediction = np.abs(guess.probabilities - start.probabilities).max()
    return bool(correction > _MAX_CORRECTION * prediction + 1e-9)
