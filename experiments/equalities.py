"""Two ways to treat nonlinear equalities in feasible SQP, on the Hock-Schittkowski problems."""

import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq
from experiments import hs_set
from experiments.measure import in_parallel, print_table


def by_penalty(case):
    """Lawrence and Tits: keep each equality on the side where it starts, and reward closing in."""
    x = np.clip(case.x0, *case.bounds)
    sides, iterations = np.where(case.rows(x)[0] > 0, -1.0, 1.0), 0
    rows = fq.Inequality(lambda x, _: jnp.append(sides * case.rows(x)[0], case.rows(x)[1]))

    def objective(x, penalty):
        return case.f(x) - penalty * sides @ case.rows(x)[0]

    solve = jax.jit(
        lambda x, c: fq.minimize(
            objective, x, (c,), constraints=rows, bounds=case.bounds, max_iter=200
        )
    )
    for penalty in 10.0 ** np.arange(8):
        solution = solve(x, penalty)
        iterations += int(solution.iterations)
        if solution.success:
            x = np.array(solution.x)
            if np.abs(case.rows(x)[0]).max() <= 1e-7:
                break
    return case.judge(x)[0], iterations


def both(name):
    case = hs_set.load(name)
    if case.plain_units.equalities.size == 0:
        return None
    solution = case.solve(case.x0, case.plain_units)
    linearised = (
        bool(solution.success) and case.judge(np.array(solution.x))[0],
        int(solution.iterations),
    )
    return linearised, by_penalty(case)


def main():
    results = np.array([pair for pair in in_parallel(both, list(hs_set.TABLE)) if pair], float)
    labels = "linearised under a merit function", "one-sided, with an exact penalty"
    rows = [
        (label, int(solved.sum()), float(np.median(iterations)), float(np.mean(iterations)))
        for label, (solved, iterations) in zip(labels, results.transpose(1, 2, 0), strict=True)
    ]
    print_table(f"{len(results)} problems", ["way", "solved", "median iterations", "mean"], rows)


if __name__ == "__main__":
    main()
