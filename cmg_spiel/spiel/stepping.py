"""Steps through any OpenSpiel game from one decision to the next."""

import random
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import pyspiel

from cmg_spiel.errors import InputError

CHANCE = int(pyspiel.PlayerId.CHANCE)
SIMULTANEOUS = int(pyspiel.PlayerId.SIMULTANEOUS)
TERMINAL = int(pyspiel.PlayerId.TERMINAL)
WAIT = -1
"""The one choice of a player who does not move."""

_LONG_CHANCE = 16
_ENDLESS_CHANCE = 5_000
_NEGLIGIBLE = 1e-17

Joint: TypeAlias = tuple[int, ...]
Choices: TypeAlias = tuple[tuple[int, ...], ...]
"""Each player's legal actions."""
Leaf: TypeAlias = tuple[Any, int, float, tuple[int, ...]]
"""A state past all chance nodes, its mover, its probability, and the outcomes that led to it."""


def mover_of(state: Any) -> int:
    """The current player, or `TERMINAL` at the end, which not every game reports by itself."""
    return TERMINAL if state.is_terminal() else int(state.current_player())


def choices_of(state: Any, mover: int, num_players: int) -> Choices:
    """Each player's legal actions in the game's own order, which need not be sorted."""
    choices: list[tuple[int, ...]] = [(WAIT,)] * num_players
    for player in range(num_players) if mover == SIMULTANEOUS else (mover,):
        choices[player] = tuple(state.legal_actions(player)) or (WAIT,)
    return tuple(choices)


def decisions_before(state: Any) -> int:
    """The steps that have been taken. `move_number` counts chance nodes in some games only."""
    movers = [entry.player for entry in state.full_history()]
    if state.get_game().get_type().dynamics == pyspiel.GameType.Dynamics.SIMULTANEOUS:
        return movers.count(0)
    return len(movers) - movers.count(CHANCE)


def draws_before(state: Any) -> int:
    return sum(entry.player == CHANCE for entry in state.full_history())


def after(state: Any, mover: int, joint: Joint) -> Any:
    """The state that a joint action leads to."""
    if mover != SIMULTANEOUS:
        return state.child(joint[mover])
    child = state.clone()
    # OpenSpiel's convention for a player with no legal action is to pass 0.
    child.apply_actions([max(action, 0) for action in joint] if WAIT in joint else joint)
    return child


def leaves(state: Any) -> Iterable[Leaf]:
    """Folds the chance nodes that start at `state`."""
    mover = mover_of(state)
    return _past_chance(state) if mover == CHANCE else ((state, mover, 1.0, ()),)


def _past_chance(state: Any) -> Iterator[Leaf]:
    pending: list[tuple[Any, int, float, tuple[int, ...]]] = []
    _branch(pending, state, 1.0, ())
    while pending:
        parent, outcome, probability, path = pending.pop()
        state, path = parent.child(outcome), (*path, outcome)
        mover = mover_of(state)
        if mover != CHANCE:
            yield state, mover, probability, path
        elif len(path) > _ENDLESS_CHANCE:
            raise _endless(state)
        # A die that is rolled again and again has no last roll.
        elif len(path) < _LONG_CHANCE or probability > _NEGLIGIBLE:
            _branch(pending, state, probability, path)


def _branch(pending: list[Any], state: Any, probability: float, path: tuple[int, ...]) -> None:
    for outcome, chance in reversed(state.chance_outcomes()):
        if chance:
            pending.append((state, outcome, probability * chance, path))


def follow(state: Any, outcomes: Sequence[int]) -> Any:
    """Applies chance outcomes in place."""
    for outcome in outcomes:
        state.apply_action(outcome)
    return state


def random_play(game: Any, steps: int, longest: int) -> Iterator[tuple[Any, int, int]]:
    """The state, mover and depth at `steps` decisions of seeded episodes that put off their end."""
    rng = random.Random(0)
    state, depth = None, 0
    for _ in range(steps):
        if state is None or depth >= longest:
            state, depth = _settle(game.new_initial_state(), rng), 0
            if state is None:
                continue
        mover = mover_of(state)
        yield state, mover, depth
        joint = tuple(map(rng.choice, choices_of(state, mover, game.num_players())))
        state, depth = _settle(after(state, mover, joint), rng), depth + 1


def _settle(state: Any, rng: random.Random) -> Any | None:
    """Draws chance outcomes evenly, so that rare ones show too. None if the game ends."""
    for draws in range(_ENDLESS_CHANCE):
        mover = mover_of(state)
        if mover != CHANCE:
            return None if mover == TERMINAL else state
        outcomes = [outcome for outcome, chance in state.chance_outcomes() if chance > 0]
        rng.shuffle(outcomes)
        children = (state.child(outcome) for outcome in outcomes)
        # The only way to put off the end may be to roll again for ever.
        state = next((c for c in children if draws > _LONG_CHANCE or not c.is_terminal()), None)
        if state is None:
            return None
    raise _endless(state)


def _endless(state: Any) -> InputError:
    return InputError(f"{state.get_game()} has chance nodes that never reach a decision.")


def add_rewards(rewards: list[float], before: Sequence[float], leaf: Any, chance: float) -> None:
    """Adds a leaf's change of returns, since a sum of `rewards()` would count some twice."""
    returns = leaf.returns()
    for player, old in enumerate(before):
        rewards[player] += chance * (returns[player] - old)
