"""Results as text for people. A large game is summarised by its most visited states."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from cmg_spiel import fidelity
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.evaluation.figures import long_run_if_any
from cmg_spiel.model.chains.occupancy import comparable
from cmg_spiel.model.game import MarkovGame, interface_of, names_of
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.spiel.names import one_line as joined_lines
from cmg_spiel.utilities.term import Utility, per_player
from cmg_spiel.utilities.within_states import shocks_of

_ALL_STATES, _TOP_STATES = 32, 16
_ALL_ACTIONS, _TOP_ACTIONS = 3, 5
_NAME_WIDTH, _TERMS_WIDTH = 48, 240
_VISIBLE = 0.0005
_VALUED_PLAYERS, _LONG_RUN_STATES = 3, 20_000


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def report(result: Any, message: str) -> str:
    """`result` is a `Solution` or an `Evaluation`."""
    game, profile, utility = result.game, result.profile, result._terms
    unit, columns = time_unit(game), {"player": list(map(one_line, game.player_names))}
    title, shocks = "return", shocks_of(utility, game)
    if any(shocks):
        title += " without shocks" + " or effort" * any(each.nests for each in shocks)
    if (returns := fidelity.returns_of(game, profile)) is not None:
        columns[title] = [f"{value:.6g}" for value in without_noise(game, returns)]
    utilities = [f"{value:.6g}" for value in without_noise(game, result.utilities)]
    if game.discounts.min() < 1 or utilities != columns[title]:
        columns[f"utility {unit}"] = utilities
    if returns is None and game.discounts.any():
        columns["discounted return"] = [f"{x:.6g}" for x in without_noise(game, result.returns)]
    columns["gain from deviating"] = [f"{gain:.2g}" for gain in result.gains]
    if any(map(len, prices := getattr(result, "prices", ()))):
        columns["prices of the limits"] = [", ".join(f"{x:.4g}" for x in own) for own in prices]
    rows, seats = (
        list(zip(*columns.values(), strict=True)),
        shown_players(game, profile, result.utilities),
    )
    parts = [
        _policy_table(result, seats, goes_on=returns is None),
        aligned([list(columns), *((label, *rows[player][1:]) for player, label in seats.items())]),
    ]
    return "\n\n".join(
        [
            "\n".join([size_of(game), *utility_lines(game, utility)]),
            *(parts if returns is None else reversed(parts)),
            f"Exploitability: {result.exploitability:.2g} {unit}\n{message}",
        ]
    )


def shown_players(game: MarkovGame, profile: Profile, utilities: Array) -> dict[int, str]:
    """The players to print, with labels. In a population, one stands for all who fare alike."""
    names = list(map(one_line, game.player_names))
    if not isinstance(game, PopulationGame):
        return dict(enumerate(names))
    alike: dict[tuple[bytes, str], list[int]] = {}
    for player, (policy, utility) in enumerate(zip(profile, utilities, strict=True)):
        if not (player and policy is profile[player - 1]):
            key = policy.round(9).tobytes()
        alike.setdefault((key, f"{utility:.6g}"), []).append(player)
    if len(alike) == 1:
        return {0: "each player"}
    return {
        first: names[first] + f" and {len(more)} more" * bool(more)
        for first, *more in alike.values()
    }


def time_unit(game: MarkovGame) -> str:
    """That of utilities and gains."""
    undiscounted = interface_of(game).undiscounted
    if undiscounted.all():
        return "per episode"
    return "per step, or per episode with discount 1" if undiscounted.any() else "per step"


def without_noise(game: MarkovGame, values: Array, share: float = 1e-13) -> Array:
    """One value per player, with 0 for what is only rounding error."""
    return np.where(np.abs(values) < share * interface_of(game).reward_ranges, 0.0, values)


def utility_lines(game: MarkovGame, utility: Utility) -> list[str]:
    terms = per_player(utility, game.num_players)
    owners = [f" of {one_line(name)}" for name in game.player_names]
    if all(term is terms[0] for term in terms):
        owners = [""]
    return [
        textwrap.shorten(f"Utility{owner}: reward + {term!r}", _TERMS_WIDTH)
        for owner, term in zip(owners, terms, strict=False)
        if term
    ]


def size_of(game: MarkovGame) -> str:
    def counted(count: int, noun: str) -> str:
        return f"{count:,} {noun}{'s' * (count != 1)}"

    size = f"{counted(game.num_players, 'player')}, {counted(game.num_states, _noun_for(game))}"
    discounts = [f"{discount:.10g}" for discount in game.discounts]
    if len(set(discounts)) == 1:
        return f"{size}, discount {discounts[0]}"
    return f"{size}, discounts {', '.join(discounts)} (time is discounted by the first)"


def _noun_for(game: MarkovGame) -> str:
    return "view" if isinstance(game, PopulationGame) else "state"


def _policy_table(result: Any, seats: dict[int, str], *, goes_on: bool) -> str:
    game, profile, time = result.game, result.profile, result.occupancy[0].sum(axis=1)
    (states,), footer = np.nonzero(~fidelity.terminal_states(game)), ""
    if (count := len(states)) > _ALL_STATES:
        share = comparable(time)
        total = share[states].sum()
        states = states[np.argsort(-time[states].round(12), kind="stable")[:_TOP_STATES]]
        states = states[time[states] > 1e-12]
        footer = (
            f"\nThe {len(states)} most visited of {count:,} {_noun_for(game)}s, with "
            f"{share[states].sum() / (total or 1):.1%} of the time. Save or export the policy for "
            "all of them."
        )
    rows = [["state", "visits" if game.discounts[0] == 1 else "time"]]
    rows[0] += seats.values()
    has_values = game.num_states > 1 and len(seats) <= _VALUED_PLAYERS
    long_run = long_run_if_any(result) if goes_on and 1 < count <= _LONG_RUN_STATES else None
    rows[0] += ["long run"] * (long_run is not None) + ["values"] * has_values
    legals, names = game.legal, names_of(game).states
    for state in states:
        choices = [
            _choice(game.action_names[i], profile[i][state], legals[i][state])
            * bool(game.acting[i, state])
            for i in seats
        ]
        rows.append([one_line(names[state]), f"{time[state]:.4f}", *choices])
        if long_run is not None:
            rows[-1].append(f"{long_run[state]:.4f}")
        if has_values:
            values = without_noise(game, result.values[:, state])[list(seats)]
            rows[-1].append("  ".join(f"{value:.5g}" for value in values))
    return aligned(rows) + footer


def _choice(names: Sequence[str], probabilities: Array, legal: Array) -> str:
    """All of a few actions, or the likeliest of many."""
    actions, rest = np.flatnonzero(legal), ""
    if len(actions) > _ALL_ACTIONS:
        ranked = np.argsort(-probabilities.round(9), kind="stable")
        played = ranked[: max(1, np.count_nonzero(probabilities >= _VISIBLE))]
        actions = np.sort(played[:_TOP_ACTIONS])
        if len(played) > _TOP_ACTIONS:
            rest = f"  (others {1 - probabilities[actions].sum():.3f})"
    return (
        "  ".join(f"{one_line(names[a])} {probabilities[a]:.3f}" for a in actions.tolist()) + rest
    )


def one_line(name: str) -> str:
    """A name that fits a table's cell."""
    text = "".join(mark if mark.isprintable() else " " for mark in joined_lines(name))
    half = _NAME_WIDTH // 2 - 1
    return text if len(text) <= _NAME_WIDTH else f"{text[:half]}~~{text[-half:]}"
