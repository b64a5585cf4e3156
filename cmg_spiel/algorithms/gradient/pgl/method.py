"""PGL's step: anneal, then descend the loss."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from cmg_spiel.algorithms.annealing import AnnealingRule
from cmg_spiel.algorithms.gradient import loop
from cmg_spiel.algorithms.gradient.flow import FlowConstraints
from cmg_spiel.algorithms.gradient.jax_game import JaxGame
from cmg_spiel.algorithms.gradient.pgl.loss import loss, loss_given_occupancy
from cmg_spiel.algorithms.gradient.recycling import WarmStartedSolver
from cmg_spiel.base.arrays import Profile


class AnnealingState(NamedTuple):
    """The state of annealing: the temperature, the number of steps for which it has been held, the
    last loss `L`, and its derivative `dL/dT` in the temperature.
    """

    temperature: Any
    held: Any
    loss: Any
    slope: Any

    def anneal(self, rule: AnnealingRule, allowed: Any) -> "AnnealingState":
        due = allowed & (self.held >= rule.patience) & (self.loss <= rule.threshold)
        share = jnp.where(self.loss > 0, self.loss / jnp.minimum(self.slope, -self.loss), -1.0)
        lower = jnp.maximum(rule.floor, rule.factor * self.temperature + rule.rate * share)
        return self._replace(
            temperature=jnp.where(due, lower, self.temperature), held=jnp.where(due, 0, self.held)
        )


class AnnealedDescent(NamedTuple):
    """PGL's update rule: it lowers the temperature when the schedule says so, and then takes one
    optimizer step on the projected-gradient loss.
    """

    game: JaxGame
    optimizer: loop.Optimizer
    rule: AnnealingRule

    def initial_memory(self, logits: Profile) -> Any:
        return self.optimizer.init(logits), AnnealingState(self.rule.initial, 0, 0.0, 0.0)

    def step(
        self, logits: Profile, memory: Any, moving: Any, recycler: WarmStartedSolver
    ) -> tuple[Profile, Any, loop.StepReport]:
        game, annealing = self.game, memory[1].anneal(self.rule, moving)
        temperature = annealing.temperature

        def flow_of(logits: Profile) -> FlowConstraints:
            return FlowConstraints(game, jnp.exp(game.log_policy(logits)))

        def given(occupancy: Any, multipliers: Any, logits: Profile, temperature: Any) -> Any:
            parts = flow_of(logits), game.log_policy(logits), temperature
            return loss_given_occupancy(*parts, occupancy, multipliers).sum()

        value, (gradient, slope) = recycler.value_and_grad(given, flow_of, logits, temperature)
        moved, moments = self.optimizer.apply_gradient(
            lambda trial: loss(flow_of(trial), game.log_policy(trial), temperature).sum(),
            *(value, gradient, logits, memory[0]),
        )
        annealing = AnnealingState(temperature, annealing.held + 1, value, slope)
        return (
            moved,
            (moments, annealing),
            loop.StepReport(game.profile(logits), value, temperature),
        )
