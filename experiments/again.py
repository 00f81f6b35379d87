"""Every family in both dtypes, and the least-squares fits beside SciPy. A seed may be given."""

import sys

import numpy as np

from experiments.measure import in_parallel, print_table
from tests.helpers.again import report
from tests.helpers.again.report import FAMILIES, HELD_OUT

DRAWS, RACED_DRAWS = 320, 40
DTYPES = "float64", "float32"


def main(seed):
    jobs = [(name, dtype, DRAWS, seed) for name in FAMILIES for dtype in DTYPES]
    found = dict(zip((job[:2] for job in jobs), in_parallel(report.run, jobs), strict=True))

    def row(title, names):
        counts = (np.hstack([found[n, dtype] for n in names]).sum(axis=1) for dtype in DTYPES)
        return title, DRAWS * len(names), *(", ".join(map(str, each[:4])) for each in counts)

    rows = [row(name + " (held out)" * (name in HELD_OUT), [name]) for name in FAMILIES]
    rows += [row("held out", HELD_OUT), row("all", FAMILIES)]
    title = "Successes, false statuses, failures that then succeed at once, and refusals"
    print_table(title, ["family", "draws", *DTYPES], rows)

    names = [name for name, family in FAMILIES.items() if getattr(family, "norm", "") == "squares"]
    raced = in_parallel(report.race, [(name, RACED_DRAWS, seed) for name in names])
    rows = [(name, *each.sum(axis=0)) for name, each in zip(names, raced, strict=True)]
    both = np.vstack(raced)
    both = both[(both[:, 0] & both[:, 2]) == 1]
    rows += [("all", *np.sum(raced, axis=(0, 1))), ("those that both solve", *both.sum(axis=0))]
    header = ["family", "we solve", "iterations", "least_squares solves", "Jacobians"]
    print_table(f"{RACED_DRAWS} draws of each, in float64", header, rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 0)
