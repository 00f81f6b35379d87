"""Each switch on the tuned families, planted and typed, some small hard inputs and the 82 problems.

Name `families`, `typed`, `small` or `problems` to run only those.
"""

import sys

import numpy as np

from experiments import hs_set
from experiments.ablation import suites
from experiments.ablation.switches import SWITCHES
from experiments.measure import in_parallel, print_table
from tests.helpers.planted.families import TUNED
from tests.helpers.typed import tuned

DTYPES = ("float32", "float64")
# Without nonlinear inequalities the two methods take the same steps.
SUITES = {
    "families": [
        (suites.family, name, dtype, method)
        for name, family in TUNED.items()
        for dtype in DTYPES
        for method in ("FSQP", "SQP")[: 1 + bool(family.inequality and not family.linear)]
    ]
    + [(suites.family, "stiff_with_balls", "float64", "BFGS")],
    "typed": [
        (suites.typed, name, *way)
        for name in tuned.TUNED
        for way in (("float32", "FSQP", True), ("float64", "SQP", False))
    ],
    "small": [
        (suites.small_inputs, dtype, method) for dtype in DTYPES for method in ("FSQP", "SQP")
    ],
    "problems": [(suites.hock_schittkowski, name) for name in hs_set.TABLE],
}


def main(names):
    for name in names or SUITES:
        results = np.array(in_parallel(suites.scores, SUITES[name]))
        total, rows = results.sum(axis=0), []
        for i, switch in enumerate(SWITCHES, 1):
            unsolved, false, _ = total[i] - total[0]
            work = np.exp(np.mean(np.log(results[:, i, 2] / results[:, 0, 2])))
            rows.append((switch, f"{unsolved:+d}", f"{false:+d}", f"{work - 1:+.1%}"))
        title = f"{name}: {total[0, 0]} unsolved and {total[0, 1]} false with everything on"
        print_table(title, ["switched off", "unsolved", "false successes", "work"], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
