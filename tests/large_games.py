"""Large games of conflict: grid worlds, an advertising duopoly and a cement industry."""

import functools
import itertools

import numpy as np
from scipy import sparse

import cmg_spiel as cmg
from cmg_spiel.utilities import Limit, Logit

_STEPS = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)])


def _walks(side, wraps):
    """`[cells, 5]`: the cell that each step leads to."""
    places = np.transpose(np.divmod(np.arange(side**2), side))[:, None] + _STEPS
    places = places % side if wraps else places.clip(0, side - 1)
    return (places @ [side, 1]).astype(np.int32)


def _through(after, chance, states):
    """The transitions of moves that lead to the rows `after` of a chance move."""
    rows, columns, probabilities = map(np.concatenate, zip(*chance, strict=True))
    lotteries = sparse.csr_array((probabilities, (rows, columns)), (states, states))
    return lotteries[after.ravel()]


def two_coins(discount=0.96, fine=2.0):
    """The coin game of JaxMARL, without its clock: 6,561 states, with a coin for each player.

    Any coin pays its taker 1, costs its owner `fine` if stolen, and comes back in any cell.
    """
    walks, shape = _walks(3, wraps=True), (9,) * 4
    red, blue, red_coin, blue_coin = cells = np.indices(shape).reshape(4, -1)
    is_taken = (cells[:2, None] == cells[2:]).any(axis=0)
    chance = []
    for anew in itertools.product(range(9), repeat=2):
        coins = np.where(is_taken, np.array(anew)[:, None], cells[2:])
        targets = np.ravel_multi_index((red, blue, *coins), shape)
        chance.append((np.arange(9**4), targets, np.full(9**4, 1 / 81)))
    hunters = np.broadcast_arrays(walks[red][:, :, None], walks[blue][:, None, :])
    coins = red_coin[:, None, None], blue_coin[:, None, None]
    takes = [[1.0 * (hunter == coin) for coin in coins] for hunter in hunters]
    rewards = [sum(takes[i]) - fine * takes[1 - i][i] for i in (0, 1)]
    after = np.ravel_multi_index((*hunters, *coins), shape)
    return cmg.MarkovGame(_through(after, chance, 9**4), rewards, discount)


def foragers(side, agents, orchards, discount=0.9, loss=0.25):
    """The game, and each agent's `[S]` cost of sharing a cell with another.

    Those who reach the apple share 1 and the others lose `loss`. It then grows in another orchard.
    """
    walks, shape = _walks(side, wraps=False), (side**2,) * agents + (orchards,)
    corners = [(0, 0), (side - 1, side - 2), (1, side - 1), (side - 1, 0), (side // 2, side // 2)]
    sites = np.array(corners)[:orchards] @ [side, 1] if orchards <= 5 else np.arange(orchards)
    *places, apple = np.indices(shape, np.int32).reshape(agents + 1, -1)
    states = np.arange(len(apple))
    is_eaten = np.any([place == sites[apple] for place in places], axis=0)
    chance = [(states[~is_eaten], states[~is_eaten], np.ones((~is_eaten).sum()))]
    for shift in range(1, orchards):
        targets = (states - apple + (apple + shift) % orchards)[is_eaten]
        chance.append((states[is_eaten], targets, np.full(len(targets), 1 / (orchards - 1))))
    axes = 1 + np.arange(agents)
    moved = [np.expand_dims(walks[p], [*axes[axes != i]]) for i, p in enumerate(places, 1)]
    apple = np.expand_dims(apple, [*axes])
    reaches = [place == sites[apple] for place in moved]
    eaters = sum(each.astype(np.int8) for each in reaches)
    rewards = [np.where(own, 1 / np.maximum(eaters, 1), -loss * (eaters > 0)) for own in reaches]
    after = functools.reduce(lambda code, place: code * side**2 + place, moved) * orchards + apple
    crashes = [1.0 * (sum(own == other for other in places) > 1) for own in places]
    return cmg.MarkovGame(_through(after, chance, len(states)), rewards, discount), crashes


def adverts(top, seed, discount=0.95):
    """Two firms spend 0, 1 or 2 on goodwill, which decays and sets their market shares."""
    rng = np.random.default_rng(seed)
    prices, decay = rng.uniform(0.02, 0.06, 2), rng.uniform(0.2, 0.4)

    @functools.cache
    def goodwill(level, spending):
        success = spending / (spending + 1.5)
        up, down = success * (1 - decay), decay * (1 - success)
        return (min(level + 1, top), up), (max(level - 1, 0), down), (level, 1 - up - down)

    def step(state, joint):
        rewards = [(state[i] + 1) / (sum(state) + 4) - prices[i] * joint[i] for i in (0, 1)]
        pairs = itertools.product(*map(goodwill, state, joint))
        return rewards, [((x, y), p * q) for (x, p), (y, q) in pairs]

    return cmg.MarkovGame.from_functions(step, [(1, 1)], [[0, 1, 2]] * 2, discount)


def cement(firms, rungs, entry=12.0, invest=6.0, fixed=1.5, scrap=3.0, wear=0.1, scale=1.0):
    """A population and its shocks, after Ryan (Econometrica 80, 2012).

    Firms compete in quantities within their capacities, under three states of demand. `firms` and
    `rungs` may both be dicts by role.
    """
    total = sum(firms.values()) if isinstance(firms, dict) else firms
    demands = {"low": 2.0, "mid": 2.5, "high": 3.0}
    drift = {
        "low": {"low": 0.8, "mid": 0.2},
        "mid": {"low": 0.1, "mid": 0.8, "high": 0.1},
        "high": {"mid": 0.2, "high": 0.8},
    }
    lump_sums = {"enter": -entry, "invest": -invest, "exit": scrap}

    @functools.cache
    def market(capacities, world):
        """The margin over the unit cost of 2, and the output of a firm with capacity to spare."""
        margin = demands[world] * total - 2
        for full, capacity in enumerate(capacities):
            free = len(capacities) - full
            if (output := max(margin / (0.6 * (free + 1)), 0)) <= capacity:
                return margin - 0.6 * free * output, output
            margin -= 0.6 * capacity
        return margin, np.inf

    def actions(own, rungs):
        if not own:
            return ["out", "enter"]
        return ["exit", "hold"] + ["invest"] * (own < rungs - 1) + ["divest"] * (own > 1)

    def reward(own, action, world, rivals):
        margin, output = market(tuple(sorted(filter(None, [own, *rivals.elements()]))), world)
        return margin * min(output, own) - fixed * own + lump_sums.get(action, 0)

    def move(own, action):
        changes = {"enter": 1, "hold": 0, "invest": 1, "divest": -1}
        built = own + changes[action] if action in changes else 0
        return {built: 1 - wear, built - 1: wear} if built > 1 and wear else {built: 1}

    moving = {"move": move, "start": [0], "world_start": {"mid": 1}}
    if isinstance(firms, dict):
        moving["actions"] = lambda own, role: actions(own, rungs[role])
    else:
        moving["actions"] = lambda own: actions(own, rungs)
    game = cmg.PopulationGame(
        firms, reward=reward, discount=0.9, world_move=lambda world: drift[world], **moving
    )
    return game, Logit(scale)


def firm_years(play, actions=False):
    """Simulated play as statistical offices store it: a row for each firm in the market.

    A firm gets a new id when it enters. A row without a firm marks a year in which none is in.
    """
    frame = play.to_frame().rename(columns={"episode": "market", "own": "size", "world": "demand"})
    is_in, frame["year"] = frame["size"] > 0, frame.step + 1990
    spells = (~is_in).groupby([frame.market, frame.player]).cumsum()
    frame["firm"] = frame.groupby(["market", "player", spells]).ngroup().where(is_in)
    is_empty = ~is_in.groupby([frame.market, frame.year]).transform("any")
    frame = frame[is_in | (is_empty & ~frame.duplicated(["market", "year"]))]
    frame = frame.assign(size=frame["size"].where(is_in), action=frame.action.where(is_in))
    kept = ["market", "year", "firm", "role", "size", "demand", *["action"] * actions]
    return frame.filter(kept)


def budgets(top=30, seed=3):
    """`adverts` and its limits: each spends at most 85% as much as in free play, and both 80%."""
    game = adverts(top, seed)
    spent = [own.sum(axis=0) @ [0, 1, 2] for own in cmg.solve(game).occupancy]
    total = Limit(lambda joint_action: sum(joint_action), 0.8 * sum(spent), shared=True)
    return game, [Limit(lambda action: action, 0.85 * own) + total for own in spent]


def two_lanes(drivers=100):
    """Drivers leave a gate by a wide lane, or by a narrow one that congests twice as fast."""

    def reward(own, rivals):
        return 0 if own == "gate" else -(1 + (own == "narrow")) * (rivals[own] + 1) / drivers

    lanes = ["wide", "narrow"]
    return cmg.PopulationGame(
        drivers, lanes, reward, 0.5, move=lambda action: {action: 1}, start=["gate"]
    )
