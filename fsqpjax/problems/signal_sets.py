"""Signal-set design under non-Gaussian noise (thesis, chapter 7; Gockenbach and Kearsley).

Choose M signals of bounded amplitude, each a combination of two basis functions, so that the least
Kullback-Leibler distance between any two is as large as it can be. `x` is (M, 2).
"""

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fsqpjax.kernels.control import choose
from fsqpjax.model.statements import Inequality, Linear, Max
from fsqpjax.problems.benchmark import Benchmark
from fsqpjax.runtime.batch import minimize_batch
from fsqpjax.search.mlsl import mlsl
from fsqpjax.search.result import SearchResult

TIMES = 50
AMPLITUDE = math.sqrt(10)
MAX_DRAWS = 64  # about half of the box is feasible for one signal


def _laplacian(d: Array) -> Array:
    size = math.sqrt(2) * jnp.abs(d)
    return size + jnp.exp(-size) - 1


def _hyperbolic_secant(d: Array) -> Array:
    size = math.pi / 2 * jnp.abs(d)
    return size + 2 * jnp.log((1 + jnp.exp(-size)) / 2)


# The distance between each density, of scale 1, and its shift by d.
NOISES: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda d: d**2 / 2,
    "laplacian": _laplacian,
    "hyperbolic_secant": _hyperbolic_secant,
    "generalized_gaussian": lambda d: (
        (math.gamma(0.75) / math.gamma(0.25)) ** 2 * (6 * d**2 + d**4)
    ),
    "cauchy": lambda d: jnp.log(1 + d**2 / 4),
}
_PHASE = 2 * np.pi * np.arange(TIMES) / TIMES
BASES = {
    "sine_sine": math.sqrt(2 / TIMES) * np.stack([np.sin(10 * _PHASE), np.sin(11 * _PHASE)]),
    "sine_cosine": math.sqrt(2 / TIMES) * np.stack([np.sin(10 * _PHASE), np.cos(10 * _PHASE)]),
}
# Tables 7.2 and 7.3, for the two bases in turn.
PUBLISHED = {
    (8, "gaussian"): (-69.793, -97.551),
    (8, "laplacian"): (-63.122, -84.463),
    (8, "hyperbolic_secant"): (-61.093, -83.196),
    (8, "generalized_gaussian"): (-189.09, -264.18),
    (8, "cauchy"): (-22.731, -30.673),
    (16, "gaussian"): (-29.314, -39.742),
    (16, "laplacian"): (-32.370, -44.076),
    (16, "hyperbolic_secant"): (-29.577, -40.500),
    (16, "generalized_gaussian"): (-57.829, -76.138),
    (16, "cauchy"): (-11.426, -15.688),
}


@dataclass(frozen=True)
class SignalSet(Benchmark):
    """`optimum` is the thesis's value, or NaN for an M that it does not have."""

    basis: np.ndarray = field(kw_only=True)  # (2, TIMES)

    def sample(self, key: Array) -> Array:
        """A uniform feasible point (M, 2). Each signal is drawn until it alone is feasible."""
        lower, upper = self.bounds

        def fits(x: Array) -> Array:
            return jnp.all(jnp.abs(x @ self.basis.astype(x.dtype)) <= AMPLITUDE, axis=1)

        def redraw(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            tries, x = carry
            new = jax.random.uniform(jax.random.fold_in(key, tries), x.shape, x.dtype, lower, upper)
            return tries + 1, jax.vmap(choose)(fits(x), x, new)

        first = jnp.int32(0), jnp.asarray(2 * upper)
        return lax.while_loop(lambda c: (c[0] < MAX_DRAWS) & ~jnp.all(fits(c[1])), redraw, first)[1]

    @staticmethod
    def distance(first: Array, second: Array) -> Array:
        """Each signal of one set in turn claims the nearest unclaimed signal of the other."""

        def claim(claimed: Array, signal: Array) -> tuple[Array, Array]:
            squares = (second[:, 0] - signal[0]) ** 2 + (second[:, 1] - signal[1]) ** 2
            squares = jnp.where(claimed, jnp.inf, squares)
            return claimed | (jnp.arange(len(second)) == jnp.argmin(squares)), jnp.min(squares)

        return jnp.sqrt(jnp.sum(lax.scan(claim, jnp.zeros(len(second), bool), first)[1]))

    def search(self, key: Array, **options: Any) -> SearchResult:
        """`fq.mlsl` with this problem's sampler and distance."""
        return mlsl(
            self.objective, key, bounds=self.bounds, constraints=self.constraints,
            sampler=self.sample, distance=self.distance, **options,
        )  # fmt: skip


def signal_set(signals: int = 8, noise: str = "gaussian", basis: str = "sine_sine") -> SignalSet:
    """The design of a set of signals that noise is least likely to confuse.

    It is a `Benchmark` with many local minima. Its `search(key, **options)` calls `fq.mlsl`.

    Args:
        signals: how many.
        noise: "gaussian", "laplacian", "hyperbolic_secant", "generalized_gaussian" or "cauchy".
        basis: the two waves that make up a signal, "sine_sine" or "sine_cosine".

    >>> fq.problems.signal_set(8, "cauchy").x0.shape
    (8, 2)
    """
    if not isinstance(signals, numbers.Integral) or signals < 2:
        raise ValueError(f"signals must be an integer of at least 2, got {signals!r}.")
    for name, value, choices in (("noise", noise, NOISES), ("basis", basis, BASES)):
        if value not in choices:
            raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}.")
    waves, (first, second) = BASES[basis], np.triu_indices(signals, 1)

    def closeness(x: Array, pair: Array) -> Array:
        return -jnp.sum(NOISES[noise]((x[pair[0]] - x[pair[1]]) @ waves.astype(x.dtype)))

    def power(x: Array) -> Array:
        return (x @ waves.astype(x.dtype)) ** 2 - AMPLITUDE**2

    box = _bounding_box(basis, jax.enable_x64.value)
    angles = 2.4 * np.arange(signals)  # a sunflower, well inside the feasible set
    radii = 10 * np.sqrt((np.arange(signals) + 0.5) / signals)
    values = PUBLISHED.get((signals, noise), (math.nan, math.nan))
    return SignalSet(
        Max(closeness, over=np.stack([first, second], axis=1)),
        np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=1),
        values[list(BASES).index(basis)],
        (Inequality(power),),
        tuple(np.tile(side, (signals, 1)) for side in box),
        basis=waves,
    )


@functools.cache
def _bounding_box(basis: str, x64: bool) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest feasible value of each coefficient, from four linear programs."""
    with jax.ensure_compile_time_eval():
        extremes = minimize_batch(
            lambda a, direction: a @ direction, np.zeros(2), (np.vstack([np.eye(2), -np.eye(2)]),),
            in_axes=(None, 0), constraints=Linear(BASES[basis].T, -AMPLITUDE, AMPLITUDE),
        ).fun  # fmt: skip
    return np.array(extremes)[:2], -np.array(extremes)[2:]
