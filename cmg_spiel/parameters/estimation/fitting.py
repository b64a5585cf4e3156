"""`fit`: the parameter values under which observed play is likeliest."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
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
from cmg_spiel.parameters.estimation.covariates import read_markets
from cmg_spiel.parameters.estimation.likelihood import StandardErrorKind
from cmg_spiel.parameters.estimation.market import Market
from cmg_spiel.parameters.estimation.multistart import SAME_LIKELIHOOD, maximize_likelihood
from cmg_spiel.parameters.estimation.observations import read_observations
from cmg_spiel.parameters.estimation.panel import Panel
from cmg_spiel.parameters.estimation.read_options import ReadOptions
from cmg_spiel.parameters.estimation.result import Fit
from cmg_spiel.parameters.estimation.summary import StartResult, summarize_scoring_run
from cmg_spiel.parameters.model import Bounds, Model, ModelFunction, signature_of
from cmg_spiel.parameters.reporting import interruption_message, issue_result_warnings, time_limited
from cmg_spiel.sweeps.cluster import ExecutorLike, as_executor
from cmg_spiel.sweeps.dispatch import WorkItem, run_work_items
from cmg_spiel.sweeps.failure import Failure

if TYPE_CHECKING:
    from pandas import DataFrame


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
    errors: StandardErrorKind = "fisher",
) -> Fit:
    """Estimates a model's parameters from observed play, by maximum likelihood.

    Among several equilibria, it takes the one that best explains the play.

    The likelihood is that of the actions, given the states. Where a population's panel shows no
    action, it is that of the player's next own state. Ctrl-C returns the best so far.

    Args:
        model: As for `sensitivity`. It needs shocks, such as `Logit()`, unless its players mix
            over all that was seen.
        play: A log, what `read_play` or `simulate` returns, or counts as one `[S, A_i]` per
            player. A frame of counts is read by its labels. With `markets`, a dict of those by
            label, or a log with a column `market`.
        initial: The parameters to estimate, each with a first guess.
        bounds: `(lowest, highest)` by name, with None for no bound.
        starts: With more than one, the others begin at random values, drawn with `seed`.
        executor: As for `solve_many`. It runs the starts, if there are several.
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
        InputError: The model gives some observed play the probability 0.

    Warns:
        ConvergenceWarning: The result is not a maximum, or the play is far from its equilibrium.
        UserWarning: The data cannot tell some parameters apart.
    """
    starts, pool = checks.integer("starts", starts, minimum=1), as_executor(executor)
    rng = np.random.default_rng(checks.integer("seed", seed, minimum=0))
    seconds = clock.time_limit_in_seconds(time_limit)
    if errors not in get_args(StandardErrorKind):
        raise InputError(
            f"errors must be one of {', '.join(get_args(StandardErrorKind))}, not {errors!r}."
        )
    arguments = signature_of(model).parameters
    estimated = initial.keys() if hasattr(initial, "keys") else ()
    defaults = {name: each.default for name, each in arguments.items() if name not in estimated}
    transitions = bool(checks.optional_bool("transitions", transitions))
    options = ReadOptions(transitions, errors == "clustered", defaults)

    def read_panel(symmetric: bool | None) -> Panel:
        build = functools.partial(
            Model, model, initial, "initial", bounds=bounds, symmetric=symmetric
        )
        if markets is not None:
            return _checked_panel(read_markets(build, play, markets, options), options)
        only, cluster = build(), None if options.is_clustered else 0
        observations = read_observations(only.initial.problem.game, play, options, cluster)
        return _checked_panel([Market(only, observations)], options)

    panel, settings = read_panel(symmetric), (errors, starts, rng, pool, progress)
    with time_limited(seconds):
        best = _fit_from_all_starts(panel, *settings)
        if symmetric is None and best.is_misfit and any(own.is_symmetric for own in panel.markets):
            # Interchangeable players are taken to play alike only as long as the play allows.
            with contextlib.suppress(InputError, KeyboardInterrupt):
                free = _fit_from_all_starts(read_panel(symmetric=False), *settings)
                best = free if free.fit.converged and not free.is_misfit else best
    issue_result_warnings(best.fit.converged, best.fit.message, best.caveats)
    return best.fit


def _checked_panel(markets: list[Market], options: ReadOptions) -> Panel:
    """Returns the panel of some markets. Raises InputError if their play is too little to fit."""
    if not any(market.observations.counts.any() for market in markets):
        raise InputError("play holds no choice between two actions, so there is nothing to fit.")
    panel = Panel(markets)
    if options.transitions and not panel.likelihood.num_transitions:
        raise InputError(
            "transitions=True, but play shows none. That takes two periods in a row, numbered 1 "
            "apart, or a column next_state, and the action of each player who has a choice."
        )
    if options.is_clustered and panel.likelihood.num_clusters < 2:
        raise InputError(
            'errors="clustered" needs several markets, subjects or episodes, and play has one.'
        )
    return panel


def _fit_from_all_starts(
    panel: Panel,
    errors: StandardErrorKind,
    starts: int,
    rng: np.random.Generator,
    executor: Executor | None,
    progress: bool | None,
) -> StartResult:
    """Fits from the initial values and from `starts - 1` random ones, and returns the best."""
    results: dict[int, StartResult | Failure] = {}
    total, unit = (starts, "starts") if starts > 1 else (None, "steps")
    with progress_bar(total, unit, progress) as bar:

        def show_progress(log_likelihood: float) -> None:
            bar.set_postfix({"log likelihood": f"{log_likelihood:.2f}"}, refresh=False)
            bar.update(starts == 1)

        def store_result(index: int, result: StartResult | Failure) -> None:
            results[index] = result
            bar.update()
            if isinstance(result, StartResult) and result.was_interrupted:
                raise KeyboardInterrupt

        def work_item(index: int) -> WorkItem:
            values, own_rng = panel.model.initial.values, None
            if index:
                values, own_rng = _random_parameter_values(panel.model, rng), copy.deepcopy(rng)
                # The start draws its frequencies from that copy, perhaps on a worker.
                panel.markets[0].empirical_profile(rng)
            work = functools.partial(
                _fit_from_one_start, values, own_rng, errors, None if executor else show_progress
            )
            return WorkItem(work, panel, functools.partial(store_result, index))

        if starts == 1:
            return _fit_from_one_start(
                panel.model.initial.values, None, errors, show_progress, panel
            )
        with contextlib.suppress(KeyboardInterrupt):
            run_work_items(map(work_item, range(starts)), executor)
    return _best_start_result([results[index] for index in sorted(results)], starts)


def _random_parameter_values(model: Model, rng: np.random.Generator) -> Array:
    """Draws parameter values: uniformly between finite bounds, and else around the initial ones."""
    initial, is_boxed = model.initial.values, np.isfinite(model.upper - model.lower)
    values = np.where(initial, initial, rng.normal(size=len(initial)))
    values *= rng.lognormal(size=len(initial))
    values[is_boxed] = rng.uniform(model.lower[is_boxed], model.upper[is_boxed])
    return model.nearest_feasible_values(values)


@one_blas_thread()
def _fit_from_one_start(
    values: Array,
    rng: np.random.Generator | None,
    errors: StandardErrorKind,
    on_step: Callable[[float], None] | None,
    panel: Panel,
) -> StartResult:
    """Maximizes the likelihood from one vector of initial `values`, and summarizes the result."""
    return summarize_scoring_run(
        maximize_likelihood(panel, values, rng, on_step or (lambda _: None)), errors
    )


def _best_start_result(results: list[StartResult | Failure], starts: int) -> StartResult:
    """Returns the result with the highest likelihood, noting how many starts reached it."""
    finished = [result for result in results if isinstance(result, StartResult)]
    failures = [result.message for result in results if isinstance(result, Failure)]
    if len(failures) == starts:
        raise InputError(f"All {starts} starts failed. The first: {failures[0]}")
    if not finished:
        raise KeyboardInterrupt
    highest = max(result.fit.log_likelihood for result in finished)
    tied = [each for each in finished if each.fit.log_likelihood > highest - SAME_LIKELIHOOD]
    best = max(tied, key=lambda result: result.fit.converged)
    message = f"{best.fit.message} {len(tied)} of {starts} starts reached this likelihood."
    if failures:
        message += f" {len(failures)} failed, the first so: {failures[0]}"
    if len(results) < starts and not best.was_interrupted:
        message += f" {interruption_message()}"
    return best._replace(fit=dataclasses.replace(best.fit, message=message))
