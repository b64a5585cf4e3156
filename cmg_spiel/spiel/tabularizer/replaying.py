"""Reaches states of an OpenSpiel game at given times, along the links of its tables."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array, runs
from cmg_spiel.model.tables import Tables
from cmg_spiel.spiel import stepping
from cmg_spiel.spiel.tabularizer.source import Source


class Replayer:
    """Plays, in the game itself, moves that its tables say lead to a state.

    Args:
        tables, names: With no time in their states, as `source` has them.
        layers: The states in which each step may be taken.
    """

    def __init__(
        self, source: Source, tables: Tables, names: Sequence[str], layers: list[Array]
    ) -> None:
        self._source, self._moves, self._names, self._layers = source, tables.moves, names, layers
        self._inward = sparse.csc_array(tables.transitions)
        self._inward.sort_indices()

    def everywhere(self) -> Iterator[dict[int, Any]]:
        """Each time's OpenSpiel states, one for each state of that layer that the game reaches."""
        arrivals = (self._arrivals(time, layer) for time, layer in enumerate(self._layers))
        return self._play(arrivals)

    def towards(self, time: int, states: Array) -> Iterator[dict[int, Any]]:
        """Each time's OpenSpiel states on the ways to some states of one layer."""
        arrivals: list[dict[int, int]] = []
        # The layers of a long game repeat, and so do the ways through them.
        known: dict[tuple[int, bytes], tuple[dict[int, int], Array]] = {}
        for earlier in range(time, -1, -1):
            key = id(self._layers[earlier - 1]) if earlier else 0, states.tobytes()
            if key not in known:
                found = self._arrivals(earlier, states)
                known[key] = found, np.unique(self._moves.states[list(found.values())])
            found, states = known[key]
            arrivals.append(found)
        return self._play(reversed(arrivals))

    def _arrivals(self, time: int, states: Array) -> dict[int, int]:
        """For each state, the first move of the layer before that leads there."""
        if not time:
            return dict.fromkeys(states.tolist(), 0)
        inward = self._inward
        moves = inward.indices[runs(inward.indptr, states)]
        targets = states.repeat(inward.indptr[states + 1] - inward.indptr[states])
        layer, origins = self._layers[time - 1], self._moves.states[moves]
        timely = layer.take(layer.searchsorted(origins), mode="clip") == origins
        reached, first = np.unique(targets[timely], return_index=True)
        return dict(zip(reached.tolist(), moves[timely][first].tolist(), strict=True))

    def _play(self, arrivals: Iterator[dict[int, int]]) -> Iterator[dict[int, Any]]:
        before: dict[int, Any] | None = None
        for wanted in arrivals:
            names = {self._names[state] for state in wanted}
            named = {move: self._leaves(before, move, names) for move in set(wanted.values())}
            before = {
                state: leaf
                for state, move in wanted.items()
                if (leaf := named[move].get(self._names[state])) is not None
            }
            yield before

    def _leaves(self, before: dict[int, Any] | None, move: int, names: set[str]) -> dict[str, Any]:
        """The states, by name, to which a move leads; or the starts, if nothing came before."""
        source = self._source
        if before is None:
            child = source.game.new_initial_state()
        else:
            origin, actions = self._moves.joint_action(move)
            if origin not in before:
                return {}
            joint = tuple(
                int(ids[action]) if decides else stepping.WAIT
                for ids, action, decides in zip(
                    source.action_ids, actions, source.deciding[:, origin], strict=True
                )
            )
            child = stepping.after(before[origin], stepping.mover_of(before[origin]), joint)
        found = {}
        for leaf, mover, _, _ in stepping.leaves(child):
            if mover != stepping.TERMINAL and (name := source.name_of(leaf)) in names:
                found[name] = leaf
                if len(found) == len(names):
                    break
        return found
