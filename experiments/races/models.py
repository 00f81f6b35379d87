"""Real models, whose own operations outnumber the solver's. Each is solved for a batch of data.

Their functions take JAX's arrays, or NumPy arrays of symbols.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq


class Model(NamedTuple):
    """Minimise f(x, p) subject to g(x, p) <= 0, h(x, p) = 0 and bounds, for each p in `data`."""

    f: Callable
    x0: np.ndarray
    data: np.ndarray
    bounds: tuple
    g: Callable | None = None
    h: Callable | None = None

    def solve(self, data):
        kinds = (fq.Inequality, self.g), (fq.Equality, self.h)
        rows = [kind(function) for kind, function in kinds if function]
        return jax.vmap(
            lambda p: fq.minimize(self.f, self.x0, (p,), constraints=rows, bounds=self.bounds)
        )(data)


def module_of(x):
    return jnp if isinstance(x, jax.Array) else np


def states(step, state, inputs):
    """The states that follow, one for each input."""
    if module_of(inputs) is jnp:
        return jax.lax.scan(lambda s, u: (step(s, u),) * 2, state, inputs)[1]
    return np.stack(list(itertools.accumulate(inputs, step, initial=state))[1:])


def arm(count=256):
    """Six joints put a tool at a point, along a direction, with the least bending."""
    offsets, lengths = [0.16, 0, 0, 0.13, 0.1, 0.1], [0, -0.43, -0.39, 0, 0, 0]
    twists, rest = np.pi / 2 * np.array([1, 0, 0, 1, -1, 0]), np.array([0.3, -1, 1.2, -1, -1, 0])

    def pose(angles):
        xp, frame = module_of(angles), np.eye(4)
        for angle, d, a, twist in zip(angles, offsets, lengths, twists, strict=True):
            c, s, ct, st = xp.cos(angle), xp.sin(angle), np.cos(twist), np.sin(twist)
            frame = frame @ xp.array([
                [c, -s * ct, s * st, a * c], [s, c * ct, -c * st, a * s],
                [0, st, ct, d], [0, 0, 0, 1],
            ])  # fmt: skip
        return xp.concatenate([frame[:3, 3], frame[:2, 2]])

    poses = rest + np.random.default_rng(0).uniform(-0.4, 0.4, (count, 6))
    targets = np.array(jax.jit(jax.vmap(pose))(poses))
    return Model(
        lambda x, p: ((x - rest) ** 2).sum(), rest, targets, (-3.0, 3.0),
        h=lambda x, p: pose(x) - p,
    )  # fmt: skip


def controller(count=64, steps=12, h=0.2):
    """A bicycle steers to the origin's line by single shooting, round an obstacle."""

    def field(s, u):
        xp = module_of(u)
        return xp.stack([s[3] * xp.cos(s[2]), s[3] * xp.sin(s[2]), s[3] * xp.tan(u[0]), u[1]])

    def step(s, u):
        k1 = field(s, u)
        k2 = field(s + h / 2 * k1, u)
        k3 = field(s + h / 2 * k2, u)
        return s + h / 6 * (k1 + 2 * k2 + 2 * k3 + field(s + h * k3, u))

    def path(x, start):
        return states(step, start, x.reshape(steps, 2))

    def cost(x, start):
        return ((path(x, start)[:, 1:] - np.array([0, 0, 1])) ** 2).sum() + 0.1 * x @ x

    def obstacle(x, start):
        return 0.16 - ((path(x, start)[:, :2] - np.array([1.5, -0.1])) ** 2).sum(axis=1)

    low, high = [-0.2, 0.4, 0.0, 0.8], [0.2, 0.8, 0.2, 1.2]
    starts = np.random.default_rng(0).uniform(low, high, (count, 4))
    return Model(cost, np.zeros(2 * steps), starts, (-0.6, 0.6), g=obstacle)


def network(count=256, n=8, width=64):
    """The input nearest to a given one at which a network's second output is at most its mean."""
    rng = np.random.default_rng(0)
    sizes = (n, width), (width, width), (width, 2)
    *hidden, last = (rng.normal(size=size) / size[0] ** 0.5 for size in sizes)

    def outputs(x):
        for weights in hidden:
            x = module_of(x).tanh(x @ weights)
        return x @ last

    return Model(
        lambda x, p: outputs(x)[0] + (x - p) @ (x - p), np.zeros(n), rng.normal(size=(count, n)),
        (-1.5, 1.5), g=lambda x, p: outputs(x)[1:] - 0.05,
    )  # fmt: skip


def calibration(count=32, samples=2000):
    """Two decays and a level fit a noisy record, with a limit on their total at time 0."""
    times, rng = np.linspace(0, 6, samples), np.random.default_rng(0)

    def curve(x):
        exp = module_of(x).exp
        return x[0] * exp(-x[1] * times) + x[2] * exp(-x[3] * times) + x[4]

    truths = np.array([2, 3, 1, 0.5, 0.2]) * rng.uniform(0.8, 1.2, (count, 5))
    records = np.stack([curve(x) for x in truths]) + rng.normal(0, 0.02, (count, samples))
    return Model(
        lambda x, p: ((curve(x) - p) ** 2).sum(), np.array([1.0, 2, 1, 1, 0]), records, (0.0, 10.0),
        g=lambda x, p: x[:1] + x[2] + x[4] - 3.2,
    )  # fmt: skip


MODELS = {
    "an arm": arm, "a shooting controller": controller, "a network": network,
    "a calibration": calibration,
}  # fmt: skip
