"""Times a call in fresh processes, under today's code and under that of an earlier commit."""

import contextlib
import json
import os
import pathlib
import shutil
import subprocess
import sys
import tempfile

ROOT = pathlib.Path(__file__).parent.parent
_PROGRAM = """
import json, resource, signal, sys, time, warnings
import cmg_spiel as cmg
from cmg_spiel import utilities
from tests.field_games import *
warnings.simplefilter("ignore")
game_text, utility_text, warm_up, limit = sys.argv[1:]
eval(warm_up)
began = time.perf_counter()
game = eval(game_text)
utility, built, times = eval(utility_text), time.perf_counter() - began, []
signal.alarm(int(limit))
while len(times) < 3 and sum(times) < 3:
    began = time.perf_counter()
    solution = cmg.solve(game, utility)
    times.append(time.perf_counter() - began)
print(json.dumps({
    "states": game.num_states, "building": built, "seconds": sorted(times)[len(times) // 2],
    "first": times[0], "converged": solution.converged, "utility": solution.utilities[0],
    "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
}))
"""
WARM_UP = "cmg.solve(garnet(300, (2,), 2))"


@contextlib.contextmanager
def checkout(commit):
    """A folder with that commit's package, and today's games and benchmarks."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", commit, "cmg_spiel"]
        archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
        for name in ("tests", "benchmarks"):
            shutil.copytree(ROOT / name, pathlib.Path(folder, name))
        yield folder


def timed(game, utility="None", *, folder=ROOT, limit=120, warm_up=WARM_UP):
    """`game` and `utility` are expressions. A quick solve is the median of three.

    Returns:
        A dict of measurements, or None if the solve has passed `limit` seconds.
    """
    command = [sys.executable, "-c", _PROGRAM, game, utility, warm_up, str(limit)]
    environment = {**os.environ, "PYTHONPATH": str(folder)}
    done = subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)
    if done.returncode == -14:
        return None
    done.check_returncode()
    return json.loads(done.stdout)


def summary(run, limit):
    if run is None:
        return f"unfinished after {limit} s"
    line = f"{run['states']:7} states {run['seconds']:8.3f} s, utility {run['utility']:8.4f}"
    return line if run["converged"] else f"{line} NOT CONVERGED"


def comparison(ours, theirs, limit):
    """One line of a table."""
    line = summary(ours, limit)
    if ours is None:
        return line
    if theirs is None:
        return f"{line} | over {limit} s, over {limit / ours['seconds']:.0f} times"
    ratio = theirs["seconds"] / ours["seconds"]
    return (
        f"{line} | {theirs['seconds']:6.1f} s, utility {theirs['utility']:8.4f}, {ratio:.1f} times"
    )
