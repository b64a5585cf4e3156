"""Where a game is over, and whether play can keep away from there for ever.

Discount 1 needs every policy to be *proper*: see Bertsekas and Tsitsiklis, "An analysis of
stochastic shortest path problems", Mathematics of Operations Research 16, 1991.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cmg_spiel.model.arrays import Array, runs
from cmg_spiel.model.tables import Tables

_MAX_LAYERS = 20_000


def final_states(tables: Tables) -> Array:
    """Boolean `[S]`: the states that pay nothing and are never left, alone or as a closed class."""
    if tables.undiscounted.any() and tables.ended.any():
        return tables.ended
    links = tables.links().tocoo()
    count, labels = csgraph.connected_components(links, connection="strong")
    goes_on = np.zeros(count, dtype=bool)
    goes_on[labels[links.row[labels[links.row] != labels[links.col]]]] = True
    pays = np.logical_or.reduceat(tables.rewards.any(axis=0), tables.moves.starts[:-1])
    goes_on[labels[pays]] = True
    return np.asarray(~goes_on[labels])


def endless_cycle(tables: Tables, final: Array) -> list[int]:
    """The moves of a cycle that play can keep to without ever ending; none if it always ends."""
    transitions, states = sparse.csr_array(tables.transitions), tables.moves.states
    _, labels = csgraph.connected_components(tables.links(), connection="strong")
    # A move is safe while it cannot leave its component, nor reach a state with no safe move.
    rows, targets = transitions.nonzero()
    safe = ~final[states] & (np.diff(transitions.indptr) > 0)
    safe[rows[labels[states[rows]] != labels[targets]]] = False
    inward = sparse.csc_array((safe[rows], (rows, targets)), shape=transitions.shape)
    inward.eliminate_zeros()
    left = np.bincount(states[safe], minlength=len(final))
    (lost,) = np.nonzero(left == 0)
    while len(lost):
        into = np.unique(inward.indices[runs(inward.indptr, lost)])
        into = into[safe[into]]
        safe[into] = False
        np.subtract.at(left, states[into], 1)
        lost = np.unique(states[into][left[states[into]] == 0])
    if not safe.any():
        return []

    # A cycle that play can reach says more than one that it cannot.
    state = int(np.argmax((left > 0) * (1 + tables.reachable)))
    taken: dict[int, int] = {}
    while state not in taken:
        first, last = tables.moves.starts[state : state + 2]
        taken[state] = move = int(first + safe[first:last].argmax())
        entries = slice(*transitions.indptr[move : move + 2])
        state = int(transitions.indices[entries][transitions.data[entries].argmax()])
    return list(taken.values())[list(taken).index(state) :]


def layers_from_the_end(tables: Tables) -> list[Array]:
    """Sets of states, where a state leads only to itself and to earlier sets; by Kahn's method.

    It is empty if the game has a longer cycle, or so many layers that they are of no use.
    """
    moves, size = sparse.csr_array(tables.transitions), tables.num_states
    starts = moves.indptr[tables.moves.starts]
    links = sparse.csr_array((np.ones(moves.nnz, bool), moves.indices, starts), (size, size))
    inward = links.tocsc()
    inward.sum_duplicates()
    waiting = np.bincount(inward.indices, minlength=size) - inward.diagonal()
    layers = [np.flatnonzero(waiting == 0)]
    while len(layers[-1]) and len(layers) < _MAX_LAYERS:
        states, counts = np.unique(
            inward.indices[runs(inward.indptr, layers[-1])], return_counts=True
        )
        waiting[states] -= counts
        layers.append(states[waiting[states] == 0])
    return layers[:-1] if sum(map(len, layers)) == size and not len(layers[-1]) else []
