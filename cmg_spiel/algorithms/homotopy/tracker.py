"""Predictor-corrector path following in pseudo-arclength."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.model.arrays import Array

STATS = dict(lin=0, ev=0, rej=0, flip=0, angle=0, turn=0, bif=0)


@dataclasses.dataclass(frozen=True)
class Settings:
    first: float = 0.5
    distance: float = 0.05
    max_distance: float = 0.25
    tolerance: float = 1e-3
    min_cos: float = 0.5
    angle: float = 0.5
    max_contraction: float = 0.6
    contraction: float = 0.25
    bifurcation: float = 1e-3
    order: int = 2
    growth: float = 2.0
    iterations: int = 6
    shrink: float = 0.5


class Station(NamedTuple):
    point: Any
    tangent: Array
    metric: Array
    orientation: float


def unit(vector, metric):
    w = vector * metric
    return vector / math.sqrt(w @ w)


SETTINGS = Settings()
def follow(system: Any, start: Any, lowest: float) -> Iterator[Any]:
    settings = SETTINGS
    lin = system.linearize(start)
    metric = system.metric(start)
    here = Station(start, -unit(lin.velocity(), metric), metric, -lin.sign)
    before = None
    length = settings.first
    deepest = 0.1
    while length > 1e-9 and here.point.e > lowest:
        e = here.point.e
        rate = here.tangent[-1] / e
        capped = False
        if rate * length < deepest - 1:
            length, capped = (deepest - 1) / rate, True
        guess = here.point.coordinates + length * here.tangent
        if before is not None and settings.order == 2 and not capped:
            back = before.point.coordinates - here.point.coordinates
            s = (back * here.metric) @ (here.tangent * here.metric)
            if s < 0:
                bend = (back - s * here.tangent) / s**2
                g2 = guess + length**2 * bend
                if g2[-1] > 0.5 * guess[-1]:
                    guess = g2
        with np.errstate(all="ignore"):
            try:
                there, strain = correct(system, here, guess, length, settings)
            except np.linalg.LinAlgError:
                there, strain = None, 2
        if there is None:
            STATS["rej"] += 1
            length *= settings.shrink
            if capped:
                deepest = 0.1
                length = min(length, -0.7 / rate)
            yield None
            continue
        if capped:
            deepest = max(deepest**2, 1e-3) if strain < 0.5 else 0.1
        if there.tangent[-1] * here.tangent[-1] < 0:
            STATS["turn"] += 1
        before, here = here, there
        length *= min(settings.growth, 1 / max(strain, 1e-9))
        yield here.point


def correct(system, here, guess, length, settings):
    if not 0 < guess[-1] < 1:
        return None, 2
    point = system.at(guess)
    STATS["ev"] += 1
    lin = system.linearize(point)
    STATS["lin"] += 1
    metric = system.metric(point)
    velocity = unit(lin.velocity(), metric)
    cos = (velocity * metric) @ (unit(here.tangent, metric) * metric)
    tangent = velocity if cos > 0 else -velocity
    orientation = lin.sign * (1 if cos > 0 else -1)
    if orientation != here.orientation:
        if length > settings.bifurcation:
            STATS["flip"] += 1
            return None, 2
        STATS["bif"] += 1
    if not abs(cos) > settings.min_cos:
        STATS["angle"] += 1
        return None, 2
    strain = math.acos(min(abs(cos), 1)) / settings.angle
    normal = tangent * metric**2
    previous = None
    for iteration in range(settings.iterations):
        step = lin.newton_step(point)
        step -= (step @ normal) * tangent
        target = point.coordinates + step
        if not 0 < target[-1] < 1:
            return None, 2
        moved = system.at(target)
        STATS["ev"] += 1
        size = max(np.abs(moved.probabilities - point.probabilities).max(), abs(step[-1]) / point.e * 0.3)
        point = moved
        if previous is None:
            if not size < settings.max_distance:
                return None, 2
            strain = max(strain, math.sqrt(size / settings.distance))
        else:
            ratio = size / previous
            if not ratio < settings.max_contraction:
                return None, 2
            if iteration == 1:
                strain = max(strain, math.sqrt(ratio / settings.contraction))
        if size < settings.tolerance * min(1, length):
            return Station(point, tangent, metric, orientation), strain
        previous = size
    return None, 2


def settle(system, point):
    with np.errstate(all="ignore"):
        for _ in range(25):
            try:
                step = system.linearize(point).newton_step(point)
            except np.linalg.LinAlgError:
                return None
            moved = system.at(point.coordinates + step)
            size = np.abs(moved.probabilities - point.probabilities).max()
            point = moved
            if not size < 0.5:
                return None
            if size < 1e-7:
                return point
    return None
