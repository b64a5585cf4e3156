"""The package under hostile conditions: little memory, one core, threads, and a broken cache."""

import os
import pathlib
import subprocess
import sys
import textwrap

import pytest

from cmg_spiel.algorithms.iteration.kernels import linear
from cmg_spiel.base.kernels import cache_folder

ON_LINUX = pytest.mark.skipif(sys.platform != "linux", reason="It sets limits of Linux.")


def run(code, **variables):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env={**os.environ, **variables},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    return done


@ON_LINUX
def test_sizes_past_the_memory_are_refused_after_few_calls():
    done = run("""
        import itertools, resource
        import cmg_spiel as cmg
        resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9,) * 2)

        def refusal(step, start, actions):
            calls = itertools.count()
            def counted(state, joint):
                assert next(calls) < 200_000
                return step(state, joint)
            try:
                cmg.MarkovGame.from_functions(counted, start, actions, 0.9)
            except cmg.InputError as error:
                print(error)

        stay = lambda s, a: ([0] * len(a), {s: 1})
        refusal(stay, [0], [[0, 1, 2]] * 20)
        refusal(stay, [0], [range(10**5)] * 2)
        refusal(stay, [0], [range(10**10)])
        refusal(stay, list(range(10**5)), [range(100)] * 2)
        refusal(lambda s, a: ([0, 0], {min(s + 1, 50_000): 1}), [0], [range(100)] * 2)
        refusal(lambda s, a: ([0], {a[0]: 1}), [0], lambda s: [[s, s + 1][: 1 + (s < 10**5)]])
    """)
    assert [" GB of memory" in line for line in done.stdout.splitlines()] == [True] * 6


def test_no_standard_error_is_needed():
    run("""
        import sys
        import cmg_spiel as cmg
        sys.stderr = None
        for progress in (None, True):
            cmg.solve_many([{"game": "cmg_ipd"}], progress=progress)
            cmg.solve("nim(pile_sizes=1;2)", progress=progress)
            step = lambda s, a: (0, {0: 1})
            cmg.MarkovGame.from_functions(step, [0], [[0]], 0, progress=progress)
    """)


def test_solves_that_overlap_give_blas_its_threads_back():
    run(
        """
        import threading
        import threadpoolctl
        import cmg_spiel as cmg

        def threads():
            found = threadpoolctl.threadpool_info()
            return {each["num_threads"] for each in found if each["user_api"] == "blas"}

        class Waiting(cmg.Solver):
            def propose(self, game, utility):
                entered.release()
                leave[threading.current_thread().name].wait()
                yield [[[0, 1]] * 4] * 2

        def work():
            cmg.solve("cmg_ipd", solver=Waiting())
            done.release()
            threading.Event().wait()  # As the thread of a pool lives on.

        before, entered, done = threads(), threading.Semaphore(0), threading.Semaphore(0)
        for order in ("ab", "ba"):
            leave = {name: threading.Event() for name in "ab"}
            for name in "ab":
                threading.Thread(target=work, name=name, daemon=True).start()
                entered.acquire()
            for name in order:
                assert threads() == {1}
                leave[name].set()
                done.acquire()
            assert threads() == before
        """,
        OPENBLAS_NUM_THREADS="2",
    )


@ON_LINUX
@pytest.mark.slow
def test_a_gradient_under_jit_needs_no_second_core():
    run("""
        import os
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        import jax, numpy as np
        import cmg_spiel as cmg
        jax.config.update("jax_enable_x64", True)

        def gradient(size, term):
            rewards = np.random.default_rng(0).random((2, 1, size, size))
            game = cmg.MarkovGame(np.ones((1, size, size, 1)), rewards, 0)
            slope = jax.grad(lambda paid: cmg.differentiable(game, term)(paid)[0][0][0, 0])
            np.testing.assert_allclose(jax.jit(slope)(rewards), slope(rewards), atol=1e-12)

        gradient(120, cmg.utilities.Logit(0.3))
        gradient(2, cmg.utilities.Custom(lambda time: -(time.own**2).sum()))
    """)


KERNEL = """
    import numpy as np
    from cmg_spiel.algorithms.iteration.kernels import graph
    assert graph.component_heights(*[np.zeros(k, int) for k in (1, 0, 0, 1)])[0].size == 0
"""


@ON_LINUX
@pytest.mark.slow
def test_a_damaged_or_full_cache_is_compiled_past_and_named(tmp_path):
    folder = str(
        pathlib.Path(tmp_path, "cmg_spiel", cache_folder(pathlib.Path(linear.__file__).parent).name)
    )
    full = "\n    import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192))"
    assert f"cannot be kept in {folder}" in run(full + KERNEL, NUMBA_CACHE_DIR=str(tmp_path)).stderr
    for pattern in ("*.nbc", "*.nbi"):
        assert not run(KERNEL, NUMBA_CACHE_DIR=str(tmp_path)).stderr
        for path in tmp_path.rglob(pattern):
            os.truncate(path, path.stat().st_size // 2)
        assert f"{folder} is damaged" in run(KERNEL, NUMBA_CACHE_DIR=str(tmp_path)).stderr
