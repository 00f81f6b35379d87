"""Problems whose limits are set by narrow features, and a judge that knows where those are.

A response is a sum of three features: resonances, transients or spikes. Their widths run from 1e-1
to 1e-7 of the interval, and half of the time they crowd together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import fsqpjax as fq

KINDS = "resonance", "transient", "spike"
FORMS = "gain", "mix", "tuned", "minimax"


class Draw(NamedTuple):
    length: np.ndarray
    centres: np.ndarray  # (3,)
    widths: np.ndarray  # (3,)
    heights: np.ndarray  # (3,)
    prices: np.ndarray  # (3,)
    start: np.ndarray  # (3,)


def draw(seed, dtype):
    random = np.random.default_rng(seed)
    length = 10.0 ** random.integers(-3, 7)
    widths = 10 ** (random.uniform(-7, -1) + random.uniform(-0.5, 0.5, 3)).clip(-7, -1)
    centres = random.uniform(0.05, 0.95, 3)
    if random.random() < 0.5 or dtype == np.float32:  # where float32 has the digits for them
        reach = min(0.9, widths.max() * 10 ** random.uniform(1.5, 3))
        centres = reach * random.uniform(0.05, 1, 3)
    heights, prices = 10 ** random.uniform(-1, 1, (2, 3))
    start = np.full(3, random.integers(2))
    parts = length, length * centres, length * widths, heights, prices, start
    return Draw(*(np.asarray(part, dtype) for part in parts))


def features(xp, kind, t, centres, widths):
    """(..., 3), each about 1 high."""
    u = (t[..., None] - centres) / widths
    if kind == "resonance":
        r, damping = t[..., None] / centres, widths / centres
        return 2 * damping / xp.sqrt((1 - r**2) ** 2 + (2 * damping * r) ** 2)
    if kind == "transient":
        after = xp.maximum(u, 0)
        return xp.exp(-after / 3) * xp.sin(after)
    return xp.exp(-(u**2))


def moved(form, x, data):
    return data.centres + (x[1] * data.widths * 3 if form == "tuned" else 0)


def response(xp, kind, form, x, t, data):
    shapes = features(xp, kind, t, moved(form, x, data), data.widths) * data.heights
    floor = 0.1 + 0.1 * t / data.length
    if form in ("gain", "tuned"):
        return x[0] * (shapes.sum(-1) + floor)
    if form == "mix":
        return shapes @ x + floor * x.sum()
    return shapes @ (x - 1) + floor * x.sum()


def cost(form, x, data):
    if form == "mix":
        return data.prices @ (x - 20) ** 2
    return -x[0] + (x[1] - 1) ** 2 + (x[2] - x[0]) ** 2


def solve(kind, form, data, method=None, hidden=False):
    """A `hidden` response is behind a loop with no fixed length, so that it can only be sampled."""

    def g(x, t):
        if hidden:
            t = jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1]), (0 * t, t))[1]
        return response(jnp, kind, form, x, t, data)

    over = fq.Interval(0, data.length)
    if form == "minimax":
        return fq.minimize(fq.Max(g, over=over, abs=True), data.start, method=method)
    limit = fq.Inequality(g, upper=1, over=over)
    return fq.minimize(lambda x: cost(form, x, data), data.start, constraints=limit, method=method)


def peaks(kind, form, x, data):
    """The local maximisers of the response, or of its size; and the grid that brackets them."""
    sign = np.abs if form == "minimax" else np.positive

    def at(t):
        return sign(response(np, kind, form, x, t, data))

    near = moved(form, x, data)[:, None] + data.widths[:, None] * np.linspace(-40, 40, 1601)
    t = np.unique(np.append(near, np.linspace(0, data.length, 2001)).clip(0, data.length))
    values = np.pad(at(t), 1, constant_values=-np.inf)
    top = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    low, high = t[np.maximum(top - 1, 0)], t[np.minimum(top + 1, t.size - 1)]
    for _ in range(24):
        points = np.linspace(low, high, 9)
        best, each = at(points).argmax(0), np.arange(top.size)
        low, high = points[np.maximum(best - 1, 0), each], points[np.minimum(best + 1, 8), each]
    return low, at(low), t


def judged(kind, form, x, fun, data):
    """The true excess over the limit, and what SLSQP gains from `x` on a grid through the peaks."""
    x, data = np.array(x, float), Draw(*(np.array(part, float) for part in data))
    sites, heights, grid = peaks(kind, form, x, data)
    level = float(fun) if form == "minimax" else 1.0
    size = max(level, data.heights.max()) if form == "minimax" else 1.0
    t = np.append(sites, grid[::8] if form != "tuned" else [])

    def room(z):
        if form == "tuned":
            return 1 - peaks(kind, form, z, data)[1].max()
        values = response(np, kind, form, z[:3], t, data)
        return np.append(z[3] - values, z[3] + values) if form == "minimax" else 1 - values

    def objective(z):
        return z[3] if form == "minimax" else cost(form, z, data)

    start = np.append(x, level) if form == "minimax" else x
    scale = size if form == "minimax" else 1 + abs(objective(start))
    peer = scipy.optimize.minimize(
        lambda z: objective(z) / scale, start, method="SLSQP", tol=1e-10, options={"maxiter": 5},
        constraints={"type": "ineq", "fun": room},
    )  # fmt: skip
    gain = objective(start) / scale - peer.fun if np.min(room(peer.x)) > -1e-8 else 0.0
    return (heights.max() - level) / size, gain
