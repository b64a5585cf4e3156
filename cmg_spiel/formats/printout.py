"""Formats results as text tables. A large game is summarized by its most visited states."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cmg_spiel import fidelity
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.evaluation.figures import long_run_or_none
from cmg_spiel.model.chains.occupancy import replace_infinite_occupancy
from cmg_spiel.model.game import MarkovGame, interface_of, names_of
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.spiel.names import join_lines
from cmg_spiel.utilities.term import Utility, terms_by_player
from cmg_spiel.utilities.within_states import shocks_of

_MAX_STATES_IN_FULL, _TOP_STATES = 32, 16
_MAX_ACTIONS_IN_FULL, _TOP_ACTIONS = 3, 5
_NAME_WIDTH, _TERMS_WIDTH = 48, 240
_LEAST_SHOWN_PROBABILITY = 0.0005
_MAX_PLAYERS_WITH_VALUES, _MAX_STATES_WITH_LONG_RUN = 3, 20_000


def format_table(rows: Iterable[Sequence[str]]) -> str:
    """Returns rows of cells as lines of text, with each column padded to its widest cell."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def format_result(result: Any, message: str) -> str:
    """Returns the printout of a `Solution` or an `Evaluation`, which ends with `message`."""
    game, unit = result.game, utility_unit_text(result.game)
    players = player_labels_to_print(game, result.profile, result.utilities)

    def formatted(values: Array) -> list[str]:
        return [f"{value:.6g}" for value in zero_small_values(game, values)]

    columns, title, shocks = {}, "return", shocks_of(result._terms, game)
    if any(shocks):
        title += " without shocks" + " or effort" * any(each.nests for each in shocks)
    if (returns := fidelity.episode_returns_or_none(game, result.profile)) is not None:
        columns[title] = formatted(returns)
    if game.discounts.min() < 1 or formatted(result.utilities) != columns.get(title):
        columns[f"utility {unit}"] = formatted(result.utilities)
    if returns is None and game.discounts.any():
        columns["discounted " * bool(game.discounts.min() < 1) + "return"] = formatted(
            result.returns
        )
    columns["gain from deviating"] = [f"{gain:.2g}" for gain in result.gains]
    if any(map(len, prices := getattr(result, "prices", ()))):
        columns["prices of the limits"] = [", ".join(f"{x:.4g}" for x in row) for row in prices]
    rows = [[label, *(cells[i] for cells in columns.values())] for i, label in players.items()]
    tables = [
        _policy_table(result, players, never_ends=returns is None and not names_of(game).steps),
        format_table([["player", *columns], *rows]),
    ]
    return "\n\n".join(
        [
            "\n".join([describe_size(game), *utility_lines(game, result._terms)]),
            *(tables if returns is None else reversed(tables)),
            f"Exploitability: {result.exploitability:.2g} {unit}\n{message}",
        ]
    )


def player_labels_to_print(game: MarkovGame, profile: Profile, utilities: Array) -> dict[int, str]:
    """Returns a label for each player who is to be printed, by the player's index.

    In a population, players with the same policy and utility are printed once.
    """
    names = list(map(shorten_name_for_cell, game.player_names))
    if not isinstance(game, PopulationGame):
        return dict(enumerate(names))
    if (roles := interface_of(game).roles) and roles.names:
        return dict(zip(roles.firsts, map(str, roles.names), strict=True))
    groups: dict[tuple[bytes, str], list[int]] = {}
    for player, policy in enumerate(profile):
        if not (player and policy is profile[player - 1]):
            key = policy.round(9).tobytes()
        groups.setdefault((key, f"{utilities[player]:.6g}"), []).append(player)
    if len(groups) == 1:
        return {0: "each player"}
    return {
        first: names[first] + f" and {len(others)} more" * bool(others)
        for first, *others in groups.values()
    }


def utility_unit_text(game: MarkovGame) -> str:
    """Returns the unit of a game's utilities and gains, such as "per step" or "per episode"."""
    undiscounted = interface_of(game).undiscounted
    if undiscounted.all():
        return "per episode"
    return "per step, or per episode with discount 1" if undiscounted.any() else "per step"


def zero_small_values(game: MarkovGame, values: Array, share: float = 1e-13) -> Array:
    """Returns `[n]` values, with 0 for those smaller than `share` of the player's reward range."""
    return np.where(np.abs(values) < share * interface_of(game).reward_ranges, 0.0, values)


def utility_lines(game: MarkovGame, utility: Utility) -> list[str]:
    """Returns a line that states the terms of each player, or one line if all have the same."""
    terms = terms_by_player(utility, game.num_players)
    owners = [f" of {shorten_name_for_cell(name)}" for name in game.player_names]
    if all(term is terms[0] for term in terms):
        owners = [""]
    elif (roles := interface_of(game).roles) and roles.names:
        owners, terms = [f" of {name}" for name in roles.names], [terms[i] for i in roles.firsts]
    return [
        textwrap.shorten(f"Utility{owner}: reward + {term!r}", _TERMS_WIDTH)
        for owner, term in zip(owners, terms, strict=False)
        if term
    ]


def describe_size(game: MarkovGame) -> str:
    """Returns a line such as "2 players, 4 states, discount 0.99"."""
    counts = {"player": game.num_players, _state_noun(game): game.num_states}
    size = ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items())
    discounts = [f"{discount:.10g}" for discount in game.discounts]
    if len(set(discounts)) == 1:
        return f"{size}, discount {discounts[0]}"
    return f"{size}, discounts {', '.join(discounts)} (time is discounted by the first)"


def _state_noun(game: MarkovGame) -> str:
    """Returns what the printout calls a state: "view" in a population, and otherwise "state"."""
    return "view" if isinstance(game, PopulationGame) else "state"


def _policy_table(result: Any, players: dict[int, str], *, never_ends: bool) -> str:
    """Returns a text table with a row per state: its occupancy, the policies, and the values.

    `players` gives the label of each player to print. If the game `never_ends`, the long-run
    distribution is a column too.
    """
    game, roles = result.game, interface_of(result.game).roles
    # Each role has its own states, and all of its time in those.
    occupancy = np.sum([result.occupancy[i] for i in (roles.firsts if roles else [0])], axis=(0, 2))
    states, footer = np.flatnonzero(~fidelity.terminal_states(game)), ""
    if (count := len(states)) > _MAX_STATES_IN_FULL:
        shares = replace_infinite_occupancy(occupancy)
        total = shares[states].sum()
        states = states[np.argsort(-occupancy[states].round(12), kind="stable")[:_TOP_STATES]]
        states = states[occupancy[states] > 1e-12]
        footer = (
            f"\nThe {len(states)} most visited of {count:,} {_state_noun(game)}s, with "
            f"{shares[states].sum() / (total or 1):.1%} of the time. Save or export the policy for "
            "all of them."
        )
    columns = [
        ["state", *(shorten_name_for_cell(names_of(game).states[state]) for state in states)],
        ["visits" if game.discounts[0] == 1 else "time", *(f"{occupancy[s]:.4f}" for s in states)],
    ]
    legal = game.legal
    for i, label in players.items():
        names, policy, acting = game.action_names[i], result.profile[i], game.acting[i]
        cells = (
            _format_state_policy(names, policy[s], legal[i][s]) if acting[s] else "" for s in states
        )
        columns.append([label, *cells])
    has_long_run = never_ends and 1 < count <= _MAX_STATES_WITH_LONG_RUN
    if has_long_run and (long_run := long_run_or_none(result)) is not None:
        long_run = (
            long_run / np.where(roles.states.any(axis=0), roles.shares @ roles.states, 1)
            if roles
            else long_run
        )
        columns.append(["long run", *(f"{long_run[state]:.4f}" for state in states)])
    if game.num_states > 1 and (roles or len(players) <= _MAX_PLAYERS_WITH_VALUES):
        values = zero_small_values(game, result.values[:, states].T)
        shown = [0] if roles else players
        columns.append(["values", *("  ".join(f"{row[i]:.5g}" for i in shown) for row in values)])
    return format_table(zip(*columns, strict=True)) + footer


def _format_state_policy(names: Sequence[str], policy: Array, legal: Array) -> str:
    """Returns the policy in one state as text: all of a few actions, or the likeliest of many."""
    actions, rest = np.flatnonzero(legal), ""
    if len(actions) > _MAX_ACTIONS_IN_FULL:
        count = max(1, (policy >= _LEAST_SHOWN_PROBABILITY).sum())
        actions = np.sort(np.argsort(-policy.round(9), kind="stable")[: min(count, _TOP_ACTIONS)])
        if count > _TOP_ACTIONS:
            rest = f"  (others {1 - policy[actions].sum():.3f})"
    return (
        "  ".join(f"{shorten_name_for_cell(names[a])} {policy[a]:.3f}" for a in actions.tolist())
        + rest
    )


def shorten_name_for_cell(name: str) -> str:
    """Returns a name as one printable line, shortened in the middle to fit a table's cell."""
    text = "".join(letter if letter.isprintable() else " " for letter in join_lines(name))
    half = _NAME_WIDTH // 2 - 1
    return text if len(text) <= _NAME_WIDTH else f"{text[:half]}~~{text[-half:]}"
