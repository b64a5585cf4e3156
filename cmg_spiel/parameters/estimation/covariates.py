"""Reads `markets` and the play in each, and makes one `Market` of all with equal covariates."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.play_logs.columns import read_log
from cmg_spiel.formats.play_logs.reader import rows_of
from cmg_spiel.formats.sheets.frames import is_frame
from cmg_spiel.formats.sheets.sheet import Column, Sheet, plain_title
from cmg_spiel.formats.text import cell_text
from cmg_spiel.model.building import exploration
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.naming.spelling import plain_numeral
from cmg_spiel.parameters.estimation.counts import read_counts
from cmg_spiel.parameters.estimation.market import Market
from cmg_spiel.parameters.estimation.observations import (
    Observed,
    is_log,
    observed_in,
    observed_in_log,
)
from cmg_spiel.parameters.model import Model

Covariates: TypeAlias = dict[Hashable, dict[str, Any]]


class _Models:
    """Builds a market's model when it is first asked for, unless an equal market has one."""

    def __init__(self, build: Callable[..., Model], covariates: Covariates) -> None:
        self._build, self._covariates, self.labels = build, covariates, list(covariates)
        self._layouts: list[MarkovGame] = []
        self._known: dict[Hashable, Model] = {}
        self.numbers = {_spelt(label): number for number, label in enumerate(covariates)}
        if len(self.numbers) < len(covariates):
            raise InputError("markets has two labels that read alike, as 7 and '07' do.")

    def __getitem__(self, number: int) -> Model:
        own = self._covariates[label := self.labels[number]]
        if (key := _hashable(own)) not in self._known:
            with exploration.trusting() if self._known else contextlib.nullcontext():
                self._known[key] = self._build(fixed=own, market=label, layouts=self._layouts)
        return self._known[key]

    def number_of(self, label: Any) -> int:
        if (number := self.numbers.get(_spelt(label))) is None:
            hint = checks.suggestion(cell_text(label), map(cell_text, self.labels))
            raise InputError(f"play has the market {label!r}, which markets lacks. {hint}")
        return number


def markets_of(
    build: Callable[..., Model], play: Any, given: Any, transitions: bool
) -> list[Market]:
    """The markets that have play, in the order given. Each label is a cluster.

    Args:
        build: Makes a `Model` from `fixed`, `market` and `layouts`.
    """
    models = _Models(build, _read_covariates(given))
    read = _from_dict if isinstance(play, Mapping) else _from_log
    alike: dict[Model, dict[Hashable, Observed]] = {}
    for number, observed in sorted(read(models, play, transitions), key=lambda pair: pair[0]):
        alike.setdefault(models[number], {})[models.labels[number]] = observed
    return [
        Market(model, Observed.joined(list(own.values())), tuple(own), len(alike))
        for model, own in alike.items()
    ]


def _from_dict(
    models: _Models, play: Mapping[Any, Any], transitions: bool
) -> Iterator[tuple[int, Observed]]:
    if len({models.number_of(label) for label in play}) < len(play):
        raise InputError("play has two labels that read alike, as 7 and '07' do.")
    for label, own in play.items():
        game = models[number := models.number_of(label)].first.problem.game
        try:
            yield number, observed_in(game, own, transitions, number)
        except InputError as error:
            raise InputError(f"In the market {label!r}: {error}") from None


def _from_log(models: _Models, play: Any, transitions: bool) -> Iterator[tuple[int, Observed]]:
    """Markets with the same states and actions are read together."""
    rows: Any
    if is_log(play):
        log = read_log(play, None, None, None, models[0].first.problem.game.num_players)
        sheet, keys = log.sheet, log.keys
    elif rows := getattr(play, "_rows", None):
        sheet, keys = rows.sheet, rows.keys
    else:
        raise InputError(
            "With markets, play must be a dict of each market's play by its label, or a log with "
            "a column market."
        )
    numbers = _market_numbers(models, sheet, keys.get("market"))
    used, places = np.unique(numbers, return_inverse=True)
    layouts = np.array([models[number].layout for number in used])[places]
    for layout in np.unique(layouts):
        (own,) = np.nonzero(layouts == layout)
        game = models[numbers[own[0]]].first.problem.game
        if is_log(play):
            rows = rows_of(log if len(own) == len(numbers) else log.select(own), game)
        elif len(own) == len(numbers):
            read_counts(game, play)
        else:
            raise InputError(
                "The markets differ in their states or actions, so read_play cannot read them for "
                "one game. Pass the log itself, with the column titles that it knows."
            )
        yield from _by_cluster(observed_in_log(game, rows, transitions, numbers[own]))


def _market_numbers(models: _Models, sheet: Sheet, column: Column | None) -> Array:
    if column is None:
        raise InputError(
            f"With markets, {sheet.path} needs a column market. For another title, pass "
            "read_play(..., columns={'market': 'city'})."
        )
    labels = column.names()
    return np.array(list(map(models.number_of, labels.cells)))[labels.codes]


def _by_cluster(observed: Observed) -> Iterator[tuple[int, Observed]]:
    ordered = [own.select(own.clusters.argsort(kind="stable")) for own in observed]
    for cluster in np.union1d(*(own.clusters for own in ordered)).tolist():
        spans = (np.arange(*own.clusters.searchsorted([cluster, cluster + 1])) for own in ordered)
        yield cluster, Observed(*(own.select(at) for own, at in zip(ordered, spans, strict=True)))


def _read_covariates(given: Any) -> Covariates:
    if is_frame(given):
        for title in [title for title in given.columns if plain_title(str(title)) == "market"][:1]:
            given = given.set_index(title)
        for label in given.index[given.index.duplicated()][:1]:
            raise InputError(f"markets has several rows for {label!r}. It takes one for each.")
        given = given.to_dict("index")
    is_table = isinstance(given, Mapping) and all(
        isinstance(own, Mapping) for own in given.values()
    )
    if not (is_table and given):
        raise InputError(
            "markets must be a frame with a row for each market, or a dict such as "
            f"{{'north': {{'size': 2.5}}}}, and not {given!r:.200}."
        )
    for label, own in given.items():
        for name in (name for name, value in own.items() if _is_missing(value)):
            raise InputError(f"markets has no {name} for {label!r}.")
    return {label: dict(own) for label, own in given.items()}


def _is_missing(value: Any) -> bool:
    return (isinstance(value, float) and np.isnan(value)) or type(value).__name__ == "NAType"


def _spelt(label: Any) -> str:
    """A label as a log would hold it."""
    return plain_numeral(cell_text(label).strip())


def _hashable(value: Any) -> Hashable:
    """Equal for equal covariates. What cannot be compared is equal only to itself."""
    if isinstance(value, Mapping):
        return frozenset((name, _hashable(own)) for name, own in value.items())
    if isinstance(value, np.ndarray):
        return _hashable(value.tolist())
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    return value if isinstance(value, Hashable) else ("unhashable", id(value))
