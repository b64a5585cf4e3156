"""A small commons game of our own, in the spirit of Perolat and others, NeurIPS 2017."""

import functools
from typing import Any, NamedTuple

from cmg_spiel.base import checks
from cmg_spiel.games.boards import check_board_fits, with_boards
from cmg_spiel.games.cells import Cell
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.game import register

_STEPS = {"left": -1, "pick": 0, "right": 1}
_REGROWTH = (0.002, 0.03, 0.08, 0.15, 0.2)
"""A bare tree's probability of regrowth, by the apples left. At most one tree regrows in a step,
so on a long line it is at most one over the number of bare trees."""


class HarvestState(NamedTuple):
    """A state of the harvest: the agents' places on the line, and the trees that have an apple."""

    agents: tuple[int, ...]
    apples: frozenset[int]

    def __str__(self) -> str:
        places = "/".join(map(str, self.agents))
        apples = "".join(f"({tree})" if tree > 9 else str(tree) for tree in sorted(self.apples))
        return f"{places}/apples@{apples or 'none'}"


@register("cmg_harvest")
@functools.lru_cache(maxsize=1)
def harvest(length: int = 7, discount: float = 0.95) -> MarkovGame:
    """Two agents pick apples along a line, and apples regrow faster the more are left."""
    trees = range(1, checks.integer("length", length, minimum=3) - 1)
    states = check_board_fits(length**2 * 2 ** min(len(trees), 100), 2 * len(_STEPS) ** 2)

    def step(state: HarvestState, joint: tuple[str, ...]) -> tuple[Any, Any]:
        moves = list(zip(state.agents, joint, strict=True))
        agents = tuple(min(max(at + _STEPS[action], 0), length - 1) for at, action in moves)
        picks = [at if action == "pick" and at in state.apples else None for at, action in moves]
        rewards = [0.0 if tree is None else 1 / picks.count(tree) for tree in picks]
        apples = state.apples.difference(picks)
        regrowth = _REGROWTH[min(len(apples), len(_REGROWTH) - 1)]
        regrowth = min(regrowth, 1 / max(len(trees) - len(apples), 1))
        grown = {
            HarvestState(agents, apples | {tree}): regrowth for tree in trees if tree not in apples
        }
        return rewards, {HarvestState(agents, apples): max(1 - regrowth * len(grown), 0.0), **grown}

    start = HarvestState((0, length - 1), frozenset(trees))
    game = MarkovGame.from_functions(step, [start], [_STEPS] * 2, discount, max_states=states)
    return with_boards(game, (1, length), _planes)


def _planes(state: HarvestState, player: int) -> list[list[Cell]]:
    """Returns the cells of the player, of the other agent and of the apples."""
    places = [state.agents[player]], [state.agents[1 - player]], state.apples
    return [[(0, place) for place in own] for own in places]
