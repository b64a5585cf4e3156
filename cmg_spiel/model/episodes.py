"""A game that is played in episodes, with the same tables at every time but its last step."""

import dataclasses
import itertools

import numpy as np
from scipy import sparse

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array, blank, frozen, runs, scale_rows, starts_of
from cmg_spiel.model.building import validation
from cmg_spiel.model.chains import endings
from cmg_spiel.model.game import MarkovGame, game_of
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming.names import TERMINAL, Names, timed_name
from cmg_spiel.model.tables import Tables

_NEGLIGIBLE, _UNCHANGED = 1e-18, 1e-9
_BYTES_PER_STATE = 300


@dataclasses.dataclass(frozen=True, eq=False)
class Episodes:
    """The tables of every step, and what sets the last one apart.

    Attributes:
        tables: Their last state is the end, and others may be `ended` too. Play may fail to
            reach any. A player's rewards fade by their discount, which is 1 as a rule.
        steps: The most that an episode has.
        last_rewards: `[n, R]`: what a move pays as step number `steps`.
    """

    tables: Tables
    steps: int
    last_rewards: Array


def may_outlast(tables: Tables, steps: int) -> bool:
    """Whether some play goes on for more than `steps` with a chance that rounding does not lose."""
    survival = 1.0 * ~tables.ended
    for left in range(steps - 1, -1, -1):
        before = survival
        survival = np.maximum.reduceat(tables.transitions @ before, tables.moves.starts[:-1])
        if (longest := survival.max()) < _NEGLIGIBLE:
            return False
        # No later step leaves less of any state's chance than the least share that this one did.
        least = (survival[before > 0] / before[before > 0]).min()
        if (
            longest * least**left >= _NEGLIGIBLE
            or (before - survival).max() <= _UNCHANGED * longest
        ):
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
    ends = named_ends(tables, names)
    origins = np.concatenate([*layers, ends, [tables.num_states - 1]])
    moves = Moves.of([_rows_of(mask, origins) for mask in tables.legal])
    firsts = starts_of(np.array([len(layer) for layer in layers]))
    transitions = _timed_transitions(tables, origins, firsts, moves)
    rewards = np.zeros((tables.num_players, moves.size))
    for time, layer in enumerate(layers):
        paid = episodes.last_rewards if time + 1 == episodes.steps else tables.rewards
        rows = slice(*moves.starts[firsts[time : time + 2]])
        rewards[:, rows] = paid[:, runs(tables.moves.starts, layer)]
        rewards[:, rows] *= tables.discounts[:, None] ** time
    initial = np.zeros(len(origins))
    initial[: firsts[1]], initial[firsts[-1] : -1] = tables.initial[layers[0]], tables.initial[ends]
    initial[-1] = np.delete(tables.initial * tables.ended, ends).sum()
    state_names = (
        timed_name(time, names.states[state])
        for time, layer in enumerate(layers)
        for state in layer.tolist()
    )
    kept = tuple(names.states[end] for end in ends)
    return game_of(
        Tables(
            moves=moves,
            transitions=validation.fastest_format(transitions),
            rewards=frozen(rewards),
            discounts=np.ones(tables.num_players),
            initial=initial,
            acting=tables.acting[:, origins],
            ended=tables.ended[origins],
            longest_episode=len(layers),
        ),
        dataclasses.replace(names.with_states((*state_names, *kept, TERMINAL)), endings=kept),
    )


def named_ends(tables: Tables, names: Names) -> Array:
    """The states that end the game in their own way. A term may count them, so they stay apart."""
    (ends,) = np.nonzero(tables.ended[:-1])
    return ends[[names.states[end] != TERMINAL for end in ends]] if len(ends) else ends


def _rows_of(legal: Array, states: Array) -> Array:
    mask = blank((len(states), legal.shape[1]), bool)
    return legal.take(states, axis=0, out=mask, mode="clip")


def _timed_transitions(
    tables: Tables, origins: Array, firsts: Array, moves: Moves
) -> sparse.csr_array:
    """Returns the transitions of the unrolled game, in which each layer leads to the next.

    The rows are copied once and their targets renumbered in place, since they may fill much of the
    memory. After the last layer all play ends, in a named end if it reaches one.

    Args:
        origins: For each state of the unrolled game, the state without its time.
        firsts: The first state of each layer, and then the first end.
    """
    matrix, size = sparse.csr_array(tables.transitions).sorted_indices(), len(origins)
    if moves.size * int(np.diff(matrix.indptr).max()) >= 2**31:
        # SciPy would count the copied entries in 32 bits.
        matrix.indices, matrix.indptr = matrix.indices.astype(int), matrix.indptr.astype(int)
    timed = matrix[runs(tables.moves.starts, origins)]
    by_state, ends = timed.indptr[moves.starts], np.arange(firsts[-1], size)
    final = np.full(tables.num_states, size - 1)
    final[origins[ends]] = ends
    *early, last, resting = np.split(timed.indices, by_state[firsts[1:]])
    columns = final.copy()
    for targets, following in zip(early, itertools.pairwise(firsts[1:]), strict=True):
        columns[origins[slice(*following)]] = np.arange(*following)
        targets[:] = columns[targets]
    last[:], resting[:] = final[last], ends.repeat(np.diff(by_state[firsts[-1] :]))
    timed = sparse.csr_array((timed.data, timed.indices, timed.indptr), (moves.size, size))
    timed.sum_duplicates()
    # Outcomes that have merged into one sum to 1 only up to rounding.
    late = timed.indptr[moves.starts[firsts[-2]] :]
    timed.data[late[:-1][np.diff(late) == 1]] = 1.0
    return timed


def with_end(tables: Tables) -> Tables:
    """The discount as a chance of going on, in the form that `Episodes` holds.

    With unequal discounts the game goes on with the largest, and the others' rewards fade.
    """
    going_on, added = float(tables.discounts.max()), _with_a_last_state(tables)
    chances = np.append(np.full(tables.moves.size, going_on), 1.0)
    return dataclasses.replace(
        _leaking(added, chances, added.num_states - 1),
        discounts=tables.discounts / going_on if going_on else np.ones(tables.num_players),
    )


def leaky_tables(tables: Tables, leak: float) -> Tables:
    """Tables in which each move that play can repeat for ever ends the game with that chance.

    A game that has no end gets one, as its last state.
    """
    tables = tables if tables.ended.any() else _with_a_last_state(tables)
    going_on = 1 - leak * endings.endless_moves(tables)
    leaky = _leaking(tables, going_on, int(np.flatnonzero(tables.ended)[-1]))
    return dataclasses.replace(leaky, can_stall=False)


def _leaking(tables: Tables, going_on: Array, end: int) -> Tables:
    """Each move goes on as before with its own chance, and else leads to the state `end`."""
    moving = scale_rows(sparse.csr_array(tables.transitions), going_on)
    rows = np.arange(len(going_on))
    moving += sparse.csr_array((1 - going_on, (rows, np.full(len(rows), end))), moving.shape)
    moving.eliminate_zeros()
    return dataclasses.replace(tables, transitions=validation.fastest_format(moving))


def _with_a_last_state(tables: Tables) -> Tables:
    """An end is added, to which nothing leads yet."""
    resting = (np.vstack([mask, np.arange(mask.shape[1]) == 0]) for mask in tables.legal)
    blocks = sparse.csr_array(tables.transitions), sparse.eye_array(1)
    return Tables(
        moves=Moves.of(list(resting)),
        transitions=sparse.csr_array(sparse.block_diag(blocks)),
        rewards=np.pad(tables.rewards, [(0, 0), (0, 1)]),
        discounts=tables.discounts,
        initial=np.append(tables.initial, 0.0),
        acting=np.pad(tables.acting, [(0, 0), (0, 1)]),
        ended=np.append(tables.ended, True),
    )
