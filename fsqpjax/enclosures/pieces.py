"""What is known of a function on one piece of an interval: by a proof, or from samples."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fsqpjax.enclosures import taylor
from fsqpjax.enclosures.program import enclosed
from fsqpjax.kernels.numerics import epsilon, finite, first_max, ratio, where

SAMPLES, FITTED_DEGREE = 17, 8
NEWTON_STEPS = 3  # from a parabola's summit, on a piece that its polynomial resolves
SETTLED = 4  # times the noise, which the bounds on a piece can come to within
FLAT = 64  # times its change on the piece: with less, the noise may be smaller on a part of it
NOISY = 1e-3  # of the function's range: a greater misfit is never taken for noise

NODES = np.linspace(-1, 1, SAMPLES)
POWERS = np.vander(NODES, FITTED_DEGREE + 1, increasing=True)
FIT, PREDICTION = np.linalg.pinv(POWERS), POWERS[1::2] @ np.linalg.inv(POWERS[::2])


class Sides(NamedTuple):
    """From a function's k values to its w rows `sign·value - offset`."""

    signs: tuple[int, ...]
    offsets: Array  # (w,)

    def signed(self, values: Array) -> Array:
        return jnp.concatenate([values if sign > 0 else -values for sign in self.signs], axis=-1)

    def each(self, values: Array) -> Array:
        return jnp.concatenate([values] * len(self.signs), axis=-1)


class Piece(NamedTuple):
    """All (lanes, w). A row that is NaN counts as infinite."""

    height: Array  # that the row reaches, at the site
    site: Array
    ceiling: Array  # that it does not exceed
    noise: Array
    settled: Array  # so that narrower pieces would show no more


Survey = Callable[[Array, Array], Piece]  # of the pieces' ends, each (lanes,)


def proven(function: Callable[[Array], Array], sides: Sides) -> Survey:
    """By Taylor models. Its survey raises `NoRule` if the function has none."""

    def survey(low: Array, high: Array) -> Piece:
        a = jax.vmap(lambda *ends: enclosed(function, taylor.variable(*ends)))(low, high)
        a = taylor.padded(taylor.or_range(a), 3)
        terms = [sides.signed(term) for term in a.terms]
        terms[0] -= sides.offsets
        cap = jnp.concatenate([a.high if sign > 0 else -a.low for sign in sides.signs], axis=-1)
        error, noise = sides.each(a.error), sides.each(a.noise)
        t = taylor.variable(low[:, None], high[:, None])
        return _piece(t, terms, error, noise, (terms[0], 0 * t.centre), cap - sides.offsets)

    return survey


def sampled(function: Callable[[Array], Array], sides: Sides, cells: tuple[Array, Array]) -> Survey:
    """By a polynomial through samples, whose error is its misfit at fresh ones between them.

    The `function` maps (p,) to (p, k). Its noise is measured on some `cells`, each (c,).
    """

    def samples(low: Array, high: Array) -> tuple[taylor.Model, Array, Array, Array]:
        t = taylor.variable(low[:, None], high[:, None])
        values = function(_place(t, jnp.asarray(NODES, low.dtype)).ravel()).reshape(
            len(low), SAMPLES, -1
        )
        changes = values - values[:, SAMPLES // 2, None]
        miss = jnp.einsum("ij,ljk->lik", PREDICTION.astype(low.dtype), changes[:, ::2])
        return t, values, changes, jnp.max(jnp.abs(miss - changes[:, 1::2]), axis=1)

    _, values, _, misfit = samples(*cells)
    usual = jnp.exp(jnp.mean(jnp.log(finite(misfit) + jnp.finfo(misfit.dtype).tiny), axis=0))
    floor = jnp.minimum(FLAT * usual, NOISY * finite(jnp.ptp(values, axis=(0, 1))))

    def survey(low: Array, high: Array) -> Piece:
        t, values, changes, misfit = samples(low, high)
        rows = sides.signed(values) - sides.offsets
        rows = where(rows == rows, rows, jnp.inf)
        fitted = sides.signed(jnp.einsum("ij,ljk->ilk", FIT.astype(low.dtype), changes))
        terms = [fitted[0] + rows[:, SAMPLES // 2], *fitted[1:]]
        noise = jnp.maximum(floor, FLAT * epsilon(low) * finite(jnp.max(jnp.abs(values), axis=1)))
        place = first_max(rows.swapaxes(1, 2)).astype(low.dtype) / (SAMPLES // 2) - 1
        best, cap = (jnp.max(rows, axis=1), place), jnp.full_like(place, jnp.inf)
        cap = where(best[0] == -jnp.inf, -jnp.inf, cap)
        return _piece(t, terms, sides.each(SETTLED * misfit), sides.each(noise), best, cap)

    return survey


def _span(t: taylor.Model) -> tuple[Array, Array]:
    """The s of a piece's two ends."""
    return ratio(t.low - t.centre, t.terms[1]), ratio(t.high - t.centre, t.terms[1])


def _place(t: taylor.Model, s: Array) -> Array:
    """The t at `s`, which is exact at both ends."""
    (first, last), inside = _span(t), jnp.clip(t.centre + t.terms[1] * s, t.low, t.high)
    return where(s <= first, t.low, where(s >= last, t.high, inside))


def _piece(
    t: taylor.Model, terms: Sequence[Array], error: Array, noise: Array,
    known: tuple[Array, Array], cap: Array,
) -> Piece:  # fmt: skip
    """From a polynomial, a `known` value with its s, and a `cap` on the rows."""
    first, last = _span(t)
    s, top, bound = _summit(terms, first, last)
    change = taylor.total([error, *map(jnp.abs, terms[1:])])
    rounding = epsilon(s) * (jnp.abs(terms[0]) + FLAT * change)
    ceiling = where(bound + error + rounding < cap, bound + error + rounding, cap)
    ceiling = where(ceiling == ceiling, ceiling, jnp.inf)
    value = where(known[0] == known[0], known[0], jnp.inf)
    noise += epsilon(s) * finite(jnp.abs(terms[0]))
    settled = (bound - top + 2 * error <= SETTLED * noise) & (FLAT * epsilon(s) * change <= noise)
    trusted = (settled | (top - error > value)) & (value < jnp.inf)
    # Round a peak many points are as high to within rounding. The one with no slope must win.
    height = where(settled, where((first < s) & (s < last), ceiling, top - error), top - error)
    height = where(trusted & ~(value > height), height, value)
    return Piece(height, _place(t, where(trusted, s, known[1])), ceiling, noise, settled)


def _summit(terms: Sequence[Array], first: Array, last: Array) -> tuple[Array, Array, Array]:
    """A polynomial's highest s on a piece, if it is near to a parabola; its value; and a bound."""
    s = _parabola_summit(terms[1], terms[2], first, last)
    slope = [k * term for k, term in enumerate(terms)][1:]
    for _ in range(NEWTON_STEPS):
        rise, curvature = _shifted(slope, s, 2)
        s = jnp.clip(s + ratio(rise, -curvature), first, last)
    s = finite(s)
    top, rise, curvature, *higher = _shifted(terms, s, len(terms))
    reach = 1 + jnp.abs(s)
    curvature += _shifted([0 * s, *map(jnp.abs, higher)], reach, 1)[0]
    move = _parabola_summit(rise, curvature, first - s, last - s)
    return s, top, top + move * (rise + curvature * move)


def _parabola_summit(slope: Array, curvature: Array, low: Array, high: Array) -> Array:
    """Where `slope·u + curvature·u²` is highest between `low` and `high`."""
    end = where(slope + curvature * (low + high) > 0, high, low)
    return where(curvature < 0, jnp.clip(slope / (-2 * curvature), low, high), end)


def _shifted(terms: Sequence[Array], s: Array, count: int) -> list[Array]:
    """The first `count` terms of the same polynomial about `s`, by Horner's rule."""
    terms = list(terms)
    for first in range(count):
        for k in range(len(terms) - 2, first - 1, -1):
            terms[k] = terms[k] + s * terms[k + 1]
    return terms[:count]
