"""Reads and writes a policy as JSON, in the form of `TabularPolicy.to_dict()`."""

import json
import os
import re

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Profile
from cmg_spiel.errors import InputError
from cmg_spiel.formats.atomic import PathLike
from cmg_spiel.formats.refusals import as_input_error, error_prefix
from cmg_spiel.formats.saved.json_data import read_json
from cmg_spiel.formats.text import read_text
from cmg_spiel.model.game import MarkovGame, interface_of
from cmg_spiel.model.naming.spelling import quote_truncated
from cmg_spiel.spiel.policies.conversion import to_profile, to_tabular_policy

_TIME_IN_KEY = re.compile(r":t=[\d+]+: ")


def policy_to_json(game: MarkovGame, profile: Profile) -> str:
    """Returns a profile as JSON: for each key of its policy, pairs of action and probability."""
    rows = to_tabular_policy(game, profile).to_dict()
    return json.dumps(rows, default=lambda number: number.item()) + "\n"


def is_exported_policy(path: PathLike) -> bool:
    """Returns whether a JSON file holds an exported policy and not a saved solution, by how it
    starts.
    """
    # A pipe can be read only once, so it is taken for a solution unseen.
    return os.path.isfile(path) and bool(re.match(r'\s*\{\s*"\d+:', read_text(path)))


def read_policy_json(path: PathLike, game: MarkovGame) -> Profile:
    """Reads the profile in a file that `policy_to_json` wrote.

    If the game's states include the time and the file's do not, each row is used at every time
    step.
    """
    rows, policy = read_json(path), to_tabular_policy(game, interface_of(game).uniform_profile())
    sources = {k: k if k in rows else _TIME_IN_KEY.sub(":", k, 1) for k in policy.state_lookup}
    needed = set(sources.values())
    for key in sorted(needed ^ rows.keys() if needed == sources.keys() else needed - rows.keys()):
        owner = "it" if key in rows else "the game given"
        raise InputError(
            f"{path} is for another game: only {owner} has the row {quote_truncated(key)}."
        )
    for key, source in sources.items():
        probabilities = policy.policy_for_key(key)
        probabilities[:], legal = 0.0, policy.legal_actions_mask[policy.state_lookup[key]]
        with (
            error_prefix(f"In {path}, the row {quote_truncated(key)}"),
            as_input_error("It must list pairs of an action and its probability"),
        ):
            for action, probability in rows[source]:
                if checks.integer("An action", action, minimum=0) < len(legal) and legal[action]:
                    probabilities[action] += checks.number("A probability", probability)
                elif probability != 0:
                    raise InputError(f"It has the illegal action {action}.")
    return to_profile(game, policy, f"In {path}, the policy")
