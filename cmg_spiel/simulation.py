"""Seeded play of a policy."""

import array
import bisect
import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from cmg_spiel import fidelity
from cmg_spiel.base import checks, memory
from cmg_spiel.base.arrays import Array, starts_of
from cmg_spiel.errors import InputError, import_extra
from cmg_spiel.model.building.validation import has_proper_rows
from cmg_spiel.model.game import MarkovGame, interface_of, names_of, tables_of
from cmg_spiel.model.naming.names import labels_of
from cmg_spiel.model.play import Play, smoothed
from cmg_spiel.model.populations import sampling
from cmg_spiel.model.populations.game import PopulationGame, population_of, with_parts_of_views
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.model.start import read_start
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.spiel.policies.conversion import to_profile
from cmg_spiel.spiel.strings import GameLike

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation(Play):
    """Episodes of play. Like a log, it has `counts`, `occupancy` and `profile`.

    Attributes:
        game: The game as arrays.
        states: `[episodes, steps]`, by index; -1 once the game has ended. In a population they
            are the first player's views, and `to_frame` gives each player's.
        actions: `[episodes, steps, n]`, by index; -1 where a player does not move.
        rewards: `[episodes, steps, n]`, as the tables hold them, and not discounted.
    """

    game: MarkovGame
    states: Array
    actions: Array
    rewards: Array
    _views: Array | None = None
    """`[episodes, steps, n]`, in a population."""
    _ends: Array | None = dataclasses.field(default=None, compare=False)
    """`[episodes]`: the state of the last step, which tells in which way an episode has ended."""

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each episode, step and player, until the end. Who waits has no action."""
        (episodes, steps), players = np.nonzero(self.states >= 0), self.game.num_players
        states, actions = labels_of(names_of(self.game))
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
        frame = import_extra("pandas", "frames").DataFrame(with_parts_of_views(self.game, columns))
        return frame.infer_objects()

    def __repr__(self) -> str:
        episodes, steps = self.states.shape
        return f"Simulation(episodes={episodes}, steps={steps}, game={self.game!r})"


def simulate(
    game: GameLike,
    policy: PolicyLike,
    *,
    episodes: int = 1,
    steps: int = 100,
    seed: int = 0,
    start: Any = None,
) -> Simulation:
    """Plays a policy. The discount ends no episode.

    >>> always_defect = [[[0, 1]] * 4] * 2
    >>> simulate("cmg_ipd", always_defect, steps=3).actions[0].tolist()
    [[1, 1], [1, 1], [1, 1]]

    Args:
        game, policy: As for `evaluate`.
        episodes: How many to play, each from a start of its own.
        steps: The most steps of an episode.
        seed: For the draws of the starts, the actions and the next states.
        start: As for `Solution.distribution`. In a population it is the first player's view.
    """
    shape = (
        checks.integer("episodes", episodes, minimum=1),
        checks.integer("steps", steps, minimum=1),
    )
    rng = np.random.default_rng(checks.integer("seed", seed, minimum=0))
    game = as_markov_game(game, reuse=True)
    if not has_proper_rows(interface_of(game)):
        raise InputError("A game whose transitions are no probabilities cannot be played.")
    size = shape[0] * shape[1] * (40 + 24 * game.num_players)
    memory.check_fits(size, "This simulation", "Take fewer episodes or steps.")
    initial = read_start(game, start)
    if isinstance(game, PopulationGame):
        profile, rules = to_profile(game, policy), population_of(game).rules
        firsts = None if start is None else rng.choice(game.num_states, shape[0], p=initial)
        return _of_a_population(game, *sampling.play(rules, profile, *shape, rng, firsts))
    tables = tables_of(game)
    played = tables.moves.played(to_profile(game, policy))
    starts = rng.choice(game.num_states, size=shape[0], p=initial)
    is_over = fidelity.terminal_states(game)
    picks = _walk(played, sparse.csr_array(tables.transitions), starts, rng.random(shape))

    moves = played.indices
    states = np.repeat(np.arange(game.num_states), np.diff(played.indptr))
    acts = (tables.acting[:, states] & ~is_over[states]).T
    choices = tables.moves.parts[:, moves]
    actions = [own.actions[part] for own, part in zip(tables.moves.choices, choices, strict=True)]
    times = np.bincount(picks.ravel(), minlength=len(moves))
    counts = tuple(
        own.spread(np.bincount(part, times * does, own.size))
        for own, part, does in zip(tables.moves.choices, choices, acts.T, strict=True)
    )
    return Simulation(
        **vars(smoothed(counts, game.legal)),
        game=game,
        states=np.where(is_over[states], -1, states)[picks],
        actions=np.where(acts, np.transpose(actions), -1)[picks],
        rewards=tables.rewards.T[moves][picks],
        _ends=states[picks[:, -1]],
    )


def _of_a_population(
    game: PopulationGame, views: Array, actions: Array, rewards: Array
) -> Simulation:
    shape = game.num_states, game.num_actions[0]
    cells = np.ravel_multi_index((views, actions), shape).reshape(-1, game.num_players)
    counts = tuple(
        1.0 * np.bincount(own, minlength=math.prod(shape)).reshape(shape) for own in cells.T
    )
    # Players with own states have one policy, which all their choices show.
    pooled = (sum(counts),) * len(counts) if population_of(game).has_own_states else counts
    play: Any = vars(smoothed(pooled, game.legal)) | {"counts": counts}  # type: ignore[arg-type]
    return Simulation(
        **play, game=game, states=views[..., 0], actions=actions, rewards=rewards, _views=views
    )


def _walk(
    played: sparse.csr_array, transitions: sparse.csr_array, starts: Array, draws: Array
) -> Array:
    """The entry of `played` at each step. One draw picks a move and its next state together."""
    outcomes = transitions[played.indices]
    counts = np.diff(outcomes.indptr)
    chances = outcomes.data * played.data.repeat(counts)
    edges = starts_of(counts)[played.indptr]
    totals = np.cumsum(chances)
    totals -= np.append(0.0, totals)[edges[:-1]].repeat(np.diff(edges))
    # Views give Python's own numbers, without a copy.
    bounds, firsts, lasts, targets = (
        each.data for each in (totals, edges[:-1], edges[1:] - 1, outcomes.indices)
    )
    found, search, remaining = array.array("q"), bisect.bisect_right, draws.ravel().data
    steps = draws.shape[1]
    for episode, state in enumerate(starts.tolist()):
        for draw in remaining[episode * steps : (episode + 1) * steps]:
            found.append(entry := search(bounds, draw, firsts[state], lasts[state]))
            state = targets[entry]
    owners = np.repeat(np.arange(len(counts)), counts)
    return np.asarray(owners[np.frombuffer(found, np.int64)].reshape(draws.shape))
