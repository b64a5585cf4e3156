"""Seeded populations with roles and leaving, and their values by a plain expansion to places."""

import collections
import itertools
import math

import numpy as np

from tests.random_populations import ask, random_function

MAY_NAME = {
    "actions": ("role", "own", "world", "rivals"),
    "reward": ("role", "own", "action", "world", "rivals", "crowd"),
    "move": ("role", "own", "action", "world", "rivals", "crowd", "shock"),
    "world_move": ("world", "crowd", "everyone", "shock"),
}
ROLES = [{"x": 1, "y": 1}, {"x": 2, "y": 1}, {"x": 2, "y": 2}, {"x": 1, "y": 1, "z": 1}]
ROLES += [{"x": 3}, {"x": 2, "y": 3}]


class Counts(collections.Counter):
    """Of pairs `(role, key)`: all roles together, and one by `of`."""

    def __init__(self, pairs):
        self.pairs = [pair for pair in pairs if pair[1] is not None]
        super().__init__(key for _, key in self.pairs)

    def of(self, role):
        return collections.Counter(key for its, key in self.pairs if its == role)


def reading_roles(function, roles):
    """The same random function, whose answer also depends on each role's counts."""

    def split(value):
        return [sorted(value.of(r).items()) for r in roles] if isinstance(value, dict) else value

    def reader(*values, **named):
        return function(*map(split, values), **{k: split(v) for k, v in named.items()})

    reader.__signature__ = function.__signature__
    return reader


def lottery_over(states):
    def draw(rng):
        drawn = [states[k] for k in rng.permutation(len(states))[: rng.integers(1, 3)]]
        return dict(zip(drawn, rng.dirichlet(np.ones(len(drawn))).tolist(), strict=True))

    return draw


def role_arguments(seed, leaves=None, ends=None):
    """Those of a `PopulationGame`. With `leaves` 1 players may leave, and with 2 be replaced."""
    rng = np.random.default_rng(seed)
    roles = ROLES[seed % len(ROLES)]
    leaves = seed // len(ROLES) % 3 if leaves is None else leaves
    ends = rng.random() < 0.3 if ends is None else ends
    owns = [0, 1][: 1 if sum(roles.values()) == 5 and leaves == 1 else 2]
    worlds = [0, 1][: rng.integers(1, 3 if sum(roles.values()) < 5 else 2)]
    draws = {
        "actions": lambda rng: ["a", "b"][: 1 + (rng.random() < 0.85)],
        "reward": lambda rng: rng.random(),
        "move": lottery_over(owns + [None] * bool(leaves)),
        "world_move": lottery_over(worlds + [None] * int(ends)),
    }
    given = {"players": roles, "discount": 0.8, "shocks": {"low": 0.3, "high": 0.7}}
    for number, (name, draw) in enumerate(draws.items()):
        names = [n for n in MAY_NAME[name] if n == "action" or rng.random() < 0.7]
        function = random_function(4 * seed + number, names, draw)
        given[name] = reading_roles(function, roles) if rng.random() < 0.5 else function
    given["start"] = {
        role: rng.choice(owns, count).tolist()
        if rng.random() < 0.6
        else dict(zip(owns, rng.dirichlet(np.ones(len(owns))), strict=True))
        for role, count in roles.items()
    }
    if leaves == 2:
        given["newcomer"] = 0 if rng.random() < 0.5 else {"x": 1}
    return given | {"world_start": dict(enumerate(rng.dirichlet(np.ones(len(worlds)))))}


class Expansion:
    """A population on the states `(world, each place's own)`, under one policy by view."""

    def __init__(self, given, game, policy):
        self.given, self.game, self.policy = given, game, policy
        self.roles = [role for role, count in given["players"].items() for _ in range(count)]
        self.views = {self.key(*view): k for k, view in enumerate(game.states) if view}
        newcomer = given.get("newcomer")
        self.newcomers = [
            newcomer.get(r) if type(newcomer) is dict else newcomer for r in self.roles
        ]
        self.start = self._start()
        self.states, self.rows = list(self.start), {}
        for state in self.states:
            self.rows[state] = dict(self._rows(state))
            for _, outcomes in self.rows[state].values():
                self.states += {s: 0 for s, _, _ in outcomes if s not in self.states}

    def key(self, world, own, rivals, role):
        counts = (frozenset(rivals.of(each).items()) for each in self.given["players"])
        return world, own, role, *counts

    def seen_by(self, i, state, joint=None):
        world, owns = state
        pairs = list(zip(self.roles, owns, strict=True))
        known = {"world": world, "role": self.roles[i], "own": owns[i], "everyone": Counts(pairs)}
        known["rivals"] = Counts(pairs[:i] + pairs[i + 1 :])
        if joint:
            known |= {"action": joint[i], "crowd": Counts(zip(self.roles, joint, strict=True))}
        return known

    def view(self, i, state):
        seen = self.seen_by(i, state)
        return self.views[self.key(*map(seen.get, ("world", "own", "rivals", "role")))]

    def _start(self):
        hands = []
        for role, count in self.given["players"].items():
            if isinstance(start := self.given["start"][role], dict):
                drawn = itertools.product(start, repeat=count)
                hands.append({owns: math.prod(map(start.get, owns)) for owns in drawn})
            else:
                hands.append(dict.fromkeys(o := set(itertools.permutations(start)), 1 / len(o)))
        return {
            (world, sum((owns for owns, _ in deal), ())): p * math.prod(q for _, q in deal)
            for world, p in self.given["world_start"].items()
            for deal in itertools.product(*(hand.items() for hand in hands))
        }

    def _rows(self, state):
        """Each joint action with its rewards, and its outcomes `(state, who stays, chance)`."""
        given, places = self.given, range(len(self.roles))
        present = [own is not None for own in state[1]]
        legal = [
            ask(given["actions"], **self.seen_by(i, state)) if present[i] else [None]
            for i in places
        ]
        for joint in itertools.product(*legal):
            seen, outcomes = [self.seen_by(i, state, joint) for i in places], []
            for shock, chance in given["shocks"].items():
                draws = [ask(given["world_move"], shock=shock, **seen[0])]
                draws += [
                    ask(given["move"], shock=shock, **seen[i]) if present[i] else {None: 1}
                    for i in places
                ]
                for drawn in itertools.product(*(draw.items() for draw in draws)):
                    (world, *owns), chances = zip(*drawn, strict=True)
                    stays = [own is not None for own in owns]
                    owns = tuple(owns[i] if stays[i] else self.newcomers[i] for i in places)
                    if world is not None:
                        outcomes.append(((world, owns), stays, chance * math.prod(chances)))
            paid = [ask(given["reward"], **seen[i]) if present[i] else 0 for i in places]
            yield joint, (paid, outcomes)

    def chance(self, i, state, action):
        if action is None:
            return 1
        return self.policy[self.view(i, state), self.game.action_names[0].index(action)]

    def problem(self, i, by_place=False):
        """The rewards `[S, A]`, transitions `[S, A, S]` and policy of the player in place i."""
        size, index = len(self.states), {state: k for k, state in enumerate(self.states)}
        rewards, policy = np.full((size, 2), np.nan), np.zeros((size, 2))
        moves = np.zeros((size, 2, size))
        for s, state in enumerate(self.states):
            for joint, (paid, outcomes) in self.rows[state].items():
                a, others = int(joint[i] == "b"), (j for j in range(len(joint)) if j != i)
                weight = math.prod(self.chance(j, state, joint[j]) for j in others)
                rewards[s, a] = np.nan_to_num(rewards[s, a]) + weight * paid[i]
                policy[s, a] = self.chance(i, state, joint[i])
                for following, stays, chance in outcomes:
                    moves[s, a, index[following]] += weight * chance * (by_place or stays[i])
        return rewards, moves, policy

    def values(self, i, logit=0):
        """The values of the player in place i, and those of a best response, by state."""
        rewards, moves, policy = self.problem(i)
        discount, legal = self.given["discount"], ~np.isnan(rewards)
        logs = np.log(policy, out=np.zeros_like(policy), where=policy > 0)
        paid = (policy * (np.nan_to_num(rewards) - logit * logs)).sum(axis=1)
        chain = np.einsum("sa,sat->st", policy, moves)
        best = own = np.linalg.solve(np.eye(len(chain)) - discount * chain, paid)
        for _ in range(400):
            q = np.where(legal, rewards + discount * moves @ best, -np.inf)
            best = logit * np.logaddexp(*(q.T / logit)) if logit else q.max(axis=1)
        return own, best

    @property
    def initial(self):
        return np.array([self.start.get(state, 0) for state in self.states])
