"""`plot_solution`: one solution on one page."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cmg_spiel import fidelity
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.formats.printout import player_labels_to_print
from cmg_spiel.model.chains.occupancy import replace_infinite_occupancy
from cmg_spiel.plots import boards, heat_maps, style, surfaces
from cmg_spiel.plots.convergence import draw_convergence, has_convergence_curve
from cmg_spiel.plots.files import PlotPath
from cmg_spiel.solution import Solution
from cmg_spiel.sweeps.comparison import decision_states

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_STATES = 16
_NEGLIGIBLE_OCCUPANCY = 1e-6
_SIDE_BY_SIDE_COLUMNS = 10
_CONVERGENCE_HEIGHT, _CHARACTER_WIDTH = 2.4, 0.08


def plot_solution(solution: Solution, path: PlotPath = None) -> "Figure":
    """Draws the policy and the occupancy as heat maps, above the exploitability against steps.

    A large game shows the occupancy of each cell of its board, or surfaces where a state is two
    numbers. Any other is cut down to its most visited states and most used actions, and says so.

    Args:
        solution: What `solve` returns.
        path: Where to save the picture.
    """
    game = style.checked_solution("solution", solution).game
    is_large, caption = game.num_states > _MAX_STATES, ""
    board = is_large and boards.board_of(game)
    plane = is_large and not board and surfaces.state_grid(game)
    with_steps = not (board or plane) or has_convergence_curve(solution)
    # The figure gets its size once the upper part is drawn, and has said what it needs.
    figure = style.new_figure(style.MIN_WIDTH, 1)
    grid = figure.add_gridspec(1 + with_steps)
    upper = figure.add_subfigure(grid[0])
    if board:
        width, height = boards.draw_board_summary(upper, solution, board)
    elif plane:
        width, height = surfaces.draw_surfaces(upper, solution, plane)
    else:
        width, height, caption = _draw_policy_and_occupancy(upper, solution)
    if with_steps:
        draw_convergence(figure.add_subfigure(grid[1]).subplots(), {"": [solution]}, [""])
        grid.set_height_ratios([height, _CONVERGENCE_HEIGHT])
        height += _CONVERGENCE_HEIGHT
    figure.set_size_inches(max(width, style.MIN_WIDTH), height + 0.4)
    return style.add_title_and_save(figure, style.solution_title(solution) + caption, path)


def _draw_policy_and_occupancy(part: Any, solution: Solution) -> tuple[float, float, str]:
    """Draws the policy and the occupancy as heat maps in the subfigure `part`, one row per state.

    Returns:
        The width and height in inches that they need, and a line on the states that are left out.
    """
    game, occupancy = solution.game, tuple(map(replace_infinite_occupancy, solution.occupancy))
    players = player_labels_to_print(game, solution.profile, solution.utilities)
    deciding = np.array([decision_states(solution, player) for player in players])
    visits = np.mean([table.sum(axis=1) for table in occupancy], axis=0)
    rows, caption = _select_states_to_show(~fidelity.terminal_states(game), visits, deciding)

    def displayed_rows(tables: Profile) -> list[Array]:
        """Returns the displayed rows of each displayed player's `[S, A_i]` table.

        A cell is NaN if its action is illegal, or the player has no decision in its state.
        """
        return [
            np.where(game.legal[player][states] & own[states, None], tables[player][states], np.nan)
            for player, own, states in zip(players, deciding, rows, strict=True)
        ]

    used = displayed_rows(occupancy)
    actions = heat_maps.most_used_actions([np.nansum(table, axis=0) for table in used])
    same_rows = all(np.array_equal(states, rows[0]) for states in rows)
    labels = [
        _state_labels(solution, states) for states in rows[: 1 if same_rows else len(actions)]
    ]
    widths = list(map(len, actions))
    across, down = (2, 1) if sum(widths) <= _SIDE_BY_SIDE_COLUMNS and same_rows else (1, 2)

    def draw_titled_heat_maps(
        half: Any, title: str, cells: list[Array], colour_map: str, top: float
    ) -> None:
        half.suptitle(title, size=11, weight="bold")
        panels = half.subplots(
            1, len(widths), sharey=same_rows, squeeze=False, width_ratios=widths
        )[0]
        heat_maps.draw_heat_maps(panels, game, players, cells, actions, colour_map, top)
        for axes, names in zip(panels, labels, strict=False):
            # The name of a state is often a drawing of a board.
            axes.set_yticks(range(len(names)), names, family="monospace")

    first, second = part.subfigures(down, across)
    unit = "visits per episode" if game.discounts[0] == 1 else "share of all time"
    top = max(np.nanmax(table, initial=0) for table in used) or 1.0
    draw_titled_heat_maps(
        first, "Policy: probability of each action", displayed_rows(solution.profile), "Blues", 1.0
    )
    draw_titled_heat_maps(second, f"Occupancy: {unit}", used, "Oranges", top)
    margins = sum(0.6 + _CHARACTER_WIDTH * max(map(len, names)) for names in labels)
    width = across * (margins + heat_maps.CELL_WIDTH * sum(widths))
    return width, down * (1.5 + heat_maps.CELL_HEIGHT * max(map(len, rows))), caption


def _select_states_to_show(
    playing: Array, occupancy: Array, deciding: Array
) -> tuple[list[Array], str]:
    """Picks the states to show in each player's heat map: in a large game, the most visited ones.

    Returns their indices by player, and a caption that says how many states are left out.

    Args:
        playing: Boolean `[S]`: the states that are not terminal.
        occupancy: `[S]`.
        deciding: Boolean `[players, S]`: where each player has a choice.
    """
    rows = [np.flatnonzero(own if own.any() else playing) for own in deciding]
    if len(playing) <= _MAX_STATES:
        return rows, ""
    for player, states in enumerate(rows):
        states = states[np.argsort(-occupancy[states], kind="stable")[:_MAX_STATES]]
        rows[player] = states[occupancy[states] >= _NEGLIGIBLE_OCCUPANCY * occupancy[states[0]]]
    shown = np.unique(np.concatenate(rows))
    kind = "" if deciding[:, playing].all() else " with a choice"
    each = f"the {len(shown)}" if len(shown) == len(rows[0]) else "each player's"
    return rows, (
        f"\nOf {playing.sum():,} states, {each} most visited{kind}: "
        f"{occupancy[shown].sum() / occupancy[playing].sum():.1%} of the time"
    )


def _state_labels(solution: Solution, states: Array) -> list[str]:
    """Returns a short label for each of `states`. If two labels coincide, all get their index
    added.
    """
    labels = style.distinctive_labels([solution.game.state_names[state] for state in states])
    if len(set(labels)) == len(labels):
        return labels
    return [f"{text} (#{state})" for text, state in zip(labels, states, strict=True)]
