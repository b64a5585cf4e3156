"""Records what a release promises, for `test_promises.py` to hold every later version to.

Run it with the released code on the path, and commit the folder that it writes:

    git worktree add ../released COMMIT
    PYTHONPATH=../released python tests/releases/record.py ../released tests/releases/COMMIT

It uses the public interface alone. When that grows, give the new parts samples here.
"""

import contextlib
import dataclasses
import importlib.resources
import inspect
import io
import json
import operator
import pathlib
import re
import sys
import warnings
from collections.abc import Sequence

import numpy as np

import cmg_spiel as cmg
from cmg_spiel import annealing, utilities
from cmg_spiel.cli import main

MODULES = (cmg, cmg.utilities, cmg.plots, cmg.annealing, cmg.learning, cmg.functional)
FURTHER = (
    "algorithms.pgl.solve",
    "games.catalogue",
    "games.industry.terms",
    "games.pathfinding.layout_of",
    "search.ranking_table",
    "sweeps.connect",
)
COMMANDS = ("games", "solve", "evaluate", "export", "search", "optimum")
SAMPLES = importlib.resources.files("cmg_spiel") / "samples"


def code_of(page, language):
    """A page's blocks of code in one language, joined."""
    blocks = re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    return "\n".join(blocks)


def pages_of(root):
    return [root / "README.md", *sorted((root / "docs").glob("*.md"))]


def public_things():
    for module in MODULES:
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)
    for name in FURTHER:
        yield f"cmg_spiel.{name}", operator.attrgetter(name)(cmg)


def parameters_of(thing):
    """None for what takes no arguments of its own."""
    if inspect.ismodule(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return None
    parameters = inspect.signature(thing).parameters.values()
    return [each.replace(annotation=each.empty) for each in parameters if each.name[0] != "_"]


def run_command(*arguments):
    """The exit status and the standard output."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        return main(arguments), output.getvalue()


def results():
    """What public calls return, where its class has no public name."""

    def model(noise):
        return "matrix_pd", utilities.Logit(noise)

    solution, guess = cmg.solve(*model(1.0)), {"noise": 1.0}
    return {
        "a history's record": solution.history[0],
        "a simulation": cmg.simulate(solution.game, solution),
        "a search": cmg.find_equilibria("matrix_pd"),
        "a sensitivity": cmg.sensitivity(model, guess),
        "a branch": cmg.follow(model, "noise", (1, 2)),
        "a fit": cmg.fit(model, [[[1, 4]], [[1, 4]]], guess),
        "an optimum": cmg.optimum("matrix_pd"),
        "a design": cmg.design(model, lambda _, noise: -((noise - 2) ** 2), guess),
    }


def interface():
    def attributes(kind):
        fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        return sorted(n for n in {*dir(kind), *(f.name for f in fields)} if not n.startswith("_"))

    def described(parameter):
        default = None if parameter.default is parameter.empty else repr(parameter.default)
        return [parameter.name, parameter.kind.name, default]

    things = dict(public_things())
    classes = {name: thing for name, thing in things.items() if inspect.isclass(thing)}
    classes |= {name: type(result) for name, result in results().items()}
    return {
        "names": {
            name: list(map(described, parameters_of(thing) or ())) for name, thing in things.items()
        },
        "attributes": {
            name: attributes(kind)
            for name, kind in classes.items()
            if not issubclass(kind, Exception)
        },
        "games": {n: defaults for n, _, defaults in cmg.games.catalogue() if n.startswith("cmg_")},
        "flags": {
            command: re.findall(r"^  --(\w+)", run_command(command, "--help")[1], re.M)
            for command in COMMANDS
        },
        "json": list(json.loads(run_command("solve", "--game=cmg_ipd", "--json")[1])),
    }


def plain(value):
    """Any part of a game or a solution, as JSON would hold it."""
    if dataclasses.is_dataclass(value):
        fields = {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"class": type(value).__name__, **fields}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return list(map(plain, value))
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def contents_of_game(game):
    if isinstance(game, cmg.PopulationGame):
        views = {"views": plain(game.state_names), "initial of views": plain(game.initial)}
        with contextlib.suppress(cmg.InputError):
            return contents_of_game(game.to_markov_game()) | views
        # With newcomers there are no named players. Rounded values tell the rules instead.
        uniform = game.legal[0] / game.legal[0].sum(axis=1, keepdims=True)
        return views | {"values": plain(cmg.evaluate(game, uniform).values.round(6) + 0.0)}
    moves = game.sparse_transitions.tocoo()
    names = ("state_names", "action_names", "player_names")
    names += ("states", "acting", "rewards", "discounts", "initial", "legal")
    facts = {name: getattr(game, name) for name in names}
    return plain(facts | {"transitions": [moves.row, moves.col, moves.data]})


def contents_of_solution(solution):
    names = ("profile", "occupancy", "utilities", "gains", "exploitability", "converged")
    names += ("message", "tolerance", "utility", "solver", "history", "prices")
    rows = {key: [[int(a), p] for a, p in row] for key, row in solution.policy.to_dict().items()}
    facts = {name: getattr(solution, name) for name in names}
    return plain(facts | {"game": contents_of_game(solution.game), "policy": rows})


def array_game(check=True):
    """Three players with unequal discounts, illegal actions and names that need quoting."""
    cells = np.arange(3 * 12 * 3).reshape(3, 2, 3, 2, 3)
    weights = (cells * 7 % 5).astype(float) + np.eye(3)[:, None, None, None]
    transitions = weights / weights.sum(axis=-1, keepdims=True)
    return cmg.MarkovGame(
        transitions if check else 0.9 * transitions,
        np.moveaxis(cells * 11 % 13 / 7 - 1, -1, 0),
        [0.9, 0.8, 0.5],
        initial=[0.5, 0.5, 0],
        legal=[np.ones((3, 2)), [[0, 1, 1], [1, 1, 0], [1, 0, 0]], [[1, 1], [0, 1], [1, 1]]],
        state_names=["Łódź", "=1+1", "two\nlines"],
        action_names=[["a, b", "1.0"], ["x", " padded ", "z"], ["up", "down"]],
        player_names=["north", "south pole", "3"],
        check=check,
    )


def game_of_values(discount=0.9):
    """Tuples for states, numbers for actions, a player who waits, and an end."""

    def step(state, joint):
        stock, taken = state[0], sum(action or 0 for action in joint)
        after = (stock - 1, "late") if stock > 1 else None
        return [taken / 4, stock / 2 - taken], [
            (after, 0.25 + taken / 8),
            (state, 0.75 - taken / 8),
        ]

    def actions(state):
        return [[2, 0], [1, 2] if state[1] == "late" else []]

    return cmg.MarkovGame.from_functions(step, [(3, "early")], actions, discount)


def town():
    """A population with own states, a world and a public shock."""

    def reward(own, action, world, crowd):
        return (action == "out") * (world - crowd["out"] / 4) - 2 * (own == "ill")

    def move(own, action, rivals, shock):
        risk = 0.5 if own == "ill" else (action == "out") * (shock + rivals["ill"]) / 4
        return {"ill": risk, "well": 1 - risk}

    return cmg.PopulationGame(
        *(3, ["out", "home"], reward, 0.875),
        move=move,
        start={"well": 2, "ill": 1},
        world_move=lambda world: {world: 0.75, 3 - world: 0.25},
        world_start={1: 1},
        shocks={0: 0.5, 1: 0.5},
    )


def sweep():
    """Problems with checkpoints. Their numbers are exact, and so the same on every machine."""
    cap = utilities.Cap("pickup/pickup", "fast", 0.1, 100)
    return [
        {"game": "cmg_warehouse"},
        {"game": "cmg_warehouse", "utility": [cap + utilities.Entropy(0.01), None]},
        {"game": "cmg_ipd", "solver": cmg.Homotopy(prior=[[[0.75, 0.25]] * 4] * 2, seed=3)},
        {"game": "cmg_ipd", "solver": cmg.PGL(4, schedule=annealing.Type2()), "tolerance": 1.0},
        {"game": "nim(pile_sizes=1;2)"},
        {"game": SAMPLES / "fishery.csv", "tolerance": 1e-9},
    ]


def later_sweep():
    """Problems that the first release could not state."""
    return [
        {"game": "cmg_warehouse", "utility": utilities.Cap("pickup/pickup", "fast", 0.125)},
        {"game": "cmg_ipd", "utility": utilities.Logit(0.25)},
        {"game": "cmg_ipd", "solver": cmg.NashIteration(seed=1)},
        {"game": game_of_values(), "utility": utilities.Cap(lambda s: s[0] > 1, 2, 0.125)},
    ]


def third_sweep():
    """Problems that the first two releases could not state."""
    return [
        {"game": town(), "utility": utilities.Logit(0.25)},
        {"game": "cmg_warehouse", "utility": utilities.Limit(lambda action: action == "fast", 0.5)},
        {"game": "cmg_ipd", "symmetric": True},
    ]


def solutions():
    import gymnasium
    import optax

    def at_the_bar(joint_action):
        return joint_action.count("bar")

    lake = gymnasium.make("FrozenLake-v1", max_episode_steps=8)
    play = cmg.read_play(SAMPLES / "synthetic_ipd_play.csv", "cmg_ipd")
    half = [[[0.5, 0.5]] * 4] * 2
    terms = [
        utilities.Imitation(play, 0.1) + utilities.Balance("C/C", ["D/D", 1]),
        utilities.Imitation(half, 0.1)
        + utilities.Cap(None, "D", 0.5, 2)
        + utilities.SafeRegion([0.5, 0.5], 0.1, [0.25] * 4, 0.1)
        + utilities.InequityAversion(0.5, 0.25),
    ]
    # A saved cost is a table, which is short only if the cost has few bends.
    effort = utilities.Effort("success", "failure", lambda p: np.maximum(p, 8 * p - 3.5))
    shocks = utilities.Logit(0.5, groups=[["success", "failure"]])
    brief = {"steps": 2, "check_interval": 2}
    gated = annealing.Gated(0.9, 5)
    calls = {
        "every_term": ("cmg_ipd(discount=0.9)", terms, None),
        "custom": ("cmg_ipd", utilities.Custom(lambda time: -(time.own**2).sum()), None),
        "logit": ("cmg_warehouse", None, cmg.Homotopy(half, 0.1, 500, 2)),
        "pgl": ("cmg_ipd", None, cmg.PGL(schedule=gated, regularizer=terms[0], seed=1, **brief)),
        "optax": ("cmg_ipd", None, cmg.PGL(optimizer=optax.sgd(0.1), **brief)),
        "simultaneous": ("cmg_ipd", None, cmg.Simultaneous(initial_policy=half, **brief)),
        "round_robin": ("cmg_ipd", None, cmg.RoundRobin(**brief)),
        "min_exploitability": ("cmg_ipd", None, cmg.MinExploitability(**brief)),
        "arrays": (array_game(), None, None),
        "file": (SAMPLES / "fishery.csv", utilities.Entropy(0.1), None),
        "pathfinding": ("cmg_pathfinding(grid=A.B/b*a)", None, None),
        "stock_one_shot": ("matrix_rps", None, None),
        "stock_in_turns": ("nim(pile_sizes=1;2)", None, None),
        "stock_with_chance": ("pig(winscore=3,diceoutcomes=3)", None, None),
        "stock_simultaneous": ("oshi_zumo(coins=2,size=1)", None, None),
        "stock_with_horizon": ("cliff_walking(height=3,width=3)", None, None),
        "stock_repeated": ("python_iterated_prisoners_dilemma", None, None),
        "stock_restarting": (
            cmg.tabularize("catch(rows=3,columns=2)", discount=0.9, on_terminal="restart"),
            *(None, None),
        ),
        "stock_own_key": (
            cmg.tabularize("nim(pile_sizes=2)", state_key=lambda s: (str(s), s.move_number())),
            *(None, None),
        ),
        "hard_limit": ("cmg_warehouse", utilities.Cap("pickup/pickup", "fast", 0.1), None),
        "broken_limit": ("cmg_warehouse", utilities.Cap("pickup/pickup", None, 0.0), None),
        "shocks": ("cmg_ipd", [utilities.Logit(0.2), utilities.Probit(0.3)], None),
        "iteration": ("cmg_ipd", None, cmg.NashIteration(1000, 2)),
        "polished": ("cmg_ipd", None, cmg.Homotopy([[[0, 1]] * 4] * 2, polish=True)),
        "values": (game_of_values(), utilities.Cap(lambda s: s[0] > 1, 2, 0.1), None),
        "ending": (game_of_values(1), utilities.Balance((3, "early"), (1, "late"), 0.1), None),
        "episodic": (cmg.tabularize("cmg_ipd(horizon=3)", episodic=True), None, None),
        "stock_episodic": (cmg.tabularize("nim(pile_sizes=1;2)", episodic=True), None, None),
        "gymnasium": (cmg.tabularize(lake, discount=0.9), utilities.Cap(4, 1, 0.01), None),
        "gymnasium_episodic": (cmg.tabularize(lake, episodic=True), None, None),
        "limit": ("cmg_warehouse", utilities.Limit(lambda action: action == "fast", 0.5), None),
        "shared_limit": ("cmg_el_farol", utilities.Limit(at_the_bar, 1.5, shared=True), None),
        "population": (town(), utilities.Limit(lambda crowd: crowd["out"], 1.0, shared=True), None),
        "industry": ("cmg_industry(firms=2,rungs=3)", effort + shocks, None),
        "distancing": ("cmg_distancing(players=4)", None, None),
    }
    for name, (game, utility, solver) in calls.items():
        yield f"{name}.json", cmg.solve(game, utility, solver=solver)


def solutions_of_version_4():
    """What earlier versions of the format could not hold."""

    def firms(newcomer):
        def reward(role, own, action, rivals):
            return own * (len(role) - rivals.of("chain")[1]) / 4 - (action == "in")

        def move(action):
            return {1 if action == "in" else None: 1}

        roles, settings = {"chain": 2, "shop": 1}, {"start": [0], "newcomer": newcomer}
        return cmg.PopulationGame(roles, ["in", "out"], reward, 0.75, move=move, **settings)

    permits = utilities.Limit(lambda action: action == "in", 0.25, traded=True)
    calls = {
        "roles": (firms(0), {"chain": utilities.Logit(0.5), "shop": None}),
        "permits": (firms(None), permits + utilities.Logit(0.5)),
        "horizon": (cmg.finite_horizon(array_game(), 2, terminal_values=[1, 2, 3]), None),
        "population_horizon": (cmg.finite_horizon(firms(0), 2), utilities.Logit(0.5)),
    }
    yield from ((f"{name}.json", cmg.solve(*call)) for name, call in calls.items())


def games():
    yield from ((f"arrays{suffix}", array_game()) for suffix in (".npz", ".csv", ".tsv", ".xlsx"))
    yield from ((f"in_turns{suffix}", "nim(pile_sizes=1;3)") for suffix in (".npz", ".csv"))
    yield "unchecked.npz", array_game(check=False)
    yield "one_shot.nfg", "matrix_brps"
    yield from ((f"ending{suffix}", game_of_values(1)) for suffix in (".npz", ".csv"))


def selected():
    """Games with several equilibria, of which the homotopy must go on choosing the same one."""

    def drawn(seed, shape, discount=0.9):
        # NumPy promises that this generator's stream never changes.
        rng = np.random.RandomState(seed)
        moves = rng.dirichlet(np.full(shape[0], 0.3), shape)
        return cmg.MarkovGame(moves, rng.rand(len(shape) - 1, *shape), discount)

    names = ["matrix_bos", "matrix_sh", "cmg_ipd", "cmg_el_farol", "cmg_public_goods"]
    names += ["cmg_bach_stravinsky", "cmg_warehouse", "cmg_pathfinding"]
    yield from ((name, (name, None)) for name in names)
    terms = {
        "rewards": None,
        "entropy": utilities.Entropy(0.02),
        "logit": utilities.Logit(0.02),
        "cap": utilities.Cap(None, 0, 0.2),
        "inequity": utilities.InequityAversion(0.5, 0.25),
    }
    for seed, shape in enumerate([(1, 8, 8), (3, 4, 4), (6, 3, 3), (4, 3, 3, 3), (20, 3, 3)]):
        for name, term in terms.items():
            yield f"{shape} with {name}", (drawn(seed, shape), term)
    yield "a large team", ("cmg_pathfinding(grid=A....B/....../**.***/b....a)", None)


def ends_of_the_homotopy():
    """The utilities where it kept to its first path."""
    for name, problem in selected():
        solution = cmg.solve(*problem, solver=cmg.Homotopy())
        if solution.converged and not any(record.note for record in solution.history[1:]):
            yield name, solution.utilities.tolist()


def write_json(path, entries):
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record(released, folder):
    assert pathlib.Path(cmg.__file__).is_relative_to(released.resolve()), cmg.__file__
    for name in ("manual", "games", "solutions", "exports"):
        (folder / name).mkdir(parents=True)
    for page in pages_of(released):
        if code := code_of(page, "python"):
            (folder / "manual" / f"{page.stem}.txt").write_text(code, "utf-8")
    (folder / "commands.txt").write_text(code_of(released / "docs" / "command_line.md", "sh"))
    write_json(folder / "interface.json", interface())
    write_json(folder / "equilibria.json", dict(ends_of_the_homotopy()))
    contents = {}
    for name, game in games():
        cmg.write_game(game, folder / "games" / name)
        contents[f"games/{name}"] = contents_of_game(cmg.read_game(folder / "games" / name))
    for name, solution in [*solutions(), *solutions_of_version_4()]:
        solution.save(folder / "solutions" / name)
    for name in ("arrays", "stock_in_turns"):
        for suffix in (".csv", ".json"):
            saved, export = folder / "solutions" / f"{name}.json", folder / "exports" / name
            run_command("export", f"--policy={saved}", f"--output={export}{suffix}")
    cmg.solve_many(sweep() + later_sweep() + third_sweep(), checkpoint_dir=folder / "checkpoints")
    for path in sorted([*folder.glob("solutions/*"), *folder.glob("checkpoints/*")]):
        contents[path.relative_to(folder).as_posix()] = contents_of_solution(
            cmg.load_solution(path)
        )
    write_json(folder / "contents.json", contents)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cmg.ConvergenceWarning)
    record(*map(pathlib.Path, sys.argv[1:]))
