"""Builds the transitions of `cmg_pathfinding`, by a vectorized breadth-first search.

Collisions are settled by OpenSpiel's own `pathfinding`, which is asked once for each pattern.
"""

import functools
import math
import string
from collections import Counter

import numpy as np
import pyspiel
from scipy import sparse

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array, Matrix, segment_indices, segment_starts
from cmg_spiel.base.progress import print_notice
from cmg_spiel.games.cells import STEPS
from cmg_spiel.games.grid import read_grid, wall_mask
from cmg_spiel.spiel import stepping

ACTIONS = {"stay": (0, 0), **STEPS}
"""Each action's change of row and column, in the order of OpenSpiel's `pathfinding`."""
_MOVES_PER_BATCH = 100_000
_BYTES_PER_MOVE, _BYTES_PER_REWARD = 50, 12
_MANY_AGENTS, _LONG_BUILD = 4, 2_000_000
"""With this many agents and moves, the patterns of collisions take over ten seconds to settle."""


# OpenSpiel loads a game again for every state that it deserializes.
@functools.lru_cache(maxsize=2)
def build_grid_transitions(grid: str) -> tuple[Array, Matrix, Array]:
    """Searches all positions that the agents can reach on a grid, and builds the transition matrix.

    When all agents reach their goals, they return to their starts.

    Returns:
        Each agent's row and column in each state, `[S, agents, 2]`; the transitions; and for each
        state and joint action, the probability that all agents reach their goals.
    """
    floor = _GridDynamics(grid)
    indices = np.full(math.prod(floor.room_sizes), -1, np.int32)
    indices[floor.encode_placements(floor.start)] = 0
    frontiers, count, batches = [floor.start], 1, []
    for frontier in frontiers:
        size = frontier.shape[1] * floor.joint_actions.shape[1]
        for states in np.array_split(frontier, 1 + size // _MOVES_PER_BATCH, axis=1):
            reached, probabilities, lengths = floor.successors(states)
            (arrivals,) = np.nonzero((reached == floor.goal).all(axis=0))
            reached[:, arrivals] = floor.start
            codes = floor.encode_placements(reached)
            (unknown,) = np.nonzero(indices[codes] < 0)
            new = unknown[np.sort(np.unique(codes[unknown], return_index=True)[1])]
            indices[codes[new]], count = count + np.arange(len(new)), count + len(new)
            frontiers += [reached[:, new]] if len(new) else []
            moves = lengths.cumsum().searchsorted(arrivals, side="right")
            arriving = np.bincount(moves, probabilities[arrivals], len(lengths))
            batches.append((probabilities, indices[codes], lengths, arriving))
    probabilities, targets, lengths, arriving = map(np.concatenate, zip(*batches, strict=True))
    entries = probabilities, targets, segment_starts(lengths).astype(np.int32)
    positions = np.stack(np.divmod(np.hstack(frontiers).T, floor.width), axis=-1) - 1
    return positions, sparse.csr_array(entries, (len(arriving), count)), arriving


def _check_size(states: int, agents: int) -> None:
    """Raises InputError if a grid game is too large to build, and prints a notice if it will be
    slow.
    """
    moves, advice = states * 5**agents, "Use fewer agents or less floor."
    size = moves * (_BYTES_PER_MOVE + _BYTES_PER_REWARD * agents)
    words = f"up to {states:,} states with {5**agents:,} joint actions each"
    memory.check_fits_in_memory(size, f"With {words}, this grid", advice)
    if agents >= _MANY_AGENTS and moves > _LONG_BUILD:
        print_notice(
            f"cmg_pathfinding is building {words}. That takes about {size / 1e9:.1f} GB, and with "
            f"{agents} agents it may take minutes."
        )


class _GridDynamics:
    """The movement rules of a grid, vectorized over many placements of the agents.

    Cells are numbered row by row, with a wall added around the grid. Placements are `[agents, K]`
    arrays of cells. A room is a connected part of the floor.

    Attributes:
        width: The number of columns, with the added walls.
        start, goal: `[agents, 1]`: the first placement, and the one that pays.
        room_sizes: The number of cells in each agent's room.
        joint_actions: `[agents, 5**agents]`, in C order.
    """

    def __init__(self, grid: str) -> None:
        # Only this game needs the module, and it is slow to import.
        from scipy import ndimage

        rows, starts, goals = read_grid(grid)
        rooms = ndimage.label(np.pad(~wall_mask(rows), 1))[0].ravel()
        self.width = len(rows[0]) + 2
        strides = np.array([[self.width], [1]])
        self.start, self.goal = ((np.array([starts, goals]) + 1) @ strides).astype(np.int32)
        sizes, own_rooms = np.bincount(rooms).tolist(), rooms[self.start.ravel()]
        self.room_sizes = [sizes[room] for room in own_rooms]
        placements = (math.perm(sizes[room], n) for room, n in Counter(own_rooms).items())
        _check_size(math.prod(placements), len(starts))

        self.joint_actions = np.indices([len(ACTIONS)] * len(starts), np.int32).reshape(
            len(starts), -1
        )
        cells = np.arange(len(rooms))[:, None]
        beside = cells + (list(ACTIONS.values()) @ strides).T
        self._targets = np.where(rooms.take(beside, mode="clip"), beside, cells).astype(np.int32)
        self._index_in_room = np.zeros(len(rooms), np.intp)
        for room in own_rooms:
            self._index_in_room[rooms == room] = np.arange(sizes[room])

    def encode_placements(self, placements: Array) -> Array:
        """Returns a unique integer for each column of `placements`, the agents' cells `[agents,
        K]`.

        The integers are below the product of `room_sizes`.
        """
        return np.ravel_multi_index(tuple(self._index_in_room.take(placements)), self.room_sizes)

    def successors(self, states: Array) -> tuple[Array, Array, Array]:
        """Returns the outcomes of every joint action from each of `states`, the agents' cells
        `[agents, K]`.

        Returns:
            The placements reached, end to end; their probabilities; and for each state and joint
            action, how many of the placements are its outcomes.
        """
        agents, count = self.joint_actions.shape
        cells = states.repeat(count, axis=1)
        wanted = self._targets[states[..., None], self.joint_actions[:, None]].reshape(agents, -1)
        # An agent is in another's way if the other wants the same cell, or the one that it is on.
        blocks = (wanted[:, None] == wanted) | (cells[:, None] == wanted)
        blocks[np.diag_indices(agents)] = False
        collides = blocks.any(axis=0) | blocks.any(axis=1)
        (moves,) = np.nonzero(collides.any(axis=0))
        lengths = np.ones(cells.shape[1], np.int32)
        if not len(moves):
            return wanted, np.ones(len(lengths)), lengths
        cells, collides = cells[:, moves], collides[:, moves]

        # A collision goes the same way wherever on the floor it happens.
        places = np.array(np.divmod(cells, self.width))
        places -= np.where(collides, places, 2**30).min(axis=1, keepdims=True)
        facts = [*places, self.joint_actions[:, moves % count], wanted[:, moves] == cells]
        patterns = np.where(collides, facts, -1).T.reshape(len(moves), -1).copy()
        distinct, kinds = np.unique(
            patterns.view(f"V{patterns[0].nbytes}")[:, 0], return_inverse=True
        )
        early, late, odds = zip(*map(_resolve_collision, distinct.tolist()), strict=True)
        # OpenSpiel ends the game if all stand on their goals while chance has yet to move some.
        is_over = (np.where(np.array(early)[kinds].T, wanted[:, moves], cells) == self.goal).all(
            axis=0
        )
        wanted[:, moves[is_over]] = self.goal
        moves, cells, kinds = moves[~is_over], cells[:, ~is_over], kinds[~is_over]

        counts = np.array(list(map(len, odds)))
        lengths[moves], outcomes = counts[kinds], segment_indices(segment_starts(counts), kinds)
        reached = wanted.repeat(lengths, axis=1)
        entries = segment_indices(segment_starts(lengths), moves)
        staying = cells.repeat(counts[kinds], axis=1)
        reached[:, entries] = np.where(
            np.concatenate(late)[outcomes].T, reached[:, entries], staying
        )
        probabilities = np.ones(reached.shape[1])
        probabilities[entries] = np.concatenate(odds)[outcomes]
        return reached, probabilities, lengths


@functools.lru_cache(maxsize=100_000)
def _resolve_collision(pattern: bytes) -> tuple[Array, Array, Array]:
    """Finds how a collision between agents is resolved, by playing it in OpenSpiel's `pathfinding`
    on a small grid with only the colliding agents.

    Args:
        pattern: Four int32 for each agent: row, column, action, and whether the action leaves it
            in its cell. All are -1 for an agent that takes no part.

    Returns:
        Which agents have moved before chance does, `[agents]`; which have after each outcome of
        chance, `[outcomes, agents]`; and the outcomes' probabilities.
    """
    agents = np.frombuffer(pattern, np.int32).reshape(-1, 4)
    present, (height, width) = np.flatnonzero(agents[:, 0] >= 0), agents.max(axis=0)[:2] + 3
    plan = np.full((height + 1, max(width, len(present))), ".")
    plan[-1, : len(present)] = list(string.ascii_uppercase[: len(present)])
    for number, (row, column, action, stays) in enumerate(agents[present]):
        down, right = list(ACTIONS.values())[action]
        if stays:
            plan[row + 1 + down, column + 1 + right] = "*"
        plan[row + 1, column + 1] = string.ascii_lowercase[number]
    grid = "\n".join(map("".join, plan))
    state = pyspiel.load_game("pathfinding", {"grid": grid}).new_initial_state()

    def has_moved(later: pyspiel.State) -> Array:
        moved, before, after = np.ones(len(agents), bool), str(state), str(later)
        moved[present] = [after.index(d) != before.index(d) for d in string.digits[: len(present)]]
        return moved

    joint = tuple(agents[present, 2].tolist())
    ends, _, probabilities, _ = zip(*stepping.successors(state, joint), strict=True)
    late = np.array(list(map(has_moved, ends)))
    return has_moved(stepping.child(state, joint)), late, np.array(probabilities)
