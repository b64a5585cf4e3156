"""PGL's step: anneal, then descend the loss."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cmg_spiel.algorithms.annealing import Rule
from cmg_spiel.algorithms.gradient import loop
from cmg_spiel.algorithms.gradient.jax_game import JaxGame, Terms
from cmg_spiel.algorithms.gradient.pgl import recycling
from cmg_spiel.algorithms.gradient.pgl.loss import loss
from cmg_spiel.base.arrays import Profile
from cmg_spiel.base.compiling import compiled_for_long_runs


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


class Memory(NamedTuple):
    """What PGL carries between steps. It has no inverses or guesses if each step factors anew."""

    moments: Any
    thermostat: Thermostat
    inverses: recycling.Inverses | None = None
    guesses: recycling.Guesses | None = None


class AnnealedDescent(NamedTuple):
    """PGL as a `loop.Method`."""

    game: JaxGame
    regularizers: tuple[Terms, ...]
    optimizer: loop.Optimizer
    rule: Rule
    inverses: recycling.Inverses | None = None

    def start(self, logits: Profile) -> Memory:
        recycled = recycling.blank(self.game) if len(logits[0]) in recycling.STATES else ()
        thermostat = Thermostat(self.rule.initial, 0, 0.0, 0.0)
        return Memory(self.optimizer.init(logits), thermostat, *recycled)

    def step(self, logits: Profile, memory: Any, moving: Any) -> tuple[Profile, Any, loop.Report]:
        thermostat = memory.thermostat.annealed(self.rule, moving)
        temperature = thermostat.temperature

        def function(logits: Profile, temperature: Any, adjoints: Any) -> tuple[Any, Any]:
            guesses = memory.guesses and memory.guesses._replace(adjoints=adjoints)
            recycler = self.inverses and recycling.Recycler(self.inverses, guesses)
            value = loss(logits, temperature, self.game, self.regularizers, recycler)
            return value, recycler and recycler.guesses()

        old = memory.guesses and memory.guesses.adjoints
        with_slopes = jax.value_and_grad(function, (0, 1, 2), has_aux=True)
        (value, guesses), (gradient, slope, adjoints) = with_slopes(logits, temperature, old)
        guesses = guesses and guesses._replace(adjoints=adjoints)
        moved, moments = self.optimizer.descend(
            lambda trial: function(trial, temperature, old)[0],
            value,
            gradient,
            logits,
            memory.moments,
        )
        thermostat = Thermostat(temperature, thermostat.held + 1, value, slope)
        report = loop.Report(self.game.policies(logits), value, temperature)
        return moved, Memory(moments, thermostat, None, guesses), report


def first_state(method: AnnealedDescent, logits: Profile) -> loop.State:
    return loop.start(method, logits, loop.Report(logits, 0.0, 0.0))


def take_steps(
    method: AnnealedDescent, state: loop.State, steps: Any, then_report: Any
) -> loop.State:
    """Takes steps in stretches that share their inverses, so that no step copies those."""

    def stretch(at: tuple[Any, loop.State]) -> tuple[Any, loop.State]:
        count, state = at
        inverses, guesses = jax.lax.cond(
            state.memory.guesses.are_stale(),
            lambda: recycling.renewed(method.game, state.logits, state.memory.guesses),
            lambda: (state.memory.inverses, state.memory.guesses),
        )
        state = state._replace(memory=state.memory._replace(inverses=None, guesses=guesses))
        count, state = loop.steps_until(
            lambda state: state.memory.guesses.are_stale(),
            *(method._replace(inverses=inverses), (count, state), steps, then_report),
        )
        return count, state._replace(memory=state.memory._replace(inverses=inverses))

    return jax.lax.while_loop(
        lambda at: loop.has_steps_left(at, steps, then_report), stretch, (0, state)
    )[1]


def program(state: loop.State) -> Any:
    is_plain = state.memory.inverses is None
    return loop.program(state) if is_plain else compiled_for_long_runs(take_steps)


def advance(method: AnnealedDescent, state: loop.State, steps: int, then_report: bool) -> Any:
    return program(state)(method, state, steps, then_report)
