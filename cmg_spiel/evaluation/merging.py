"""Reduces an MDP that can go on for ever to one in which every optimal policy ends.

In an *end component* of zero reward, play can stay for free and get from any state to any other. So
the component becomes one state with one more action: to stay, which ends the game. States from
which every policy may pay for ever are left out. See Forejt, Kwiatkowska, Norman and Parker,
"Automated verification techniques for probabilistic systems", 2011.
"""

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.chains import endings
from cmg_spiel.model.chains.absorption import reachable_from
from cmg_spiel.model.moves import Choices, Moves
from cmg_spiel.model.tables import Tables


class EndComponentQuotient:
    """An MDP with each zero-reward end component merged into a single state.

    No choice that can be repeated for ever may have a positive reward.

    Attributes:
        tables: The reduced MDP, whose last state is the end.
    """

    def __init__(self, tables: Tables, rewards: Array) -> None:
        self._original, states = tables, tables.moves.states
        self._free, labels = endings.end_components(tables, (rewards == 0) & ~tables.ended[states])
        self._may_stay = tables.moves.choices[0].maxima(self._free)
        self._is_infinite = ~endings.states_almost_surely_reaching(
            tables, tables.ended | self._may_stay
        )
        is_live = ~(tables.ended | self._is_infinite)
        keys = np.where(self._may_stay, labels, labels.max() + 1 + np.arange(len(labels)))
        self._nodes = np.unique(np.where(is_live, keys, keys.max() + 1), return_inverse=True)[1]
        end = int(self._nodes[is_live].max(initial=-1)) + 1

        is_safe = tables.transitions @ (1.0 * self._is_infinite) == 0
        (kept,) = np.nonzero(is_live[states] & is_safe & ~self._free)
        stopping = np.append(np.unique(self._nodes[self._may_stay]), end)
        owners = np.append(self._nodes[states[kept]], stopping)
        order = owners.argsort(kind="stable")
        self._origins = np.append(kept, np.full(len(stopping), -1))[order]
        """For each reduced choice, the original choice, or -1 for the choice to stay."""
        merge = sparse.eye_array(end + 1, format="csr")
        steps = sparse.csr_array(tables.transitions)[kept] @ merge[self._nodes]
        self.tables = Tables(
            moves=Moves([Choices.from_counts(np.bincount(owners))]),
            transitions=sparse.vstack([steps, merge[[end] * len(stopping)]], format="csr")[order],
            rewards=self.to_reduced_choices(rewards)[None],
            discounts=tables.discounts,
            initial=np.bincount(self._nodes, tables.initial, end + 1),
            acting=np.ones((1, end + 1), bool),
            ended=np.arange(end + 1) == end,
            can_stall=True,
        )

    def to_reduced_choices(self, values: Array) -> Array:
        """Returns the entries of a vector by original choice that belong to the reduced MDP's
        choices.

        The added choices, which stay in an end component for ever, get 0.
        """
        return np.where(self._origins < 0, 0.0, values[self._origins])

    def to_original_states(self, values: Array, if_infinite: float) -> Array:
        """Expands the reduced MDP's state values to the original states.

        States that were left out, since every policy there may pay for ever, get `if_infinite`.
        """
        return np.where(self._is_infinite, if_infinite, values[self._nodes])

    def proper_reduced_policy(self, policy: Array) -> Array:
        """Returns a deterministic policy of the reduced MDP that reaches the end with probability
        1.

        It takes the likeliest action of the original MDP's `policy` wherever that leads to the end.
        """
        tables, weights = self.tables, self.to_reduced_choices(policy)
        choices = tables.moves.choices[0]
        chosen = np.lexsort((-weights, choices.states))[choices.starts[:-1]]
        links = tables.transitions[chosen].T
        if (stalls := reachable_from(links, ~reachable_from(links, tables.ended))).any():
            next_moves = endings.shortest_path_moves(
                tables, np.ones(choices.size, bool), _goal_rewards(tables.ended)
            )
            chosen[stalls] = next_moves[stalls]
        return 1.0 * np.bincount(chosen, minlength=choices.size)

    def to_original_policy(self, policy: Array, elsewhere: Array) -> Array:
        """Converts a policy of the reduced MDP to a policy of the original MDP.

        States that have ended or were left out keep the original policy `elsewhere`.
        """
        original, choices = self._original, self._original.moves.choices[0]
        lifted = np.zeros(choices.size)
        lifted[self._origins[self._origins >= 0]] = policy[self._origins >= 0]
        is_set = choices.totals(lifted) > 0
        next_moves = endings.shortest_path_moves(
            original, self._free, _goal_rewards(is_set & self._may_stay)
        )
        staying = choices.maxima(np.where(self._free, np.arange(choices.size), -1))
        lifted[np.where(next_moves < 0, staying, next_moves)[self._may_stay & ~is_set]] = 1.0
        return np.where((is_set | self._may_stay)[choices.states], lifted, elsewhere)


def _goal_rewards(goals: Array) -> Array:
    """Returns 0 at the goal states and -inf elsewhere, as `shortest_path_moves` wants."""
    return np.where(goals, 0.0, -np.inf)
