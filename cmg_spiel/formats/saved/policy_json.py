"""A policy as JSON, in the form of `TabularPolicy.to_dict()`."""

import json
import os
import re
from typing import Any

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Profile
from cmg_spiel.errors import InputError
from cmg_spiel.formats.atomic import PathLike
from cmg_spiel.formats.text import read_text
from cmg_spiel.model.game import MarkovGame, interface_of
from cmg_spiel.model.naming.spelling import shown
from cmg_spiel.spiel.policies.conversion import to_profile, to_tabular_policy

_TIME = re.compile(r":t=[\d+]+: ")
"""A row without its time stands for all times."""
_START = re.compile(r'\s*\{\s*"\d+:')


def policy_json(game: MarkovGame, profile: Profile) -> str:
    rows = to_tabular_policy(game, profile).to_dict()
    plain = {key: [(int(a), float(chance)) for a, chance in row] for key, row in rows.items()}
    return json.dumps(plain) + "\n"


def is_exported_policy(path: PathLike) -> bool:
    """Whether a file starts as `policy_json` does, and so is no saved solution."""
    # A pipe can be read only once, so it is taken for a solution unseen.
    return os.path.isfile(path) and bool(_START.match(read_text(path)))


def read_policy_json(path: PathLike, game: MarkovGame) -> Profile:
    try:
        rows = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON: {error}.") from None
    policy = to_tabular_policy(game, interface_of(game).uniform_profile())
    keys = {key: key if key in rows else _TIME.sub(":", key, 1) for key in policy.state_lookup}
    extra = rows.keys() - keys.values() if keys.keys() == {*keys.values()} else set()
    for key in sorted(extra | ({*keys.values()} - rows.keys())):
        owner = "it" if key in rows else "the game given"
        raise InputError(f"{path} is for another game: only {owner} has the row {shown(key)}.")
    for key, row in ((key, rows[own]) for key, own in keys.items()):
        chances, legal = (
            policy.policy_for_key(key),
            policy.legal_actions_mask[policy.state_lookup[key]],
        )
        chances[:] = 0.0
        for action, chance in _pairs(row, f"In {path}, the row {shown(key)}"):
            if action < len(legal) and legal[action]:
                chances[action] += chance
            elif chance:
                raise InputError(
                    f"In {path}, the row {shown(key)} has the illegal action {action}."
                )
    return to_profile(game, policy, f"In {path}, the policy")


def _pairs(row: Any, where: str) -> list[tuple[int, float]]:
    if not (isinstance(row, list) and all(isinstance(p, list) and len(p) == 2 for p in row)):
        raise InputError(f"{where} must list pairs of an action and its probability.")
    return [
        (
            checks.integer(f"{where}: an action", a, minimum=0),
            checks.number(f"{where}: a probability", p),
        )
        for a, p in row
    ]
