"""Climbs the likelihood over a model's equilibria, from the observed frequencies.

At first the parameters and the policies move together, by Gauss-Newton steps on the linearized
conditions, as in Dearing and Blevins, "Efficient and convergent sequential pseudo-likelihood
estimation of dynamic discrete games", Review of Economic Studies 92, 2025. That leads to the
equilibrium which the data show, also if it is unstable or does not exist at the initial values.
From there, Fisher scoring with a line search keeps to exact equilibria.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.parameters.derivatives import Slopes
from cmg_spiel.parameters.estimation.collinearity import resolved
from cmg_spiel.parameters.estimation.likelihood import Misfit
from cmg_spiel.parameters.estimation.panel import Panel, PanelPoint
from cmg_spiel.parameters.model import REFUSALS
from cmg_spiel.parameters.reporting import listed

_MAX_STEPS, _APPROACH_STEPS, _HALVINGS = 200, 20, 12
_LARGEST_MOVE, _CLOSE, _CAUTIOUS_STEP = 0.5, 0.05, 0.5
_HOP = 0.5
_DONE, _ROUGHLY_DONE = 1e-8, 1e-4
"""The next step's squared length, in standard errors."""
_ROUNDING, _STILL_MOVING, _BESIDE_A_BOUND = 1e-11, 1e-3, 2e-5
_CRAWL, _CRAWLS = 5e-3, 5
"""A step crawls if it gains less than this share of its squared length, and does not speed up."""
_PROBES, _CLEAR_GAIN = (0.03, 0.3), 1e-4
"""As shares of each parameter's size; and in the log likelihood."""


class Scoring:
    """One climb. `best` is its equilibrium of the highest likelihood, with its `slopes`.

    Args:
        cautious: Let no step move a parameter far, lest it leap to where the likelihood is flat.
        rough: Stop early, since the result is only a start for another climb.
    """

    def __init__(
        self, panel: Panel, on_step: Callable[[float], None], *, cautious: bool, rough: bool
    ) -> None:
        self._panel, self._model, self._likelihood = panel, panel.model, panel.likelihood
        self._on_step, self._refusal, self._is_cautious = on_step, "", cautious
        self._done = _ROUGHLY_DONE if rough else _DONE
        self._keeps_to_its_branch = False
        self.best: PanelPoint | None = None
        self.slopes: Slopes | None = None
        self.was_cut_short, self.reason = False, ""
        """Why it has not converged, or nothing."""

    @property
    def height(self) -> float:
        return self._likelihood.at(self.best.chances) if self.best else -np.inf

    @functools.cached_property
    def misfit(self) -> Misfit:
        """That of `best`, once the climb has ended."""
        assert self.best
        return self._likelihood.misfit(self.best.chances)

    def first_equilibrium(self, values: Array, near: Sequence[Profile] | None) -> PanelPoint:
        """The equilibria that some profiles lead to, or else those of `solve`.

        Raises:
            InputError: None were found that give the play a chance.
        """
        if near:
            beside = self._panel.beside(values, near)
            self._refuse_impossible(beside, transitions_only=True)
            if found := self._approach(beside):
                return found
        return self.explaining(self._panel.equilibrium(values, near))

    def explaining(self, here: PanelPoint) -> PanelPoint:
        """The same point. It raises an `InputError` if that gives some of the play no chance."""
        self._refuse_impossible(here, transitions_only=False)
        return here

    def keep_to_the_branch(self) -> None:
        """From now on, no step may land on a neighbouring branch, even if that one is higher."""
        self._keeps_to_its_branch = True

    def run(self, start: PanelPoint) -> None:
        self.reason = self._climb(start)
        assert self.best
        for cell in np.flatnonzero(self._likelihood.cornered(self.best.chances))[:1]:
            self.reason = self.reason or (
                f"At the best values found, the effort gives no chance to "
                f"{self._panel.place_of(self.best, cell)[1]}, which was seen. Try other initial "
                "values, or a cost whose slope is 0 at no effort."
            )

    def _climb(self, here: PanelPoint) -> str:
        self.best, crawls, gain = here, 0, 0.0
        for _ in range(_MAX_STEPS):
            self._on_step(self._likelihood.at(here.chances))
            try:
                self.slopes = slopes = self._slopes(here)
            except np.linalg.LinAlgError:
                return "The equilibrium is not isolated there. Add a Logit term."
            step, length = self._likelihood.step(here.chances, slopes, self._room(here))
            # Few counts, or shares in their place, would let a long step pass.
            if length < self._done * min(1.0, self._likelihood.counts.sum() / 1000):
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
            gain, before = self._likelihood.at(better.chances) - self.height, gain
            crawls = crawls + 1 if length > 1 and gain < min(_CRAWL * length, 1.2 * before) else 0
            self.best, self.slopes, here = better, None, better
            if crawls > _CRAWLS:
                return "It crawls along a bent ridge. Try other initial values."
        return (
            f"It still climbs after {_MAX_STEPS} steps. If a parameter grows without end, the "
            "likelihood has no maximum: give bounds."
        )

    def _ends_at_a_bound(self, here: PanelPoint, slopes: Slopes) -> bool:
        """Right beside a bound that the model refuses, a slope is mostly rounding error."""
        room = self._room(here)
        is_held = np.abs(room).min(axis=0) < _BESIDE_A_BOUND * np.abs(here.values)
        room = np.where(is_held, [[-1e-30], [1e-30]], room)
        return (
            bool(is_held.any())
            and self._likelihood.step(here.chances, slopes, room)[1] < self._done
        )

    def _runaway(self, here: PanelPoint, slopes: Slopes, step: Array) -> str:
        """Says if the likelihood is flat only because an unseen choice's chance goes to 0."""
        is_moving = np.abs(step) > _STILL_MOVING * np.abs(here.values)
        if not is_moving.any() or self._likelihood.largest_fall(slopes.log_chances @ step) < 0.1:
            return ""
        return (
            f"The likelihood has no maximum in {listed(np.array(self._model.names)[is_moving])}: "
            "it rises for as long as choices that were never seen get rarer. Give bounds."
        )

    def _off_the_saddle(self, here: PanelPoint, slopes: Slopes) -> PanelPoint | None:
        """A higher point nearby, if parameters without a slope, as in `a * b` at 0, hide one."""
        groups = self._likelihood.precision(here.chances, slopes).confounded
        if not (idle := [group[0] for group in groups if len(group) == 1]):
            return None
        values, floor = here.values, self._likelihood.at(here.chances) + _CLEAR_GAIN
        axes = np.diag(np.maximum(np.abs(values), 1.0))[idle]
        mixed = np.random.default_rng(0).normal(size=(2 * len(idle) - 2, len(idle))) @ axes
        pairs = [a + sign * b for a, b in itertools.pairwise(axes) for sign in (1, -1)]
        for size, way, sign in itertools.product(_PROBES, [*axes, *pairs, *mixed], (1, -1)):
            guess = self._moved(here, sign * size * way, 0 * slopes.coordinates[:, 0])
            found = guess and self._panel.settled(guess, here)
            if found and self._likelihood.at(found.chances) > floor:
                return found
        return None

    def _refuse_impossible(self, here: PanelPoint, *, transitions_only: bool) -> None:
        likelihood, cells = self._likelihood, self._likelihood.impossible(here.chances)
        transitions = np.array([cell for cell in cells if not likelihood.is_choice(cell)], int)
        if not len(cells := transitions if len(transitions) or transitions_only else cells):
            return
        worst = cells[likelihood.counts[cells].argmax()]
        place, label = self._panel.place_of(here, worst)
        advice = (
            "Check the log's order, or take initial values that give it one."
            if len(transitions)
            else "No values were found that do. Its players never take a worse action: add a Logit "
            "term, for shocks that you do not observe."
        )
        raise InputError(
            f"At {place}, the model gives no chance to {label}, which was seen "
            + ("once" if (count := likelihood.counts[worst]) == 1 else f"{count:g} times")
            + f", nor to {len(cells) - 1} more like it" * (len(cells) > 1)
            + f". {advice}"
        )

    def _approach(self, here: PanelPoint) -> PanelPoint | None:
        """Moves parameters and profile together until the profile is an equilibrium."""
        for _ in range(_APPROACH_STEPS):
            self._on_step(-np.inf)
            try:
                slopes, (offset, change) = self._slopes(here), self._panel.newton_step(here)
                step, _ = self._likelihood.step(here.chances, slopes, self._room(here), offset)
            except (np.linalg.LinAlgError, ValueError) as error:
                if isinstance(error, InputError):
                    raise
                return None
            move = change + slopes.coordinates @ step
            size = np.abs(here.chances.probabilities * (offset + slopes.log_chances @ step)).max()
            share = min(1.0, 2 * _LARGEST_MOVE / max(size, 1e-300), self._safe_share(here, step))
            moves = (self._moved(here, share / 2**k * step, share / 2**k * move) for k in range(8))
            if (there := next(filter(None, moves), None)) is None:
                return None
            found = self._panel.settled(there, here) if size < _CLOSE else None
            if found and not len(self._likelihood.impossible(found.chances)):
                return found
            here = self._panel.revalued(there)
        return None

    def _line_search(self, here: PanelPoint, slopes: Slopes, step: Array) -> PanelPoint | None:
        self._refusal = ""
        size = np.abs(here.chances.probabilities * (slopes.log_chances @ step)).max()
        step = step * min(1.0, _LARGEST_MOVE / max(size, 1e-300), self._safe_share(here, step))
        floor = self._likelihood.at(here.chances) - _ROUNDING * self._likelihood.counts.sum()
        for halving in range(_HALVINGS):
            if guess := self._moved(here, step, slopes.coordinates @ step):
                # Of many markets, some is beside a fold at any values, and must not hold up all.
                may_jump = halving > 1 and len(here.conditions) > 1
                found = self._panel.settled(guess, here, on_branch=True, may_jump=may_jump)
                if found and self._keeps_to_its_branch and _has_hopped(here, guess, found):
                    found = None
                elif not found and halving == 1 and not self._keeps_to_its_branch:
                    # The best equilibrium may lie round a fold, where fixed values have none.
                    found = self._approach(guess)
                if found and self._likelihood.at(found.chances) > floor:
                    return found
            step = step / 2
        return None

    def _safe_share(self, here: PanelPoint, step: Array) -> float:
        reach = np.abs(step) / np.maximum(np.abs(here.values), 1.0)
        return _CAUTIOUS_STEP / max(reach.max(), 1e-300) if self._is_cautious else 1.0

    def _moved(self, here: PanelPoint, step: Array, move: Array) -> PanelPoint | None:
        values = np.clip(here.values + step, self._model.lower, self._model.upper)
        try:
            there = self._panel.moved(here, values, move)
        except REFUSALS as error:
            self._refusal = str(error)
            return None
        return there if there and self._likelihood.at(there.chances) > -np.inf else None

    def _room(self, here: PanelPoint) -> Array:
        return np.array([self._model.lower, self._model.upper]) - here.values

    def _slopes(self, here: PanelPoint) -> Slopes:
        return resolved(self._panel.slopes(here), here, self._panel)


def _has_hopped(here: PanelPoint, guess: PanelPoint, found: PanelPoint) -> bool:
    """Whether Newton's method has moved the play by much of what the step itself did."""
    before, predicted, after = (each.chances.probabilities for each in (here, guess, found))
    return bool(np.abs(after - predicted).max() > _HOP * np.abs(predicted - before).max() + 1e-9)
