"""Which solutions count as one, their order, and their table."""

import contextlib
from collections.abc import Iterable, Sequence

import numpy as np

from cmg_spiel import fidelity
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.printout import aligned, one_line, time_unit, without_noise
from cmg_spiel.model.chains.endings import final_states
from cmg_spiel.model.chains.occupancy import comparable
from cmg_spiel.model.game import fingerprint, tables_of
from cmg_spiel.planner.optimizing import optimum_of
from cmg_spiel.solution import Solution
from cmg_spiel.sweeps.comparison import action_shares, by_outcome, stakes

_SAME_PROBABILITY = 0.01
# A solver stops at its tolerance, and leaves about this much time in states that play avoids.
_NEGLIGIBLE_TIME = 1e-5
_WELFARE_DIGITS = 5
_SHOWN_ACTIONS, _SHOWN_SHARE = 3, 0.005
_PLANNERS_SECONDS = 20.0
_SOME = "There may be others."


class Equilibria(list[Solution]):
    """What a search found. A list that has been changed no longer claims to be complete."""

    def __init__(self, found: Iterable[Solution] = (), scope: str = "", is_all: bool = False):
        super().__init__(found)
        self._members, self._scope, self._is_all = set(self), scope, is_all

    @property
    def complete(self) -> bool:
        """Whether the game has no other equilibrium."""
        return self._is_all and self._members == set(self)

    def _scope_sentence(self) -> str:
        return self._scope if self._scope and self._members == set(self) else _SOME


def same_play(first: Solution, second: Solution) -> bool:
    """Whether the policies agree wherever both go. If they do, they go to the same places."""
    goes_on = ~final_states(tables_of(first.game))
    for player, (one, other) in enumerate(zip(first.profile, second.profile, strict=True)):
        times = (comparable(each.occupancy[player]).sum(axis=1) for each in (first, second))
        visits = np.minimum(*times)
        gaps = np.abs(one - other).max(axis=1)
        # Under a discount near 1, a game that ends has hardly any time before that.
        negligible = _NEGLIGIBLE_TIME * min(visits @ goes_on or 1.0, 1.0)
        if (visits @ np.where(gaps > _SAME_PROBABILITY, gaps, 0.0)) > negligible:
            return False
    return True


def ranked(solutions: Sequence[Solution]) -> list[Solution]:
    """Highest welfare first. Ties keep their order."""
    if not solutions:
        return []
    unit = stakes(solutions).sum()

    def welfare(solution: Solution) -> float:
        # So that rounding error does not order equilibria that mirror each other.
        return round(float(solution.utilities.sum() / unit), _WELFARE_DIGITS)

    return sorted(solutions, key=welfare, reverse=True)


def ranking_table(solutions: Sequence[Solution]) -> str:
    """The `solutions` of a search as text, with a row for each outcome.

    A row has its welfare beside the planner's, the utilities and the usual actions.
    """
    if not solutions:
        return "No equilibrium was found."
    groups, players = by_outcome(solutions), map(one_line, solutions[0].game.player_names)
    rows = [["rank", "welfare", *players, "exploitability", "most frequent actions", "solutions"]]
    for rank, group in enumerate(groups, 1):
        first = solutions[group[0]]
        utilities = (f"{value:.6g}" for value in (first.utilities.sum(), *first.utilities))
        gain = max(solutions[place].exploitability for place in group)
        rows.append([str(rank), *utilities, f"{gain:.2g}", _habits(first), _numbers(group)])
        if (returns := fidelity.returns_of(first.game, first.profile)) is not None:
            rows[-1].insert(1, " / ".join(f"{x:.6g}" for x in without_noise(first.game, returns)))
    if len(rows[-1]) > len(rows[0]):
        rows[0].insert(1, "returns")
    if (best := _planners_welfare(solutions)) is not None:
        place = rows[0].index("welfare") + 1
        for row in rows:
            row.insert(place, "optimum" if row is rows[0] else f"{best:.6g}")
    heading = f"{len(solutions)} equilibri{'um' if len(solutions) == 1 else 'a'}"
    if len(groups) < len(solutions):
        heading += (
            f" with {len(groups)} outcome{'s' * (len(groups) > 1)}, a row for the best of each"
        )
    else:
        rows = [row[:-1] for row in rows]
    scope = solutions._scope_sentence() if isinstance(solutions, Equilibria) else _SOME
    heading += f". {scope} Utilities are {time_unit(solutions[0].game)}, and welfare is their sum."
    worst = min(each.utilities.sum() for each in solutions)
    if best is not None and isinstance(solutions, Equilibria) and solutions.complete and worst > 0:
        heading += (
            f" The price of anarchy, the optimum over the lowest welfare, is {best / worst:.4g}."
        )
    _, opening, caveat = solutions[0].message.partition(fidelity.OPENING)
    return f"{heading}\n\n{aligned(rows)}" + f"\n\nOf the first: {opening}{caveat}" * bool(opening)


def _planners_welfare(solutions: Sequence[Solution]) -> float | None:
    """None where the solutions are of different problems, or no optimum is certified soon."""
    first = solutions[0]
    others = [
        each
        for each in solutions
        if each.game is not first.game or each.utility is not first.utility
    ]
    if (
        others
        and len({(fingerprint(each.game), repr(each.utility)) for each in [first, *others]}) > 1
    ):
        return None
    with contextlib.suppress(InputError):
        found = optimum_of(
            first.game, first._terms, None, first.tolerance, False, _PLANNERS_SECONDS
        )
        return found.welfare if found.converged else None
    return None


def _numbers(places: list[int]) -> str:
    """Counted from 1, as the files of a search are."""
    if len(places) > 1 and places[-1] - places[0] == len(places) - 1:
        return f"{places[0] + 1}-{places[-1] + 1}"
    return ",".join(str(place + 1) for place in places)


def _habits(solution: Solution) -> str:
    def habit(names: Sequence[str], shares: Array) -> str:
        most = np.argsort(-shares.round(6), kind="stable")[:_SHOWN_ACTIONS]
        shown = (f"{one_line(names[a])} {shares[a]:.2f}" for a in most if shares[a] >= _SHOWN_SHARE)
        return " ".join(shown) or "-"

    return " / ".join(
        habit(names, action_shares(solution, player))
        for player, names in enumerate(solution.game.action_names)
    )
