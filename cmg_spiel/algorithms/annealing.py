"""How `PGL` lowers its temperature, the weight of the regularizer.

Temperatures and losses are in PGL's units, in which the rewards span about 1.
"""

import abc
import dataclasses
import math
from typing import NamedTuple

from cmg_spiel.base import checks
from cmg_spiel.errors import InputError

__all__ = ["Constant", "Gated", "Schedule", "Type1", "Type2", "Type3"]


class AnnealingRule(NamedTuple):
    """The parameters of an annealing schedule, in one form that all schedules share, so that JAX
    compiles one program for all of them.

    After `patience` steps at one temperature `T`, and once the loss `L` is at most `threshold`,
    `T` becomes `max(floor, factor * T + rate * L / min(dL/dT, -L))`. The defaults are the paper's.
    """

    initial: float = 1.0
    factor: float = 1.0
    rate: float = 0.0
    patience: int = 50
    threshold: float = 0.1
    floor: float = 0.01


class Schedule(abc.ABC):
    """The base class of the annealing schedules that `PGL` takes as `schedule`."""

    @abc.abstractmethod
    def _annealing_rule(self) -> AnnealingRule: ...


@dataclasses.dataclass(frozen=True)
class Type1(Schedule):
    """The paper's Type 1: at step `t` the temperature is `initial * 10 ** -floor(t / interval)`.

    It has no gate and no floor.

    >>> Type1()
    Type1(interval=1000, initial=1.0)
    """

    interval: int = 1000
    initial: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "interval", checks.step_count("interval", self.interval, minimum=1)
        )
        object.__setattr__(self, "initial", checks.number("initial", self.initial, minimum=0))

    def _annealing_rule(self) -> AnnealingRule:
        return AnnealingRule(
            self.initial, factor=0.1, patience=self.interval, threshold=math.inf, floor=0.0
        )


@dataclasses.dataclass(frozen=True)
class Type2(Schedule):
    """The paper's Type 2: `Gated(factor=0.8, patience=50, threshold=0.1, floor=0.01)`."""

    def _annealing_rule(self) -> AnnealingRule:
        return Gated()._annealing_rule()


@dataclasses.dataclass(frozen=True)
class Type3(Schedule):
    """The paper's Type 3: `T` becomes `T + 0.1 * L / min(dL/dT, -L)`, with `L` the loss.

    So `T` falls by 0.1, or by less if that would raise `L` by over a tenth, to first order. The
    start, the gates and the floor are those of `Type2`.
    """

    def _annealing_rule(self) -> AnnealingRule:
        return AnnealingRule(rate=0.1)


@dataclasses.dataclass(frozen=True)
class Gated(Schedule):
    """An annealing schedule that lowers the temperature only once the loss is small.

    >>> Gated(factor=0.9, patience=500, threshold=1e-3, floor=0)
    Gated(factor=0.9, patience=500, threshold=0.001, floor=0.0, initial=1.0)

    Args:
        factor: Multiplies the temperature; between 0 and 1.
        patience: The fewest steps at one temperature.
        threshold: The temperature stays while the loss is above this.
        floor: The lowest temperature.
        initial: The first temperature.
    """

    factor: float = 0.8
    patience: int = 50
    threshold: float = 0.1
    floor: float = 0.01
    initial: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "patience", checks.step_count("patience", self.patience, minimum=1)
        )
        for name in ("factor", "threshold", "floor", "initial"):
            object.__setattr__(self, name, checks.number(name, getattr(self, name), minimum=0))
        if self.factor >= 1:
            raise InputError(
                f"factor must be below 1 for the temperature to fall, not {self.factor}."
            )
        if self.floor > self.initial:
            raise InputError(
                f"floor ({self.floor:g}) must not be above initial ({self.initial:g})."
            )

    def _annealing_rule(self) -> AnnealingRule:
        return AnnealingRule(**dataclasses.asdict(self))


@dataclasses.dataclass(frozen=True)
class Constant(Schedule):
    """A schedule that keeps one `temperature`. At 0 the regularizer has no effect."""

    temperature: float = 0.0

    def __post_init__(self) -> None:
        value = checks.number("temperature", self.temperature, minimum=0)
        object.__setattr__(self, "temperature", value)

    def _annealing_rule(self) -> AnnealingRule:
        return AnnealingRule(initial=self.temperature, floor=0.0)
