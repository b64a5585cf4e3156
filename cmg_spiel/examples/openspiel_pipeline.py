"""Solves an OpenSpiel game, then evaluates and plays the policy with OpenSpiel's own tools."""

import numpy as np
import pyspiel
from open_spiel.python.algorithms import evaluate_bots, expected_game_score
from open_spiel.python.bots.policy import PolicyBot

import cmg_spiel as cmg
from cmg_spiel.examples import harness


def main(episodes: int = 2000, horizon: int = 4) -> None:
    if episodes < 2:
        raise cmg.InputError(f"episodes must be at least 2, not {episodes}.")
    # OpenSpiel's exact evaluators walk the whole tree, so they need a short horizon.
    game = pyspiel.load_game("cmg_warehouse", {"horizon": horizon})
    solution = cmg.solve(game)
    print(solution, end="\n\n")

    turn_based, table = cmg.to_pyspiel_policy(game, solution.policy)
    in_cpp = pyspiel.expected_returns(turn_based.new_initial_state(), table, -1, True)
    in_python = expected_game_score.policy_value(game.new_initial_state(), solution.policy)

    random = np.random.RandomState(0)
    bots = [PolicyBot(player, random, solution.policy) for player in range(game.num_players())]
    returns = np.array(
        [
            evaluate_bots.evaluate_bots(game.new_initial_state(), bots, random)
            for _ in range(episodes)
        ]
    )
    harness.print_table(
        f"return over {horizon} steps",
        solution.game.player_names,
        {
            "policy_value": in_python,
            "expected_returns": in_cpp,
            f"mean of {episodes} episodes": returns.mean(axis=0),
            "its standard error": returns.std(axis=0, ddof=1) / np.sqrt(episodes),
        },
    )
    print(f"OpenSpiel's nash_conv is {abs(pyspiel.nash_conv(turn_based, table)):.4f}.")


if __name__ == "__main__":
    harness.run_with_flags(
        main, episodes="How many episodes the bots play.", horizon="Steps an episode."
    )
