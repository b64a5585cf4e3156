"""A one-player game that can go on for ever, as one in which every best policy ends.

Where play can stay for free it can also get from any state to any other, so such an end component
becomes one state, with one more action: to stay, which ends the game. States from which every
policy may cost for ever are left out. See Forejt, Kwiatkowska, Norman and Parker, "Automated
verification techniques for probabilistic systems", 2011.
"""

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.chains import endings
from cmg_spiel.model.chains.absorption import reached_from
from cmg_spiel.model.moves import Choices, Moves
from cmg_spiel.model.tables import Tables


class Merged:
    """The smaller game, for rewards `[K]` of which none that can be repeated for ever is positive.

    Attributes:
        tables: Their last state is the end.
    """

    def __init__(self, tables: Tables, rewards: Array) -> None:
        self._whole, states = tables, tables.moves.states
        self._free, labels = endings.end_components(tables, (rewards == 0) & ~tables.ended[states])
        self._may_stay = tables.moves.choices[0].maxima(self._free)
        self._is_doomed = ~endings.sure_to_reach(tables, tables.ended | self._may_stay)
        is_live = ~(tables.ended | self._is_doomed)
        keys = np.where(self._may_stay, labels, labels.max() + 1 + np.arange(len(labels)))
        self._nodes = np.unique(np.where(is_live, keys, keys.max() + 1), return_inverse=True)[1]
        end = int(self._nodes[is_live].max(initial=-1)) + 1

        is_safe = tables.transitions @ (1.0 * self._is_doomed) == 0
        (kept,) = np.nonzero(is_live[states] & is_safe & ~self._free)
        stopping = np.append(np.unique(self._nodes[self._may_stay]), end)
        owners = np.append(self._nodes[states[kept]], stopping)
        order = owners.argsort(kind="stable")
        self._origins = np.append(kept, np.full(len(stopping), -1))[order]
        """For each choice, that of the whole game; -1 for the one that stays."""
        merge = sparse.eye_array(end + 1, format="csr")
        steps = sparse.csr_array(tables.transitions)[kept] @ merge[self._nodes]
        self.tables = Tables(
            moves=Moves([Choices.counted(np.bincount(owners))]),
            transitions=sparse.vstack([steps, merge[[end] * len(stopping)]], format="csr")[order],
            rewards=self.by_choice(rewards)[None],
            discounts=tables.discounts,
            initial=np.bincount(self._nodes, tables.initial, end + 1),
            acting=np.ones((1, end + 1), bool),
            ended=np.arange(end + 1) == end,
            can_stall=True,
        )

    def by_choice(self, values: Array) -> Array:
        """From an array by choice of the whole game, with 0 for staying."""
        return np.where(self._origins < 0, 0.0, values[self._origins])

    def by_state(self, values: Array, if_doomed: float) -> Array:
        """For the states of the whole game."""
        return np.where(self._is_doomed, if_doomed, values[self._nodes])

    def ending_policy(self, policy: Array) -> Array:
        """A pure policy that ends, and that is the likeliest part of `policy` where that does."""
        tables, weights = self.tables, self.by_choice(policy)
        choices = tables.moves.choices[0]
        chosen = np.lexsort((-weights, choices.states))[choices.starts[:-1]]
        links = tables.transitions[chosen].T
        if (stalls := reached_from(links, ~reached_from(links, tables.ended))).any():
            ways = endings.moves_towards(tables, np.ones(choices.size, bool), _at(tables.ended))
            chosen[stalls] = ways[stalls]
        return 1.0 * np.bincount(chosen, minlength=choices.size)

    def lifted(self, policy: Array, elsewhere: Array) -> Array:
        """The policy in the whole game. Where nothing matters, it is `elsewhere`."""
        whole, choices = self._whole, self._whole.moves.choices[0]
        lifted = np.zeros(choices.size)
        lifted[self._origins[self._origins >= 0]] = policy[self._origins >= 0]
        is_set = choices.totals(lifted) > 0
        ways = endings.moves_towards(whole, self._free, _at(is_set & self._may_stay))
        staying = choices.maxima(np.where(self._free, np.arange(choices.size), -1))
        lifted[np.where(ways < 0, staying, ways)[self._may_stay & ~is_set]] = 1.0
        return np.where((is_set | self._may_stay)[choices.states], lifted, elsewhere)


def _at(goals: Array) -> Array:
    """Prizes that are the same at all goals."""
    return np.where(goals, 0.0, -np.inf)
