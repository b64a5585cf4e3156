"""Reads the `markets` of `fit` and their play, and merges markets with equal covariates."""

import contextlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.errors import InputError
from cmg_spiel.formats.play_logs.reader import read_log_rows
from cmg_spiel.formats.sheets.frames import is_frame
from cmg_spiel.formats.sheets.sheet import Column, normalize_title
from cmg_spiel.formats.text import cell_text
from cmg_spiel.model.building import calls
from cmg_spiel.model.naming.spelling import NameLookup
from cmg_spiel.parameters.estimation.market import Market
from cmg_spiel.parameters.estimation.observations import (
    Observations,
    as_log_or_none,
    observations_from_log_rows,
    read_observations,
)
from cmg_spiel.parameters.estimation.read_options import ReadOptions
from cmg_spiel.parameters.model import Model

Covariates: TypeAlias = dict[Hashable, dict[str, Any]]


class _MarketModels:
    """A lazy list of each market's `Model`. Markets with equal covariates share one model."""

    def __init__(self, build_model: Callable[..., Model], covariates: Covariates) -> None:
        self._build, self._covariates, self.labels = build_model, covariates, list(covariates)
        self._models: dict[Hashable, Model] = {}
        self._layouts: dict[Any, int] = {}
        self._lookup = NameLookup([_label_text(label) for label in covariates])
        self.indices_of_labels(covariates, "markets")

    def __getitem__(self, index: int) -> Model:
        own = self._covariates[label := self.labels[index]]
        if (key := _hashable_key(own)) not in self._models:
            with calls.skip_determinism_checks() if self._models else contextlib.nullcontext():
                model = self._build(
                    fixed=own, market=f" in the market {label!r}", layouts=self._layouts
                )
            self._models[key] = model
            self._layouts.setdefault(model.layout, len(self._layouts))
        return self._models[key]

    def layout_index(self, index: int) -> int:
        """Returns an id for the states and moves of market `index`, equal in markets where those
        are.
        """
        return self._layouts[self[index].layout]

    def indices_of_labels(self, labels: Iterable[Any], source: str = "play") -> list[int]:
        """Returns the index of the market that each label names.

        Raises InputError if a label is unknown, or two name the same market. The message attributes
        the labels to the user's argument `source`.
        """
        seen: dict[int, Any] = {}
        for label in labels:
            if (index := self._lookup.find(_label_text(label))) < 0:
                hint = checks.suggestion(_label_text(label), self._lookup.names)
                raise InputError(f"{source} has the market {label!r}, which markets lacks. {hint}")
            if index in seen:
                raise InputError(
                    f"{source} has the labels {seen[index]!r} and {label!r}, which both read as "
                    f"the market {self.labels[index]!r}. Spell each market in one way, and give "
                    "each its covariates."
                )
            seen[index] = label
        return list(seen)


def read_markets(
    build_model: Callable[..., Model], play: Any, markets: Any, options: ReadOptions
) -> list[Market]:
    """Reads the `play` and `markets` of `fit`, and returns a `Market` for each set of covariates.

    Markets without play are left out. Each market label is one cluster for the standard errors.

    Args:
        build_model: Makes a `Model` from the keywords `fixed`, `market` and `layouts`.
    """
    models = _MarketModels(build_model, covariates := _read_covariates(markets))
    options = options._replace(covariates=set().union(*covariates.values()))
    read = _observations_from_dict if isinstance(play, Mapping) else _observations_from_log
    by_model: dict[Model, dict[Hashable, Observations]] = {}
    for index, observations in sorted(dict(read(models, play, options)).items()):
        by_model.setdefault(models[index], {})[models.labels[index]] = observations
    return [
        Market(model, Observations.concatenate(by_label.values()), tuple(by_label), len(by_model))
        for model, by_label in by_model.items()
    ]


def _observations_from_dict(
    models: _MarketModels, play: Mapping[Any, Any], options: ReadOptions
) -> Iterator[tuple[int, Observations]]:
    """Yields each market's index and observations, from a dict of play by label."""
    for index, (label, own) in zip(models.indices_of_labels(play), play.items(), strict=True):
        game = models[index].initial.problem.game
        try:
            yield index, read_observations(game, own, options, index)
        except InputError as error:
            raise InputError(f"In the market {label!r}: {error}") from None


def _observations_from_log(
    models: _MarketModels, play: Any, options: ReadOptions
) -> Iterator[tuple[int, Observations]]:
    """Yields each market's index and observations, from one log with a column of markets.

    The rows of all markets with the same layout are read at once, which is much quicker.
    """
    if not (log := as_log_or_none(play, models[0].initial.problem.game)):
        raise InputError(
            "With markets, play must be a dict of each market's play by its label, or a log with "
            "a column market."
        )
    if (column := log.keys.get("market")) is None:
        raise InputError(
            f"{log.sheet.path} needs a column market, since markets is given. For another title, "
            "pass read_play(..., columns={'market': 'city'})."
        )
    labels = column.names()
    for number in log.sheet.row_numbers[labels.rows_matching(lambda cell: not cell)][:1]:
        raise InputError(f"{log.sheet.path}, row {number}: {column.title} is empty.")
    markets = np.array(models.indices_of_labels(labels.cells))[labels.codes]
    used, inverse = np.unique(markets, return_inverse=True)
    layouts = np.array([models.layout_index(index) for index in used])[inverse]
    for layout in np.unique(layouts):
        (own,) = np.nonzero(layouts == layout)
        game = models[markets[own[0]]].initial.problem.game
        part = log if len(own) == len(markets) else log.select(own)
        # Indices replace the labels, since one such as NA would be read as a missing value.
        indexed = Column("market", list(map(str, range(len(models.labels)))), markets[own])
        rows = read_log_rows(part._replace(keys=part.keys | {"market": indexed}), game)
        observations = observations_from_log_rows(game, rows, options, markets[own])
        order = observations.clusters.argsort(kind="stable")
        indices, starts = np.unique(observations.clusters[order], return_index=True)
        yield from zip(indices, map(observations.select, np.split(order, starts[1:])), strict=False)


def _read_covariates(given: Any) -> Covariates:
    """Validates the user's `markets` frame or dict, and returns the covariates by market label."""
    if is_frame(given):
        for title in given.columns[given.columns.duplicated()][:1]:
            raise InputError(f"markets has several columns {title!r}.")
        if titles := [
            t for t in given.columns if normalize_title(str(t)) in ("market", "marketid")
        ]:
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
    """Whether a value is NaN, or one of pandas's markers of a missing value."""
    is_nan = isinstance(value, float | np.floating) and np.isnan(value)
    return is_nan or type(value).__name__ in ("NAType", "NaTType")


def _label_text(label: Any) -> str:
    """Returns a market's label as the text that a log would hold for it."""
    return cell_text(label).strip()


def _hashable_key(value: Any) -> Hashable:
    """Returns a key that is equal for equal covariates. Unhashable objects compare by identity."""
    if isinstance(value, Mapping):
        return frozenset((name, _hashable_key(own)) for name, own in value.items())
    if isinstance(value, np.ndarray):
        return _hashable_key(value.tolist())
    if isinstance(value, list | tuple):
        return tuple(map(_hashable_key, value))
    return value if isinstance(value, Hashable) else ("unhashable", id(value))
