"""Tables 3.1, 4.1, 5.1 and 5.2 of the thesis, beside our figures."""

import jax
import numpy as np

import fsqpjax as fq
from experiments.measure import in_parallel, print_table
from fsqpjax import problems

# name: the thesis's ε, iterations and value
TABLE_3_1 = {
    "hs12": (1e-6, 7, -30.0), "hs29": (1e-5, 10, -22.627417), "hs30": (1e-7, 18, 1.0),
    "hs31": (1e-5, 8, 6.0), "hs33": (1e-8, 4, -4.0), "hs34": (1e-8, 8, -0.83403245),
    "hs43": (1e-5, 8, -44.0), "hs66": (1e-8, 8, 0.51816327), "hs84": (1e-8, 4, -5280335.1),
    "hs93": (1e-5, 12, 135.07596), "hs113": (1e-3, 13, 24.30621), "hs117": (1e-4, 17, 32.348679),
}  # fmt: skip
TABLE_4_1 = {
    "p43m": (5e-6, 10, -44.0), "p84m": (5e-6, 12, -5.28034e6), "p113m": (5e-6, 14, 24.3062),
    "p117m": (5e-6, 17, 32.3487), "dav": (5e-6, 12, 115.706), "polk1": (5e-6, 23, 2.7183),
    "polk2": (5e-6, 34, 54.5982), "polk3": (5e-6, 15, 3.70348), "polk4": (5e-6, 8, 1.36429e-5),
    "kiwi1": (1e-6, 13, 22.6002),
}  # fmt: skip
# name: iterations and value under each of the RULES, at ε = 1e-4. The thesis misprints oet1's.
RULES = ("maximisers", "epsilon_active", "full")
TABLE_5_1 = {
    "oet1": ((18, 0.5382), (9, 0.5382), (6, 0.5382)),
    "oet2": ((4, 8.716e-2), (8, 8.716e-2), (4, 8.716e-2)),
    "oet3": ((15, 4.505e-3), (8, 4.505e-3), (6, 4.505e-3)),
    "oet4": ((19, 4.328e-3), (17, 4.295e-3), (16, 4.296e-3)),
    "oet5": ((33, 2.650e-3), (28, 2.650e-3), (36, 2.650e-3)),
    "oet6": ((20, 2.070e-3), (21, 2.073e-3), (15, 2.073e-3)),
    "cw2": ((5, 2.618), (7, 2.618), (5, 2.618)),
    "cw3": ((25, 5.335), (20, 5.335), (25, 5.335)),
    "cw5": ((47, 4.301), (7, 4.301), (5, 4.301)),
}
TABLE_5_2 = {
    "oet1": ((10, 0.5382), (6, 0.5382), (6, 0.5382)),
    "oet2": ((4, 8.717e-2), (4, 8.717e-2), (4, 8.717e-2)),
    "oet3": ((7, 4.513e-3), (7, 4.505e-3), (5, 4.505e-3)),
    "oet4": ((11, 4.297e-3), (10, 4.315e-3), (8, 4.302e-3)),
    "oet5": ((26, 2.660e-3), (40, 2.653e-3), (43, 2.652e-3)),
    "oet6": ((17, 2.075e-3), (66, 2.070e-3), (49, 2.070e-3)),
    "oet7": ((187, 6.563e-5), ("over 500", "none"), (70, 7.351e-3)),
}


def counts(solution):
    ending = "" if solution.success else f" ({fq.Status(int(solution.status)).name})"
    return int(solution.iterations), f"{solution.fun:.8g}{ending}"


def default_columns(problem):
    solution = problem.solve()
    error = float(solution.fun - problem.optimum) / (abs(problem.optimum) or 1)
    return *counts(solution), f"{error:.0e}"


def small_row(entry):
    name, (eps, iterations, value) = entry
    problem = getattr(problems, name)()
    published = problem.solve(method=fq.FSQP.published(), tol=eps)
    row = name, iterations, str(value), *counts(published), *default_columns(problem)
    with jax.enable_x64(False):
        single = problem.solve(np.array(problem.x0, np.float32))
    error = (float(single.fun) - problem.optimum) / max(1, abs(problem.optimum))
    return *row, f"{error:.0e}" if single.success else "failed"


def grid_rows(entry):
    name, constrained, thesis = entry
    options = {"constrained": True} if constrained and name.startswith("oet") else {}
    problem, rows = getattr(problems, name)(**options), []
    for rule, (iterations, value) in zip(RULES, thesis, strict=True):
        solution = problem.solve(method=fq.FSQP.published(working_set=rule), tol=1e-4, max_iter=500)
        default = ("", "", "") if rows else default_columns(problem)
        sizes = int(solution.stats.working_set), int(solution.stats.working_set_total)
        rows.append((name, rule, iterations, str(value), *counts(solution), *sizes, *default))
    return rows


def main():
    columns = ["thesis: iterations", "value", "published(): iterations", "value"]
    default = ["FSQP(): iterations", "value", "error"]
    for title, table in (("Table 3.1", TABLE_3_1), ("Table 4.1", TABLE_4_1)):
        rows = in_parallel(small_row, list(table.items()))
        print_table(title, ["problem", *columns, *default, "float32 error"], rows)
        thesis, published, ours = (sum(row[i] for row in rows) for i in (1, 3, 5))
        print(f"\nIterations: thesis {thesis}, published() {published}, FSQP() {ours}")
    for title, table in (("Table 5.1", TABLE_5_1), ("Table 5.2", TABLE_5_2)):
        entries = [(name, table is TABLE_5_1, figures) for name, figures in table.items()]
        rows = [row for three in in_parallel(grid_rows, entries) for row in three]
        print_table(title, ["problem", "rule", *columns, "last set", "sum", *default], rows)


if __name__ == "__main__":
    main()
