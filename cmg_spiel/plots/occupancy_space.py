"""`plot_occupancy_space`: one player's utility over occupancy space and over policy space.

This is Figure 1 of Gemp and others, "Convex Markov Games", ICML 2025.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from cmg_spiel.base.arrays import Array, Profile, to_dense
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation import limits
from cmg_spiel.evaluation.bracket import policy_utility
from cmg_spiel.evaluation.decision_problem import SolvableMDP
from cmg_spiel.model.chains.occupancy import state_occupancy
from cmg_spiel.model.game import MarkovGame, names_of, tables_of
from cmg_spiel.model.naming.labels import player_labels
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.plots import style
from cmg_spiel.plots.files import PlotPath
from cmg_spiel.resolving import resolve_utility
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.spiel.policies.conversion import to_profile
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.utilities.shocks import Shocks
from cmg_spiel.utilities.term import Utility, objectives_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GRID = 121
# A single best response would be invisible, so the region has this share of the range as slack.
_SLACK = 0.004
# Two ways to project the four occupancies on the page, with the names of their axes. The one that
# gives the feasible set the larger area is drawn.
_PROJECTIONS = (
    (np.array([[1, 0, 1, 0], [1, 1, 0, 0]]), ("taking {action}", "in {first}")),
    (np.eye(4)[[0, 2]], ("in {first}, taking {action}", "in {second}, taking {action}")),
)
_CORNER_COLOURS = np.array(
    [[[0.35, 0.62, 0.90], [0.45, 0.85, 0.62]], [[0.93, 0.50, 0.62], [1.00, 0.88, 0.42]]]
)
_KEY = (
    "Black: best responses. White lines: equal utility. A colour marks the same choice in both "
    "views.\nDot: the given policy. Arrow: the utility's gradient there, kept feasible."
)

Landscape = Callable[[Array], Array]
"""Maps the first action's probability in each state to the four occupancies and the utility."""


def plot_occupancy_space(
    game: GameLike,
    utility: Utility,
    policy: PolicyLike,
    player: int | str = 0,
    path: PlotPath = None,
) -> "Figure":
    """Draws one player's utility over occupancy space and over policy space, side by side.

    The player must have two states and two actions. The other players follow `policy`.

    The best responses, in black, form a convex set of occupancies but not always of policies. A
    colour marks the same choice in both views. The white dot is the player's part of `policy`,
    and the arrow the utility's gradient there, projected on the feasible occupancies.

    Args:
        game, utility, policy: As for `evaluate`.
        player: The index of the player whose choices are drawn.
        path: Where to save the picture.
    """
    game = as_markov_game(game)
    index = player_labels(names_of(game)).index_of(player)
    if game.legal[index].shape != (2, 2) or not game.legal[index].all():
        raise InputError(
            "This picture needs two states, with two legal actions in each, but the game has "
            f"{game.num_states} states and the player {game.num_actions[index]} actions."
        )
    profile = to_profile(game, policy)
    figure = style.new_figure(9.2, 5.1)
    landscape = _occupancy_and_utility_function(game, utility, profile, index)
    # Occupancies change fastest where a probability is near 0 or 1.
    line = (1 - np.cos(np.linspace(0, np.pi, _GRID))) / 2
    policies = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1)
    grid = np.apply_along_axis(landscape, -1, policies)
    own = profile[index][:, 0]
    occupancies, utilities = grid[..., :4], grid[..., 4]
    projection, captions = max(
        _PROJECTIONS, key=lambda each: _doubled_corner_area(occupancies @ each[0].T)
    )
    left, right = figure.subplots(1, 2)
    *occupancy, value = landscape(own)
    dot = projection @ occupancy
    _draw_utility_contours(left, occupancies @ projection.T, policies, utilities, dot)
    _draw_utility_contours(right, policies, policies, utilities, own)
    direction = projection @ _projected_utility_gradient(landscape, own)
    if (length := np.linalg.norm(direction)) > 1e-8 * abs(value):
        look = {"facecolor": "white", "linewidth": 0.7, "width": 3, "headwidth": 9}
        tip = dot + 0.15 * direction / length
        left.annotate("", tuple(tip), tuple(dot), arrowprops=look, annotation_clip=False)
    action = style.short_label(game.action_names[index][0], 16)
    first, second = (style.short_label(name, 16) for name in game.state_names)
    across, up = (text.format(action=action, first=first, second=second) for text in captions)
    left.set(
        title="Occupancy space", xlabel=f"share of time {across}", ylabel=f"share of time {up}"
    )
    right.set(
        title="Policy space", xlabel=f"P({action} | {first})", ylabel=f"P({action} | {second})"
    )
    name = style.short_label(game.player_names[index])
    figure.supxlabel(_KEY, size=9)
    title = f"{style.problem_title(game, utility, 100)}\nThe choices of {name}"
    return style.add_title_and_save(figure, title, path)


def _occupancy_and_utility_function(
    game: MarkovGame, utility: Utility, profile: Profile, player: int
) -> Landscape:
    """Returns a function from a player's policy to their occupancy and utility, while the others
    play `profile`.

    The function takes the first action's probability in each of the two states. It returns five
    numbers: the four state-action occupancies, and then the utility.
    """
    tables = tables_of(game, "This plot")
    faced = tables.faced_by(player, profile)
    alone = faced.tables
    transitions = to_dense(alone.transitions).reshape(2, 2, 2)
    objectives = objectives_of(game, resolve_utility(utility, game))
    objective = limits.penalize_hard_limits(tables, objectives, limits.WEIGHTS[0])[player]
    terms = objective and objective.with_opponents_fixed(profile, faced)
    problem = SolvableMDP(alone, np.ones(4), shocks=terms.shocks if terms else Shocks())

    def occupancy_and_utility(first_action: Array) -> Array:
        own = np.stack([first_action, 1 - first_action], axis=1)
        chain = np.einsum("sa,sat->st", own, transitions)
        occupancy = (
            state_occupancy(chain, alone.continuation[0], alone.sources[0])[:, None] * own
        ).ravel()
        return np.append(occupancy, policy_utility(problem, terms, own.ravel(), occupancy))

    return occupancy_and_utility


def _doubled_corner_area(points: Array) -> float:
    """Returns twice the area of the quadrilateral between the corners of a 2-D grid of points."""
    return float(abs(np.linalg.det([points[-1, -1] - points[0, 0], points[-1, 0] - points[0, -1]])))


def _draw_utility_contours(
    axes: "Axes", points: Array, policies: Array, values: Array, dot: Array
) -> None:
    """Draws one panel: a grid of `policies`, each coloured and placed at its entry of `points`.

    `values` holds the policies' utilities, which are drawn as contours, with the best in black.
    `dot` is the position at which the given policy is marked.
    """
    x, y = np.moveaxis(points, -1, 0)
    weights = np.stack([1 - policies, policies], axis=-1)
    colours = np.einsum("pqa,pqb,abc->pqc", weights[:, :, 0], weights[:, :, 1], _CORNER_COLOURS)
    axes.pcolormesh(x, y, colours.clip(0, 1), shading="gouraud", rasterized=True)
    spread = np.ptp(values)
    if spread > 1e-12 * np.abs(values).max():
        levels = values.max() - spread * np.linspace(0.9, 0.1, 9)
        axes.contour(x, y, values, levels, colors="white", linewidths=0.7, linestyles="solid")
    else:
        spread = 1.0
    best = values.max() + spread * np.array([-_SLACK, 1])
    axes.contourf(x, y, values, best, colors="black")
    axes.plot(*dot, "o", color="white", markeredgecolor="black", markersize=9, clip_on=False)
    axes.set(aspect="equal", xlim=(0, 1), ylim=(0, 1))
    axes.spines[["top", "right"]].set_visible(False)


def _projected_utility_gradient(landscape: Landscape, policy: Array) -> Array:
    """Returns the gradient of the utility with respect to the four occupancies, at `policy`.

    It is projected on the plane of feasible occupancies, and found by finite differences of
    `landscape`, which maps a policy to its occupancies and utility.
    """
    changes = np.array(
        [
            landscape(np.minimum(policy + step, 1)) - landscape(np.maximum(policy - step, 0))
            for step in 1e-6 * np.eye(2)
        ]
    )
    # The shortest vector that explains both changes of utility lies in the feasible plane.
    return np.linalg.lstsq(changes[:, :4], changes[:, 4])[0]
