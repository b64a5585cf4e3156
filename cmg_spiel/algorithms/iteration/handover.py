"""Has the homotopy solve some states, while all others keep their policies."""

import dataclasses

import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.homotopy.run import HomotopyRun
from cmg_spiel.algorithms.homotopy.solver import floored
from cmg_spiel.algorithms.iteration import flat
from cmg_spiel.algorithms.iteration.board import Board, solve_chain
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.model import validation
from cmg_spiel.model.arrays import Array, Matrix, Profile, runs, sum_runs
from cmg_spiel.model.game import game_of
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.names import read_names
from cmg_spiel.model.tables import Tables

_NO_CHANCE, _MAX_CELLS = 1e-14, 20_000_000


@dataclasses.dataclass(frozen=True)
class Handover:
    """Builds the small game that some states leave, and takes its equilibrium back.

    Attributes:
        tolerance: As a share of the whole game's reward ranges.
    """

    board: Board
    monitor: Monitor
    tolerance: float

    def solve(
        self, states: Array, held: Array, near: list[Array] | None, max_steps: int, seed: int
    ) -> bool:
        """Sets the policies of `states`, and says if they are an equilibrium against the rest.

        Args:
            held: The other states that may lead back to `states`.
            near: Policies, as from `Board.policies`, beside which to look first.
                None stands for the whole path from uniform play.
        """
        tables = self._small_game(states, held)
        names = read_names(tables.moves.shape, None, None, None)
        tolerance = self.tolerance / tables.reward_ranges.max()
        problem = Problem(game_of(tables, names), (None,) * tables.num_players, tolerance)
        choices, prior = tables.moves.choices, tables.uniform_profile()
        if near:
            others = np.ones(tables.num_states - len(states))
            given = (
                own.spread(np.append(pi, others)) for own, pi in zip(choices, near, strict=True)
            )
            prior = floored(tables, tuple(given))
        with self.monitor.for_a_part(problem, Target(every_start=True)) as monitor:
            try:
                HomotopyRun(problem, monitor, 0.0, max_steps).solve(
                    prior, seed, polish=bool(near), in_haste=not near
                )
            finally:
                if profile := monitor.latest:
                    self._take_back(states, tables, profile)
        self.board.evaluate(np.concatenate([states, held]))
        return monitor.is_within_tolerance

    def size(self, states: Array, held: Array) -> int:
        """How many states the homotopy gets. Elimination needs one discount for all, and room."""
        stay = np.ptp(self.board.game.discounts) or len(states) * len(held) > _MAX_CELLS
        return len(states) + (len(held) if stay else 0)

    def _take_back(self, states: Array, tables: Tables, profile: Profile) -> None:
        policies = []
        for own, table in zip(tables.moves.choices, profile, strict=True):
            policy = own.pack(table)
            policies.append(
                own.normalized(policy * (policy > _NO_CHANCE))[: own.starts[len(states)]]
            )
        flat.set_policies(self.board.game, self.board.plan, states, policies)

    def _small_game(self, states: Array, held: Array) -> Tables:
        """`states`, any held ones that stay, with one move each, and a last one where play ends."""
        game, within = self.board.game, np.concatenate([states, held])
        rows, rewards = self._rows_of(runs(game.first_moves, states), within)
        counts = game.counts[states]
        if len(held):
            chain, earned = self._under_policy(held, within)
            if self.size(states, held) > len(states):
                rows, rewards = sparse.vstack([rows, chain], "csr"), np.vstack([rewards, earned])
                counts = np.pad(counts, [(0, len(held)), (0, 0)], constant_values=1)
            else:
                rows, rewards = self._eliminated(rows, rewards, chain, earned)
        ending = 1 - rows.sum(axis=1)[:, None]
        ending[np.abs(ending) < _NO_CHANCE] = 0.0
        blocks = [[rows, sparse.csr_array(ending)], [None, sparse.eye_array(1)]]
        counts = np.pad(counts, [(0, 1), (0, 0)], constant_values=1).T
        is_end = np.arange(counts.shape[1]) == counts.shape[1] - 1
        return Tables(
            moves=Moves.of_counts(counts),
            transitions=validation.fastest_format(sparse.block_array(blocks, format="csr")),
            rewards=np.pad(rewards.T, [(0, 0), (0, 1)]),
            discounts=game.discounts,
            initial=~is_end / (len(is_end) - 1),
            acting=np.ones(counts.shape, bool),
            ended=is_end & (game.discounts.max() == 1),
        )

    def _rows_of(self, moves: Array, within: Array) -> tuple[Matrix, Array]:
        """Their transitions to `within`, and `[R, n]` rewards with the values of the rest."""
        tables, game, outside = self.board.tables, self.board.game, self.board.values.copy()
        outside[within] = 0.0
        rows = sparse.csr_array(tables.transitions[moves])
        paid = (tables.rewards[:, moves].T - game.origins) * game.scales
        return rows[:, within], paid + game.discounts * (rows @ outside)

    def _under_policy(self, states: Array, within: Array) -> tuple[Matrix, Array]:
        """The same, averaged to one row for each state."""
        moves = Moves.of_counts(self.board.game.counts[states].T)
        pairs = zip(moves.choices, self.board.policies(states), strict=True)
        played = moves.played(tuple(own.spread(policy) for own, policy in pairs))
        chosen = runs(self.board.game.first_moves, states)[played.indices]
        rows, rewards = (
            sum_runs(played.data, played.indptr, t) for t in self._rows_of(chosen, within)
        )
        return rows, rewards

    def _eliminated(
        self, rows: Matrix, rewards: Array, chain: Matrix, earned: Array
    ) -> tuple[Matrix, Array]:
        """The Schur complement: a move leads to where play returns, with the pay till then."""
        discount, size = self.board.game.discounts[0], chain.shape[1] - chain.shape[0]
        sides = np.hstack([discount * chain[:, :size].toarray(), earned])
        solved = rows[:, size:] @ solve_chain(discount * chain[:, size:], sides, _NO_CHANCE)
        returning = solved[:, :size] * (solved[:, :size] > _NO_CHANCE)
        return sparse.csr_array(rows[:, :size] + returning), rewards + discount * solved[:, size:]
