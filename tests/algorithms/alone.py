"""Runs one strategy without the others."""

from cmg_spiel.algorithms import schedule
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.algorithms.strategy import Task
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.utilities.term import objectives_of


def run_alone(row, game, utility, seed=0, max_steps=6000, **settings):
    monitor = Monitor(Problem(game, objectives_of(game, utility), 1e-7), Target())
    task = Task(monitor.problem, seed=seed, **settings)
    schedule.run(schedule.Schedule((row,), max_steps), task, monitor)
    return monitor.conclude().verdict.profile
