"""Reads a Markov decision process in the order of the MDP toolboxes, with the action first."""

from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError


def read_mdp(transitions: Any, rewards: Any) -> tuple[sparse.csr_array, Array]:
    """Returns sparse `[S * A, S]` transitions and `[1, S, A]` rewards for `MarkovGame`."""
    kernels = _read_matrix_per_action("transitions", transitions)
    states, actions = kernels[0].shape[0], len(kernels)
    if (
        _contains_sparse_matrix(rewards)
        or (table := _read_dense_array("rewards", rewards)).ndim == 3
    ):
        by_transition = _read_matrix_per_action("rewards", rewards)
        if (shape := (len(by_transition), *by_transition[0].shape)) == (actions, states, states):
            table = np.transpose(
                [_expected_rewards(*pair) for pair in zip(kernels, by_transition, strict=True)]
            )
    else:
        table = table[:, None].repeat(actions, axis=1) if table.shape == (states,) else table
        shape = table.shape
    if shape not in ((states, actions), (actions, states, states)):
        raise InputError(
            f"rewards has shape {shape}, but must be [S, A] = {(states, actions)}, or "
            f"[A, S, S'] = {(actions, states, states)}."
        )
    order = np.arange(actions * states).reshape(actions, states).T.ravel()
    return sparse.vstack(list(map(sparse.csr_array, kernels)), format="csr")[order], table[None]


def _contains_sparse_matrix(given: Any) -> bool:
    """Returns whether a value is a list or an object array with a sparse matrix in it."""
    is_listed = isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object)
    return is_listed and any(map(sparse.issparse, given))


def _read_dense_array(name: str, given: Any) -> Array:
    """Converts the argument called `name` to a dense float array.

    A pandas object with labels raises InputError, also inside a list, since its labels would be
    ignored.
    """
    if getattr(given, "dtype", None) == np.dtype(object):
        given = given.tolist()
    for part in filter(checks.is_pandas, given if isinstance(given, list | tuple) else ()):
        checks.float_array(name, part)
    return checks.float_array(name, given.toarray() if sparse.issparse(given) else given)


def _read_matrix_per_action(name: str, given: Any) -> list[Any]:
    """Returns an argument as a list with one `[S, S']` matrix per action."""
    if _contains_sparse_matrix(given):
        matrices: list[Any] = [sparse.csr_array(each, dtype=float) for each in given]
    else:
        matrices = (
            [given]
            if sparse.issparse(given)
            else list(np.atleast_1d(_read_dense_array(name, given)))
        )
    shapes = sorted({each.shape for each in matrices})
    if len(shapes) != 1 or len(shapes[0]) != 2 or shapes[0][0] != shapes[0][1]:
        raise InputError(
            f"{name} must be [A, S, S'], one square matrix for each action, but holds "
            f"{len(matrices)} of the shape {' and '.join(map(str, shapes))}. For [S, A, S'], use "
            "MarkovGame(transitions, [rewards], discount)."
        )
    return matrices


def _expected_rewards(kernel: Any, by_transition: Any) -> Array:
    """Returns one action's `[S]` expected reward, the sum over `t` of `P[s, t] * r[s, t]`.

    `kernel` is `P` and `by_transition` is `r`. A reward where `P` is 0 is ignored, even if it is
    NaN.
    """
    entries = sparse.coo_array(kernel)
    entries.eliminate_zeros()
    weighted = (
        entries.data * by_transition[entries.row, entries.col] if entries.nnz else entries.data
    )
    return np.bincount(entries.row, weighted, minlength=kernel.shape[0])
