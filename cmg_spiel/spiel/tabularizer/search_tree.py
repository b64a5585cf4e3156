"""How a walk first reached each state, so that it need not keep the states themselves."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from cmg_spiel.spiel import stepping
from cmg_spiel.spiel.stepping import Joint

START = -1
"""The parent of the states that the game can start in."""


@dataclasses.dataclass
class SearchTree:
    """Per state, in breadth-first order: its parent, the joint action and the chance outcomes."""

    steps: list[tuple[int, Joint, tuple[int, ...]]] = dataclasses.field(default_factory=list)

    def replay(self, game: Any) -> Iterator[Any]:
        """Yields every state, also those that are added meanwhile, and holds only their parents.

        In a game with a shorter horizon than the walk's, a state that comes too late is None.
        """
        parents: dict[int, Any] = {}
        last_child: dict[int, int] = {}
        scanned = 0
        for index, (parent, joint, outcomes) in enumerate(self.steps):
            if parent == START:
                state = game.new_initial_state()
            else:
                before = parents.pop(parent) if last_child[parent] == index else parents[parent]
                state = before and stepping.after(before, stepping.mover_of(before), joint)
            for outcome in outcomes:
                if state and not state.is_terminal():
                    state.apply_action(outcome)
            state = state if state and not state.is_terminal() else None
            yield state
            for child in range(scanned, len(self.steps)):
                last_child[self.steps[child][0]] = child
            scanned = len(self.steps)
            if index in last_child:
                parents[index] = state

    def state_at(self, game: Any, index: int) -> Any:
        lineage = []
        while index != START:
            lineage.append(self.steps[index])
            index = lineage[-1][0]
        state = game.new_initial_state()
        for parent, joint, outcomes in reversed(lineage):
            if parent != START:
                state = stepping.after(state, stepping.mover_of(state), joint)
            stepping.follow(state, outcomes)
        return state
