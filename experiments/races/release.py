"""First calls and warm solves, against the last release checked out beside this code.

Each figure is from a new process, with nothing cached unless it says so. Both sides take
turns on one core, since cores may differ.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq
from experiments.measure import (
    announced,
    geometric_mean,
    print_table,
    settle,
    timed,
    usable_cores,
    use_float64,
)
from experiments.races.jobs import JOBS

RELEASE, ROOT = "6a1a123", Path(__file__).parents[2]
CALLS = "tiny", "the SciPy route", "another objective", "jax.grad"
PLAIN = "hs100", "n = 40", "oet4 on a grid", "linalg.solve", "1024 of hs100", "a sparse trajectory"
JITTED = (
    "1024 of hs71", "oet4 on a grid", "an interval", "a shooting controller", "a network",
    "n = 100", "n = 300", "a sparse trajectory", "a search", "a complex function",
)  # fmt: skip


def _job(name):
    use_float64()
    make, *arguments = JOBS[name]
    job = make(*arguments)
    jax.block_until_ready(jnp.zeros(1) + 1)  # both sides start with a running backend
    return job


def measure(name, how):
    """Seconds for the first call, a warm one and SciPy's; and the values. `how` may be "jit"."""
    job = _job(name)
    solve = jax.jit(job.solve) if how == "jit" else job.solve
    first, solution = timed(lambda: solve(job.x0), 1)
    assert np.all(solution.success), name
    settle()
    warm = timed(lambda: solve(job.x0), 7)[0]
    peer = job.solves * timed(job.peer(), 3)[0] if job.peer else np.nan
    return first, warm, peer, job.solves, float(np.min(solution.fun))


@contextlib.contextmanager
def release_tree():
    with tempfile.TemporaryDirectory() as tree:
        archive = subprocess.check_output(["git", "archive", RELEASE, "fsqpjax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
        yield tree


def called_in(tree, cores, module, name, *arguments, cache="0"):
    """A function's result, from a new process on these `cores` whose fsqpjax is that of `tree`."""
    code = (
        f"import json, os, sys; sys.path[:0] = {[str(tree), str(ROOT)]}\n"
        f"if {cores}: os.sched_setaffinity(0, {cores})\n"
        f"from {module} import {name}; print(json.dumps({name}(*{arguments!r})))"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", code], env=os.environ | {"FSQPJAX_CACHE": cache}
    )
    return json.loads(output.splitlines()[-1])


def _hs100(shift, x0):
    problem = fq.problems.hs100()
    return fq.minimize(
        lambda x: problem.objective(x) + shift(x), x0, constraints=problem.constraints
    )


def first_answer(name):
    """Seconds for a plain call that is none of the jobs."""
    use_float64()
    from scipy import optimize

    x0, disc = np.array(fq.problems.hs100().x0, float), lambda x: x @ x - 2
    rows = {"type": "ineq", "fun": lambda x: -disc(x)}
    calls = {
        "tiny": lambda: fq.minimize(jnp.sum, np.zeros(2), constraints=fq.Inequality(disc)),
        "the SciPy route": lambda: optimize.minimize(
            optimize.rosen, np.zeros(4), jac=optimize.rosen_der, constraints=rows,
            method=fq.scipy_method,
        ).x,
        "another objective": lambda: _hs100(lambda x: jnp.sin(x @ np.arange(7.0)), x0),
        "jax.grad": lambda: jax.grad(lambda p: _hs100(lambda x: p * x[0], x0).x[0])(1.0),
    }  # fmt: skip
    jax.block_until_ready(_hs100(jnp.sum, x0) if name == "another objective" else jnp.zeros(1) + 1)
    return timed(calls[name], 1)[0]


def first_answers(old_tree, cores):
    """For each such call, how many times sooner it ends."""
    rows = []
    for name in announced(CALLS):
        sides = (called_in(t, cores[:1], __name__, "first_answer", name) for t in (old_tree, ROOT))
        rows.append((name, *sides))
    print_table("First answers, s", ["call", "release", "now"], rows)
    return [(f"first plain call: {name}", old / new) for name, old, new in rows]


def in_new_process(tree, cores, name, how, cache="0"):
    return called_in(tree, cores, __name__, "measure", name, how, cache=cache)


def compared(old_tree, cores, names, how):
    """For each job: how many times sooner a first call ends, cold and cached; and a warm one."""
    rows, ratios = [], {}
    for name in announced(names):
        old = in_new_process(old_tree, cores[:1], name, how)
        with tempfile.TemporaryDirectory() as cache:
            first, warm, peer, _, fun = in_new_process(ROOT, cores[:1], name, how, cache)
            second = in_new_process(ROOT, cores[:1], name, how, cache)[0]
        assert fun <= old[-1] + 1e-5 * max(1, abs(fun)), (name, fun, old[-1])
        ratios[name] = old[0] / first, old[0] / second, old[1] / warm
        rows.append((name, old[0], first, second, 1e3 * old[1], 1e3 * warm, 1e3 * peer))
    header = [
        "job", "first call, s: release", "now", "in a second process", "warm, ms: release", "now",
        "SciPy",
    ]  # fmt: skip
    print_table("Under jit" if how == "jit" else "Plain calls", header, rows)
    return ratios


def release():
    cores = sorted(usable_cores())[:2]
    with release_tree() as tree:
        plain = compared(tree, cores, PLAIN, "plain")
        others = first_answers(tree, cores)
        jitted = compared(tree, cores, JITTED, "jit")
    titles = "first call", "first call in a second process", "warm call"
    rows = [
        (f"{title}, {how}", geometric_mean(each[i] for each in ratios.values()))
        for how, ratios in (("plain", plain), ("under jit", jitted))
        for i, title in enumerate(titles)
    ]
    return [(work, RELEASE, ratio) for work, ratio in rows + others]
