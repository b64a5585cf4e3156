"""Times the default beside each solver alone, or beside itself without each method.

python -m benchmarks.schedule [--games=300] [--first=7000000] [--named] [--hard] [--kinked]
    [--ablation] [--without=elimination]

Every sixth game is from the large families. `--named`, `--hard` and `--kinked` take others.
"""

import contextlib
import functools
import itertools
import time
import warnings
from unittest import mock

import numpy as np
from absl import app, flags

import cmg_spiel as cmg
from cmg_spiel.algorithms.iteration.components import ComponentSolver
from cmg_spiel.algorithms.iteration.stage_iterations import ValuePolicyIterations
from cmg_spiel.algorithms.schedule import NASH_ITERATION
from cmg_spiel.utilities import Balance, Cap, Custom, Entropy, Logit
from tests import conflict_games, field_games
from tests.families import case
from tests.large_families import large_case

_GAMES = flags.DEFINE_integer("games", 300, "How many seeded games.")
_FIRST = flags.DEFINE_integer("first", 7_000_000, "The first seed.")
_LIMIT = flags.DEFINE_float("limit", 10, "Seconds after which a run counts as failed.")
_NAMED = flags.DEFINE_bool("named", False, "The games of the field and of conflict.")
_HARD = flags.DEFINE_bool("hard", False, "Games of sharp conflict, which need the rare methods.")
_KINKED = flags.DEFINE_bool("kinked", False, "Only seeds of 20 states or more with a kinked term.")
_WITHOUT = flags.DEFINE_list("without", [], "The methods to leave out; by default each.")
_ITERATION = flags.DEFINE_bool("iteration", False, "Ablate NashIteration, and not the default.")
_ABLATION = flags.DEFINE_bool("ablation", False, "Leave out each method that a game has used.")

NAMED = {
    "demand response": lambda: (conflict_games.demand_response(8), None),
    "capped distancing": lambda: (conflict_games.distancing(), Cap("distancing", None, 0.1)),
    "capped coins on a torus": lambda: (conflict_games.coins_on_a_torus(), Cap(None, "up", 0.1)),
    "Pakes and McGuire": lambda: (field_games.pakes_mcguire(), None),
    "learning by doing": lambda: (field_games.learning_by_doing(), None),
    "fish war": lambda: (field_games.fish_war(), None),
    "stag hunt": lambda: (field_games.stag_hunt(), None),
    "entry": lambda: (field_games.entry_game(), Logit()),
    "grid": lambda: (field_games.open_grid(5, door=True), Entropy(0.1)),
    "grid, squares": lambda: (field_games.open_grid(6, door=True), Custom(field_games.squares)),
    "harvest": lambda: (cmg.tabularize("cmg_harvest"), Entropy(0.01)),
    "random, 3 successors": lambda: (field_games.garnet(500, (3, 3), 3, seed=11), None),
    "random, 1 successor": lambda: (field_games.garnet(500, (3, 3), 1, seed=11), None),
}
HARD = {
    **{f"rationed {k}": functools.partial(conflict_games.rationed, k, 12) for k in range(4)},
    **{
        f"garnet {states}, {ways}, {k}": lambda a=(states, (3, 3), ways, k): (
            field_games.garnet(*a),
            None,
        )
        for states, ways, k in itertools.product((260, 400), (1, 2, 3), (21, 22))
    },
    **{
        f"garnet {states}, {ways}, {term}": lambda a=(states, (3, 3), ways, 31), term=term: (
            field_games.garnet(*a),
            term,
        )
        for states, ways in ((120, 3), (150, 8), (300, 5))
        for term in (Entropy(0.003), Logit(0.01), Cap(None, 0, 0.2), Balance(0, 1, 100))
    },
    "garnet 300, 5, Entropy(0.01)": lambda: (field_games.garnet(300, (3, 3), 5, 31), Entropy(0.01)),
    **{f"seed {k}": lambda k=k: case(k)[:2] for k in (3483, 2000581, 2003323, 3005655)},
}
METHODS = {
    **{type(row.method).__name__: (type(row.method), "steps") for row in NASH_ITERATION},
    "Jacobi policy iteration": (ValuePolicyIterations, "jacobi_policy_iteration"),
    "Newton's method": (ValuePolicyIterations, "_newton_steps"),
    "elimination": (ComponentSolver, "_solve_cycling_states"),
    "seeded cycles": (ComponentSolver, "_try_fixed_action_cycles"),
}


def is_kinked(drawn):
    is_large = drawn.game.num_states >= 20 and drawn.game.num_players > 1
    return is_large and drawn.term in ("cap", "limit", "safe region", "inequity")


def problems():
    if games := (NAMED if _NAMED.value else {}) | (HARD if _HARD.value else {}):
        yield from ((name, *build()) for name, build in games.items())
        return
    if _KINKED.value:
        drawn = ((seed, case(seed)) for seed in itertools.count(_FIRST.value))
        kinked = ((f"seed {seed}", *each[:2]) for seed, each in drawn if is_kinked(each))
        yield from itertools.islice(kinked, _GAMES.value)
        return
    for count, seed in enumerate(range(_FIRST.value, _FIRST.value + _GAMES.value)):
        # Terms go by the parity of a seed, so large games come in pairs.
        game, utility, *_ = (large_case if count % 12 >= 10 else case)(seed)
        yield f"seed {seed}", game, utility


def seconds(game, utility, solver=None, limit=None):
    """Infinite if it has not converged. A quick run is repeated, to leave out compiling."""
    for _ in range(1 + ("Custom" in repr(utility))):
        began = time.perf_counter()
        solution = cmg.solve(game, utility, solver=solver, time_limit=limit or _LIMIT.value)
    return time.perf_counter() - began if solution.converged else np.inf


def compare():
    rows = []
    for name, game, utility in problems():
        default, iteration = seconds(game, utility), seconds(game, utility, cmg.NashIteration())
        # Past the time of a rival, a solver cannot be the faster one.
        path = seconds(game, utility, cmg.Homotopy(), min(_LIMIT.value, iteration + 0.05))
        rows.append((default, best := min(path, iteration)))
        if _NAMED.value or default > 3 * best + 0.2:
            figures = f"default {default:.2f}, Homotopy {path:.2f}, NashIteration {iteration:.2f}"
            print(f"{name}: {figures}", flush=True)
    default, best = np.transpose(rows)
    print(f"{np.sum(default <= 3 * best + 0.2)} of {len(rows)} within 3 times the faster + 0.2 s.")
    print(f"Only a solver alone converges in {np.sum(np.isinf(default) & np.isfinite(best))}.")
    print(f"Nothing converges in {np.sum(np.isinf(default) & np.isinf(best))}.")


def nothing(*_, **__):
    """A method that ends at once."""
    yield from ()
    return ""


def ablate():
    results = {name: [] for name in METHODS}
    solver = cmg.NashIteration() if _ITERATION.value else None
    for label, game, utility in problems():
        used = set()

        def noted(name, method, *arguments, used=used):
            used.add(name)
            return method(*arguments)

        with contextlib.ExitStack() as stack:
            for name, (owner, method) in METHODS.items():
                spy = functools.partial(noted, name, getattr(owner, method))
                stack.enter_context(mock.patch.object(owner, method, lambda *a, spy=spy: spy(*a)))
            whole = seconds(game, utility, solver)
        for name in used & set(_WITHOUT.value or used):
            with mock.patch.object(*METHODS[name], nothing):
                results[name].append((whole, less := seconds(game, utility, solver)))
            if max(whole, less) > 2:
                print(f"{label}: {whole:.1f} with {name}, {less:.1f} without", flush=True)
    print(f"{'without':24} used  lost  won  seconds with  without")
    for name, pairs in results.items():
        whole, less = np.reshape(pairs, (-1, 2)).T
        lost, won = (
            np.sum(np.isinf(a) & np.isfinite(b)) for a, b in ((less, whole), (whole, less))
        )
        spent = [np.minimum(each, _LIMIT.value).sum() for each in (whole, less)]
        print(f"{name:24} {len(pairs):4} {lost:5} {won:4} {spent[0]:13.1f} {spent[1]:8.1f}")


def main(_):
    warnings.simplefilter("ignore")
    cmg.solve(case(0).game, solver=cmg.NashIteration())
    (ablate if _ABLATION.value else compare)()


if __name__ == "__main__":
    app.run(main)
