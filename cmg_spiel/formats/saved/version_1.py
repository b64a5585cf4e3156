"""What only the files of version 1 need."""

import math

from cmg_spiel.model.building.padded import padded_rewards
from cmg_spiel.model.game import MarkovGame, digest_of_arrays, tables_of

_MAX_CELLS = 200_000_000


def fingerprint(game: MarkovGame) -> str | None:
    """It hashed a row for every joint action. None for a game too wide to have been held so."""
    tables = tables_of(game)
    if math.prod(tables.moves.shape) > max(_MAX_CELLS, tables.moves.size):
        return None
    matrix = game.sparse_transitions
    return digest_of_arrays(
        repr((game.num_players, *tables.moves.shape)),
        *(matrix.indptr, matrix.indices, matrix.data),
        *(padded_rewards(tables), game.discounts, game.initial, *game.legal),
    )
