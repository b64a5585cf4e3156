"""One-shot games, repeated: the state is the last joint action."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.naming.names import make_names_unique
from cmg_spiel.spiel import stepping, strings
from cmg_spiel.spiel.game import register
from cmg_spiel.spiel.tabularizer.tabularize import tabularize
from cmg_spiel.spiel.tabularizer.walk import MAX_REWARDS


@register("cmg_iterated")
def iterated(stage_game: str = "matrix_pd", discount: float = 0.99) -> MarkovGame:
    """Any one-shot OpenSpiel game or .nfg file, repeated."""
    stage = _load_stage_game(stage_game)
    return repeat(stage.rewards[:, 0], stage.action_names, discount, stage.player_names)


def _load_stage_game(stage_game: str) -> MarkovGame:
    """Returns the tables of a one-shot game, given by its string or the path of its file."""
    if strings.is_file_path(strings.unescape_nested_game(stage_game)):
        game = strings.load_game(strings.unescape_path(stage_game))
    else:
        game = strings.load_game(strings.unescape_nested_game(stage_game))
        if not stepping.is_simultaneous(game) or game.max_game_length() != 1:
            raise InputError(f"stage_game must be a one-shot game, and {stage_game} is not.")
    stage = tabularize(game)
    if stage.num_states != 1 or not all(legal.all() for legal in stage.legal):
        raise InputError(
            f"stage_game must have one state, but {stage_game} has {stage.num_states}."
        )
    return stage


def repeat(
    payoffs: Any, action_names: Sequence[Any], discount: float, player_names: Any = None
) -> MarkovGame:
    """Returns the infinitely repeated game of the one-shot payoffs `[n, A_1..A_n]`.

    The state is the previous joint action, and the first state is uniformly random.
    """
    players, *actions = np.shape(payoffs)
    count = math.prod(actions)
    _check_size(players, count)
    return MarkovGame(
        sparse.kron(np.ones((count, 1)), sparse.eye_array(count), format="csr"),
        np.broadcast_to(np.expand_dims(payoffs, 1), (players, count, *actions)),
        discount,
        state_names=make_names_unique(map("/".join, itertools.product(*action_names))),
        action_names=action_names,
        player_names=player_names,
    )


def binary_joint_actions(players: int) -> Array:
    """Returns an array `[n, 2, .., 2]` whose entry `[i, a_1, .., a_n]` is player i's action `a_i`.

    Raises InputError if the repeated game of so many players would be too large.
    """
    checks.integer("players", players, minimum=1)
    _check_size(players, 2 ** min(players, 64))
    return np.indices((2,) * players)


def _check_size(players: int, joint_actions: int) -> None:
    """Raises InputError if the repeated game would have too many rewards to hold."""
    if players * joint_actions**2 > MAX_REWARDS:
        raise InputError(
            "This game is too large to repeat: with a state for each joint action, it has more "
            f"than {MAX_REWARDS:,} rewards. Use fewer players or actions. If only the "
            "numbers who take each action matter, use PopulationGame."
        )
