import dataclasses

import pytest

import cmg_spiel as cmg
from cmg_spiel.utilities import Entropy


@dataclasses.dataclass(frozen=True)
class Listed(cmg.Solver):
    profiles: tuple

    def propose(self, game, utility):
        yield from self.profiles


ROCK, MIXED = [[[1, 0, 0]]] * 2, [[[1 / 3] * 3]] * 2
RPS = [[0, -1, 1], [1, 0, -1], [-1, 1, 0]]
GAME = cmg.MarkovGame([[[[1]] * 3] * 3], [[RPS], [[[-x for x in row] for row in RPS]]], 0.5)


def test_it_stops_at_the_first_equilibrium():
    solution = cmg.solve(GAME, solver=Listed((ROCK, MIXED, "never reached")))
    assert solution.converged
    assert [record.exploitability for record in solution.history] == pytest.approx([1, 0])


def test_it_is_judged_like_any_other():
    with pytest.warns(cmg.ConvergenceWarning, match="Listed proposed nothing better"):
        assert cmg.solve(GAME, solver=Listed((ROCK,))).exploitability == pytest.approx(1)
    with pytest.raises(cmg.InputError, match=r"proposed profile.*sums to 2"):
        cmg.solve(GAME, solver=Listed(([[[1, 1, 0]]] * 2,)))
    with pytest.raises(cmg.InputError, match="does not override propose"):
        cmg.solve(GAME, solver=cmg.Solver())


def test_it_is_told_the_utility():
    class Responding(cmg.Solver):
        def propose(self, game, utility):
            yield cmg.evaluate(game, [[[1, 0]]], utility).best_responses

    alone = cmg.MarkovGame([[[1], [1]]], [[[0, 1]]], 0.5)
    assert cmg.solve(alone, Entropy(1), solver=Responding()).converged
