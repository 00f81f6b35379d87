"""Tables 7.2 and 7.3 of the thesis by `fq.mlsl` with default settings, and the constellations."""

import itertools
import time

import jax
import numpy as np

from experiments.measure import announced, print_table, save, use_float64
from fsqpjax import problems
from fsqpjax.extras import require
from fsqpjax.problems.signal_sets import AMPLITUDE, BASES, NOISES

CASES = list(itertools.product((8, 16), BASES, NOISES))
# Values below the thesis's, known from multistart SLSQP.
BEATABLE = {
    (16, "sine_cosine", "gaussian"): -39.74459389,
    (16, "sine_sine", "cauchy"): -11.43028858,
    (16, "sine_cosine", "cauchy"): -15.68900035,
}


def published_target(problem):
    """The thesis prints five digits. Allow one unit in the last."""
    return problem.optimum + (1e-2 if problem.optimum < -100 else 1e-3)


def draw(ax, problem, x, title):
    axis = np.linspace(-18, 18, 241)
    plane = np.stack(np.meshgrid(axis, axis), axis=-1)
    ax.contourf(
        axis, axis, np.abs(plane @ problem.basis).max(axis=-1), [0, AMPLITUDE], colors="0.9"
    )
    ax.plot(*x.T, "o", ms=4)
    ax.set(aspect="equal", xticks=[], yticks=[])
    ax.set_title(title, fontsize=8)


def main():
    use_float64()
    figure, axes = require("matplotlib.pyplot", "plot").subplots(
        4, 5, figsize=(9, 8), layout="constrained"
    )
    rows = []
    for (signals, basis, noise), ax in zip(announced(CASES), axes.ravel(), strict=True):
        problem, start = problems.signal_set(signals, noise, basis), time.perf_counter()
        result = problem.search(jax.random.key(0))
        fun, seconds = float(result.fun), time.perf_counter() - start
        known = BEATABLE.get((signals, basis, noise))
        reached = result.success and fun <= (known + 1e-5 if known else published_target(problem))
        figures = str(problem.optimum), str(known or ""), f"{fun:.6f}", "yes" if reached else "NO"
        rows.append((signals, basis, noise, *figures, int(result.solves), seconds))
        draw(ax, problem, np.array(result.x), f"{noise}\n{basis}, {fun:.3f}".replace("_", " "))
    header = ["M", "basis", "noise", "thesis", "known", "fsqpjax", "reached", "solves", "seconds"]
    print_table("Tables 7.2 and 7.3; the times include compiling", header, rows)
    save(figure, "constellations.png")


if __name__ == "__main__":
    main()
