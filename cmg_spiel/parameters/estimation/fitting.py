"""`fit`: the parameters under which observed play is likeliest."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmg_spiel.base import checks, clock
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.base.progress import progress_bar
from cmg_spiel.base.threads import one_blas_thread
from cmg_spiel.errors import InputError
from cmg_spiel.formats import printout
from cmg_spiel.formats.sheets.sheet import TableSource
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.play import Play
from cmg_spiel.parameters import equilibria
from cmg_spiel.parameters.estimation.counts import read_counts
from cmg_spiel.parameters.estimation.likelihood import Likelihood
from cmg_spiel.parameters.estimation.multistart import highest_climb
from cmg_spiel.parameters.model import Bounds, Model, ModelFunction
from cmg_spiel.parameters.reporting import announce, cut_short, listed, within
from cmg_spiel.solution import Solution
from cmg_spiel.solving import with_caveat
from cmg_spiel.sweeps.cluster import ExecutorLike, as_executor
from cmg_spiel.sweeps.dispatch import Task, run_tasks
from cmg_spiel.sweeps.failure import Failure

_NORMAL_QUANTILE = 1.959964
_SAME_HEIGHT = 1e-3
_AT_BOUND, _GROSS_MISFIT = 1e-3, 6.0
"""In standard deviations."""
_NO_CERTIFICATE = (
    "The evaluator certifies no equilibrium there. Give bounds, or other initial values."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Maximum-likelihood estimates. Printing it shows a table.

    Attributes:
        standard_errors: Infinite for a parameter that the data do not determine, and NaN for one
            at a bound.
        covariance: That of the estimates, in the order of `parameters`.
        solution: The equilibrium at `parameters` that explains the play.
        converged: Whether this is a local maximum, and `solution` has converged.
        message: What happened, and which parameters the data cannot tell apart.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    covariance: Array
    log_likelihood: float
    solution: Solution
    converged: bool
    message: str
    _bounds: dict[str, tuple[float, float]]

    def __str__(self) -> str:
        rows = [["parameter", "estimate", "standard error", "95% interval"]]
        for name, value in self.parameters.items():
            error, interval = self.standard_errors[name], ""
            if np.isfinite(error):
                ends = value + np.array([-1, 1]) * _NORMAL_QUANTILE * error
                interval = "{:.4g} to {:.4g}".format(*ends.clip(*self._bounds[name]))
            rows.append([name, f"{value:.4g}", "" if np.isnan(error) else f"{error:.2g}", interval])
        return (
            f"{printout.aligned(rows)}\n\nLog likelihood: {self.log_likelihood:.2f}\n{self.message}"
        )

    def __repr__(self) -> str:
        return f"Fit(converged={self.converged}, parameters={self.parameters})"


@dataclasses.dataclass(frozen=True)
class _Climb:
    """What one start came to."""

    fit: Fit
    doubts: tuple[str, ...]
    was_interrupted: bool


def fit(
    model: ModelFunction,
    play: "Play | TableSource | Sequence[ArrayLike]",
    initial: Mapping[str, float],
    *,
    bounds: Bounds | None = None,
    starts: int = 1,
    executor: "ExecutorLike | None" = None,
    seed: int = 0,
    progress: bool | None = None,
    time_limit: float | None = None,
    symmetric: bool | None = None,
) -> Fit:
    """Estimates a model's parameters from play, on the equilibrium that the play shows.

    The likelihood is that of the actions, given the states. Ctrl-C returns the best so far.

    Args:
        model: As for `sensitivity`. It needs shocks, such as `Logit()`, unless its players mix
            over all that was seen.
        play: A log, what `read_play` or `simulate` returns, or counts as one `[S, A_i]` per
            player. A frame of counts is read by its labels.
        initial: The parameters to estimate, each with a first guess.
        bounds: `(lowest, highest)` by name, with None for no bound.
        starts: With more than one, the others begin at random values, drawn with `seed`.
        executor: Runs the starts, as for `solve_many`.
        progress: Whether to show a progress bar; by default on a terminal only.
        time_limit: Seconds, after which it returns what it has found.
        symmetric: If true, only equilibria in which interchangeable players play alike count.

    Raises:
        InputError: The model gives some observed play no chance.

    Warns:
        ConvergenceWarning: The result is not a maximum.
        UserWarning: The data cannot tell some parameters apart.
    """
    count, pool = checks.integer("starts", starts, minimum=1), as_executor(executor)
    rng = np.random.default_rng(checks.integer("seed", seed, minimum=0))
    seconds = clock.seconds_of(time_limit)
    built = Model(model, initial, "initial", bounds=bounds, symmetric=symmetric)
    game = built.first.problem.game
    counts = read_counts(game, play)
    results: dict[int, _Climb | Failure] = {}
    total, unit = (count, "starts") if count > 1 else (None, "steps")
    with within(seconds), progress_bar(total, unit, progress) as bar:

        def show(log_likelihood: float) -> None:
            bar.set_postfix({"log likelihood": f"{log_likelihood:.2f}"}, refresh=False)
            bar.update(count == 1)

        def deliver(number: int, result: _Climb | Failure) -> None:
            results[number] = result
            bar.update()
            if isinstance(result, _Climb) and result.was_interrupted:
                raise KeyboardInterrupt

        climb = functools.partial(_climb, built, counts, on_step=None if pool else show)
        task = functools.partial(_until, clock.current().time_of_day, climb) if pool else climb
        tasks = (
            Task(game, functools.partial(task, *start), functools.partial(deliver, number))
            for number, start in zip(range(count), _starts(built, counts, rng), strict=False)
        )
        if count == 1:
            results[0] = climb(*next(_starts(built, counts, rng)), game, on_step=show)
        else:
            with contextlib.suppress(KeyboardInterrupt):
                run_tasks(tasks, pool)
        best = _best_of([results[number] for number in sorted(results)], count)
    announce(best.fit.converged, best.fit.message, best.doubts)
    return best.fit


def _until(end: float, climb: Callable[..., _Climb], *arguments: Any) -> _Climb:
    with clock.until(end):
        return climb(*arguments)


def _starts(
    model: Model, counts: Profile, rng: np.random.Generator
) -> Iterator[tuple[Array, Profile]]:
    """The first values and then random ones, of the same sign unless bounds give a range."""
    first, likelihood = model.first.values, Likelihood(model.first.problem.game, counts)
    yield first, likelihood.frequencies()
    is_boxed = np.isfinite(model.upper - model.lower)
    while True:
        values = np.where(first, first, rng.normal(size=len(first))) * rng.lognormal(
            size=len(first)
        )
        values[is_boxed] = rng.uniform(model.lower[is_boxed], model.upper[is_boxed])
        yield model.nearest_allowed(values), likelihood.frequencies(rng)


@one_blas_thread()
def _climb(
    model: Model,
    counts: Profile,
    values: Array,
    near: Profile,
    game: MarkovGame,
    on_step: Callable[[float], None] | None,
) -> _Climb:
    likelihood = Likelihood(game, counts)
    scoring = highest_climb(model, likelihood, values, near, on_step or (lambda _: None))
    here, names, reason = scoring.best, np.array(model.names), scoring.reason
    assert here
    solution, values = equilibria.certified(here), here.instance.values
    if not solution.converged:
        solution = equilibria.equilibrium_of(here.instance, here.profile, model.own_flows).solution
        reason = reason or ("" if solution.converged else _NO_CERTIFICATE)

    gaps = np.minimum(values - model.lower, model.upper - values)
    is_free, covariance = gaps > 0, np.full((len(values),) * 2, np.nan)
    groups: list[list[int]] = []
    if scoring.slopes:
        # A climb ends just short of a bound that the model itself refuses.
        variances = likelihood.precision(here, scoring.slopes).covariance.diagonal()
        is_free &= ~(gaps < _AT_BOUND * np.sqrt(variances)) | np.isinf(variances)
        if is_free.any():
            free = scoring.slopes._replace(log_policy=scoring.slopes.log_policy[:, is_free])
            covariance[np.ix_(is_free, is_free)], groups = likelihood.precision(here, free)
    doubts = [_doubt(names[is_free][group].tolist()) for group in groups if not reason]
    sentences = [
        f"Not converged. {reason}"
        if reason
        else f"Converged to a local maximum, on {likelihood.counts.sum():,.0f} choices.",
        *doubts,
    ]
    if not is_free.all():
        sentences.append(f"At a bound, and so without a standard error: {listed(names[~is_free])}.")
    if not reason and (misfit := likelihood.misfit(here)).exceeds(_GROSS_MISFIT):
        sentences.append(
            f"The play is further from this equilibrium than chance explains: its deviance is "
            f"{misfit.deviance:.1f}, where {misfit.usual:.1f} is usual. The model may lack "
            "something, or more starts may find a higher maximum."
        )
    estimates, errors = model.by_name(values), model.by_name(np.sqrt(covariance.diagonal()))
    solution, message = with_caveat(solution)[0], " ".join(sentences)
    bounds = dict(zip(model.names, zip(model.lower, model.upper, strict=True), strict=True))
    found = Fit(
        estimates, errors, covariance, scoring.height, solution, not reason, message, bounds
    )
    return _Climb(found, tuple(doubts), scoring.was_cut_short)


def _doubt(names: list[str]) -> str:
    if len(names) == 1:
        return f"The data say nothing of {names[0]}: near this value it changes no observed play."
    return (
        f"The data cannot tell {listed(names)} apart: fix one of them, or centre their variables."
    )


def _best_of(results: list[Any], starts: int) -> _Climb:
    climbs = [result for result in results if isinstance(result, _Climb)]
    if not climbs:
        if len(results) < starts:
            raise KeyboardInterrupt
        raise InputError(f"All {starts} starts failed. The first: {results[0].message}")
    highest = max(climb.fit.log_likelihood for climb in climbs)
    tops = [climb for climb in climbs if climb.fit.log_likelihood > highest - _SAME_HEIGHT]
    best = max(tops, key=lambda climb: climb.fit.converged)
    if starts == 1:
        return best
    message = f"{best.fit.message} {len(tops)} of {starts} starts reached this likelihood."
    if failures := [result for result in results if isinstance(result, Failure)]:
        message += f" {len(failures)} failed, the first so: {failures[0].message}"
    if len(results) < starts and not best.was_interrupted:
        message += f" {cut_short()}"
    return dataclasses.replace(best, fit=dataclasses.replace(best.fit, message=message))
