"""The quotient of a game: one state for each set of states that look alike to every player.

Under a profile that is constant on the classes, it has the same values and the same mean costs as
the game. So an equilibrium of that kind is one of the game.
"""

import dataclasses

import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.method import Reduction, Task
from cmg_spiel.algorithms.reductions.symmetry_classes import (
    SymmetryClasses,
    cache_symmetry_classes,
    symmetry_classes,
)
from cmg_spiel.base.arrays import Profile, segment_indices
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.model.building.validation import as_dense_or_sparse
from cmg_spiel.model.game import game_from_tables
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming.names import read_names
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.objective import Objective


def reduce_to_quotient_game(task: Task) -> Reduction | None:
    """Reduces a task to the quotient game, in which equivalent states are merged. Returns None if
    over half of the states would remain, or a player has an entropy term.
    """
    problem = task.problem
    # An entropy reads the occupancy of each state, which the quotient does not keep.
    if any(own.entropy for own in problem.objectives_or_zero):
        return None
    tables, classes = problem.tables, symmetry_classes(problem)
    _, kept, merged = np.unique(classes.states, return_index=True, return_inverse=True, axis=1)
    if 2 * len(kept) > tables.num_states:
        return None
    rows = segment_indices(tables.moves.starts, kept)
    merge = sparse.eye_array(len(kept), format="csr")[merged.ravel()]
    small = Tables(
        moves=Moves.from_legal_masks([legal[kept] for legal in tables.legal]),
        transitions=as_dense_or_sparse(sparse.csr_array(tables.transitions[rows] @ merge)),
        rewards=tables.rewards[:, rows],
        discounts=tables.discounts,
        initial=tables.initial @ merge,
        acting=tables.acting[:, kept],
        ended=tables.ended[kept],
    )
    choices = [segment_indices(own.starts, kept) for own in tables.choices]

    def restricted(own: Objective) -> Objective:
        chosen = rows if own.depends_on_joint_actions else choices[own.player]
        return dataclasses.replace(
            own,
            linear=own.linear[kept],
            squares=own.squares.tocsr()[chosen],
            pieces=own.pieces.tocsr()[chosen],
            moves=small.moves,
            acting=own.acting[kept],
        )

    game = game_from_tables(small, read_names(small.moves.shape, None, None, None))
    objectives = tuple(own and restricted(own) for own in problem.objectives)
    reduced = Problem(game, objectives, problem.tolerance, symmetric=True)
    own_classes = [own[chosen] for own, chosen in zip(classes.choices, choices, strict=True)]
    few = SymmetryClasses(classes.players, classes.states[:, kept], own_classes, classes.statistics)
    cache_symmetry_classes(reduced, few)

    def lift(profile: Profile) -> Profile:
        return classes.profile_from_class_probabilities(tables, few.class_means(small, profile))

    start = task.start and few.profile_from_class_probabilities(
        small, classes.class_means(tables, task.start)
    )
    return Reduction(Task(reduced, Target(), start, task.seed), lift, f"on {len(kept):,} states")
