"""Records how a walk first reached each state, so that it need not keep the states themselves."""

import bisect
import collections
import operator
from collections.abc import Iterator
from typing import Any, TypeAlias

from cmg_spiel.spiel import stepping
from cmg_spiel.spiel.stepping import JointAction, Outcomes

START = -1
"""The parent of the states that the game can start in."""

Edge: TypeAlias = tuple[int, JointAction, Outcomes]
"""A state's parent, and the joint action and chance outcomes that lead from the parent to it."""


def replay_search_tree(game: Any, tree: list[Edge]) -> Iterator[Any]:
    """Yields the OpenSpiel state for each edge of a breadth-first search tree.

    The caller may add the children of a state before asking for the next. In a game with a shorter
    horizon than the tree's, a state that comes too late is None.
    """
    parents = collections.deque([(START, game.new_initial_state())])
    for index, (parent, joint, outcomes) in enumerate(tree):
        if parents[0][0] != parent:
            parents.popleft()
        state = _follow_edge(parents[0][1], joint, outcomes)
        yield state
        first_child = bisect.bisect_left(tree, index, key=operator.itemgetter(0))
        if first_child < len(tree) and tree[first_child][0] == index:
            parents.append((index, state))


def _follow_edge(state: Any, joint: JointAction, outcomes: Outcomes) -> Any:
    """Returns the state after a joint action and chance outcomes, or None if the game has ended."""
    if state is None:
        return None
    state = stepping.child(state, joint) if joint else state.clone()
    for outcome in outcomes:
        if not state.is_terminal():
            state.apply_action(outcome)
    return None if state.is_terminal() else state
