"""Solves one batch of strongly connected states, with the quick methods first."""

import itertools
from collections.abc import Iterator

import numpy as np

from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.homotopy.paths import path_steps
from cmg_spiel.algorithms.iteration.batches import StateBatch
from cmg_spiel.algorithms.iteration.cycle_seeding import ActionCycleProposer
from cmg_spiel.algorithms.iteration.iterate import NashIterate, PassResult
from cmg_spiel.algorithms.iteration.stage_iterations import Passes, ValuePolicyIterations
from cmg_spiel.algorithms.method import Step
from cmg_spiel.algorithms.reductions.elimination import StateElimination
from cmg_spiel.base.arrays import Array

_ROUND = 40
"""The passes of value iteration between two decisions."""
_DAMPINGS = 0.12, 0.6
"""The range of its step size, which is drawn anew so that no cycle lasts."""
_FEW_STATES, _COMPANIONS, _ELIMINATIONS = 60, (5, 250), 20
"""Up to this many cycling states go to the homotopy, with a number of mixed states from this range.
The set may grow this often."""
_CHAOTIC, _CALM = 0.3, 0.015
"""Shares of the states that change their support: above the first a cycle is seeded, and below the
second the states around that cycle count as settled."""


class ComponentSolver:
    """Solves one batch of states by policy iteration or value iteration, and turns to more robust
    methods if the supports of the policies keep changing.
    """

    def __init__(self, iterate: NashIterate, batch: StateBatch, rng: np.random.Generator) -> None:
        self._iterate, self._batch, self._states = iterate, batch, batch.states
        self._rng, self._pass_seed = rng, int(rng.integers(2**30))
        self._iterations = ValuePolicyIterations(iterate, self._pass_seed)
        self._cycles: ActionCycleProposer | None = None

    def steps(self, is_warm: bool, may_start_again: bool = True) -> Iterator[Step]:
        """Yields a step for each pass, until the batch has converged.

        Args:
            is_warm: Whether they have policies already, to which they should keep if they can.
            may_start_again: Whether it may try Jacobi policy iteration, which drops the values.
        """
        iterate, states, iterations = self._iterate, self._states, self._iterations
        if not self._batch.is_cyclic:
            done = iterate.backward_induction(
                states, self._batch.is_level, self._pass_seed, greedy=not is_warm
            )
            yield Step(iterate.pass_work(states), iterate.profile, loss=done.residual)
        elif len(iterate.game.discounts) == 1:
            yield from iterations.policy_iteration(states)
        elif is_warm:
            iterate.evaluate(states)
            if not (yield from iterations.damped_policy_iteration(states, is_new=False)):
                yield from self._damped_value_iteration_rounds(0.5)
        elif not (
            (yield from iterations.damped_policy_iteration(states))
            or (may_start_again and (yield from iterations.jacobi_policy_iteration(states)))
        ):
            yield from self._damped_value_iteration_rounds(1.0)

    def _value_iteration(self, states: Array, step: float, share: float = 1.0) -> Passes:
        return self._iterations.value_iteration(states, step, int(share * _ROUND))

    def _damped_value_iteration_rounds(self, step: float) -> Iterator[Step]:
        """Runs rounds of value iteration, with the initial step size `step`. Between rounds, states
        whose supports keep cycling go to the homotopy, or a cycle of joint actions is fixed.
        """
        states, changes = self._states, self._iterate.flat_profile.changes
        before, stale = np.zeros(len(states), bool), 0
        for count in itertools.count(1):
            if count % 3 == 2:
                step = self._draw_log_uniform(*_DAMPINGS) if count > 2 else 0.4
            if (yield from self._value_iteration(states, step, 0.5)):
                return
            changes[states] = 0
            if (yield from self._value_iteration(states, step, 0.5)):
                return
            cycling = changes[states] > 0
            size, stays = cycling.sum(), (cycling & before).sum()
            before, stale = cycling, stale + 1
            if size <= _FEW_STATES and 2 * stays >= size and count > 1 and stale > 1:
                if (yield from self._solve_cycling_states(step)):
                    return
                stale = 0
            elif (
                size > _CHAOTIC * len(states)
                and count > 4
                and (yield from self._try_fixed_action_cycles())
            ):
                return

    def _solve_cycling_states(self, step: float) -> Passes:
        """Solves the states whose supports keep cycling as one small game, by the homotopy. That
        finds mixed equilibria which solving each stage game separately misses.

        Mixed states go with them, since those answer every change. Any other state that the
        answer upsets joins them for the next try.
        """
        iterate, states, changes = self._iterate, self._states, self._iterate.flat_profile.changes
        swings, totals = np.zeros(len(states)), iterate.policies(states)
        changes[states], samples = 0, _ROUND // 2
        for _ in range(samples - 1):
            before = iterate.values[states]
            if (yield from self._iterations.take_pass(states, step)):
                return True
            swings += np.abs(iterate.values[states] - before).sum(axis=1)
            totals = [a + b for a, b in zip(totals, iterate.policies(states), strict=True)]
        near = [total / samples for total in totals]
        priority = (changes[states] > 0) * swings.max() + (
            iterate.flat_profile.moves[states] < 0
        ) * swings
        size = int(np.count_nonzero(changes[states]) + self._draw_log_uniform(*_COMPANIONS))
        chosen = _mask_of_largest(priority, size)
        for _ in range(_ELIMINATIONS if chosen.any() else 0):
            some, held = states[chosen], states[~chosen]
            yield _event_step(
                Event.REDUCTION, f"the homotopy takes {len(some)} states, of which some cycle"
            )
            counts = iterate.game.counts[states].T
            near = [pi[chosen.repeat(own)] for pi, own in zip(near, counts, strict=True)]
            part = StateElimination(iterate, some, held)
            task, found = part.reduced_task(near, self._draw_seed()), None
            steps = path_steps(task)
            for each in itertools.islice(steps, max(150, 15_000 // part.size)):
                yield Step(each.work)
                if each.is_ready and each.gain <= task.problem.tolerance:
                    found = each.get_profile()
                    break
            if not part.copy_back_equilibrium(found):
                break
            near, restore, changes[states] = iterate.policies(states), iterate.snapshot(states), 0
            slack = max(part.tolerance, iterate.stage_game_tolerance(states))
            test = (
                iterate.improvement_pass(held, slack, step=0.0) if len(held) else PassResult(0.0, 0)
            )
            if not test.changes and test.residual <= slack:
                restore()
                return True
            if test.changes > _FEW_STATES:
                break
            chosen |= changes[states] > 0
            if test.changes:
                near = [(a + b) / 2 for a, b in zip(near, iterate.policies(states), strict=True)]
                restore()
            else:
                before = iterate.values[states]
                yield from self._value_iteration(held, step)
                near = iterate.policies(states)
                answers = np.abs(iterate.values[states] - before).sum(axis=1)
                chosen |= _mask_of_largest(
                    answers * (iterate.flat_profile.moves[states] < 0), len(some) // 2 + 1
                )
        return False

    def _try_fixed_action_cycles(self) -> Passes:
        """Fixes play along one candidate cycle of joint actions after another, until value
        iteration converges on the other states and the cycle is an equilibrium too.
        """
        # With over this many successors per move, no cycle holds play.
        if len(self._iterate.game.targets) > 1.5 * self._iterate.tables.moves.size:
            return False
        self._cycles = cycles = self._cycles or ActionCycleProposer(
            self._iterate, self._states, self._rng
        )
        for cycle in cycles.seed_joint_action_cycles():
            yield _event_step(Event.SEEDED_CYCLE, f"{len(cycle)} states keep to a seeded cycle")
            others, changes = self._states[~np.isin(self._states, cycle)], np.inf
            calm = _CALM * len(others)
            yield from self._value_iteration(others, 0.5)
            while calm < self._iterations.last.changes < changes:
                changes = self._iterations.last.changes
                yield from self._value_iteration(others, 0.5)
            if cycles.is_equilibrium(self._iterations.last.changes <= calm):
                return (yield from self._value_iteration(self._states, 0.4))
        return False

    def _draw_log_uniform(self, low: float, high: float) -> float:
        return float(low * (high / low) ** self._rng.random())

    def _draw_seed(self) -> int:
        return int(self._rng.integers(2**30))


def _event_step(kind: Event, note: str) -> Step:
    return Step(event=kind, note=note, counts=False)


def _mask_of_largest(values: Array, count: int) -> Array:
    """Returns a mask of the `count` largest values, with any ties, and without values that are not
    positive.
    """
    return np.asarray((values > 0) & (values >= np.sort(values)[-min(count, len(values))]))
