"""Both default methods on every family, in both dtypes.

Name other methods to run them in float64.
"""

import sys

import numpy as np

from experiments.measure import in_parallel, print_table
from experiments.reliability import METHODS
from tests.helpers.typed.report import FAMILIES, HELD_OUT, run

DEFAULTS = [(label, dtype) for label in ("FSQP", "SQP-l1") for dtype in ("float64", "float32")]


def cell(solved, false, iterations, _):
    return f"{solved.mean():.1%} ({false.sum()}); {np.median(iterations):.0f}, {iterations.max()}"


def main(labels):
    columns = [(label, "float64") for label in labels] or DEFAULTS
    jobs = [(name, *column) for name in FAMILIES for column in columns]
    stated = [(name, METHODS[label], dtype) for name, label, dtype in jobs]
    found = dict(zip(jobs, in_parallel(run, stated), strict=True))

    def row(title, names):
        return title, *(cell(*np.hstack([found[n, *column] for n in names])) for column in columns)

    rows = [row(name + " (held out)" * (name in HELD_OUT), [name]) for name in FAMILIES]
    rows.append(row("convex QPs", [name for name in FAMILIES if FAMILIES[name].kind == "QP"]))
    rows += [row("held out", HELD_OUT), row("all", FAMILIES)]
    header = ["family", *map(", ".join, columns)]
    print_table("Solved (false statuses); median and most iterations", header, rows)


if __name__ == "__main__":
    main(sys.argv[1:])
