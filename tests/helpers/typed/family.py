"""A family of typed problems, its draws, and how a user would hand one to the solver."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq

FREE = (-np.inf, np.inf)


@dataclass(frozen=True, eq=False)
class Family:
    """`draw(rng)` gives the data p and the start. Functions take (x, p). Every draw is feasible."""

    draw: Callable
    objective: Callable
    inequality: Callable | None = None  # <= 0
    equality: Callable | None = None
    affine_inequality: Callable | None = None
    affine_equality: Callable | None = None
    bounds: tuple = FREE
    kind: str = "general"  # or "LP", or "QP" if it is a convex one

    @property
    def has_affine_rows(self):
        return bool(self.affine_inequality or self.affine_equality)

    def values(self, x, p):
        """The objective, the inequalities and the equalities."""

        def stacked(*functions):
            return jnp.concatenate([x[:0], *(jnp.ravel(f(x, p)) for f in functions if f)])

        return (
            self.objective(x, p),
            stacked(self.inequality, self.affine_inequality),
            stacked(self.equality, self.affine_equality),
        )

    def draws(self, count, seed):
        """The data and the starts, stacked."""
        rng = np.random.default_rng(seed)
        drawn = [self.draw(rng) for _ in range(count)]
        return jax.tree.map(lambda *leaves: np.stack(leaves).astype(float), *drawn)

    def solve(self, method, declared, p, x0, **options):
        """With default options. The affine rows may be `declared` so."""
        rows = [
            (fq.Inequality, self.inequality, False),
            (fq.Equality, self.equality, False),
            (fq.Inequality, self.affine_inequality, declared),
            (fq.Equality, self.affine_equality, declared),
        ]
        return fq.minimize(
            self.objective, x0, (p,), bounds=None if self.bounds is FREE else self.bounds,
            constraints=[state(f, linear=linear) for state, f, linear in rows if f],
            method=method, **options,
        )  # fmt: skip


def whole(rng, low, high, *shape):
    """Whole numbers from `low` to `high`."""
    return rng.integers(low, high + 1, shape)


def sparse(rng, high, *shape):
    """Whole numbers up to ±`high`, about half of them 0."""
    return whole(rng, -high, high, *shape) * (rng.random(shape) < 0.6)


def start(rng, n):
    """Zeros, ones, or some of each."""
    return [np.zeros(n), np.zeros(n), np.ones(n), whole(rng, 0, 1, n)][rng.integers(4)]


def square(v):
    return jnp.sum(v * v)


def split(v, s):
    """The manual's rows for -s <= v <= s."""
    return jnp.concatenate([v - s, -v - s])
