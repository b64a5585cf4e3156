"""Terms that act through prices alone, as a series of ordinary games.

At given prices Nash iteration solves the game in a few passes, also under a conflict that stalls
gradient steps. The prices follow their levels, as in Uzawa's method, by steps that shrink at each
reversal, as in Riedmiller and Braun's RPROP (ICNN 1993). They never rest between two equilibria
that would have to be mixed, but a game has many, and each attempt meets others.
"""

import contextlib
import dataclasses
import itertools

import numpy as np

from cmg_spiel.algorithms.engine.statistics import Pricing, Statistics
from cmg_spiel.algorithms.method import FEW_STATES, Step, Steps, Task
from cmg_spiel.algorithms.methods.slack_limits import SlackLimits
from cmg_spiel.algorithms.reductions.alike import all_apart
from cmg_spiel.algorithms.reductions.formulating import fits
from cmg_spiel.base import clock
from cmg_spiel.model.chains.occupancy import visits
from cmg_spiel.model.operator.nodes import Nodes
from cmg_spiel.utilities.objective import have_pairs_only


@dataclasses.dataclass(frozen=True)
class PriceSearch(SlackLimits):
    """Each attempt has so many `rounds`, and takes over the prices of the last.

    Attributes:
        first_length: The median of a price's first step, as a share of its range. It is multiplied
            by `growth` while the price keeps its direction, and by `shrinkage` when it turns.
    """

    first_length: float = 0.3
    growth: float = 1.2
    shrinkage: float = 0.6

    def takes(self, task: Task) -> bool:
        is_small = task.problem.interface.num_states <= FEW_STATES
        is_small &= have_pairs_only(task.problem.objectives) and not task.problem.interface.is_team
        return is_small and super().takes(dataclasses.replace(task, start=None)) and fits(task)

    def steps(self, task: Task) -> Steps:
        with clock.paused():
            from cmg_spiel.algorithms.iteration.batches import batches_of
            from cmg_spiel.algorithms.iteration.loading import new_iterate

        problem, tables = task.problem, task.problem.tables
        statistics = list(map(Statistics, problem.all_objectives, problem.scales))
        pricing = Pricing(Nodes(tables.choices), statistics, all_apart(problem).statistics, 1)
        rules, rng = pricing.rules, np.random.default_rng([task.seed, 1])
        features = [own.objective.by_move(own.features) for own in statistics]
        units = problem.scales[:, None] * tables.timed[:, tables.moves.states]
        prices, iterate = np.zeros(len(pricing.keys)), new_iterate(tables, as_team=False)
        in_order = list(batches_of(iterate.game, tables.ended))
        with contextlib.closing(iterate.pool):
            for count in itertools.chain(*[range(self.rounds)] * 100):
                if not count:
                    lengths = self.first_length * rng.lognormal(size=len(prices))
                    # Each order of the states leads to another equilibrium.
                    move, batches = (
                        0 * prices,
                        [
                            each._replace(states=rng.permutation(each.states))
                            if each.is_cyclic
                            else each
                            for each in in_order
                        ],
                    )
                parts = zip(features, pricing.bases, pricing.charges, strict=True)
                costs = units * [own @ (base + charges @ prices) for own, base, charges in parts]
                priced = dataclasses.replace(tables, rewards=tables.rewards - costs)
                before, iterate = iterate, new_iterate(priced, as_team=False, pool=iterate.pool)
                iterate.precision = max(self.precision * problem.tolerance, 1e-15)
                iterate.plan = before.plan if count else iterate.plan
                work, is_at_rest = self._solve(iterate, batches, rng, is_warm=count > 0)
                profile = iterate.profile()
                each = zip(statistics, visits(tables, profile), pricing.charges, strict=True)
                levels = sum(own.levels(profile, d) @ paid for own, d, paid in each) / rules.payers
                gap = float(rules.gaps(prices, levels).max())
                is_ready = is_at_rest and gap <= self.aim * problem.tolerance
                work += 1e-3 + 2 * problem.pass_work
                yield Step(work, profile if is_at_rest else None, gap, is_ready, loss=gap)
                with np.errstate(all="ignore"):
                    wanted = levels / rules.softness - prices, rules.highest * np.sign(levels) / 2
                step = lengths.clip(max=1) * np.where(rules.softness > 0, *wanted)
                last, move = move, rules.projected(prices + step)[0] - prices
                lengths = lengths.clip(max=1) * np.select(
                    [move * last > 0, move * last < 0], [self.growth, self.shrinkage], 1.0
                )
                prices = prices + move
        return ""
