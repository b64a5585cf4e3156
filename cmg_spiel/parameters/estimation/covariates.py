"""Reads `markets` and the play in each, and makes one `Market` of all with equal covariates."""

import contextlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.play_logs.reader import rows_of
from cmg_spiel.formats.sheets.frames import is_frame
from cmg_spiel.formats.sheets.sheet import Column, Sheet, plain_title
from cmg_spiel.formats.text import cell_text
from cmg_spiel.model.building import calls
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.naming.spelling import Lookup
from cmg_spiel.parameters.estimation.market import Market
from cmg_spiel.parameters.estimation.observations import (
    Observed,
    log_of,
    observed_in,
    observed_in_log,
)
from cmg_spiel.parameters.estimation.reading import Reading
from cmg_spiel.parameters.model import Model

Covariates: TypeAlias = dict[Hashable, dict[str, Any]]


class _Models:
    """Builds a market's model when it is first asked for, unless an equal market has one."""

    def __init__(self, build: Callable[..., Model], covariates: Covariates) -> None:
        self._build, self._covariates, self.labels = build, covariates, list(covariates)
        self._layouts: list[MarkovGame] = []
        self._known: dict[Hashable, Model] = {}
        self._lookup = Lookup([_spelt(label) for label in covariates])
        self.numbers_of(covariates, "markets")

    def __getitem__(self, number: int) -> Model:
        own = self._covariates[label := self.labels[number]]
        if (key := _hashable(own)) not in self._known:
            with calls.trusting() if self._known else contextlib.nullcontext():
                self._known[key] = self._build(fixed=own, market=label, layouts=self._layouts)
        return self._known[key]

    def numbers_of(self, labels: Iterable[Any], source: str = "play") -> list[int]:
        """The places of different labels. Each is found as spelt, or else as the only one alike."""
        found: dict[int, Any] = {}
        for label in labels:
            if (number := self._lookup.find(_spelt(label))) < 0:
                hint = checks.suggestion(_spelt(label), self._lookup.names)
                raise InputError(f"{source} has the market {label!r}, which markets lacks. {hint}")
            if number in found:
                raise InputError(
                    f"{source} has the labels {found[number]!r} and {label!r}, which both read as "
                    f"the market {self.labels[number]!r}. Spell each market in one way, and give "
                    "each its covariates."
                )
            found[number] = label
        return list(found)


def markets_of(
    build: Callable[..., Model], play: Any, given: Any, reading: Reading
) -> list[Market]:
    """The markets that have play, in the order given. Each label is a cluster.

    Args:
        build: Makes a `Model` from `fixed`, `market` and `layouts`.
    """
    models = _Models(build, covariates := _read_covariates(given))
    reading = reading._replace(covariates=set().union(*covariates.values()))
    read = _from_dict if isinstance(play, Mapping) else _from_log
    alike: dict[Model, dict[Hashable, Observed]] = {}
    for number, observed in sorted(read(models, play, reading), key=lambda pair: pair[0]):
        alike.setdefault(models[number], {})[models.labels[number]] = observed
    return [
        Market(model, Observed.joined(list(own.values())), tuple(own), len(alike))
        for model, own in alike.items()
    ]


def _from_dict(
    models: _Models, play: Mapping[Any, Any], reading: Reading
) -> Iterator[tuple[int, Observed]]:
    for number, (label, own) in zip(models.numbers_of(play), play.items(), strict=True):
        game = models[number].first.problem.game
        try:
            yield number, observed_in(game, own, reading, number)
        except InputError as error:
            raise InputError(f"In the market {label!r}: {error}") from None


def _from_log(models: _Models, play: Any, reading: Reading) -> Iterator[tuple[int, Observed]]:
    """Markets with the same states and actions are read together."""
    if not (log := log_of(play, models[0].first.problem.game)):
        raise InputError(
            "With markets, play must be a dict of each market's play by its label, or a log with "
            "a column market."
        )
    numbers = _market_numbers(models, log.sheet, log.keys.get("market"))
    used, places = np.unique(numbers, return_inverse=True)
    layouts = np.array([models[number].layout for number in used])[places]
    for layout in np.unique(layouts):
        (own,) = np.nonzero(layouts == layout)
        game = models[numbers[own[0]]].first.problem.game
        part = log if len(own) == len(numbers) else log.select(own)
        # A label such as NA is no missing value once markets has it.
        known = Column("market", list(map(str, range(len(models.labels)))), numbers[own])
        placed = rows_of(part._replace(keys=part.keys | {"market": known}), game)
        yield from _by_cluster(observed_in_log(game, placed, reading, numbers[own]))


def _market_numbers(models: _Models, sheet: Sheet, column: Column | None) -> Array:
    if column is None:
        raise InputError(
            f"{sheet.path} needs a column market, since markets is given. For another title, pass "
            "read_play(..., columns={'market': 'city'})."
        )
    labels = column.names()
    for number in sheet.row_numbers[labels.test(lambda cell: not cell)][:1]:
        raise InputError(f"{sheet.path}, row {number}: {column.title} is empty.")
    return np.array(models.numbers_of(labels.cells))[labels.codes]


def _by_cluster(observed: Observed) -> Iterator[tuple[int, Observed]]:
    ordered = [own.select(own.clusters.argsort(kind="stable")) for own in observed]
    for cluster in np.union1d(*(own.clusters for own in ordered)).tolist():
        spans = (np.arange(*own.clusters.searchsorted([cluster, cluster + 1])) for own in ordered)
        yield cluster, Observed(*(own.select(at) for own, at in zip(ordered, spans, strict=True)))


def _read_covariates(given: Any) -> Covariates:
    if is_frame(given):
        for title in given.columns[given.columns.duplicated()][:1]:
            raise InputError(f"markets has several columns {title!r}.")
        if titles := [t for t in given.columns if plain_title(str(t)) in ("market", "marketid")]:
            given = given.set_index(titles[0])
        for label in given.index[given.index.duplicated()][:1]:
            raise InputError(f"markets has several rows for {label!r}. It takes one for each.")
        for row, column in np.argwhere(given.isna().to_numpy())[:1]:
            label = given.index.tolist()[row]
            raise InputError(f"markets has no {given.columns[column]} for {label!r}.")
        given = given.to_dict("index")
    is_table = isinstance(given, Mapping) and all(
        isinstance(own, Mapping) for own in given.values()
    )
    if not (is_table and given):
        raise InputError(
            "markets must be a frame with a row for each market, or a dict such as "
            f"{{'north': {{'size': 2.5}}}}, and not {given!r:.200}."
        )
    names = dict.fromkeys(name for own in given.values() for name in own)
    for label, own in given.items():
        for name in (name for name in names if name not in own or _is_missing(own[name])):
            raise InputError(f"markets has no {name} for {label!r}. Each needs every covariate.")
    return {label: dict(own) for label, own in given.items()}


def _is_missing(value: Any) -> bool:
    is_nan = isinstance(value, float | np.floating) and np.isnan(value)
    return is_nan or type(value).__name__ in ("NAType", "NaTType")


def _spelt(label: Any) -> str:
    """A label as a log would hold it."""
    return cell_text(label).strip()


def _hashable(value: Any) -> Hashable:
    """Equal for equal covariates. What cannot be compared is equal only to itself."""
    if isinstance(value, Mapping):
        return frozenset((name, _hashable(own)) for name, own in value.items())
    if isinstance(value, np.ndarray):
        return _hashable(value.tolist())
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    return value if isinstance(value, Hashable) else ("unhashable", id(value))
