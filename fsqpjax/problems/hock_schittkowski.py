"""Problems of Hock and Schittkowski (1981): those of the thesis's Table 3.1, hs71 and hs100."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from fsqpjax.model.statements import Equality, Inequality, Linear
from fsqpjax.problems.benchmark import Benchmark


def hs12() -> Benchmark:
    def f(x: Array) -> Array:
        return x[0] ** 2 / 2 + x[1] ** 2 - x[0] * x[1] - 7 * x[0] - 7 * x[1]

    return Benchmark(f, [0, 0], -30.0, (Inequality(lambda x: 4 * x[0] ** 2 + x[1] ** 2 - 25),))


def hs29() -> Benchmark:
    ellipsoid = Inequality(lambda x: x[0] ** 2 + 2 * x[1] ** 2 + 4 * x[2] ** 2 - 48)
    return Benchmark(lambda x: -x[0] * x[1] * x[2], [1, 1, 1], -16 * math.sqrt(2), (ellipsoid,))


def hs30() -> Benchmark:
    outside = Inequality(lambda x: 1 - x[0] ** 2 - x[1] ** 2)
    return Benchmark(lambda x: x @ x, [1, 1, 1], 1.0, (outside,), ([1, -10, -10], 10))


def hs31() -> Benchmark:
    def f(x: Array) -> Array:
        return 9 * x[0] ** 2 + x[1] ** 2 + 9 * x[2] ** 2

    hyperbola = Inequality(lambda x: 1 - x[0] * x[1])
    return Benchmark(f, [1, 1, 1], 6.0, (hyperbola,), ([-10, 1, -10], [10, 10, 1]))


def hs33() -> Benchmark:
    """The standard start lies in a plane of symmetry, in which -4 is a stationary value."""

    def f(x: Array) -> Array:
        return (x[0] - 1) * (x[0] - 2) * (x[0] - 3) + x[2]

    def g(x: Array) -> Array:
        return jnp.stack([x[0] ** 2 + x[1] ** 2 - x[2] ** 2, 4 - x @ x])

    return Benchmark(f, [0, 0, 3], math.sqrt(2) - 6, (Inequality(g),), (0, [None, None, 5]))


def _exponential_chain(weights: tuple[float, float], optimum: float) -> Benchmark:
    def f(x: Array) -> Array:
        return weights[0] * x[0] + weights[1] * x[2]

    chain = Inequality(lambda x: jnp.exp(x[:2]) - x[1:])
    return Benchmark(f, [0, 1.05, 2.9], optimum, (chain,), (0, [100, 100, 10]))


def hs34() -> Benchmark:
    return _exponential_chain((-1.0, 0.0), -math.log(math.log(10)))


def hs66() -> Benchmark:
    return _exponential_chain((-0.8, 0.2), 0.5181632742)


def hs43() -> Benchmark:
    def f(x: Array) -> Array:
        a, b, c, d = x
        return a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d

    def g(x: Array) -> Array:
        a, b, c, d = x
        return jnp.stack([
            a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
            a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
            2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
        ])  # fmt: skip

    return Benchmark(f, [0, 0, 0, 0], -44.0, (Inequality(g),))


def hs71() -> Benchmark:
    def f(x: Array) -> Array:
        return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]

    product = Inequality(lambda x: 25 - x[0] * x[1] * x[2] * x[3])
    return Benchmark(
        f, [1, 5, 5, 1], 17.01401729, (product, Equality(lambda x: x @ x - 40)), (1, 5)
    )


_HS84 = (
    (-8720288.849, 150512.5253, -156.6950325, 476470.3222, 729482.8271),
    (-145421.402, 2931.1506, -40.427932, 5106.192, 15711.36),
    (-155011.1084, 4360.53352, 12.9492344, 10236.884, 13176.786),
    (-326669.5104, 7390.68412, -27.8986976, 16643.076, 30988.146),
)


def hs84() -> Benchmark:
    def q(x: Array) -> Array:
        table = jnp.array(_HS84, x.dtype)
        return x[0] * (table[:, 0] + table[:, 1:] @ x[1:])

    def g(x: Array) -> Array:
        rows = q(x)[1:]
        return jnp.concatenate([-rows, rows - jnp.array([294000, 294000, 277200], x.dtype)])

    bounds = ([0, 1.2, 20, 9, 6.5], [1000, 2.4, 60, 9.3, 7])
    start = [2.52, 2, 37.5, 9.25, 6.8]
    return Benchmark(lambda x: 24345 - q(x)[0], start, -5280335.133, (Inequality(g),), bounds)


def hs93() -> Benchmark:
    def volumes(x: Array) -> tuple[Array, Array]:
        return x[0] * x[3] * (x[0] + x[1] + x[2]), x[1] * x[2] * (x[0] + 1.57 * x[1] + x[3])

    def f(x: Array) -> Array:
        u, v = volumes(x)
        return (0.0204 + 0.0607 * x[4] ** 2) * u + (0.0187 + 0.0437 * x[5] ** 2) * v

    def g(x: Array) -> Array:
        u, v = volumes(x)
        loss = 0.00062 * x[4] ** 2 * u + 0.00058 * x[5] ** 2 * v
        return jnp.stack([2.07 - 0.001 * math.prod(x), loss - 1])

    start = [5.54, 4.4, 12.02, 11.82, 0.702, 0.852]
    return Benchmark(f, start, 135.0759628, (Inequality(g),), (0, None))


def hs100() -> Benchmark:
    def f(x: Array) -> Array:
        a, b, c, d, e, p, q = x
        return (
            (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
            + 7 * p**2 + q**4 - 4 * p * q - 10 * p - 8 * q
        )  # fmt: skip

    def g(x: Array) -> Array:
        a, b, c, d, e, p, q = x
        return jnp.stack([
            2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
            7 * a + 3 * b + 10 * c**2 + d - e - 282,
            23 * a + b**2 + 6 * p**2 - 8 * q - 196,
            4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * p - 11 * q,
        ])  # fmt: skip

    return Benchmark(f, [1, 2, 0, 4, 0, 1, 1], 680.6300574, (Inequality(g),))


def hs113() -> Benchmark:
    def f(x: Array) -> Array:
        weights = jnp.array([1, 4, 1, 2, 5, 7, 2, 1], x.dtype)
        centre = jnp.array([10, 5, 3, 1, 0, 11, 10, 7], x.dtype)
        pair = x[0] ** 2 + x[1] ** 2 + x[0] * x[1] - 14 * x[0] - 16 * x[1]
        return pair + jnp.sum(weights * (x[2:] - centre) ** 2) + 45

    def g(x: Array) -> Array:
        a, b, c, d, e, p = x[:6]
        return jnp.stack([
            3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
            5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
            (a - 8) ** 2 / 2 + 2 * (b - 4) ** 2 + 3 * e**2 - p - 30,
            a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * p,
            -3 * a + 6 * b + 12 * (x[8] - 8) ** 2 - 7 * x[9],
        ])  # fmt: skip

    matrix = np.array([
        [4, 5, 0, 0, 0, 0, -3, 9, 0, 0],
        [10, -8, 0, 0, 0, 0, -17, 2, 0, 0],
        [-8, 2, 0, 0, 0, 0, 0, 0, 5, -2],
    ])  # fmt: skip
    constraints = (Linear(matrix, upper=np.array([105, 0, 12])), Inequality(g))
    return Benchmark(f, [2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.30620907, constraints)


_HS117_A = (
    (-16, 2, 0, 1, 0), (0, -2, 0, 4, 2), (-3.5, 0, 2, 0, 0), (0, -2, 0, -4, -1),
    (0, -9, -2, 1, -2.8), (2, 0, -4, 0, 0), (-1, -1, -1, -1, -1), (-1, -2, -3, -2, -1),
    (1, 2, 3, 4, 5), (1, 1, 1, 1, 1),
)  # fmt: skip
_HS117_B = (-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1)
_HS117_C = (
    (30, -20, -10, 32, -10), (-20, 39, -6, -31, 32), (-10, -6, 10, -6, -10),
    (32, -31, -6, 39, -20), (-10, 32, -10, -20, 30),
)  # fmt: skip
_HS117_D, _HS117_E = (4, 8, 10, 6, 2), (-15, -27, -36, -18, -12)


def hs117() -> Benchmark:
    def f(x: Array) -> Array:
        b, c, d = (jnp.array(table, x.dtype) for table in (_HS117_B, _HS117_C, _HS117_D))
        y = x[10:]
        return -b @ x[:10] + y @ c @ y + 2 * d @ y**3

    def g(x: Array) -> Array:
        a, c, d, e = (jnp.array(t, x.dtype) for t in (_HS117_A, _HS117_C, _HS117_D, _HS117_E))
        y = x[10:]
        return x[:10] @ a - 2 * y @ c - 3 * d * y**2 - e

    start = [0.001] * 6 + [60] + [0.001] * 8
    return Benchmark(f, start, 32.34867897, (Inequality(g),), (0, None))
