"""`fit`: the parameters under which observed play is likeliest."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from cmg_spiel.base import checks, clock
from cmg_spiel.base.arrays import Array
from cmg_spiel.base.progress import progress_bar
from cmg_spiel.base.threads import one_blas_thread
from cmg_spiel.errors import InputError
from cmg_spiel.formats.sheets.sheet import TableSource
from cmg_spiel.model.play import Play
from cmg_spiel.parameters.estimation.covariates import markets_of
from cmg_spiel.parameters.estimation.likelihood import Errors, Likelihood
from cmg_spiel.parameters.estimation.market import Market
from cmg_spiel.parameters.estimation.multistart import highest_climb
from cmg_spiel.parameters.estimation.observations import observed_in
from cmg_spiel.parameters.estimation.panel import Panel
from cmg_spiel.parameters.estimation.reading import Reading
from cmg_spiel.parameters.estimation.result import Fit
from cmg_spiel.parameters.estimation.summary import summary_of
from cmg_spiel.parameters.model import Bounds, Model, ModelFunction, defaults_of
from cmg_spiel.parameters.reporting import announce, cut_short, within
from cmg_spiel.sweeps.cluster import ExecutorLike, as_executor
from cmg_spiel.sweeps.dispatch import Task, run_tasks
from cmg_spiel.sweeps.failure import Failure

if TYPE_CHECKING:
    from pandas import DataFrame

_SAME_HEIGHT = 1e-3
_CLEAR_MISFIT = 3.0
"""In standard deviations of the deviance."""
_NO_CHOICE = "play holds no choice between two actions, so there is nothing to fit."


@dataclasses.dataclass(frozen=True)
class _Climb:
    """What one start came to."""

    fit: Fit
    doubts: tuple[str, ...]
    was_interrupted: bool
    is_suspect: bool
    """Whether the play is clearly further from the equilibrium than chance explains."""


def fit(
    model: ModelFunction,
    play: "Play | TableSource | Sequence[ArrayLike] | Mapping[Any, Any]",
    initial: Mapping[str, float],
    *,
    bounds: Bounds | None = None,
    starts: int = 1,
    executor: "ExecutorLike | None" = None,
    seed: int = 0,
    progress: bool | None = None,
    time_limit: float | None = None,
    symmetric: bool | None = None,
    markets: "Mapping[Hashable, Mapping[str, Any]] | DataFrame | None" = None,
    transitions: bool = False,
    errors: Errors = "fisher",
) -> Fit:
    """Estimates a model's parameters from play, on the equilibrium that the play shows.

    The likelihood is that of the actions, given the states. Ctrl-C returns the best so far.

    Args:
        model: As for `sensitivity`. It needs shocks, such as `Logit()`, unless its players mix
            over all that was seen.
        play: A log, what `read_play` or `simulate` returns, or counts as one `[S, A_i]` per
            player. A frame of counts is read by its labels. With `markets`, a dict of those by
            label, or a log with a column `market`.
        initial: The parameters to estimate, each with a first guess.
        bounds: `(lowest, highest)` by name, with None for no bound.
        starts: With more than one, the others begin at random values, drawn with `seed`.
        executor: As for `solve_many`. It runs the starts.
        progress: Whether to show a progress bar; by default on a terminal only.
        time_limit: Seconds, after which it returns what it has found.
        symmetric: If true, only equilibria in which interchangeable players play alike count.
            With `markets`, that is the default wherever the play allows it.
        markets: Each market's covariates, which the model gets as keywords: a dict by label, or a
            frame with the labels as its index or in a column `market`.
        transitions: Whether the likelihood also has each next state, given the joint action.
        errors: `"fisher"` takes the standard errors from Fisher's information, and `"outer"` from
            the outer product of the scores. `"clustered"` allows any dependence within a market, or
            else within a subject or an episode.

    Raises:
        InputError: The model gives some observed play no chance.

    Warns:
        ConvergenceWarning: The result is not a maximum, or the play is far from its equilibrium.
        UserWarning: The data cannot tell some parameters apart.
    """
    count, pool = checks.integer("starts", starts, minimum=1), as_executor(executor)
    rng = np.random.default_rng(checks.integer("seed", seed, minimum=0))
    seconds = clock.seconds_of(time_limit)
    if errors not in get_args(Errors):
        raise InputError(f"errors must be one of {', '.join(get_args(Errors))}, not {errors!r}.")
    transitions = bool(checks.switch("transitions", transitions))
    unset = {
        name: value for name, value in defaults_of(model).items() if name not in _names(initial)
    }
    reading = Reading(transitions, errors == "clustered", unset)

    def panel_of(symmetric: bool | None) -> Panel:
        build = functools.partial(
            Model, model, initial, "initial", bounds=bounds, symmetric=symmetric
        )
        if markets is None:
            built, cluster = build(), None if reading.is_clustered else 0
            return Panel(
                [Market(built, observed_in(built.first.problem.game, play, reading, cluster))]
            )
        if not (found := markets_of(build, play, markets, reading)):
            raise InputError(_NO_CHOICE)
        return Panel(found)

    panel = panel_of(symmetric)
    _check_enough(panel.likelihood, transitions, errors)
    with within(seconds):
        best = _highest(panel, errors, count, rng, pool, progress)
        if symmetric is None and best.is_suspect and any(own.plays_alike for own in panel.markets):
            # Interchangeable players are taken to play alike only as long as the play allows.
            with contextlib.suppress(InputError, KeyboardInterrupt):
                free = _highest(panel_of(False), errors, count, rng, pool, progress)
                best = free if free.fit.converged and not free.is_suspect else best
    announce(best.fit.converged, best.fit.message, best.doubts)
    return best.fit


def _highest(
    panel: Panel,
    errors: Errors,
    count: int,
    rng: np.random.Generator,
    pool: Executor | None,
    progress: bool | None,
) -> _Climb:
    """The best of `count` starts. The executor `pool` runs them."""
    results: dict[int, _Climb | Failure] = {}
    total, unit = (count, "starts") if count > 1 else (None, "steps")
    with progress_bar(total, unit, progress) as bar:

        def show(log_likelihood: float) -> None:
            bar.set_postfix({"log likelihood": f"{log_likelihood:.2f}"}, refresh=False)
            bar.update(count == 1)

        def deliver(number: int, result: _Climb | Failure) -> None:
            results[number] = result
            bar.update()
            if isinstance(result, _Climb) and result.was_interrupted:
                raise KeyboardInterrupt

        climb = functools.partial(_climb, panel, errors, on_step=None if pool else show)
        task = functools.partial(_until, clock.current().time_of_day, climb) if pool else climb
        tasks = (
            Task(None, functools.partial(task, *start), functools.partial(deliver, number))
            for number, start in zip(range(count), _starts(panel.markets[0], rng), strict=False)
        )
        if count == 1:
            results[0] = climb(panel.model.first.values, None, on_step=show)
        else:
            with contextlib.suppress(KeyboardInterrupt):
                run_tasks(tasks, pool)
    return _best_of([results[number] for number in sorted(results)], count)


def _names(initial: Any) -> Any:
    return initial.keys() if hasattr(initial, "keys") else ()


def _until(end: float, climb: Callable[..., _Climb], *arguments: Any) -> _Climb:
    with clock.until(end):
        return climb(*arguments)


def _check_enough(likelihood: Likelihood, transitions: bool, errors: Errors) -> None:
    if not any(likelihood.sizes):
        raise InputError(_NO_CHOICE)
    if transitions and not likelihood.sizes[1]:
        raise InputError(
            "transitions=True, but play shows none. That takes two periods in a row, numbered 1 "
            "apart, or a column next_state, and the action of each player who has a choice."
        )
    if errors == "clustered" and likelihood.num_clusters < 2:
        raise InputError(
            'errors="clustered" needs several markets, subjects or episodes, and play has one.'
        )


def _starts(
    market: Market, rng: np.random.Generator
) -> Iterator[tuple[Array, np.random.Generator | None]]:
    """The first values and then random ones, of the same sign unless bounds give a range."""
    model = market.model
    yield (first := model.first.values), None
    is_boxed = np.isfinite(model.upper - model.lower)
    while True:
        values = np.where(first, first, rng.normal(size=len(first))) * rng.lognormal(
            size=len(first)
        )
        values[is_boxed] = rng.uniform(model.lower[is_boxed], model.upper[is_boxed])
        yield model.nearest_allowed(values), copy.deepcopy(rng)
        # The climb draws its frequencies from that copy, perhaps on a worker.
        market.frequencies(rng)


@one_blas_thread()
def _climb(
    panel: Panel,
    errors: Errors,
    values: Array,
    rng: np.random.Generator | None,
    _: None = None,
    *,
    on_step: Callable[[float], None] | None,
) -> _Climb:
    scoring = highest_climb(panel, values, rng, on_step or (lambda _: None))
    found, doubts = summary_of(panel, scoring, errors)
    is_suspect = not scoring.was_cut_short and scoring.misfit.exceeds(_CLEAR_MISFIT)
    return _Climb(found, tuple(doubts), scoring.was_cut_short, is_suspect)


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
