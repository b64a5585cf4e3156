"""Fits inequity aversion and noise to a log of play.

The game is our own: two partners work or shirk, work makes a boom likelier, and the senior takes
the larger share. So the junior may feel envy, and the senior guilt. Without a log, it makes one up.
"""

import numpy as np

import cmg_spiel as cmg
from cmg_spiel import utilities
from cmg_spiel.examples import harness

TRUTH = {"envy": 0.6, "guilt": 0.25, "noise": 0.8}
GUESS = {"envy": 0.1, "guilt": 0.1, "noise": 1.0}
BOUNDS = {"envy": (0, None), "guilt": (0, None), "noise": (0.01, None)}


def step(state: str, actions: tuple[str, str]) -> tuple[list[float], dict[str, float]]:
    """Returns the partners' rewards and the distribution of the next state.

    Work costs 1. The senior partner gets 2/3 of the output, and the junior 1/3.
    """
    efforts = [action == "work" for action in actions]
    output = (3 if state == "boom" else 1.5) * sum(efforts)
    boom = 0.2 + 0.3 * sum(efforts)
    return [2 / 3 * output - efforts[0], output / 3 - efforts[1]], {"boom": boom, "bust": 1 - boom}


GAME = cmg.MarkovGame.from_functions(
    step, ["boom", "bust"], [["work", "shirk"]] * 2, 0.9, player_names=["senior", "junior"]
)


def model(envy: float, guilt: float, noise: float) -> tuple[cmg.MarkovGame, utilities.Term]:
    """Returns the game and the utility at the given parameters, as `fit` takes them."""
    return GAME, utilities.InequityAversion(envy, guilt) + utilities.Logit(noise)


def plot_fit(play: cmg.Play, fitted: dict[str, cmg.Solution], path: str) -> None:
    """Saves a plot of each player's share of work in the log, and in the fitted equilibria."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes, counts = figure.subplots(), np.concatenate(play.counts)
    labels = [f"{player}\nin a {state}" for player in GAME.player_names for state in GAME.states]
    totals = np.maximum(counts.sum(axis=1), 1)
    shares = counts[:, 0] / totals
    errors = 1.96 * np.sqrt(shares * (1 - shares) / totals)
    axes.bar(labels, shares, yerr=errors, color="0.85", label="the log, with 95% intervals")
    for (label, solution), marker in zip(fitted.items(), "ox", strict=True):
        axes.plot(labels, np.concatenate(solution.profile)[:, 0], marker, label=label)
    axes.set(title="Play, and the equilibria fitted to it", ylabel="share of work", ylim=(0, 1.2))
    axes.legend(frameon=False)
    figure.savefig(path, dpi=130)


def main(log: str | None = None, steps: int = 5000, plot: str | None = None) -> None:
    play: cmg.Play
    if log is None:
        print(f"Simulating {steps} steps with {TRUTH}.\n")
        play = cmg.simulate(GAME, cmg.solve(*model(**TRUTH)), steps=steps)
    else:
        play = cmg.read_play(log, GAME)
    found = cmg.fit(model, play, GUESS, bounds=BOUNDS)
    selfish = cmg.fit(
        lambda noise: model(0, 0, noise), play, {"noise": 1.0}, bounds={"noise": BOUNDS["noise"]}
    )
    print(found)
    print(f"Without inequity aversion, the log likelihood is {selfish.log_likelihood:.2f}.")
    if plot:
        fitted = {"with inequity aversion": found.solution, "with noise alone": selfish.solution}
        plot_fit(play, fitted, plot)


if __name__ == "__main__":
    harness.run_with_flags(
        main,
        log="A table with the columns state (boom or bust), senior and junior (work or shirk).",
        steps="How many steps to simulate, without a log.",
    )
