"""Larger problems for the peers. Each is written once, for `xp` = NumPy or jax.numpy."""

import math

import numpy as np

from experiments.peers import Plain


def epigraph(xp, rows, size, bounds=None):
    """Minimise the last variable. `rows` gives objectives and constraints, or their Jacobians."""

    def g(z):
        objectives, constraints = rows(z[:-1], False)
        return xp.concatenate([objectives - z[-1], constraints])

    def dg(z):
        blocks = zip(rows(z[:-1], True), (-1.0, 0.0), strict=True)
        return xp.vstack([xp.hstack([block, xp.full((len(block), 1), u)]) for block, u in blocks])

    if bounds is not None:
        bounds = np.append(bounds[0], -np.inf), np.append(bounds[1], np.inf)
    last = np.eye(size + 1)[-1]
    return Plain(lambda z: z[-1], lambda z: last, g, dg, bounds=bounds)


def _exponentials(xp, x, w):
    k = len(x) // 2
    terms = [xp.exp(x[k + i] * w) for i in range(k)]
    value = 1 / (1 + w) - sum(x[i] * terms[i] for i in range(k))
    return value, lambda: [-term for term in terms] + [-x[i] * w * terms[i] for i in range(k)]


def _rational(xp, x, w):
    below = 1 + x[2] * w
    quotient = (x[0] + x[1] * w) / below
    return xp.exp(w) - quotient, lambda: [-1 / below, -w / below, quotient * w / below]


def _squared(xp, x, w):
    inner = x[0] * w**2 + x[1] * w + x[2]
    return xp.sqrt(w) - x[3] + inner**2, lambda: [
        2 * inner * w**2,
        2 * inner * w,
        2 * inner,
        0 * w - 1,
    ]


# Each gives its values on the grid, and a function for the columns of their Jacobian.
RESIDUALS = {
    "oet1": lambda xp, x, w: (w**2 - x[0] * w - x[1] * xp.exp(w), lambda: [-w, -xp.exp(w)]),
    "oet2": _exponentials,
    "oet3": lambda xp, x, w: (
        xp.sin(w) - x[0] - x[1] * w - x[2] * w**2,
        lambda: [0 * w - 1, -w, -(w**2)],
    ),
    "oet4": _rational,
    "oet5": _squared,
    "oet6": _exponentials,
}
FAMILIES = {
    "cw2": lambda xp, x, t: (
        (1 - x[0] ** 2 * t**2) ** 2 - x[0] * t**2 - x[1] ** 2 + x[1],
        lambda: [-4 * x[0] * t**2 * (1 - x[0] ** 2 * t**2) - t**2, 0 * t + 1 - 2 * x[1]],
    ),
    "cw3": lambda xp, x, t: (
        x[0] + x[1] * xp.exp(x[2] * t) + xp.exp(2 * t) - 2 * xp.sin(4 * t),
        lambda: [0 * t + 1, xp.exp(x[2] * t), x[1] * t * xp.exp(x[2] * t)],
    ),
    "cw5": lambda xp, x, t: (
        1 / (1 + t**2) - x[0] - x[1] * t - x[2] * t**2,
        lambda: [0 * t - 1, -t, -(t**2)],
    ),
}


def on_grid(xp, name, grid, size):
    if name in RESIDUALS:

        def rows(x, derivative):
            values, columns = RESIDUALS[name](xp, x, grid)
            block = xp.stack(columns(), axis=1) if derivative else values
            return xp.concatenate([block, -block]), block[:0]

        return epigraph(xp, rows, size)
    objective = {
        "cw2": (
            lambda x: x[0] ** 2 / 3 + x[1] ** 2 + x[0] / 2,
            lambda x: xp.stack([2 * x[0] / 3 + 0.5, 2 * x[1]]),
        ),
        "cw3": (lambda x: x @ x, lambda x: 2 * x),
        "cw5": (lambda x: xp.exp(x).sum(), xp.exp),
    }[name]
    family = FAMILIES[name]
    return Plain(
        *objective,
        lambda x: family(xp, x, grid)[0],
        lambda x: xp.stack(family(xp, x, grid)[1](), axis=1),
    )


def signal_set(xp, problem, noise):
    root, scale = math.sqrt(2), (math.gamma(0.75) / math.gamma(0.25)) ** 2
    distance, slope = {
        "gaussian": (lambda d: d * d / 2, lambda d: d),
        "laplacian": (
            lambda d: root * abs(d) + xp.exp(-root * abs(d)) - 1,
            lambda d: root * xp.sign(d) * (1 - xp.exp(-root * abs(d))),
        ),
        "hyperbolic_secant": (
            lambda d: 2 * xp.log(xp.cosh(np.pi * d / 4)),
            lambda d: np.pi / 2 * xp.tanh(np.pi * d / 4),
        ),
        "generalized_gaussian": (
            lambda d: scale * d * d * (6 + d * d),
            lambda d: scale * d * (12 + 4 * d * d),
        ),
        "cauchy": (lambda d: xp.log(1 + d * d / 4), lambda d: 2 * d / (4 + d * d)),
    }[noise]
    waves, count = problem.basis, len(problem.x0)
    identity, (first, second) = np.eye(count), np.triu_indices(count, 1)
    pairs = identity[first] - identity[second]
    own = np.einsum("ml,kt->mtlk", identity, waves).reshape(-1, 2 * count)

    def rows(x, derivative):
        signals = x.reshape(count, 2) @ waves
        gaps = pairs @ signals
        if not derivative:
            return -distance(gaps).sum(axis=1), signals.ravel() ** 2 - 10
        by_pair = -pairs[:, :, None] * (slope(gaps) @ waves.T)[:, None]
        return by_pair.reshape(len(pairs), -1), 2 * signals.reshape(-1, 1) * own

    return epigraph(xp, rows, 2 * count, problem.bounds)


def dense(xp, n, seed=0):
    """A smooth convex objective under n dense quadratic constraints, about 40% of them active."""
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(3, n, n)) / math.sqrt(n)
    target = 3 * rng.normal(size=n)
    return Plain(
        lambda x: (x - target) @ (x - target) / 2 + xp.sqrt(1 + (c @ x) ** 2).sum(),
        lambda x: x - target + (c @ x / xp.sqrt(1 + (c @ x) ** 2)) @ c,
        lambda x: a @ x + (b @ x) ** 2 / 2 - 1,
        lambda x: a + (b @ x)[:, None] * b,
    )


def classifier(xp, n):
    """A logistic regression, with limits on n soft maxima of pairs of scores."""
    rng = np.random.default_rng(0)
    data = rng.normal(0.3, 1, (2 * n, n)) / math.sqrt(n)
    a, b = rng.normal(size=(2, n, n)) / math.sqrt(n)

    def dg(x):
        share = 1 / (1 + xp.exp(b @ x - a @ x))
        return b + share[:, None] * (a - b)

    return Plain(
        lambda x: xp.log1p(xp.exp(-data @ x)).sum() + 0.05 * x @ x,
        lambda x: 0.1 * x - (1 / (1 + xp.exp(data @ x))) @ data,
        lambda x: xp.log(xp.exp(a @ x) + xp.exp(b @ x)) - 1.5,
        dg,
    )
