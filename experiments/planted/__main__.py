"""Both methods on every family, beside IPOPT and SciPy. Name solvers to run only those."""

import sys

import numpy as np

from experiments.measure import in_parallel, print_table
from experiments.planted import report
from tests.helpers.planted.families import FAMILIES, HELD_OUT


def main(labels):
    columns = [(dtype, label) for label in report.METHODS for dtype in ("float32", "float64")]
    columns += [("float64", label) for label in report.PEERS]
    columns = [column for column in columns if not labels or column[1] in labels]
    jobs = [(name, *column) for name in FAMILIES for column in columns]
    scores = np.reshape(in_parallel(report.score, jobs), (len(FAMILIES), len(columns), -1))

    def cells(row):
        return [f"{solved / count:.1%} ({false})" for count, solved, false, _ in row]

    rows = [
        (name + " (held out)" * (name in HELD_OUT), *cells(row))
        for name, row in zip(FAMILIES, scores, strict=True)
    ]
    header = ["family", *(f"{label}, {dtype}" for dtype, label in columns)]
    print_table("Solved (false successes)", header, [*rows, ("all", *cells(scores.sum(axis=0)))])
    print(f"\nAnswers that a fresh solve improved, in place or shifted: {scores[..., 3].sum()}")


if __name__ == "__main__":
    main(sys.argv[1:])
