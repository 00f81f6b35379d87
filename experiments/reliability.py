"""Each method on 82 Hock-Schittkowski problems, beside two peers. Name methods to run only those.

Solved means success reported at the known optimum; a peer need only reach it. A false success is
one reported at a point that fails an independent KKT check. A different local minimum is neither.
"""

import functools
import sys
import warnings

import jax
import numpy as np

import fsqpjax as fq
from experiments import hs_set
from experiments.measure import in_parallel, print_table

METHODS = {
    "FSQP": fq.FSQP(),
    "FSQP-float32": fq.FSQP(),
    "SQP-float32": fq.SQP(),
    "SQP-filter": fq.SQP(acceptance="filter"),
    "SQP-l1": fq.SQP(acceptance="l1"),
    "SQP-lagrangian": fq.SQP(acceptance="augmented_lagrangian"),
    "pdsqp": fq.SQP.pdsqp(),
    "idsqp": fq.SQP.idsqp(),
    "primal_dual": fq.SQP.primal_dual(),
    "SQP-trust-region": fq.SQP(globalization="trust_region"),
    "filter_sqp": fq.SQP.filter_sqp(),
    "sl1qp": fq.SQP.sl1qp(),
    "slinfqp": fq.SQP.slinfqp(),
    "slp_eqp": fq.SQP.slp_eqp(),
    "burke_han": fq.SQP.burke_han(),
    "SQP-sparse": fq.SQP(linear_algebra="sparse"),
    "FSQP-sparse": fq.FSQP(linear_algebra="sparse"),
    "FSQP-bfgs": fq.FSQP(hessian="bfgs"),
    "FSQP-gradients": fq.FSQP(second_derivatives=False),
}
PEERS = {"SciPy": lambda case: case.slsqp}
STARTS, UNITS = 10, 5


def attempts(label, name):
    """Rows of (solved, falsely successful, iterations): standard start, new starts, new units."""
    case, is_peer = hs_set.load(name), label in PEERS
    dtype = "float32" if label.endswith("float32") else "float64"
    rng = np.random.default_rng(list(name.encode()))
    runs = [(case.x0, case.plain_units)]
    runs += [(case.perturbed_start(rng), case.plain_units) for _ in range(STARTS)]
    runs += [(case.x0, case.random_units(rng)) for _ in range(UNITS)]
    ours = jax.jit(functools.partial(case.solve, method=METHODS.get(label)))
    solve, rows = PEERS[label](case) if is_peer else ours, []
    for x0, units in runs:
        with warnings.catch_warnings(action="ignore"), jax.enable_x64(dtype == "float64"):
            result = solve(x0, units)
        optimal, stationary = case.judge(np.array(result.x) / units.variables, dtype)
        success = bool(result.success)
        iterations = result.nit if is_peer else result.iterations
        solved = optimal and (success or is_peer)
        rows.append((solved, success and not stationary, int(iterations)))
    return np.array(rows, int)


def main(labels):
    names, table, notes = list(hs_set.TABLE), [], []
    for label in labels or METHODS | PEERS:
        results = np.array(in_parallel(functools.partial(attempts, label), names))
        solved, false, iterations = np.moveaxis(results, 2, 0)
        groups = slice(0, 1), slice(1, 1 + STARTS), slice(1 + STARTS, None)
        table.append((
            label, int(solved[:, 0].sum()), float(np.median(iterations[:, 0])),
            *(f"{solved[:, group].mean():.1%}" for group in groups[1:]),
            " / ".join(str(false[:, group].sum()) for group in groups),
        ))  # fmt: skip
        if false.any():
            notes.append(f"{label} false on: {' '.join(np.array(names)[false.any(axis=1)])}")
        print(*table[-1], file=sys.stderr, flush=True)
        notes.append(f"{label} missed: {' '.join(np.array(names)[solved[:, 0] == 0])}")
    header = ["method", "solved", "median iterations", "new starts", "new units", "false successes"]
    print_table(f"{len(names)} problems", header, table)
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main(sys.argv[1:])
