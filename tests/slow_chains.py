"""Chains that mix slowly, and whose long run is known by detailed balance."""

import numpy as np
from scipy import sparse, special

import cmg_spiel as cmg


def two_wells(shape, steepness):
    """Metropolis's walk on a grid with a ridge across its first axis, and its stationary shares."""
    places, cells = np.indices(shape), np.arange(np.prod(shape)).reshape(shape)
    height = np.abs(np.abs(places[0] - shape[0] / 2) - shape[0] / 4) + 0.1 * places[1:].sum(axis=0)
    energy, lines = (
        steepness * height.ravel(),
        [np.moveaxis(cells, k, 0) for k in range(len(shape))],
    )
    low, high = (np.concatenate([line[part].ravel() for line in lines]) for part in np.s_[:-1, 1:])
    rows, columns = np.append(low, high), np.append(high, low)
    chances = np.exp(np.minimum(energy[rows] - energy[columns], 0)) / (2 * len(shape) + 1)
    moves = sparse.csr_array((chances, (rows, columns)), (cells.size,) * 2)
    return moves + sparse.diags_array(1 - moves.sum(axis=1)), special.softmax(-energy)


def evaluation_of(chain, initial=None):
    size = chain.shape[0]
    game = cmg.MarkovGame(sparse.csr_array(chain), np.zeros((1, size, 1)), 0.5, initial=initial)
    return cmg.evaluate(game, [np.ones((size, 1))])
