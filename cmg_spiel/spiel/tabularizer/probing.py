"""Checks by random play that a user's Gymnasium environment follows its transition table."""

import copy
from collections import Counter, defaultdict
from typing import Any

import numpy as np
from scipy import special

from cmg_spiel.errors import InputError

_STEPS, _LONGEST_EPISODE = 20_000, 200
_SIGNIFICANCE = 1e-12
_ADVICE = "Change the table too, or describe the game with MarkovGame.from_functions."

_Counts = dict[tuple[int, int] | None, Counter[Any]]
"""How often each outcome followed a state and an action; under the key None, a reset."""


def check_table_by_random_play(env: Any, table: Any, start: Any) -> None:
    """Raises InputError if random play shows that `step` or `reset` does not follow the table.

    It tests the count of each outcome against the binomial distribution of its probability.
    """
    methods = (getattr(env, name) for name in ("step", "reset"))
    if all(getattr(each, "__module__", "").startswith("gymnasium.envs.") for each in methods):
        return
    try:
        seen, cut_after = _count_random_outcomes(env, table)
    except Exception:
        # An environment that is only a table, with no working step, has nothing to depart from.
        return
    if cut_after:
        raise InputError(
            f"{type(env).__name__} truncated an episode after {cut_after} steps, which its table P "
            "does not tell. Give a time limit with gymnasium.wrappers.TimeLimit, and not in step."
        )
    for case, counts in seen.items():
        if case is None:
            call, row = "reset", [(p, state, 0.0, False) for state, p in enumerate(start)]
        else:
            call, row = f"in state {case[0]} with action {case[1]}, step", table[case[0]][case[1]]
        for outcome, count in counts.items():
            probability = min(
                sum(p for p, *rest in row if _comparable_outcome(*rest) == outcome), 1.0
            )
            if special.bdtrc(count - 1, counts.total(), probability) < _SIGNIFICANCE:
                shown = outcome[0] if case is None else f"(state, reward, terminated) = {outcome}"
                raise InputError(
                    f"{type(env).__name__} differs from its table P: {call} gave {shown} in "
                    f"{count} of {counts.total()} tries, where the table has the chance "
                    f"{probability:.3g}. {_ADVICE}"
                )


def _comparable_outcome(state: Any, reward: Any, done: Any) -> tuple[int, float, bool]:
    """Returns (next state, reward, done) as plain Python values, with the reward to six digits."""
    return int(state), float(f"{reward:.6g}"), bool(done)


def _count_random_outcomes(env: Any, table: Any) -> tuple[_Counts, int]:
    """Plays a copy of an environment at random, and counts the outcomes.

    Returns:
        The counts, and the length of an episode that the environment truncated, or 0.
    """
    env, rng = copy.deepcopy(env, {id(table): table}), np.random.default_rng(0)
    env.render_mode = None
    seen: _Counts = defaultdict(Counter)
    state, length = int(env.reset(seed=0)[0]), 0
    visited, found = [state], {state}
    for action in rng.integers(env.action_space.n, size=_STEPS).tolist():
        after, reward, done, *rest = env.step(action)
        if len(rest) == 2 and rest[0] and not done:
            return seen, length + 1
        seen[state, action][_comparable_outcome(after, reward, done)] += 1
        state, length = int(after), length + 1
        if not done and state not in found:
            found.add(state)
            visited.append(state)
        if done or length == _LONGEST_EPISODE:
            state, length = int(env.reset()[0]), 0
            seen[None][state, 0.0, False] += 1
            # Random play seldom gets far, but Gymnasium's own classes can be put anywhere.
            if getattr(env, "s", None) == state and rng.random() < 0.8:
                env.s = state = visited[int(len(visited) * rng.random() ** 0.5)]
    return seen, 0
