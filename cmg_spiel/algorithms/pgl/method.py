"""PGL's step: anneal, then descend the loss."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cmg_spiel.algorithms.annealing import Rule
from cmg_spiel.algorithms.descent import loop
from cmg_spiel.algorithms.descent.model import Model, Terms
from cmg_spiel.algorithms.pgl.loss import loss
from cmg_spiel.model.arrays import Profile
from cmg_spiel.utilities.compiling import compiled

# The most entries in the flow matrices of one batch, were they dense.
_BATCH_ENTRIES = 2**25


class Thermostat(NamedTuple):
    """The temperature, for how many steps it has held, and the last step's loss and `dL/dT`."""

    temperature: Any
    held: Any
    loss: Any
    slope: Any

    def annealed(self, rule: Rule, allowed: Any) -> "Thermostat":
        due = allowed & (self.held >= rule.patience) & (self.loss <= rule.threshold)
        share = jnp.where(self.loss > 0, self.loss / jnp.minimum(self.slope, -self.loss), -1.0)
        lower = jnp.maximum(rule.floor, rule.factor * self.temperature + rule.rate * share)
        return self._replace(
            temperature=jnp.where(due, lower, self.temperature), held=jnp.where(due, 0, self.held)
        )


class Descent(NamedTuple):
    """PGL as a `loop.Method`."""

    model: Model
    regularizers: tuple[Terms, ...]
    optimizer: loop.Optimizer
    rule: Rule

    def start(self, logits: Profile) -> Any:
        return self.optimizer.init(logits), Thermostat(self.rule.initial, 0, 0.0, 0.0)

    def step(self, logits: Profile, memory: Any, moving: Any) -> tuple[Profile, Any, loop.Report]:
        thermostat = memory[1].annealed(self.rule, moving)
        temperature = thermostat.temperature
        function = functools.partial(loss, model=self.model, regularizers=self.regularizers)
        value, (gradient, slope) = jax.value_and_grad(function, (0, 1))(logits, temperature)
        moved, moments = self.optimizer.descend(
            lambda trial: function(trial, temperature), value, gradient, logits, memory[0]
        )
        report = loop.Report(self.model.policies(logits), value, temperature)
        return moved, (moments, Thermostat(temperature, thermostat.held + 1, value, slope)), report


def first_state(method: Descent, logits: Profile) -> loop.State:
    return loop.start(method, logits, loop.Report(logits, 0.0, 0.0))


def last_profiles(
    method: Descent, starts: Sequence[Profile], rules: Sequence[Rule], steps: int
) -> list[Profile]:
    """Where a run from each of the logits in `starts`, under its own rule, ends."""
    entries = sum(logits.size * len(logits) for logits in starts[0])
    size = max(1, _BATCH_ENTRIES // entries)
    return [
        profile
        for first in range(0, len(starts), size)
        for profile in _run(
            method, starts[first : first + size], rules[first : first + size], steps
        )
    ]


def _run(
    method: Descent, starts: Sequence[Profile], rules: Sequence[Rule], steps: int
) -> list[Profile]:
    runs = [
        (rule, first_state(method._replace(rule=rule), logits))
        for logits, rule in zip(starts, rules, strict=True)
    ]
    rule, state = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    advance = functools.partial(compiled(_take_steps, tiny=False), method, rule)
    chunks = loop.Chunks()
    while steps:
        state, taken = chunks.take(functools.partial(advance, False, state), steps)
        steps -= taken
    profiles = jax.device_get(advance(True, state, 0).report.profile)
    return [tuple(np.array(policy[run]) for policy in profiles) for run in range(len(runs))]


def _take_steps(
    method: Descent, rules: Rule, then_report: Any, states: loop.State, steps: Any
) -> Any:
    def one_run(rule: Rule, state: loop.State) -> loop.State:
        return loop.take_steps(method._replace(rule=rule), state, steps, then_report)

    return jax.vmap(one_run)(rules, states)
