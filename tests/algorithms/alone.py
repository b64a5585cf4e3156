"""Runs one method without the others."""

from cmg_spiel.algorithms import turns
from cmg_spiel.algorithms.method import Task
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.utilities.term import objectives_of


def run_alone(method, game, utility, seed=0, max_steps=6000, **settings):
    monitor = Monitor(Problem(game, objectives_of(game, utility), 1e-7), Target())
    task = Task(monitor.problem, seed=seed, **settings)
    turns.run_to_end(
        turns.start_schedule([turns.Row(method)], task, monitor), monitor, max_steps, ""
    )
    return monitor.final_result().verdict.profile
