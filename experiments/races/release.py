"""First calls and warm solves, against the last release checked out beside this code.

Each figure is from a new process on one core. With two cores, the two sides run at the same time.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

from experiments.measure import announced, geometric_mean, print_table, timed, use_float64
from experiments.races.jobs import BATCHES, FIRST, JOBS, KINDS, OTHERS, REAL

RELEASE, ROOT = "7c26785", Path(__file__).parents[2]
WARM_UP = 25  # seconds of plain calls, which pay for optimised code


def measure(name, how):
    """Seconds for the first call, a warm one and SciPy's; and the values. `how` may be "jit"."""
    use_float64()
    make, *arguments = JOBS[name]
    job = make(*arguments)
    solve = jax.jit(job.solve) if how == "jit" else job.solve
    jax.block_until_ready(jax.numpy.zeros(1) + 1)  # both sides start with a running backend
    first, solution = timed(lambda: solve(job.x0), 1)
    assert np.all(solution.success), name
    end = time.perf_counter() + WARM_UP * (how == "long")
    while time.perf_counter() < end:
        jax.block_until_ready(solve(job.x0))
    warm = timed(lambda: solve(job.x0), 7)[0]
    peer = job.solves * timed(job.peer(), 3)[0] if job.peer else np.nan
    return first, warm, peer, job.solves, float(np.min(solution.fun))


@contextlib.contextmanager
def release_tree():
    with tempfile.TemporaryDirectory() as tree:
        archive = subprocess.check_output(["git", "archive", RELEASE, "fsqpjax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
        yield tree


def called_in(tree, cores, module, name, *arguments):
    """A function's result, from a new process on these `cores` whose fsqpjax is that of `tree`."""
    code = (
        f"import json, os, sys; sys.path[:0] = {[str(tree), str(ROOT)]}\n"
        f"if {cores}: os.sched_setaffinity(0, {cores})\n"
        f"from {module} import {name}; print(json.dumps({name}(*{arguments!r})))"
    )
    output = subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE).stdout
    return json.loads(output.splitlines()[-1])


def in_new_process(tree, cores, name, how):
    return called_in(tree, cores, __name__, "measure", name, how)


def compared(old_tree, cores, names, how):
    """For each job, how many times sooner the first call ends, and how much faster a warm one."""
    rows, ratios = [], {}
    for name in announced(names):
        sides = [(old_tree, cores[:1], name, how), (ROOT, cores[-1:], name, how)]
        with ThreadPoolExecutor(2 if len(cores) > 1 else 1) as pool:
            old, (first, warm, peer, solves, fun) = pool.map(lambda s: in_new_process(*s), sides)
        assert fun <= old[-1] + 1e-5 * max(1, abs(fun)) or "signals" in name, (name, fun, old[-1])
        ratios[name] = old[0] / first, old[1] / warm
        even = int(solves * (first - warm) / (peer - warm)) + 1 if peer > warm else "never"
        rows.append((name, old[0], first, 1e3 * old[1], 1e3 * warm, 1e3 * peer, even))
    header = [
        "job", "first call, s: release", "now", "warm, ms: release", "now", "SciPy",
        "solves to overtake SciPy",
    ]  # fmt: skip
    print_table("Under jit" if how == "jit" else "Plain calls", header, rows)
    return ratios


def release():
    cores = sorted(os.sched_getaffinity(0))[:2] if hasattr(os, "sched_getaffinity") else []
    with release_tree() as tree:
        plain = compared(tree, cores, [*FIRST, "1024 of hs100"], "plain")
        jitted = compared(tree, cores, [*FIRST, *BATCHES, *OTHERS, *REAL, *KINDS], "jit")

    def mean(ratios, names, which):
        return geometric_mean(ratios[name][which] for name in names)

    rows = [
        ("first plain call", mean(plain, FIRST, 0)),
        ("first plain call of hs100", plain["hs100"][0]),
        ("first plain call of a batch", plain["1024 of hs100"][0]),
        ("first call under jit", mean(jitted, FIRST, 0)),
        ("first call of a batch under jit", mean(jitted, BATCHES, 0)),
        ("first call of a real model under jit", mean(jitted, REAL, 0)),
        ("second plain call of hs100", plain["hs100"][1]),
        ("warm batches", mean(jitted, BATCHES, 1)),
        ("other warm solves", mean(jitted, FIRST | OTHERS | REAL | KINDS, 1)),
    ]
    rows = [(work, RELEASE, ratio) for work, ratio in rows]
    if len(cores) == 2:
        one, two = (in_new_process(ROOT, cores[:k], "20,000 of hs100", "long")[1] for k in (1, 2))
        rows.append(("minimize_batch on two cores", "one core", one / two))
    return rows
