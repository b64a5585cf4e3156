"""Finds by play when a game's time runs out, and what its last step pays.

`max_game_length` only bounds the steps: `markov_soccer` counts its opening toss as one, and some
games never enforce it.
"""

import itertools

import numpy as np

from cmg_spiel.base.arrays import Array, runs
from cmg_spiel.model.episodes import Episodes, layers_of, may_outlast
from cmg_spiel.spiel.tabularizer.assembly import Assembly
from cmg_spiel.spiel.tabularizer.audit import Audit, IrregularClock
from cmg_spiel.spiel.tabularizer.replaying import Replayer

_SAMPLED_STATES = 24


def is_out_of_reach(assembly: Assembly) -> bool:
    """Whether chance ends all play long before the limit, however the game counts its time."""
    tables, declared = assembly.tables, assembly.source.game.max_game_length()
    is_acyclic = len(layers_of(tables, tables.num_states + 1)) <= tables.num_states
    return not is_acyclic and not may_outlast(tables, max(declared // 2 - 2, 0))


def binding_limit(assembly: Assembly, audit: Audit, *, thorough: bool) -> Episodes | None:
    """The game with its time limit, or None if no limit changes it.

    Args:
        thorough: If false, a sample of last steps stands for all if they pay as any other step
            does, or nothing.

    Raises:
        IrregularClock: The game does not end after a fixed number of decisions.
    """
    tables, declared = assembly.tables, assembly.source.game.max_game_length()
    layers = layers_of(tables, declared + 1)
    replayer = Replayer(assembly.source, tables, assembly.names.states, layers)

    def last_rewards(states: Array) -> tuple[Array, bool]:
        *_, reached = replayer.towards(steps - 1, states)
        if len(reached) < len(states):
            raise IrregularClock
        return audit.last_rewards(reached, tables.rewards)

    try:
        longest = replayer.towards(len(layers) - 1, layers[-1][:1])
        steps = sum(1 for _ in itertools.takewhile(bool, longest))
        if steps > declared:
            return None
        last = layers[steps - 1]
        sample = last if thorough else last[:: -(len(last) // -_SAMPLED_STATES)]
        rewards, pays_otherwise = last_rewards(sample)
        if pays_otherwise and len(sample) < len(last):
            pays = rewards[:, runs(tables.moves.starts, sample)].any()
            rewards = last_rewards(last)[0] if pays else np.zeros_like(rewards)
    except KeyError:
        # Late in the game there is a key that the walk did not find.
        raise IrregularClock from None
    if steps == len(layers) and np.array_equal(rewards, tables.rewards):
        return None
    return Episodes(tables, steps, rewards)
