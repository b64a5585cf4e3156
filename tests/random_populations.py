"""Seeded populations with every kind of dependence, and their transcription with named players."""

import collections
import inspect
import itertools
import math
import zlib

import numpy as np

import cmg_spiel as cmg

ACTIONS = "abc"
MAY_NAME = {
    "actions": ("own", "world"),
    "reward": ("own", "action", "world", "rivals", "crowd"),
    "move": ("own", "action", "world", "rivals", "shock"),
    "world_move": ("world", "crowd", "everyone", "shock"),
}


def random_function(seed, names, draw):
    """A function of these names, whose answer is drawn with its arguments as the seed."""

    def function(*values, **named):
        named |= dict(zip(names, values, strict=False))
        plain = [sorted(v.items()) if isinstance(v, dict) else v for v in map(named.get, names)]
        return draw(np.random.default_rng([seed, zlib.crc32(repr(plain).encode())]))

    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    function.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    return function


def lottery_over(count):
    def draw(rng):
        states = rng.permutation(count)[: rng.integers(1, 3)].tolist()
        return dict(zip(states, rng.dirichlet(np.ones(len(states))).tolist(), strict=True))

    return draw


def random_arguments(seed, players=None, owns=None):
    """Those of a `PopulationGame`. Each function names a random part of what it may."""
    rng = np.random.default_rng(seed)
    players = players or 2 + seed % 4
    owns = owns or int(rng.integers(1, 3 if players > 3 else 4))
    worlds, actions = int(rng.integers(1, 3)), ACTIONS[: 2 if players * owns > 8 else 3]
    draws = {
        "actions": lambda rng: [a for a in actions if a == "a" or rng.random() < 0.85],
        "reward": lambda rng: rng.random(),
        "move": lottery_over(owns),
        "world_move": lottery_over(worlds),
    }
    given = {"players": players, "discount": 0.8, "shocks": {"low": 0.3, "high": 0.7}}
    for number, (name, draw) in enumerate(draws.items()):
        names = [
            n
            for n in rng.permutation(MAY_NAME[name]).tolist()
            if n == "action" or rng.random() < 0.7
        ]
        given[name] = random_function(4 * seed + number, names, draw)
    dealt, drawn = rng.integers(owns, size=players).tolist(), rng.dirichlet(np.ones(owns))
    given["start"] = dealt if seed % 3 else dict(enumerate(drawn))
    return given | {"world_start": dict(enumerate(rng.dirichlet(np.ones(worlds))))}


def random_population(seed, **sizes):
    return cmg.PopulationGame(**random_arguments(seed, **sizes))


def random_policy(game, seed):
    weights = np.random.default_rng(seed).exponential(size=game.legal[0].shape) * game.legal[0]
    return weights / weights.sum(axis=1, keepdims=True)


def ask(function, **known):
    return function(**{name: known[name] for name in inspect.signature(function).parameters})


def seen_by(player, state, joint=None):
    world, owns = state
    known = {"world": world, "own": owns[player], "everyone": collections.Counter(owns)}
    known["rivals"] = collections.Counter(owns[:player] + owns[player + 1 :])
    return known | ({"action": joint[player], "crowd": collections.Counter(joint)} if joint else {})


def transcribed(given):
    """The same game by `from_functions`, on the states `(world, each player's own)`."""
    players = range(given["players"])

    def step(state, joint):
        seen, outcomes = [seen_by(i, state, joint) for i in players], []
        for shock, chance in given["shocks"].items():
            draws = [ask(given["world_move"], shock=shock, **seen[0]).items()]
            draws += [ask(given["move"], shock=shock, **own).items() for own in seen]
            for drawn in itertools.product(*draws):
                (world, *owns), chances = zip(*drawn, strict=True)
                outcomes.append(((world, tuple(owns)), chance * math.prod(chances)))
        return [ask(given["reward"], **own) for own in seen], outcomes

    if isinstance(start := given["start"], dict):
        hands = {
            o: math.prod(map(start.get, o)) for o in itertools.product(start, repeat=len(players))
        }
    else:
        hands = dict.fromkeys(orders := set(itertools.permutations(start)), 1 / len(orders))
    first = {(w, o): p * q for w, p in given["world_start"].items() for o, q in hands.items()}

    def actions(state):
        return [ask(given["actions"], **seen_by(i, state)) for i in players]

    return cmg.MarkovGame.from_functions(step, first, actions, given["discount"])


def by_state(population, profile, plain):
    """A profile by view, for the transcribed game."""
    found = []
    for player, policy in enumerate(profile):
        seen = (seen_by(player, state) for state in plain.states)
        rows = [population.states.index((s["world"], s["own"], s["rivals"])) for s in seen]
        columns = list(map(population.action_names[0].index, plain.action_names[player]))
        found.append(policy[np.ix_(rows, columns)])
    return found
