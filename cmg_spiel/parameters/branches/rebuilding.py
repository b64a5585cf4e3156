"""Keeps a long branch of a large game small: its games are built again when they are needed."""

import dataclasses
import functools
import pickle

import cloudpickle
import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame, names_of, on_demand, tables_of
from cmg_spiel.model.tables import Tables
from cmg_spiel.parameters.model import Model, game_and_utility, in_words
from cmg_spiel.solution import Solution
from cmg_spiel.spiel.loading import as_markov_game

_KEPT_BYTES = 2e7


class Rebuilder:
    """Takes the tables out of a branch's solutions, once those that it has let pass are large."""

    def __init__(self, model: Model) -> None:
        self._model, self._first, self._kept = model, model.first.problem.game, 0.0

    def lightened(self, solution: Solution, values: Array) -> Solution:
        game = solution.game
        if game is not self._first and type(game) is MarkovGame:
            self._kept += tables_of(game).size_in_bytes
            if self._kept > _KEPT_BYTES and self._snapshot:
                recipe = _Recipe(
                    self._snapshot, self._model.by_name(values), _marks(tables_of(game))
                )
                names = names_of(self._first if game.states == self._first.states else game)
                return dataclasses.replace(solution, game=on_demand(recipe, names))
        return solution

    @functools.cached_property
    def _snapshot(self) -> bytes | None:
        """The model as it is now, since a loop may change what it closes over; or None."""
        try:
            return bytes(
                cloudpickle.dumps(functools.partial(self._model.function, **self._model.fixed))
            )
        except Exception:
            return None


@dataclasses.dataclass(frozen=True, eq=False)
class _Recipe:
    model: bytes
    parameters: dict[str, float]
    marks: Array

    def __call__(self) -> Tables:
        return _built(self)


@functools.lru_cache(maxsize=1)
def _built(recipe: _Recipe) -> Tables:
    made = pickle.loads(recipe.model)(**recipe.parameters)
    tables = tables_of(as_markov_game(game_and_utility(made)[0], progress=False))
    if not np.allclose(_marks(tables), recipe.marks, 1e-12, 0):
        raise InputError(
            f"A large branch builds its games again, and at {in_words(recipe.parameters)} the "
            "model now gives another. Undo the change to what it reads, or follow it again."
        )
    return tables


def _marks(tables: Tables) -> Array:
    """A few sums in which any change of the tables shows, at far less cost than a digest."""
    by_move, by_state = (1 + np.sin(np.arange(size)) / 2 for size in tables.transitions.shape)
    flows = by_move @ (tables.transitions @ by_state), by_state @ tables.initial
    return np.concatenate([flows, np.abs(tables.rewards) @ by_move, tables.discounts])
