"""Finds a game's terminal states, and the moves by which play can avoid them for ever.

An *end component* is a set of moves that play can keep to, going round all their states. See de
Alfaro, "Formal Verification of Probabilistic Systems", 1997, and Bertsekas and Tsitsiklis, "An
analysis of stochastic shortest path problems", Mathematics of Operations Research 16, 1991.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cmg_spiel.base.arrays import Array, Matrix, segment_indices
from cmg_spiel.model.chains.absorption import closed_classes, reachable_from
from cmg_spiel.model.tables import GameInterface, Tables

_MAX_LAYERS, _SURVIVAL_STEPS = 20_000, 64


def terminal_states(game: GameInterface) -> Array:
    """Returns a boolean `[S]` mask of the terminal states: closed classes without any reward."""
    if game.undiscounted.any() and game.ended.any():
        return game.ended
    classes = closed_classes(game.adjacency())
    return (classes >= 0) & ~np.isin(classes, classes[game.rewarding_states()])


def adjacency_of_moves(tables: Tables, moves: Array) -> sparse.csr_array:
    """Returns the `[S, S]` adjacency matrix of the states, using only the moves in a mask."""
    return sparse.csr_array(tables.chain_from_move_probabilities(1.0 * moves))


def end_components(tables: Tables, allowed: Array) -> tuple[Array, Array]:
    """Returns the maximal end components among the `allowed` moves.

    Returns:
        A mask of the moves inside the components, and `[S]` labels that tell components apart.
    """
    rows, targets = _move_successor_pairs(tables, allowed)
    states, inside = tables.moves.states, allowed.copy()
    while True:
        _, labels = csgraph.connected_components(
            adjacency_of_moves(tables, inside), connection="strong"
        )
        leaving = rows[labels[states[rows]] != labels[targets]]
        if not len(leaving):
            return inside, labels
        inside[leaving] = False
        _drop_moves_to_dead_ends(tables, inside, np.zeros(tables.num_states, bool))
        rows, targets = rows[inside[rows]], targets[inside[rows]]


def endless_moves(tables: Tables) -> Array:
    """Returns a boolean `[R]` mask of the moves that can recur for ever before the game ends."""
    return end_components(tables, ~tables.ended[tables.moves.states])[0]


def states_almost_surely_reaching(tables: Tables, goals: Array) -> Array:
    """Returns a mask of the states from which some policy reaches `goals` with probability 1."""
    kept = ~goals[tables.moves.states]
    while True:
        is_sure = reachable_from(adjacency_of_moves(tables, kept).T, goals)
        if not (risky := kept & (tables.transitions @ (1.0 * ~is_sure) > 0)).any():
            return is_sure
        kept &= ~risky
        _drop_moves_to_dead_ends(tables, kept, goals)


def shortest_path_moves(
    tables: Tables, allowed: Array, prizes: Array, costs: Array | float = 1.0
) -> Array:
    """Returns for each state the first move on the best path to a goal state, or -1.

    A goal is a state with a finite entry in `prizes`.

    A path is worth its goal's prize minus the costs of its moves, each repeated until it succeeds.
    A state gets -1 if no path is worth more than its own prize, or if it reaches no goal.

    Args:
        allowed: A mask of the moves that may be used.
        prizes: `[S]`: the value of reaching each state, or -inf.
        costs: The positive cost of each move.
    """
    size, (rows, targets) = tables.num_states, _move_successor_pairs(tables, allowed)
    (goals,), (moves,) = np.nonzero(prizes > -np.inf), np.nonzero(allowed)
    if not (len(goals) and len(rows)):
        return np.full(size, -1)
    # Moves are nodes too, between their state and its successors. The search goes backwards.
    root, costs = size + len(allowed), np.broadcast_to(costs, allowed.shape)
    tries = 1 / np.maximum(tables.transitions[rows, targets], 1e-9)
    lengths = costs[rows] * (tries - 0.5), costs[moves] / 2, prizes.max() - prizes[goals] + 1e-300
    sources = targets, size + moves, np.full(len(goals), root)
    ends = size + rows, tables.moves.states[moves], goals
    entries = np.concatenate(lengths), (np.concatenate(sources), np.concatenate(ends))
    graph = sparse.csr_matrix(entries, (root + 1, root + 1))
    before = csgraph.dijkstra(graph, indices=root, return_predecessors=True)[1][:size]
    return np.where((before < 0) | (before == root), -1, before - size)


def _move_successor_pairs(tables: Tables, allowed: Array) -> tuple[Array, Array]:
    """Returns the arrays (move, next state) of all nonzero transitions of `allowed` moves."""
    rows, targets = tables.transitions.nonzero()
    return rows[allowed[rows]], targets[allowed[rows]]


def _drop_moves_to_dead_ends(tables: Tables, kept: Array, goals: Array) -> None:
    """Removes from the mask `kept` each move that may lead to a dead end, until none is left.

    A dead end is a state, other than a goal, that no kept move leaves. The callers would find those
    too, but in a line of states only one in each of their rounds.
    """
    size = tables.num_states
    states = tables.moves.states
    rows, targets = _move_successor_pairs(tables, kept)
    is_step = states[rows] != targets
    rows, targets = rows[is_step], targets[is_step]
    inward = sparse.csr_array((np.ones(len(rows), bool), (targets, rows)), (size, len(kept)))
    ways = np.bincount(states[np.unique(rows)], minlength=size)
    stack = np.flatnonzero((ways == 0) & ~goals & (np.diff(inward.indptr) > 0)).tolist()
    # Memory views give plain Python numbers, which this loop handles faster than NumPy's.
    firsts, moves, owners, left, is_kept = (
        each.data for each in (inward.indptr, inward.indices, states, ways, kept)
    )
    while stack:
        state = stack.pop()
        for move in moves[firsts[state] : firsts[state + 1]]:
            if is_kept[move]:
                is_kept[move] = False
                left[owners[move]] -= 1
                if not left[owners[move]]:
                    stack.append(owners[move])


def short_cycle_through_move(tables: Tables, inside: Array, move: int, most: int) -> list[int]:
    """Returns the moves of a short cycle that begins with `move`, cut off after `most` moves.

    The cycle uses only moves in the boolean mask `inside`, which must be a union of end components.
    """
    home = np.arange(tables.num_states) == tables.moves.states[move]
    adjacency = sparse.csr_matrix(adjacency_of_moves(tables, inside).T)
    _, following = csgraph.breadth_first_order(adjacency, int(home.argmax()))
    cycle, state = [move], int(tables.transitions[[move]].argmax())
    while not home[state] and len(cycle) < most:
        first, last = tables.moves.starts[state : state + 2]
        leads_on = tables.transitions[first:last] @ np.eye(1, len(home), following[state])[0] > 0
        cycle.append(int(first + (leads_on & inside[first:last]).argmax()))
        state = int(following[state])
    return cycle


def expected_steps_bound(transitions: Matrix, starts: Array, final: Array) -> float:
    """Returns an upper bound on the expected steps until a `final` state, under any policy.

    A policy picks one of the rows of `transitions` from each state's entry in `starts` on. The
    bound is infinite if some policy can avoid those states almost surely for 64 steps.
    """
    survival, steps = 1.0 * ~final, 0.0
    for _ in range(_SURVIVAL_STEPS):
        steps += survival.max()
        survival = np.maximum.reduceat(transitions @ survival, starts[:-1]) * ~final
        if survival.max() < 0.5:
            break
    return float(steps / (1 - survival.max())) if survival.max() < 1 - 1e-6 else np.inf


def terminal_states_leading_to(tables: Tables, ends: Array) -> tuple[Array, Array]:
    """Checks from which terminal states play is sure to visit one of the terminal states `ends`.

    Play can move among terminal states, since they form closed classes without rewards.

    Returns:
        A mask of the states that can lead there, and the indices of those among them in which play
            can also stay away for ever.
    """
    is_over = tables.ended[tables.moves.states]
    leading = reachable_from(adjacency_of_moves(tables, is_over).T, ends)
    avoiding = end_components(tables, (leading & ~ends)[tables.moves.states])[0]
    return leading, np.unique(tables.moves.states[avoiding])


def topological_layers(tables: Tables) -> list[Array]:
    """Returns the states in reverse topological order, as layers, by Kahn's algorithm.

    A state leads only to itself and to earlier layers. The list is empty if the game has a longer
    cycle, or so many layers that they are of no use.
    """
    moves, size = sparse.csr_array(tables.transitions), tables.num_states
    starts = moves.indptr[tables.moves.starts]
    adjacency = sparse.csr_array((np.ones(moves.nnz, bool), moves.indices, starts), (size, size))
    inward = adjacency.tocsc()
    inward.sum_duplicates()
    waiting = np.bincount(inward.indices, minlength=size) - inward.diagonal()
    layers = [np.flatnonzero(waiting == 0)]
    while len(layers[-1]) and len(layers) < _MAX_LAYERS:
        states, counts = np.unique(
            inward.indices[segment_indices(inward.indptr, layers[-1])], return_counts=True
        )
        waiting[states] -= counts
        layers.append(states[waiting[states] == 0])
    return layers[:-1] if sum(map(len, layers)) == size and not len(layers[-1]) else []
