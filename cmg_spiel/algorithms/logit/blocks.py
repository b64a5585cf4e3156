"""The layout of one small matrix for each stage of a `StagedGame`."""

import numpy as np

from cmg_spiel.algorithms.logit.staged_game import StagedGame
from cmg_spiel.base.arrays import runs, starts_of


class StageBlocks:
    """Where the entries of each stage's matrix stand. Its choices come first, then its nodes."""

    def __init__(self, game: StagedGame) -> None:
        own, rows, stages = game.choices, game.rows, game.stages
        self.of_node = np.arange(len(stages) - 1).repeat(np.diff(stages))
        self.of_choice, firsts = self.of_node[own.states], own.starts[stages]
        widths, heights = np.diff(firsts), np.diff(stages)
        sides = widths + heights
        order = np.lexsort((widths, sides))
        corners = np.empty_like(sides)
        corners[order], self.size = starts_of(sides[order] ** 2)[:-1], int((sides**2).sum())
        columns = np.arange(own.size) - firsts[self.of_choice]
        node_columns = (widths - stages[:-1])[self.of_choice] + own.states
        corner, side = corners[self.of_choice], sides[self.of_choice]
        lines = corner + columns * side
        self.diagonal, self.of_values = lines + columns, lines + node_columns
        self.sums = corner + node_columns * side + columns
        self.crossings = (lines.repeat(np.diff(rows.starts)) + columns[rows.others]).ravel()
        self.batches = [
            (slice(corners[kept[0]], corners[kept[-1]] + size**2), int(size))
            for size in np.unique(sides)
            if len(kept := order[sides[order] == size])
        ]
        # The inverse, as a sparse matrix from pushes on the choices to the choices and the nodes.
        owners = np.concatenate([self.of_choice, self.of_node])
        local = np.concatenate(
            [columns, (widths - stages[:-1])[self.of_node] + np.arange(len(self.of_node))]
        )
        self.starts, self.targets = starts_of(widths[owners]), runs(firsts, owners)
        self.entries = (corners[owners] + local * sides[owners]).repeat(widths[owners]) + columns[
            self.targets
        ]
        self.work = 2e-9 * float((sides**3).sum()) + 3e-6 * len(sides)
