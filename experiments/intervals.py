"""`python -m experiments.intervals [COUNT [FIRST]]`: statuses on the generated narrow peaks."""

import functools
import itertools
import sys

import jax
import numpy as np

import fsqpjax as fq
from experiments.measure import print_table
from tests.helpers import narrow_peaks


def outcomes(kind, form, seeds, dtype, **options):
    """For each seed: the solution, the true excess over the limit, and what a peer gains."""
    draws = [narrow_peaks.draw(seed, dtype) for seed in seeds]
    solve = jax.jit(jax.vmap(functools.partial(narrow_peaks.solve, kind, form, **options)))
    solutions = jax.tree.map(np.array, solve(jax.tree.map(lambda *p: np.stack(p), *draws)))
    for i, data in enumerate(draws):
        own = solutions[i]
        yield (
            own,
            *(narrow_peaks.judged(kind, form, own.x, own.fun, data) if own.success else (0, 0)),
        )


def main(count=2000, first=0):
    families, rows = list(itertools.product(narrow_peaks.KINDS, narrow_peaks.FORMS)), []
    for dtype, method in itertools.product((np.float64, np.float32), (fq.FSQP(), fq.SQP())):
        tol, found = method.default_tol(float(np.finfo(dtype).eps)), []
        with jax.enable_x64(dtype == np.float64):
            for i, family in enumerate(families):
                seeds = range(first + i, first + count, len(families))
                found += outcomes(*family, seeds, dtype, method=method)
        solved = [(s, excess, gain) for s, excess, gain in found if s.success]
        rows.append([
            f"{type(method).__name__}, {dtype.__name__}", len(solved),
            sum(bool(s.certified) for s, _, _ in solved), sum(e > tol for _, e, _ in solved),
            f"{max(e for _, e, _ in solved):.1e}", sum(g > 10 * tol for _, _, g in solved),
        ])  # fmt: skip
    header = ["", "succeed", "certified", "over tol", "worst excess", "beaten by SLSQP"]
    print_table(f"Of {count} problems", header, rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
