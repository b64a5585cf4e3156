"""Arrays in the order of the MDP toolboxes, which put the action first."""

from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError


def by_state(transitions: Any, rewards: Any) -> tuple[sparse.csr_array, Array]:
    """`MarkovGame`'s sparse transitions, and its rewards `[1, S, A]`."""
    kernels = _squares("transitions", transitions)
    states, actions = kernels[0].shape[0], len(kernels)
    if _holds_sparse(rewards) or (table := _dense("rewards", rewards)).ndim == 3:
        paid = _squares("rewards", rewards)
        if (shape := (len(paid), *paid[0].shape)) == (actions, states, states):
            table = np.transpose([_expected(*pair) for pair in zip(kernels, paid, strict=True)])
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


def _holds_sparse(given: Any) -> bool:
    is_listed = isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object)
    return is_listed and any(map(sparse.issparse, given))


def _dense(name: str, given: Any) -> Array:
    if getattr(given, "dtype", None) == np.dtype(object):
        given = given.tolist()
    for part in filter(checks.is_pandas, given if isinstance(given, list | tuple) else ()):
        checks.float_array(name, part)
    return checks.float_array(name, given.toarray() if sparse.issparse(given) else given)


def _squares(name: str, given: Any) -> list[Any]:
    """One `[S, S']` matrix per action."""
    if _holds_sparse(given):
        matrices: list[Any] = [sparse.csr_array(each, dtype=float) for each in given]
    else:
        matrices = [given] if sparse.issparse(given) else list(np.atleast_1d(_dense(name, given)))
    shapes = sorted({each.shape for each in matrices})
    if len(shapes) != 1 or len(shapes[0]) != 2 or shapes[0][0] != shapes[0][1]:
        raise InputError(
            f"{name} must be [A, S, S'], one square matrix for each action, but holds "
            f"{len(matrices)} of the shape {' and '.join(map(str, shapes))}. For [S, A, S'], use "
            "MarkovGame(transitions, [rewards], discount)."
        )
    return matrices


def _expected(kernel: Any, paid: Any) -> Array:
    """`[S]`. The reward of a transition that cannot happen does not count, even if it is NaN."""
    entries = sparse.coo_array(kernel)
    entries.eliminate_zeros()
    earned = entries.data * paid[entries.row, entries.col] if entries.nnz else entries.data
    return np.bincount(entries.row, earned, minlength=kernel.shape[0])
