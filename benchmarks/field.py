"""The default solve on the field's own games, beside that of an earlier commit.

python -m benchmarks.field [--commit=52d5206] [--limit=120] [--only=pakes]

The times include the certificate, and neither building the game nor compiling.
"""

from absl import app, flags

from benchmarks import release

_COMMIT = flags.DEFINE_string("commit", "52d5206", "The commit to compare with.")
_LIMIT = flags.DEFINE_integer("limit", 120, "Seconds after which a solve is given up.")
_ONLY = flags.DEFINE_string("only", "", "Only the games whose name holds this.")

GAMES = (
    "savings(100)",
    "pakes_mcguire()",
    "pakes_mcguire(3, 5)",
    "learning_by_doing((2, 10, 17))",
    "learning_by_doing()",
    "calvano()",
    "fish_war()",
    "cmg.tabularize('markov_soccer', discount=0.99)",
    "stag_hunt(4)",
    "harvest()",
    "open_grid(10)",
    "garnet(500, (3, 3), 3)",
)


def main(_):
    with release.checkout(_COMMIT.value) as old:
        for game in (game for game in GAMES if _ONLY.value in game):
            ours = release.timed(game, limit=_LIMIT.value)
            theirs = release.timed(game, folder=old, limit=_LIMIT.value, warm_up="None")
            print(f"{game:32}", release.comparison(ours, theirs, _LIMIT.value), flush=True)


if __name__ == "__main__":
    app.run(main)
