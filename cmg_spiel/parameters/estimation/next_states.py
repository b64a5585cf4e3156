"""The cells of the likelihood that stand for a player's next own state, in a population's panel.

Where the action is unseen, that state has the probability `sum_a policy(a) move(next | a, shock)`.
The players of a market share the shock, so their joint probability is a sum over the shock of a
product over the players. The chain rule writes it as one multinomial draw for each player, under
the shock's posterior given the players before them.
"""

import numpy as np
from scipy import special

from cmg_spiel.base.arrays import Array, segment_indices, segment_starts
from cmg_spiel.errors import InputError
from cmg_spiel.formats.play_logs.rows import WORLD_STEP, PanelSteps
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.populations.game import population_tables_of
from cmg_spiel.model.populations.views import SituationIndices

_IMPUTATION_STEPS, _TINY = 20, 1e-300


def encode_steps(game: MarkovGame, steps: PanelSteps) -> Array:
    """Returns one integer for each step of a panel, which `NextStateCells` takes apart again."""
    rules = population_tables_of(game).rules
    is_world = steps.actions == WORLD_STEP
    if "crowd" in rules.move.names and not is_world.all():
        raise InputError(
            "This population's move reads the crowd, so its next states have no likelihood of this "
            "kind. The panel needs a row with an action for every player, and transitions=False."
        )
    if "crowd" in rules.world_move.names and is_world.any():
        raise InputError("transitions=True takes no world_move that reads the crowd.")
    lanes = np.where(is_world, steps.targets, rules.views.lane_of[steps.targets * ~is_world])
    parts = steps.moments, steps.views, steps.actions - WORLD_STEP, lanes
    return np.ravel_multi_index(parts, (steps.moments.max(initial=0) + 1, *_radices(game)))


def _radices(game: MarkovGame) -> tuple[int, int, int]:
    views = population_tables_of(game).rules.views
    return views.size, views.num_actions - WORLD_STEP, max(views.shape[2], views.num_worlds)


class NextStateCells:
    """The likelihood's outcomes for next own states, with the interface of `TransitionCells`.

    A *source* is a view, with the action if that was seen, or the world as it moves from that view.
    Without a shock there is a draw for each source, and with one for each observation. A draw has
    a cell for each lane or next world.

    Args:
        observed: What `encode_steps` gave for each observation.
        clusters: Each observation's cluster, which tells apart the moments of different panels.
    """

    def __init__(self, game: MarkovGame, observed: Array, clusters: Array) -> None:
        rules, (size, width, lanes) = population_tables_of(game).rules, _radices(game)
        own, (rest, self._next) = rules.views.choices, np.divmod(observed, lanes)
        moments, sources = np.divmod(rest, size * width)
        sources, self._sources = np.unique(sources, return_inverse=True)
        self._views, actions = np.divmod(sources, width)
        self._is_world = (actions := actions + WORLD_STEP) == WORLD_STEP
        choices = segment_indices(own.starts, self._views)
        owners = np.arange(len(sources)).repeat(own.counts[self._views])
        is_seen = (actions != -1)[owners]
        # The world's move depends on no action, so any one of the view's choices stands for it.
        actions = np.where(self._is_world, own.actions[own.starts[self._views]], actions)
        is_kept = ~is_seen | (own.actions[choices] == actions[owners])
        self._choices, self._owners, self._is_seen = (
            x[is_kept] for x in (choices, owners, is_seen)
        )
        self._starts, self._draws = segment_starts(np.bincount(self._owners))[:-1], self._sources
        self._has_shock = len(rules.shocks) > 1
        if self._has_shock:
            moments = np.unique([clusters, moments], axis=1, return_inverse=True)[1].ravel()
            order, places = moments.argsort(kind="stable"), np.empty_like(moments)
            places[order] = np.arange(len(order)) - moments[order].searchsorted(moments[order])
            self._places, self._draws = (moments, places), np.arange(len(observed))
        self.groups = np.arange(self._draws.max() + 1).repeat(lanes)
        self.observed_cells = self._draws * lanes + self._next
        self._latest: tuple[MarkovGame, Array] | None = None

    def _moves(self, game: MarkovGame) -> Array:
        """Returns `[choices, Z, lanes]`: where each choice of a source takes the player's place."""
        if not self._latest or self._latest[0] is not game:
            rules = population_tables_of(game).rules.by_place
            views, own, shocks = rules.views, rules.views.choices, np.arange(len(rules.shocks))
            at = own.states[self._choices, None], own.actions[self._choices, None]
            entries = rules.next_owns(SituationIndices(*at, 0, shocks)).tocoo()
            width = _radices(game)[2]
            moves = np.zeros((entries.shape[0], width))
            moves[entries.row, views.lane_of[entries.col]] = entries.data
            moves = moves.reshape(len(self._choices), len(shocks), width)
            if (is_world := self._is_world[self._owners]).any():
                at_worlds = SituationIndices(at[0][is_world], at[1][is_world], 0, shocks)
                worlds = rules.next_worlds(at_worlds).toarray()[:, : views.num_worlds]
                worlds = worlds.reshape(is_world.sum(), len(shocks), -1)
                # A panel shows the next world only if the game goes on.
                worlds /= worlds.sum(axis=2, keepdims=True) + _TINY
                moves[is_world] = np.pad(worlds, [(0, 0), (0, 0), (0, width - views.num_worlds)])
            self._latest = game, moves
        return self._latest[1]

    def _by_source(self, game: MarkovGame, weights: Array) -> Array:
        """Returns `[sources, Z, lanes]`: the sum of `weights * move` over each source's choices."""
        return np.add.reduceat(weights[:, None, None] * self._moves(game), self._starts)

    def _over_earlier_players(self, by_observation: Array) -> Array:
        """Returns for each observation the sum of a `[Z]` array over those before it in its market
        and period.
        """
        moments, places = self._places
        table = np.zeros((moments.max() + 1, places.max() + 2, by_observation.shape[1]))
        table[moments, places + 1] = by_observation
        return np.asarray(table.cumsum(axis=1)[moments, places])

    def _posterior(self, game: MarkovGame, by_source: Array) -> Array:
        """Returns the shock's distribution at each observation, given the players before it."""
        logs = self._over_earlier_players(np.log(by_source[self._sources, :, self._next] + _TINY))
        prior = population_tables_of(game).rules.shocks
        return np.asarray(special.softmax(logs + np.log(prior + _TINY), axis=1))

    def probabilities(self, game: MarkovGame, policy: Array) -> Array:
        """Returns the probability of each cell under a policy by choice."""
        by_source = self._by_source(game, np.where(self._is_seen, 1.0, policy[self._choices]))
        if not self._has_shock:
            return by_source.ravel()
        posterior = self._posterior(game, by_source)
        return np.asarray(np.einsum("oz,ozl->ol", posterior, by_source[self._sources]).ravel())

    def log_changes(self, game: MarkovGame, policy: Array, of_policy: Array) -> Array:
        """Returns the derivative of each cell's log probability, from that of the log policy."""
        weights = np.where(self._is_seen, 1.0, policy[self._choices])
        by_source = self._by_source(game, weights)
        change = self._by_source(game, weights * of_policy[self._choices] * ~self._is_seen)
        if self._has_shock:
            posterior = self._posterior(game, by_source)
            ratios = (change / (by_source + _TINY))[self._sources, :, self._next]
            of_posterior = self._over_earlier_players(ratios)
            of_posterior -= (posterior * of_posterior).sum(axis=1, keepdims=True)
            by_source = by_source[self._sources]
            change = change[self._sources] + of_posterior[..., None] * by_source
            change, by_source = (np.einsum("oz,ozl->ol", posterior, x) for x in (change, by_source))
        return np.asarray(change / (by_source + _TINY)).ravel()

    def imputed_counts(self, game: MarkovGame, counts: Array) -> Array:
        """Returns the expected count of each unseen choice, given the next states.

        These are steps of the EM algorithm (Dempster, Laird and Rubin, JRSS B 39, 1977) for each
        view apart, from the `counts` of the cells.
        """
        tables = population_tables_of(game)
        moves, seen = tables.rules.shocks @ self._moves(game), counts.reshape(-1, _radices(game)[2])
        if self._has_shock:
            seen = np.array([np.bincount(self._sources, column) for column in seen.T]).T
        found = np.ones(len(moves))
        for _ in range(_IMPUTATION_STEPS):
            joint = found[:, None] * moves
            totals = np.add.reduceat(joint, self._starts) + _TINY
            found = (joint * (seen / totals)[self._owners]).sum(axis=1)
        return np.bincount(self._choices, found * ~self._is_seen, tables.choices[0].size)

    def describe(self, game: MarkovGame, cell: int) -> str:
        """Returns the view and the next own state of a cell, for a message."""
        words = population_tables_of(game).rules.words
        draw, lane = divmod(cell, _radices(game)[2])
        view = self._views[source := self._sources[draw] if self._has_shock else draw]
        origin = f"the move from {names_of(game).states[view]!r}"
        if self._is_world[source]:
            return f"{origin} to the world {words.worlds[lane]!r}"
        own = words.views.own_by_cell[words.views.rivals_of(view), lane]
        return f"{origin} to the own state {words.owns[own]!r}"
