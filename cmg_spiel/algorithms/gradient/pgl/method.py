"""PGL's step: anneal, then descend the loss."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from cmg_spiel.algorithms.annealing import Rule
from cmg_spiel.algorithms.gradient import loop
from cmg_spiel.algorithms.gradient.flow import Flow
from cmg_spiel.algorithms.gradient.jax_game import JaxGame
from cmg_spiel.algorithms.gradient.pgl.loss import loss, loss_at
from cmg_spiel.algorithms.gradient.recycling import Recycler
from cmg_spiel.base.arrays import Profile


class Thermostat(NamedTuple):
    """The state of annealing: the temperature, its age in steps, and the last loss and `dL/dT`."""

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


class AnnealedDescent(NamedTuple):
    """PGL's step. It carries the optimizer's state and that of the annealing."""

    game: JaxGame
    optimizer: loop.Optimizer
    rule: Rule

    def start(self, logits: Profile) -> Any:
        return self.optimizer.init(logits), Thermostat(self.rule.initial, 0, 0.0, 0.0)

    def step(
        self, logits: Profile, memory: Any, moving: Any, recycler: Recycler
    ) -> tuple[Profile, Any, loop.Report]:
        game, thermostat = self.game, memory[1].annealed(self.rule, moving)
        temperature = thermostat.temperature

        def flow_of(logits: Profile) -> Flow:
            return Flow(game, jnp.exp(game.log_policy(logits)))

        def given(visits: Any, multipliers: Any, logits: Profile, temperature: Any) -> Any:
            parts = flow_of(logits), game.log_policy(logits), temperature
            return loss_at(*parts, visits, multipliers).sum()

        value, (gradient, slope) = recycler.value_and_grad(given, flow_of, logits, temperature)
        moved, moments = self.optimizer.descend(
            lambda trial: loss(flow_of(trial), game.log_policy(trial), temperature).sum(),
            *(value, gradient, logits, memory[0]),
        )
        thermostat = Thermostat(temperature, thermostat.held + 1, value, slope)
        return moved, (moments, thermostat), loop.Report(game.profile(logits), value, temperature)
