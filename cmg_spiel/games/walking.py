"""Where agents on a grid can get to, a frontier at a time. OpenSpiel settles collisions."""

import functools
import itertools
import string

import numpy as np
import pyspiel
from scipy import sparse

from cmg_spiel.base.arrays import Array, Matrix, runs, starts_of
from cmg_spiel.base.progress import notice
from cmg_spiel.games.grid import cells_of, rooms_of, size_of
from cmg_spiel.spiel import stepping

MOVES = {"stay": (0, 0), "left": (0, -1), "up": (-1, 0), "right": (0, 1), "down": (1, 0)}
"""In the order of OpenSpiel's `pathfinding`."""
_ROWS_AT_ONCE = 100_000
_CROWD, _LONG_BUILD = 4, 2_000_000
"""With so many agents and moves, the kinds of collisions take over ten seconds to settle."""


# OpenSpiel loads a game again for every state that it deserializes.
@functools.lru_cache(maxsize=2)
def explore(rows: tuple[str, ...]) -> tuple[Array, Matrix, Array]:
    """Goes breadth first. Arriving at the goal leads back to the start.

    Returns:
        Each agent's row and column `[S, agents, 2]`, the transitions, and each move's chance of
        arriving.
    """
    floor, (moves_at_most, size, words) = _Floor(rows), size_of(rows)
    if len(floor.start) >= _CROWD and moves_at_most > _LONG_BUILD:
        notice(
            f"cmg_pathfinding is building {words}. That takes about {size / 1e9:.1f} GB, and with "
            f"{len(floor.start)} agents it may take minutes."
        )
    numbers = np.full(floor.num_codes, -1, np.int32)
    numbers[floor.code_of(floor.start)] = 0
    found, count, parts = [floor.start[None]], 1, []
    for frontier in found:
        for cells in np.array_split(
            frontier, 1 + len(frontier) * len(floor.joints) // _ROWS_AT_ONCE
        ):
            reached, chances, lengths = floor.outcomes(cells)
            arrives = functools.reduce(np.logical_and, map(np.equal, reached.T, floor.goal))
            reached[arrives] = floor.start
            codes = floor.code_of(reached)
            (unknown,) = np.nonzero(numbers[codes] < 0)
            new = unknown[np.sort(np.unique(codes[unknown], return_index=True)[1])]
            numbers[codes[new]], count = count + np.arange(len(new)), count + len(new)
            found += [reached[new]] if len(new) else []
            arriving: Array = np.zeros(len(lengths))
            if arrives.any():
                moves = np.arange(len(lengths)).repeat(lengths)
                arriving = np.bincount(moves, chances * arrives)
            parts.append((chances, numbers[codes], lengths, arriving))
    chances, targets, lengths, arriving = map(np.concatenate, zip(*parts, strict=True))
    starts = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, out=starts[1:])
    transitions = sparse.csr_array((chances, targets, starts), shape=(len(arriving), count))
    positions = np.stack(np.divmod(np.concatenate(found), floor.width), axis=-1) - 1
    return positions, transitions, arriving


class _Floor:
    """Cells are numbered row by row, in the grid with a wall around it."""

    def __init__(self, rows: tuple[str, ...]) -> None:
        rooms = np.pad(rooms_of(rows), 1)
        self.width, rooms = rooms.shape[1], rooms.ravel()
        self.start, self.goal = (
            ((np.array(cells_of(rows, first)) + 1) @ [self.width, 1]).astype(np.int32)
            for first in "aA"
        )
        cells = np.arange(len(rooms), dtype=np.int32)[:, None]
        beside = cells + np.array(list(MOVES.values())) @ [self.width, 1]
        self._targets = np.where(rooms.take(beside, mode="clip"), beside, cells).astype(np.int32)
        self.joints = np.array(list(np.ndindex(*[len(MOVES)] * len(self.start))), np.int32)
        # An agent never leaves their room, so a code need only tell the cells of that apart.
        self._digits, self.num_codes = [], 1
        for room in rooms[self.start]:
            self._digits.append(((np.cumsum(rooms == room) - 1) * self.num_codes).astype(np.int32))
            self.num_codes *= int(np.count_nonzero(rooms == room))

    def code_of(self, cells: Array) -> Array:
        return np.asarray(
            sum(digits.take(own) for digits, own in zip(self._digits, cells.T, strict=True))
        )

    def outcomes(self, states: Array) -> tuple[Array, Array, Array]:
        """Of all moves from some states: the cells reached, their chances, and their counts."""
        wishes = self._targets[states[:, None], self.joints].reshape(-1, states.shape[1])
        crowded, meets = self._meetings(states, wishes)
        lengths = np.ones(len(wishes), np.int32)
        if not len(crowded):
            return wishes, np.ones(len(wishes)), lengths
        cells, actions = (
            states[crowded // len(self.joints)],
            self.joints[crowded % len(self.joints)],
        )

        # A collision goes the same way wherever on the floor it happens.
        places = np.stack(
            [*np.divmod(cells, self.width), actions, wishes[crowded] == cells], axis=-1
        )
        places[..., :2] -= np.where(meets[..., None], places[..., :2], 2**30).min(axis=1)[:, None]
        places[~meets] = -1
        as_bytes = places.reshape(len(places), -1).view(f"V{places[0].nbytes}").ravel()
        _, firsts, kinds = np.unique(as_bytes, return_index=True, return_inverse=True)
        early, late, odds = zip(
            *map(_collision, (each.tobytes() for each in places[firsts])), strict=True
        )
        counts = np.array(list(map(len, odds)))
        # OpenSpiel ends the game if all stand on their goals while chance has yet to move some.
        is_over = (np.where(np.array(early)[kinds], wishes[crowded], cells) == self.goal).all(
            axis=1
        )
        wishes[crowded[is_over]] = self.goal
        crowded, cells, kinds = crowded[~is_over], cells[~is_over], kinds[~is_over]

        lengths[crowded], picks = counts[kinds], runs(starts_of(counts), kinds)
        reached, entries = wishes.repeat(lengths, axis=0), runs(starts_of(lengths), crowded)
        staying = cells.repeat(counts[kinds], axis=0)
        reached[entries] = np.where(np.concatenate(late)[picks], reached[entries], staying)
        chances = np.ones(len(reached))
        chances[entries] = np.concatenate(odds)[picks]
        return reached, chances, lengths

    def _meetings(self, states: Array, wishes: Array) -> tuple[Array, Array]:
        """The moves in which agents get in each other's way, and `[those, agents]` who does."""
        pairs = list(itertools.combinations(range(states.shape[1]), 2))
        rows, columns = np.divmod(states, self.width)
        is_close = np.zeros(len(states), bool)
        for one, other in pairs:
            is_close |= (
                abs(rows[:, one] - rows[:, other]) + abs(columns[:, one] - columns[:, other]) <= 2
            )
        moves = np.flatnonzero(is_close.repeat(len(self.joints)))
        cells, wanted = states[moves // len(self.joints)].T, wishes[moves].T
        meets = np.zeros(cells.shape, bool)
        for one, other in pairs:
            meet = (wanted[one] == wanted[other]) | (wanted[one] == cells[other])
            meets[[one, other]] |= meet | (wanted[other] == cells[one])
        return moves[meets.any(axis=0)], meets.T[meets.any(axis=0)]


@functools.lru_cache(maxsize=100_000)
def _collision(description: bytes) -> tuple[Array, Array, Array]:
    """Who gets their wish before chance moves, and after each of its outcomes; and their chances.

    Args:
        description: Each agent's row, column, action and whether they keep their cell by it. All
            are -1 for one who takes no part.
    """
    agents = np.frombuffer(description, np.int32).reshape(-1, 4)
    present, (height, width) = np.flatnonzero(agents[:, 0] >= 0), agents.max(axis=0)[:2] + 3
    plan = np.full((height + 1, max(width, len(present))), ".")
    plan[-1, : len(present)] = list(string.ascii_uppercase[: len(present)])
    for letter, (row, column, action, keeps) in zip(
        string.ascii_lowercase, agents[present], strict=False
    ):
        down, right = list(MOVES.values())[action]
        if keeps:
            plan[row + 1 + down, column + 1 + right] = "*"
        plan[row + 1, column + 1] = letter
    grid = "\n".join(map("".join, plan))
    state = pyspiel.load_game("pathfinding", {"grid": grid}).new_initial_state()

    def moving(later: pyspiel.State) -> Array:
        moved, before, after = np.ones(len(agents), bool), str(state), str(later)
        moved[present] = [after.index(d) != before.index(d) for d in string.digits[: len(present)]]
        return moved

    joint = tuple(agents[present, 2].tolist())
    leaves, _, chances, _ = zip(*stepping.successors(state, joint), strict=True)
    return (
        moving(stepping.apply(state.clone(), joint)),
        np.array(list(map(moving, leaves))),
        np.array(chances),
    )
