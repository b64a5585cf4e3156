"""A game that is played in episodes, with the same tables at every time but its last step."""

import dataclasses
import itertools

import numpy as np
from scipy import sparse

from cmg_spiel.model import memory, validation
from cmg_spiel.model.arrays import Array, blank, frozen, runs, starts_of
from cmg_spiel.model.game import MarkovGame, game_of
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.names import TERMINAL, Names, timed_name
from cmg_spiel.model.tables import Tables

_NEGLIGIBLE, _UNCHANGED = 1e-18, 1e-9
_BYTES_PER_STATE = 300


@dataclasses.dataclass(frozen=True, eq=False)
class Episodes:
    """The tables of every step, and what sets the last one apart.

    Attributes:
        tables: Their last state is the end, and the only one that is `ended`. Play may fail to
            reach it. A player's rewards fade by their discount, which is 1 as a rule.
        steps: The most that an episode has.
        last_rewards: `[n, R]`: what a move pays as step number `steps`.
    """

    tables: Tables
    steps: int
    last_rewards: Array


def may_outlast(tables: Tables, steps: int) -> bool:
    """Whether some play goes on for more than `steps` with a chance that rounding does not lose."""
    survival = 1.0 * ~tables.ended
    for _ in range(steps):
        before = survival
        survival = np.maximum.reduceat(tables.transitions @ before, tables.moves.starts[:-1])
        if (longest := survival.max()) < _NEGLIGIBLE:
            return False
        if (before - survival).max() <= _UNCHANGED * longest:
            break
    return True


def layers_of(tables: Tables, steps: int) -> list[Array]:
    """For each of the first steps that some play takes, the states in which it may be taken."""
    links = tables.links()
    layers = [np.flatnonzero((tables.initial > 0) & ~tables.ended)]
    times: dict[bytes, int] = {}
    while len(layers[-1]) and len(layers) < steps:
        if (before := times.setdefault(layers[-1].tobytes(), len(layers))) < len(layers):
            return layers + list(
                itertools.islice(itertools.cycle(layers[before:]), steps - len(layers))
            )
        reached = np.unique(links.indices[runs(links.indptr, layers[-1])]).astype(np.intp)
        layers.append(reached[~tables.ended[reached]])
    return [layer for layer in layers if len(layer)]


def check_room(tables: Tables, steps: int, subject: str) -> None:
    """Refuses, before any work, a game whose steps could not all be held."""
    matrix = sparse.csr_array(tables.transitions)
    entries = np.diff(matrix.indptr[tables.moves.starts])
    sizes = _BYTES_PER_STATE + (8 * tables.num_players + 4) * tables.moves.counts + 12 * entries
    early = layers_of(tables, min(steps, 2 * tables.num_states))
    totals = {id(layer): int(sizes[layer].sum()) for layer in {id(x): x for x in early}.values()}
    size = sum(totals[id(layer)] for layer in early)
    if len(early) == 2 * tables.num_states:
        size += (steps - len(early)) * totals[id(early[-1])]
    memory.check_fits(size, f"With the time in its states, {subject}", "Shorten its horizon.")


def unrolled(episodes: Episodes, layers: list[Array], names: Names) -> MarkovGame:
    """The same game with the time in its states, which are in the order of `layers`."""
    tables = episodes.tables
    end = tables.num_states - 1
    origins = np.concatenate([*layers, [end]])
    moves = Moves.of([_rows_of(mask, origins) for mask in tables.legal])
    firsts = starts_of(np.array([len(layer) for layer in layers]))
    rewards = np.zeros((tables.num_players, moves.size))
    for time, layer in enumerate(layers):
        paid = episodes.last_rewards if time == episodes.steps - 1 else tables.rewards
        rows = slice(*moves.starts[firsts[time : time + 2]])
        rewards[:, rows] = paid[:, runs(tables.moves.starts, layer)]
        rewards[:, rows] *= tables.discounts[:, None] ** time
    initial = np.zeros(len(origins))
    initial[: firsts[1]], initial[-1] = tables.initial[layers[0]], tables.initial[end]
    state_names = (
        timed_name(time, names.states[state])
        for time, layer in enumerate(layers)
        for state in layer.tolist()
    )
    return game_of(
        Tables(
            moves=moves,
            transitions=validation.fastest_format(_transitions(tables, layers, firsts, moves)),
            rewards=frozen(rewards),
            discounts=np.ones(tables.num_players),
            initial=initial,
            acting=tables.acting[:, origins],
            ended=origins == end,
        ),
        names.with_states((*state_names, TERMINAL)),
    )


def _rows_of(legal: Array, states: Array) -> Array:
    mask = blank((len(states), legal.shape[1]), bool)
    return legal.take(states, axis=0, out=mask, mode="clip")


def _transitions(
    tables: Tables, layers: list[Array], firsts: Array, moves: Moves
) -> sparse.csr_array:
    """Written in place, since they may fill much of the memory."""
    matrix, end = sparse.csr_array(tables.transitions).sorted_indices(), int(firsts[-1])
    by_state = matrix.indptr[tables.moves.starts]
    last_row = int(moves.starts[firsts[-2]])
    lengths = np.diff(by_state)
    size = sum(int(lengths[layer].sum()) for layer in layers[:-1]) + moves.size - last_row
    index = np.int32 if size < 2**31 else np.int64
    chances, targets = np.ones(size), np.full(size, end, dtype=index)
    offsets = np.ones(moves.size + 1, dtype=index)
    offsets[0], used = 0, 0
    places, row_lengths = np.full(tables.num_states, end), np.diff(matrix.indptr)
    for time, (layer, following) in enumerate(itertools.pairwise(layers)):
        places[following] = firsts[time + 1] + np.arange(len(following))
        entries = runs(by_state, layer)
        span, used = slice(used, used + len(entries)), used + len(entries)
        chances[span], targets[span] = matrix.data[entries], places[matrix.indices[entries]]
        rows = slice(*(1 + moves.starts[firsts[time : time + 2]]))
        offsets[rows] = row_lengths[runs(tables.moves.starts, layer)]
    np.cumsum(offsets, out=offsets)
    return sparse.csr_array((chances, targets, offsets), shape=(moves.size, end + 1))


def with_end(tables: Tables) -> Tables:
    """The discount as a chance of going on, in the form that `Episodes` holds.

    With unequal discounts the game goes on with the largest, and the others' rewards fade.
    """
    going_on, count = float(tables.discounts.max()), tables.num_states
    targets = np.where(tables.ended, count, np.arange(count))
    merge = sparse.csr_array((np.ones(count), (np.arange(count), targets)), (count, count + 1))
    ending = sparse.csr_array(([1.0], ([0], [count])), shape=(1, count + 1))
    moving = going_on * sparse.csr_array(tables.transitions) @ merge
    moving += sparse.csr_array(np.full((tables.moves.size, 1), 1 - going_on)) @ ending
    moving.eliminate_zeros()
    resting = (np.vstack([mask, np.arange(mask.shape[1]) == 0]) for mask in tables.legal)
    return Tables(
        moves=Moves.of(list(resting)),
        transitions=validation.fastest_format(sparse.vstack([moving, ending], format="csr")),
        rewards=np.pad(tables.rewards, [(0, 0), (0, 1)]),
        discounts=tables.discounts / going_on if going_on else np.ones(tables.num_players),
        initial=tables.initial @ merge,
        acting=np.pad(tables.acting, [(0, 0), (0, 1)]),
        ended=np.arange(count + 1) == count,
    )
