"""Reaches states of an OpenSpiel game at given times, along the transitions of its tables."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array, segment_indices
from cmg_spiel.model.tables import Tables
from cmg_spiel.spiel import stepping
from cmg_spiel.spiel.stepping import WAIT
from cmg_spiel.spiel.tabularizer.source import Source


class HistoryFinder:
    """Finds an OpenSpiel history for a Markov state at a given time, by playing a path to it.

    Args:
        source, tables, names: The source, tables and state names of the game without the time.
        layers: For each time, the states that play can be in.
    """

    def __init__(
        self, source: Source, tables: Tables, names: Sequence[str], layers: list[Array]
    ) -> None:
        self._source, self._moves, self._names, self._layers = source, tables.moves, names, layers
        self._incoming = sparse.csc_array(tables.transitions)
        self._incoming.sort_indices()

    def spiel_states_by_time(self) -> Iterator[dict[int, Any]]:
        """Yields for each time step `{state index: OpenSpiel state}`, for all states reachable
        then.
        """
        return self._play_plan(
            self._incoming_moves(time, layer) for time, layer in enumerate(self._layers)
        )

    def play_paths_to(self, time: int, states: Array) -> Iterator[dict[int, Any]]:
        """Plays histories that reach the given `states` at step `time`.

        Yields for each step from 0 to `time` the states on those histories, as `{state index:
        OpenSpiel state}`.
        """
        plan: list[dict[int, int]] = []
        # The layers of a long game repeat, and so do the paths through them.
        known: dict[tuple[int, bytes], tuple[dict[int, int], Array]] = {}
        for earlier in range(time, -1, -1):
            key = id(self._layers[earlier - 1]) if earlier else 0, states.tobytes()
            if key not in known:
                moves = self._incoming_moves(earlier, states)
                known[key] = moves, np.unique(self._moves.states[list(moves.values())])
            moves, states = known[key]
            plan.append(moves)
        return self._play_plan(reversed(plan))

    def _incoming_moves(self, time: int, states: Array) -> dict[int, int]:
        """Returns `{state: move}`: for each of `states`, a move at step `time - 1` that can lead to
        it.

        At time 0 no move comes before, and every entry is 0.
        """
        if not time:
            return dict.fromkeys(states.tolist(), 0)
        incoming = self._incoming
        moves = incoming.indices[segment_indices(incoming.indptr, states)]
        targets = states.repeat(incoming.indptr[states + 1] - incoming.indptr[states])
        timely = np.isin(self._moves.states[moves], self._layers[time - 1])
        reached, first = np.unique(targets[timely], return_index=True)
        return dict(zip(reached.tolist(), moves[timely][first].tolist(), strict=True))

    def _play_plan(self, plan: Iterator[dict[int, int]]) -> Iterator[dict[int, Any]]:
        """Plays a plan, and yields for each time step `{state index: OpenSpiel state}`.

        `plan` gives for each step `{state index: the move that leads to that state}`.

        A state is left out if the game ends before it, as it does at its time limit.
        """
        states: dict[int, Any] | None = None
        for moves in plan:
            wanted = {self._names[index] for index in moves}
            found = {
                move: self._wanted_successors(states, move, wanted) for move in set(moves.values())
            }
            states = {
                index: state
                for index, move in moves.items()
                if (state := found[move].get(self._names[index])) is not None
            }
            yield states

    def _wanted_successors(
        self, states: dict[int, Any] | None, move: int, wanted: set[str]
    ) -> dict[str, Any]:
        """Plays `move`, and returns `{name: OpenSpiel state}` for the successors named in `wanted`.

        `states` holds the OpenSpiel states of the previous time step, by index.

        If `states` is None, they are the wanted states in which the game can start.
        """
        source, found = self._source, dict[str, Any]()
        if states is None:
            state, joint = source.game.new_initial_state(), tuple[int, ...]()
        else:
            origin, actions = self._moves.joint_action(move)
            if (state := states.get(origin)) is None:
                return found
            joint = tuple(
                int(source.action_ids[player][action]) if source.deciding[player, origin] else WAIT
                for player, action in enumerate(actions)
            )
        for successor, *_ in stepping.successors(state, joint):
            if (
                not successor.is_terminal()
                and (name := source.markov_state_name(successor)) in wanted
            ):
                found[name] = successor
                if len(found) == len(wanted):
                    break
        return found
