"""A problem on its classes: one decision maker, who plays against copies of their own policy.

A *node* is a class of states as a player sees them, and a *choice* a class of its actions, whose
probability is that of all of them together. A *row* is a choice with one multiset of the other
players' choices, so that alike opponents need no row for each of their orders. The nodes that meet
in a state form a *stage*. With nothing alike, this is the game itself, once for each player.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.chain_solver import LEAK
from cmg_spiel.algorithms.mirror.pricing import Statistics
from cmg_spiel.algorithms.reductions.alike import Classes
from cmg_spiel.base.arrays import Array, Profile, Sparse, runs, starts_of, to_dense
from cmg_spiel.evaluation.majorant import Hint
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.moves import Choices


class Rows(NamedTuple):
    """Each row counts by the product of the probabilities of its `others`.

    Attributes:
        starts: `[C + 1]`: each choice's first row.
        others: `[n - 1, R]`.
        weights: `[R]`: how many joint actions it stands for, over the sizes of those classes. The
            tables that follow are multiplied by this already.
        rewards: `[R]`, in the players' scales.
        costs: `[R, X]`: what each price is charged on.
        transitions: `[R, N]`, with the discount.
    """

    starts: Array
    others: Array
    weights: Array
    rewards: Array
    costs: Array
    transitions: Sparse


class Prices(NamedTuple):
    """The `X` prices. Each has the level `mean cost / payers + offset`.

    A maximum of two pieces has a price from 0 to `highest`, which is between those ends only if its
    level is 0. The price of a square has no ends, and is its level over its `softness`.
    """

    payers: Array
    offsets: Array
    highest: Array
    softness: Array


class Quotient:
    """It takes terms whose maxima have two pieces each.

    Attributes:
        choices: The `C` choices, by node.
        stages: `[G + 1]`: each stage's first node.
        log_priors: `[C]`: the uniform policy of the game itself.
        bonuses: `[C]`: the reward that depends on no opponent.
        heats: `[N]`: the weight of `-log policy` in the gradient of the terms.
        entropies: `[N]`: the same for `-log visits`.
        probits: `[N]`: the scale of normal shocks.
        pays: Boolean `[X, N]`: whose player pays each price.
        sources: `[N]`: the time that the start brings, for one player of each class.
    """

    def __init__(self, problem: Problem, classes: Classes) -> None:
        self._game = game = problem.tables
        self._statistics = list(map(Statistics, problem.all_objectives, problem.scales))
        self._number(classes)
        self._read_prices(classes)
        self.bonuses = np.zeros(self.choices.size)
        self.heats, self.entropies, self.probits, self.sources = np.zeros(
            (4, len(self.choices.counts))
        )
        for i in np.unique(classes.players, return_index=True)[1]:
            own, scale = self._statistics[i].objective, problem.scales[i]
            nodes, choices, timed = self._nodes[i], self._choices[i], game.timed[i]
            self.entropies[nodes] = own.entropy / scale * (own.acting & timed)
            self.heats[nodes] = self.entropies[nodes] + own.shocks.logit / scale * timed
            self.probits[nodes] = own.shocks.probit / scale * timed
            crowding = (self.entropies[nodes] * (np.log(self._sizes[nodes]) - 1))[
                own.choices.states
            ]
            self.bonuses[choices] = own.slopes / scale * timed[own.choices.states] + crowding
            np.add.at(self.sources, nodes, game.sources[i] + LEAK * game.units[i])
        self.bonuses += self.heats[self.choices.states] * np.log(self._members)
        # Of two actions that are alike, each is taken half of the time.
        is_pair = self._members == 2
        self.bonuses += is_pair * self.probits[self.choices.states] / np.sqrt(2 * np.pi)
        self.pays = np.array([own.any(axis=0) for own in self._charges])[self._owners].T
        self.log_priors = np.log(self.choices.normalized(self._members))
        # The nodes of one class of players stand for several of them, and need one origin.
        origins = game.reward_origins[np.unique(classes.players, return_index=True)[1]][
            classes.players
        ]
        parts = [
            self._rows_of(i, problem.scales[i], origins[i])
            for i in np.unique(self._owners).tolist()
        ]
        owners, others, weights, rewards, costs, transitions = zip(*parts, strict=True)
        order = np.concatenate(owners).argsort(kind="stable")
        self.rows = Rows(
            starts_of(np.bincount(np.concatenate(owners))),
            np.ascontiguousarray(np.concatenate(others, axis=1)[:, order]),
            np.concatenate(weights)[order],
            np.concatenate(rewards)[order],
            np.concatenate(costs)[order],
            sparse.vstack(transitions, format="csr")[order],
        )

    def profile(self, policy: Array) -> Profile:
        """The profile of the game itself that a policy on the classes stands for."""
        pairs = zip(self._game.choices, self._choices, strict=True)
        return tuple(own.spread((policy / self._members)[each]) for own, each in pairs)

    def policy(self, profile: Profile) -> Array:
        """The policy on the classes that is nearest to a profile."""
        packed = [own.pack(pi) for own, pi in zip(self._game.choices, profile, strict=True)]
        totals = np.bincount(np.concatenate(self._choices), np.concatenate(packed))
        return self.choices.normalized(totals)

    def hints(self, log_policy: Array, visits: Array, prices: Array) -> dict[int, Hint]:
        """What the evaluator needs to bound each player's gain without a search."""
        log_policy, hints = log_policy - np.log(self._members), {}
        log_time = log_policy + np.log(visits / self._sizes)[self.choices.states]
        for i, (own, choices) in enumerate(zip(self._statistics, self._choices, strict=True)):
            own.prices = self._bases[i] + self._charges[i] @ prices
            hints[i] = own.hint(np.exp(log_policy[choices]), log_time[choices])
        return hints

    def _number(self, classes: Classes) -> None:
        """Numbers nodes by stage and choices by node, each after the first of its class."""
        game, players = self._game, self._game.num_players
        _, leading = np.unique(np.sort(classes.states, axis=0), axis=1, return_index=True)
        firsts, numbers = _in_order(classes.states[:, (leading := np.sort(leading))].T.ravel())
        stage, self._owners = np.divmod(firsts, players)
        self._states, self.stages = leading[stage], starts_of(np.bincount(stage))
        self._nodes = numbers[classes.states]
        self._sizes = (
            np.bincount(self._nodes.ravel())
            / np.bincount(classes.players)[classes.players[self._owners]]
        )
        starts = starts_of(np.concatenate([own.counts for own in game.choices]))
        views = self._owners * game.num_states + self._states
        places = runs(starts, views)
        firsts, numbers = _in_order(listed := np.concatenate(classes.choices)[places])
        self._members = np.bincount(numbers[listed]).astype(float)
        nodes = np.arange(len(views)).repeat(np.diff(starts)[views])[firsts]
        self.choices = Choices.counted(np.bincount(nodes))
        self._choices = [numbers[own] for own in classes.choices]
        is_first = np.zeros(starts[-1], bool)
        is_first[places[firsts]] = True
        self._is_first = np.split(is_first, starts[game.num_states : -1 : game.num_states])

    def _read_prices(self, classes: Classes) -> None:
        """Sets `prices`, and how each player's multipliers follow: `base + charges @ prices`."""
        leads = set(np.unique(classes.players, return_index=True)[1])
        found: dict[int, list[float]] = {}
        entries = []
        for i, own in enumerate(self._statistics):
            for members in [*np.argwhere(own.groups < 0), *own.members()]:
                signs = np.array([1.0, -1.0][: len(members)])
                if size := np.abs(own.features[:, members] @ signs).max():
                    ends = [size, 0.0] if len(members) == 2 else [np.inf, 1 / (2 * size**2)]
                    key = int(classes.statistics[i][members[0]])
                    found.setdefault(key, [0, own.offsets[members] @ signs / size, *ends])
                    found[key][0] += i in leads
                    entries.append((i, members, list(found).index(key), signs / size))
        self.prices = Prices(*np.array(list(found.values())).reshape(-1, 4).T.copy())
        self._charges = [np.zeros((len(own.groups), len(found))) for own in self._statistics]
        for i, members, price, slopes in entries:
            self._charges[i][members, price] = slopes
        self._bases = [
            1.0 * (own.groups >= 0) * (np.diff(own.groups, append=-1) != 0)
            for own in self._statistics
        ]

    def _rows_of(
        self, player: int, scale: float, origin: float
    ) -> tuple[Array, Array, Array, Array, Array, Sparse]:
        """For the nodes that this player stands for: each row's choice, and its parts of `Rows`."""
        game, own, parts = self._game, self._statistics[player], self._game.moves.parts
        moves = runs(game.moves.starts, self._states[self._owners == player])
        moves = moves[self._is_first[player][parts[player, moves]]]
        played = np.array(
            [each[part[moves]] for each, part in zip(self._choices, parts, strict=True)]
        )
        choice, others = played[player], np.delete(played, player, axis=0)
        marks = np.random.default_rng(0).integers(2**62, size=(2, self.choices.size))
        keys = marks[0][choice] + marks[1][others].sum(axis=0)
        _, firsts, rows = np.unique(keys, return_index=True, return_inverse=True)
        shares = self._members[others].prod(axis=0) ** -1
        weights = np.bincount(rows, shares)
        shares *= game.timed[player][game.moves.states[moves]]
        merge = sparse.csr_array((shares, (rows, moves)), (len(firsts), game.moves.size))
        by_choice = sparse.csr_array(
            (shares, (rows, parts[player, moves])), (len(firsts), game.choices[player].size)
        )
        features = to_dense((merge if own.objective.reads_moves else by_choice) @ own.features)
        rewards = merge @ (game.rewards[player] - origin) / scale
        places = game.continuation[player], self._nodes[player], np.arange(game.num_states + 1)
        lumping = sparse.csr_array(places, (game.num_states, len(self._owners)))
        return (
            *(choice[firsts], others[:, firsts], weights),
            *(rewards - features @ self._bases[player], features @ self._charges[player]),
            sparse.csr_array(merge @ game.transitions @ lumping),
        )


def _in_order(classes: Array) -> tuple[Array, Array]:
    """Where each class first comes in a list that has them all, and their numbers in that order."""
    firsts = np.unique(classes, return_index=True)[1]
    return np.sort(firsts), firsts.argsort().argsort()
