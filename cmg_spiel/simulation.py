"""Simulates seeded episodes of a policy."""

import array
import bisect
import copy
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from cmg_spiel import fidelity
from cmg_spiel.base import checks, memory
from cmg_spiel.base.arrays import Array, Matrix, Profile, lazy_zeros, segment_starts
from cmg_spiel.errors import import_extra
from cmg_spiel.evaluation.figures import ProfileStatistics, require_stochastic_tables
from cmg_spiel.model.chains.absorption import reachable_from
from cmg_spiel.model.game import MarkovGame, interface_of, names_of, tables_of
from cmg_spiel.model.naming.names import state_and_action_label_arrays
from cmg_spiel.model.play import Play, play_from_counts
from cmg_spiel.model.populations import sampling
from cmg_spiel.model.populations.game import (
    PopulationGame,
    add_state_columns,
    population_tables_of,
)
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.model.start import read_start
from cmg_spiel.resolving import resolve_utility
from cmg_spiel.spiel.loading import cached_markov_game
from cmg_spiel.spiel.policies.conversion import to_profile
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.spiel.tabularizer.source import registered_terms
from cmg_spiel.utilities.term import summands_of, terms_by_player
from cmg_spiel.utilities.within_states import Effort, shocks_of

if TYPE_CHECKING:
    import pandas

_DEFAULT_STEPS = 100


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation(Play):
    """Simulated episodes of play, with `counts`, `occupancy` and `profile` as a log has them.

    Attributes:
        game: The game as arrays.
        states: `[episodes, steps]`, by index; -1 once the game has ended. In a population they
            are the first player's views, and `to_frame` gives each player's.
        actions: `[episodes, steps, n]`, by index; -1 where a player does not move.
        rewards: `[episodes, steps, n]`, as the tables hold them, less the cost of a solution's
            `Effort`, and not discounted. A newcomer continues the column of the one who left.
    """

    game: MarkovGame
    states: Array
    actions: Array
    rewards: Array
    _views: Array | None = None
    """In a population, each player's view at each step, as `[episodes, steps, n]`."""
    _ends: Array | None = dataclasses.field(default=None, compare=False)
    """The state after the last step of each episode, which tells how the episode ended."""

    def to_frame(self) -> "pandas.DataFrame":
        """Returns a frame with a row for each episode, step and player, until the episode ends.

        The action of a player who waits is None.
        """
        (episodes, steps), players = np.nonzero(self.states >= 0), self.game.num_players
        states, actions = state_and_action_label_arrays(names_of(self.game))
        taken = self.actions[episodes, steps]
        seen = self.states[..., None] if self._views is None else self._views
        labels = [np.where(own < 0, None, actions[i][own]) for i, own in enumerate(taken.T)]
        columns = {
            "episode": episodes.repeat(players),
            "step": steps.repeat(players),
            "state": states[np.broadcast_to(seen[episodes, steps], taken.shape)].ravel().tolist(),
            "player": list(self.game.player_names) * len(steps),
            "action": np.stack(labels, axis=1).ravel(),
            "reward": self.rewards[episodes, steps].ravel(),
        }
        columns = add_state_columns(self.game, columns)
        if self._views is not None:
            # No file format holds the counts in a view.
            columns["state"] = list(map(str, columns["state"]))
        return import_extra("pandas", "frames").DataFrame(columns).infer_objects()

    def __repr__(self) -> str:
        episodes, steps = self.states.shape
        return f"Simulation(episodes={episodes}, steps={steps}, game={self.game!r})"


def simulate(
    game: GameLike,
    policy: PolicyLike,
    *,
    episodes: int = 1,
    steps: int | None = None,
    seed: int = 0,
    start: Any = None,
) -> Simulation:
    """Simulates episodes of a policy. The discount ends no episode.

    >>> always_defect = [[[0, 1]] * 4] * 2
    >>> simulate("cmg_ipd", always_defect, steps=3).actions[0].tolist()
    [[1, 1], [1, 1], [1, 1]]

    Args:
        game, policy: As for `evaluate`.
        episodes: How many to play, each from a start of its own.
        steps: The most steps of an episode. If left out, a game that ends is played to its end,
            and any other for 100 steps.
        seed: For the draws of the starts, the actions and the next states.
        start: As for `Solution.distribution`. In a population it is the first player's view.
    """
    episodes = checks.integer("episodes", episodes, minimum=1)
    steps = steps if steps is None else checks.integer("steps", steps, minimum=1)
    rng = np.random.default_rng(checks.integer("seed", seed, minimum=0))
    game = cached_markov_game(game)
    require_stochastic_tables(game, "cannot be played")
    profile, initial = to_profile(game, policy), read_start(game, start)
    costs, views, ends = _effort_costs(game, policy, profile), None, None
    if isinstance(game, PopulationGame):
        rules, count = population_tables_of(game).rules, steps or _DEFAULT_STEPS
        firsts = None if start is None else rng.choice(game.num_states, episodes, p=initial)
        can_end = steps is None and rules.views.layout.can_end
        ends_surely = can_end and _surely_ends(
            interface_of(game).by_place.with_explicit_transitions().chain(profile),
            *(initial, np.arange(game.num_states) == game.num_states - 1),
        )
        while views is None or (ends_surely and views[:, -1].max() >= 0):
            # Each attempt draws the same numbers for its first steps, so long episodes stay in.
            shape, count = _shape_checked_for_memory(game, episodes, count), 2 * count
            views, actions, rewards = sampling.simulate_population(
                rules, profile, *shape, copy.deepcopy(rng), firsts
            )
        if ends_surely:
            kept = slice(max(1, (views[..., 0] >= 0).sum(axis=1).max()))
            views, actions, rewards = views[:, kept], actions[:, kept], rewards[:, kept]
        states = views[..., 0]
    else:
        states, actions, rewards, ends = _sample_episodes(
            game, profile, initial, episodes, steps, rng
        )
    counts = tuple(lazy_zeros(legal.shape) for legal in game.legal)
    for player, own in enumerate(counts):
        acts = actions[..., player] >= 0
        cells = (states if views is None else views[..., player])[acts], actions[..., player][acts]
        np.add.at(own.ravel(), np.ravel_multi_index(cells, own.shape), 1.0)
        if costs:
            rewards[acts, player] -= costs[player][cells]
    # Players with own states have one policy, which all their choices show.
    is_pooled = isinstance(game, PopulationGame) and population_tables_of(game).has_own_states
    pooled: Any = (sum(counts),) * len(counts) if is_pooled else counts
    play: Any = vars(play_from_counts(pooled, game)) | {
        "counts": counts,
        "_views": views,
        "_ends": ends,
    }
    return Simulation(**play, game=game, states=states, actions=actions, rewards=rewards)


def _sample_episodes(
    game: MarkovGame,
    profile: Profile,
    initial: Array,
    episodes: int,
    steps: int | None,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array, Array]:
    """Samples episodes of a game that is not a population, from the start distribution `initial`.

    Returns the `states`, `actions` and `rewards` of a `Simulation`, and each episode's last state.
    """
    tables, is_over = tables_of(game), fidelity.terminal_states(game)
    played = tables.moves.probability_matrix(profile)
    states = np.repeat(np.arange(game.num_states), np.diff(played.indptr))
    walk = _make_episode_sampler(played, sparse.csr_array(tables.transitions))
    shape = _shape_checked_for_memory(game, episodes, steps or _DEFAULT_STEPS)
    picks, now = walk(rng.choice(game.num_states, size=episodes, p=initial), rng.random(shape))
    if steps is None and _surely_ends(tables.chain(profile), initial, is_over):
        while not is_over[now].all():
            _shape_checked_for_memory(game, episodes, 2 * picks.shape[1])
            more, now = walk(now, rng.random(picks.shape))
            picks = np.hstack([picks, more])
        picks = picks[:, : max(1, (~is_over[states])[picks].sum(axis=1).max())]
    moves, acts = played.indices, tables.acting[:, states] & ~is_over[states]
    actions = [tables.moves.actions(player)[moves] for player in range(game.num_players)]
    return (
        np.where(is_over[states], -1, states)[picks],
        np.where(acts, actions, -1).T[picks],
        tables.rewards[:, moves].T[picks],
        now,
    )


def _shape_checked_for_memory(game: MarkovGame, episodes: int, steps: int) -> tuple[int, int]:
    """Returns `(episodes, steps)`, or raises InputError if so much play would not fit in memory."""
    size = episodes * steps * (40 + 24 * game.num_players)
    memory.check_fits_in_memory(size, "This simulation", "Take fewer episodes, or set fewer steps.")
    return episodes, steps


def _surely_ends(chain: Matrix, initial: Array, is_over: Array) -> bool:
    """Returns whether a Markov chain from `initial` reaches a state of `is_over` with probability
    1.
    """
    return bool(reachable_from(chain.T, is_over)[reachable_from(chain, initial > 0)].all())


def _effort_costs(game: MarkovGame, policy: Any, profile: Profile) -> list[Array]:
    """Returns each player's `[S, A_i]` cost of effort, or an empty list if there can be none.

    The terms are those of `policy` if that is a result with terms, and else the game's own.
    """
    terms = policy._terms if isinstance(policy, ProfileStatistics) else None
    entries = terms_by_player(terms, game.num_players)
    if not (
        registered_terms(game)
        or any(isinstance(t, Effort) for e in entries for t in summands_of(e))
    ):
        return []
    parts = (
        shocks_of(terms or resolve_utility(None, game), game),
        interface_of(game).choices,
        profile,
    )
    return [
        own.spread(shocks.nests.effort_costs(own, own.pack(each))) if shocks.nests else 0 * each
        for shocks, own, each in zip(*parts, strict=True)
    ]


def _make_episode_sampler(
    played: sparse.csr_array, transitions: sparse.csr_array
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Returns a function that samples episodes from start states and `[episodes, steps]` uniforms.

    The function returns the index of each step's move among the stored entries of `played`, and
    each episode's last state. One uniform number picks both a move and its next state.
    """
    outcomes = transitions[played.indices]
    counts = np.diff(outcomes.indptr)
    probabilities = outcomes.data * played.data.repeat(counts)
    edges = segment_starts(counts)[played.indptr]
    totals = np.cumsum(probabilities)
    totals -= np.append(0.0, totals)[edges[:-1]].repeat(np.diff(edges))
    # Indexing a memoryview gives Python numbers, which is faster than indexing an array.
    bounds, firsts, lasts, targets = (
        each.data for each in (totals, edges[:-1], edges[1:] - 1, outcomes.indices)
    )
    owners = np.repeat(np.arange(len(counts)), counts)

    def walk(starts: Array, draws: Array) -> tuple[Array, Array]:
        found, search, remaining = array.array("q"), bisect.bisect_right, draws.ravel().data
        steps = draws.shape[1]
        for episode, state in enumerate(starts.tolist()):
            for draw in remaining[episode * steps : (episode + 1) * steps]:
                found.append(entry := search(bounds, draw, firsts[state], lasts[state]))
                state = targets[entry]
        entries = np.frombuffer(found, np.int64).reshape(draws.shape)
        return owners[entries], outcomes.indices[entries[:, -1]]

    return walk
