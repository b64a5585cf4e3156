"""The default solve with each kind of term, on a grid with a door, beside an earlier commit.

python -m benchmarks.terms [--sides=6,10] [--commit=52d5206] [--limit=300] [--noothers]

Only the first side is compared. The times include the certificate and JAX's compiling.
"""

from absl import app, flags

from benchmarks import release

_SIDES = flags.DEFINE_list("sides", "6,10", "The sides of the grids.")
_COMMIT = flags.DEFINE_string("commit", "52d5206", "The commit to compare with; empty for none.")
_LIMIT = flags.DEFINE_integer("limit", 300, "Seconds after which a solve is given up.")
_OTHERS = flags.DEFINE_bool("others", True, "Also Custom, shocks, and the largest grid.")

TERMS = (
    "utilities.Entropy(0.1)",
    "utilities.Imitation([0.2 + 0 * legal for legal in game.legal], 0.1)",
    "door_cap(game, {side})",
    "utilities.Balance(*halves(game, {side}), 100)",
    "utilities.InequityAversion(0.5, 0.25)",
)
OTHERS = (
    ("open_grid(18, door=True)", "utilities.Entropy(0.1)"),
    ("cmg.tabularize('cmg_pathfinding')", "utilities.Custom(squares)"),
    ("cmg.tabularize('cmg_pathfinding')", "utilities.Custom(state_entropy)"),
    ("open_grid(8, door=True)", "utilities.Custom(squares)"),
    ("open_grid(8, door=True)", "utilities.Custom(state_entropy)"),
    ("harvest()", "utilities.Entropy(0.01)"),
    ("entry_game()", "utilities.Logit()"),
)


def report(game, utility, old=None):
    ours = release.timed(game, utility, limit=_LIMIT.value)
    line = release.summary(ours, _LIMIT.value)
    if old and ours:
        theirs = release.timed(game, utility, folder=old, limit=_LIMIT.value, warm_up="None")
        line = release.comparison(ours, theirs, _LIMIT.value)
    elif ours:
        line += f", the first {ours['first']:.2f} s, {ours['megabytes']:.0f} MB"
    print(f"{game[:26]:26} {utility.removeprefix('utilities.')[:22]:22} {line}", flush=True)


def main(_):
    with release.checkout(_COMMIT.value or "HEAD") as old:
        for side in _SIDES.value:
            is_compared = _COMMIT.value and side == _SIDES.value[0]
            for term in TERMS:
                report(f"open_grid({side}, door=True)", term.format(side=side), is_compared and old)
    for game, utility in OTHERS if _OTHERS.value else ():
        report(game, utility)


if __name__ == "__main__":
    app.run(main)
