"""Decides which solutions count as one, ranks them by welfare, and prints their table."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cmg_spiel import fidelity
from cmg_spiel.errors import InputError
from cmg_spiel.formats.printout import (
    format_table,
    player_labels_to_print,
    shorten_name_for_cell,
    utility_unit_text,
    zero_small_values,
)
from cmg_spiel.model.chains.endings import terminal_states
from cmg_spiel.model.chains.occupancy import replace_infinite_occupancy
from cmg_spiel.model.game import fingerprint, interface_of
from cmg_spiel.planner.optimizing import solve_planner_problem
from cmg_spiel.solution import Solution
from cmg_spiel.sweeps.comparison import action_shares, group_by_outcome, played_reward_ranges

_SAME_PROBABILITY = 0.01
_NEGLIGIBLE_OCCUPANCY = 1e-5
"""About the occupancy that a solver leaves in states that play avoids, at its tolerance."""
_WELFARE_DIGITS = 5
_SHOWN_ACTIONS, _SHOWN_SHARE = 3, 0.005
_PLANNER_SECONDS = 20.0
COMPLETE = "The list is complete."
EXTREME = "The list holds every extreme equilibrium; each other one mixes some of these."
_PARTIAL = "There may be others."


class Equilibria(list[Solution]):
    """The list of solutions that a search has found, which knows whether it is `complete`.

    Adding or removing a solution makes `complete` false.
    """

    def __init__(
        self, solutions: Iterable[Solution] = (), completeness_note: str = _PARTIAL
    ) -> None:
        super().__init__(solutions)
        self._original, self._original_note = set(self), completeness_note

    @property
    def complete(self) -> bool:
        """Whether the game has no other equilibrium."""
        return self._completeness_note == COMPLETE

    @property
    def _completeness_note(self) -> str:
        """The sentence that says whether the list holds all equilibria."""
        return self._original_note if self._original == set(self) else _PARTIAL


def same_policies_in_visited_states(first: Solution, second: Solution) -> bool:
    """Whether two solutions have the same policies in the states that both visit."""
    is_ongoing = ~terminal_states(interface_of(first.game))
    for player, (one, other) in enumerate(zip(first.profile, second.profile, strict=True)):
        shared = np.minimum(
            *(replace_infinite_occupancy(s.occupancy[player]).sum(axis=1) for s in (first, second))
        )
        gaps = np.abs(one - other).max(axis=1)
        # Under a discount near 1, a game that ends has hardly any occupancy before its end.
        negligible = _NEGLIGIBLE_OCCUPANCY * min(shared @ is_ongoing or 1.0, 1.0)
        if shared @ np.where(gaps > _SAME_PROBABILITY, gaps, 0.0) > negligible:
            return False
    return True


def rank_by_welfare(solutions: Sequence[Solution]) -> list[Solution]:
    """Returns the solutions with the highest welfare first. Ties keep their order."""
    unit = played_reward_ranges(solutions).sum() if solutions else 1.0
    # Rounding error must not decide the order of equilibria that mirror each other.
    return sorted(solutions, key=lambda s: -round(float(s.utilities.sum() / unit), _WELFARE_DIGITS))


def ranking_table(solutions: Sequence[Solution]) -> str:
    """Returns the `solutions` of a search as a text table, in which similar ones share a row.

    A row has its welfare beside the planner's, the utilities and the most frequent actions.
    """
    if not solutions:
        return "No equilibrium was found."
    groups, optimum = group_by_outcome(solutions), _optimal_welfare(solutions)
    game, has_repeats = solutions[0].game, len(groups) < len(solutions)

    def row_titles_and_cells(rank: int, group: list[int]) -> Iterator[tuple[str, str]]:
        best = solutions[group[0]]
        yield "rank", str(rank)
        if (returns := fidelity.episode_returns_or_none(best.game, best.profile)) is not None:
            yield "returns", " / ".join(f"{x:.6g}" for x in zero_small_values(best.game, returns))
        yield "welfare", f"{best.utilities.sum():.6g}"
        if optimum is not None:
            yield "optimum", f"{optimum:.6g}"
        for player, name in player_labels_to_print(game, best.profile, best.utilities).items():
            yield name, f"{best.utilities[player]:.6g}"
        yield "exploitability", f"{max(solutions[k].exploitability for k in group):.2g}"
        yield "most frequent actions", " / ".join(_frequent_actions(best))
        if has_repeats:
            yield "solutions", _format_indices(group)

    rows = []
    for rank, group in enumerate(groups, 1):
        titles, cells = zip(*row_titles_and_cells(rank, group), strict=True)
        rows.append(cells)
    heading = f"{len(solutions)} equilibri{'um' if len(solutions) == 1 else 'a'}"
    if has_repeats:
        heading += (
            f" with {len(groups)} outcome{'s' * (len(groups) > 1)}, a row for the best of each"
        )
    completeness_note = getattr(solutions, "_completeness_note", _PARTIAL)
    heading += (
        f". {completeness_note} Utilities are {utility_unit_text(game)}, and welfare is their sum."
    )
    worst = min(each.utilities.sum() for each in solutions)
    if optimum is not None and completeness_note == COMPLETE and worst > 0:
        heading += (
            f" The price of anarchy, the optimum over the lowest welfare, is {optimum / worst:.4g}."
        )
    _, opening, caveat = solutions[0].message.partition(fidelity.OPENING)
    footer = f"\n\nOf the first: {opening}{caveat}" if opening else ""
    return f"{heading}\n\n{format_table([titles, *rows])}{footer}"


def _optimal_welfare(solutions: Sequence[Solution]) -> float | None:
    """Returns the planner's optimal welfare in the game of the solutions, for comparison.

    Returns None if their games or terms differ, or if no optimum is certified in
    `_PLANNER_SECONDS`.
    """
    first = solutions[0]
    distinct = {(id(each.game), id(each.utility)): each for each in solutions}.values()
    if len(distinct) > 1 and len({(fingerprint(s.game), repr(s.utility)) for s in distinct}) > 1:
        return None
    try:
        optimum = solve_planner_problem(
            first.game, first._terms, None, first.tolerance, False, _PLANNER_SECONDS
        )
    except InputError:
        return None
    return optimum.welfare if optimum.converged else None


def _format_indices(indices: list[int]) -> str:
    """Formats 0-based indices as 1-based text, such as "3-5" or "1,4", to match the saved files."""
    if len(indices) > 1 and indices[-1] - indices[0] == len(indices) - 1:
        return f"{indices[0] + 1}-{indices[-1] + 1}"
    return ",".join(str(index + 1) for index in indices)


def _frequent_actions(solution: Solution) -> Iterator[str]:
    """Yields for each player their most frequent actions with their shares, as text."""
    for player in player_labels_to_print(solution.game, solution.profile, solution.utilities):
        names, shares = solution.game.action_names[player], action_shares(solution, player)
        top = np.argsort(-shares.round(6), kind="stable")[:_SHOWN_ACTIONS]
        shown = (
            f"{shorten_name_for_cell(names[a])} {shares[a]:.2f}"
            for a in top
            if shares[a] >= _SHOWN_SHARE
        )
        yield " ".join(shown) or "-"
