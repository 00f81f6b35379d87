"""Hard inputs of kinds that the families lack. All have two variables, and share one solver."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq

STARTS = 16


class Case(NamedTuple):
    objective: Callable
    end: float | fq.Status  # the optimum, or the right status
    inequalities: Callable | None = None  # one or two
    equality: Callable | None = None
    bounds: tuple = (-np.inf, np.inf)
    centre: tuple | float = 0.0  # the first start
    spread: tuple | float = 1.0  # the others lie up to so far above it
    also_stationary: float = np.nan

    def starts(self, dtype):
        offsets = np.random.default_rng(0).uniform(0, 1, (STARTS, 2))
        offsets[0] = 0
        return (np.array(self.centre) + np.array(self.spread) * offsets).astype(dtype)

    def verdicts(self, solutions, tolerance):
        """Which solves ended as they should, and which are false successes."""
        if isinstance(self.end, fq.Status):
            return solutions.status == self.end, solutions.success
        best, other = (
            np.isclose(solutions.fun, value, tolerance, tolerance)
            for value in (self.end, self.also_stationary)
        )
        return solutions.success & best, solutions.success & ~best & ~other


def square(x):
    return x @ x


def both_sides(value):
    return value * jnp.array([1, -3])


POSITIVE = (0, np.inf)
SMALL = {
    "tangent rows": Case(
        lambda x: 5 * (x[0] - 3) + x[1], -4.5, equality=lambda x: (x[0] - 3) ** 2 / 2 + x[1] - 1,
        bounds=(np.array([2, -1]), np.array([4, 1])), centre=(3.1, 0), spread=0.9,
    ),
    "saddle": Case(lambda x: x[0] ** 2 - x[1] ** 2, -1.0, bounds=(-1, 1), spread=0),
    "expanded square": Case(lambda x: square(x + 30) - 60.6 * jnp.sum(x + 30) + 2 * 30.3**2, 0.0),
    "quartic": Case(lambda x: (x[0] - x[1]) ** 2 + (x[0] + x[1] - 1) ** 4, 0.0),
    "quartic on a curve": Case(
        lambda x: (x[0] - 1) ** 4, 0.0, equality=lambda x: x[1] ** 3 + x[1] - 2 * x[0] ** 2
    ),
    "valley": Case(
        lambda x: (101 - x[0]) ** 2 + 1e4 * (x[1] - 100 - (x[0] - 100) ** 2) ** 2, 0.0, centre=99
    ),
    "well": Case(lambda x: 1 - jnp.exp(-square(x - 3)), 0.0, centre=0.5),
    "cone": Case(lambda x: jnp.sqrt(1 + square(x)), 1.0, centre=100, spread=1e4),
    "entropy": Case(
        lambda x: x @ jnp.log(x), -np.log(2), equality=lambda x: x.sum() - 1, bounds=POSITIVE,
        centre=-2,
    ),
    "entropy from near zero": Case(
        lambda x: x @ jnp.log(x), -2 / np.e, bounds=POSITIVE, centre=(1e-30, 0.1), spread=(0, 1)
    ),
    "entropy alone": Case(
        lambda x: x[0] * jnp.log(x[0]) + (x[1] - 1) ** 2, -1 / np.e, bounds=POSITIVE,
        centre=(1e-30, 1), spread=(1e-30, 0),
    ),
    "disc": Case(lambda x: x @ np.array([3, 4]), -5.0, lambda x: square(x) - 1, spread=3),
    "lens": Case(
        lambda x: x[1], -0.6, lambda x: (x[0] + np.array([0.8, -0.8])) ** 2 + x[1] ** 2 - 1,
        centre=-5, spread=10,
    ),
    "bowl on a disc": Case(lambda x: square(x - 1), 3 - 8**0.5, lambda x: square(x) - 1),
    "hs15": Case(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, 306.5,
        lambda x: jnp.stack([1 - x[0] * x[1], -x[0] - x[1] ** 2]),
        bounds=(-np.inf, np.array([0.5, np.inf])), centre=(-2, 1), spread=0.01,
        also_stationary=360.37977,
    ),
    "product": Case(
        jnp.sum, 2.0, lambda x: 1 - jnp.prod(x**1.5), bounds=POSITIVE, centre=10, spread=100
    ),
    "product from zero": Case(square, 2.0, lambda x: 1 - jnp.prod(x) ** 3, spread=1e-6),
    "ring": Case(
        lambda x: square(x - np.array([0.3, 0.4])), 0.25, lambda x: 1 - square(x), spread=0
    ),
    "plateau": Case(square, 2.0, lambda x: 1 - jnp.prod(x) ** 15, spread=0),
    "shelf": Case(
        lambda x: square(x - np.array([2, 0])), 0.0, lambda x: 1 - x[0] ** 3 + x[1] ** 2,
        spread=(0, 1),
    ),
    "cubic on a circle": Case(
        lambda x: -(x[0] ** 3) - x[0] / 100, -1.01, equality=lambda x: jnp.arcsinh(square(x) - 1),
        centre=0.3, spread=0.03,
    ),
    "no objective": Case(lambda x: 0 * x[0], 0.0, equality=lambda x: jnp.arctan(x.sum() - 5)),
    "large offset": Case(
        lambda x: 1e6 + square(x) / 1e3, 1e6, equality=lambda x: jnp.exp(x[0]) + x[1] ** 3 - 3
    ),
    "no room": Case(
        lambda x: square(x - 1), 0.81 / 0.58, lambda x: both_sides(x @ np.array([0.3, 0.7]) - 0.1)
    ),
    "tiny entry": Case(
        square, 2.0, lambda x: jnp.stack([-x[0], 1 - x[1]]), lambda x: x.sum() - 2,
        centre=(1e-20, 0.5), spread=(1e-13, 0.1),
    ),
    "concave": Case(lambda x: -jnp.exp(x[0]) + x[1] ** 2, fq.Status.UNBOUNDED),
    "infeasible rows": Case(
        jnp.sum, fq.Status.INFEASIBLE, lambda x: jnp.stack([square(x) - 1, 4 - jnp.prod(x)])
    ),
    "infeasible equality": Case(jnp.prod, fq.Status.INFEASIBLE, equality=lambda x: square(x) + 1),
    "flat row": Case(
        square, fq.Status.LINE_SEARCH_FAILED, lambda x: 0.5 - jnp.exp(-square(x - 1e18))
    ),
}  # fmt: skip


def solve_case(method, number, x0, max_iter):
    """The case of this traced `number`. The rows that it lacks have open sides."""

    def chosen(field, shape):
        def branch(case, x):
            function = getattr(case, field) or (lambda x: 0)
            return jnp.full(shape, function(x), x.dtype)

        branches = [lambda x, case=case: branch(case, x) for case in SMALL.values()]
        return lambda x: jax.lax.switch(number, branches, x)

    def entry(read):
        return jnp.array([read(case) for case in SMALL.values()], x0.dtype)[number]

    def sides(case):
        rows = jax.eval_shape(case.inequalities, x0).size if case.inequalities else 0
        return np.where([rows > 0, rows > 1, case.equality is not None], 0, np.inf)

    limits, box = entry(sides), entry(lambda case: [np.full(2, side) for side in case.bounds])
    rows = [
        fq.Inequality(chosen("inequalities", 2), upper=limits[:2]),
        fq.Inequality(chosen("equality", ()), lower=-limits[2], upper=limits[2]),
    ]
    options = {"constraints": rows, "bounds": tuple(box), "method": method, "max_iter": max_iter}
    return fq.minimize(chosen("objective", ()), x0, **options)
