"""Elementary functions of a Taylor model: its series, with Lagrange's remainder."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial

from fsqpjax.enclosures import taylor
from fsqpjax.enclosures.taylor import DEGREE, Map, Model, hull, least, or_range, total
from fsqpjax.kernels.numerics import epsilon, where

ULPS = 8  # rounding units that a library's function is allowed
LOG1P_ULPS = {4: ULPS, 8: 256}  # by the size of a float: near -0.41, XLA's is out by 120
ORDERS = range(1, DEGREE + 1)
FACTORIALS = [float(math.factorial(k)) for k in range(DEGREE + 2)]


def _argument(a: Model) -> Model:
    """With a range that holds the centre, and so each point that a remainder may be taken at."""
    a = taylor.tight(a)
    if a.is_complex:
        return a
    return a._replace(low=jnp.minimum(a.low, a.centre), high=jnp.maximum(a.high, a.centre))


def _within(a: Model, low: float, high: float = math.inf) -> Model:
    """Cut to a function's domain, if it is only rounding that leaves it."""
    slack = 4 * a.noise
    return a._replace(
        low=where(a.low >= low - slack, jnp.maximum(a.low, low), a.low),
        high=where(a.high <= high + slack, jnp.minimum(a.high, high), a.high),
    )


def _composed(
    a: Model, series: Sequence[Any], remainder: Array, ends: Sequence[Array], unit: Any = 1.0,
    ulps: int = ULPS,
) -> Model:  # fmt: skip
    """Σ series[k]·uᵏ, for u = (a - centre)/`unit`. The range is the hull of the `ends`.

    The `remainder` bounds the next coefficient, anywhere in the range of `a`.
    """
    u = [term / unit for term in a.terms[1:]]
    reach, rounding = a.spread / abs(unit), ulps * taylor.rounding_unit(a.centre)
    sizes = [jnp.abs(term) for term in u]
    parts: list[list[Array]] = [[] for _ in ORDERS]
    power, majorant, bound = u, sizes, reach
    errors = [rounding * jnp.abs(series[0])]
    for k in ORDERS:  # each power is held from its term in sᵏ
        for place, term in enumerate(power, k - 1):
            parts[place].append(series[k] * term)
        kept = total([jnp.zeros_like(reach), *majorant])
        errors.append(abs(series[k]) * (bound * (1 + 3 * rounding) - kept))
        power = taylor.truncated_product(power, u, operator.mul, DEGREE - k)
        majorant = taylor.truncated_product(majorant, sizes, operator.mul, DEGREE - k)
        bound = bound * reach
    error = total(errors) + remainder * bound * (1 + DEGREE * rounding)
    noise = errors[0] + abs(series[1] / unit) * a.noise
    terms = series[0], *(total(own) for own in parts if own)
    return or_range(Model(terms, error, noise, *taylor.outwards(*hull(*ends), rounding)))


@jax.jit
def exp(a: Model) -> Model:
    exponent = _argument(taylor.part(a, jnp.real) if a.is_complex else a)
    value, top = jnp.exp(a.centre), jnp.exp(exponent.high)
    ends = -top if a.is_complex else jnp.exp(exponent.low), top
    return _composed(a, [value / f for f in FACTORIALS[:-1]], top / FACTORIALS[-1], ends)


@jax.jit
def expm1(a: Model) -> Model:
    a = _argument(a)
    series = [jnp.expm1(a.centre), *(jnp.exp(a.centre) / f for f in FACTORIALS[1:-1])]
    ends = jnp.expm1(a.low), jnp.expm1(a.high)
    return _composed(a, series, jnp.exp(a.high) / FACTORIALS[-1], ends)


def _sinusoid(a: Model, value: Array, slope: Array) -> Model:
    a, cycle = _argument(a), (value, slope, -value, -slope)
    series = [cycle[k % 4] / f for k, f in enumerate(FACTORIALS[:-1])]
    reach = jnp.maximum(a.high - a.centre, a.centre - a.low)
    radius = reach * (jnp.abs(slope) + reach)
    radius += ULPS * epsilon(value) * (radius + jnp.abs(value))
    ends = jnp.maximum(value - radius, -1), jnp.minimum(value + radius, 1)
    return _composed(a, series, jnp.full_like(value, 1 / FACTORIALS[-1]), ends)


@jax.jit
def sin(a: Model) -> Model:
    return _sinusoid(a, jnp.sin(a.centre), jnp.cos(a.centre))


@jax.jit
def cos(a: Model) -> Model:
    return _sinusoid(a, jnp.cos(a.centre), -jnp.sin(a.centre))


def _hyperbolic(a: Model, function: Map, slope: Map, ends: Sequence[Array]) -> Model:
    cycle = function(a.centre), slope(a.centre)
    series = [cycle[k % 2] / f for k, f in enumerate(FACTORIALS[:-1])]
    made = _composed(a, series, jnp.cosh(a.largest) / FACTORIALS[-1], list(map(function, ends)))
    # XLA adds a constant to the argument of an exponential, and so rounds that once more.
    unit = epsilon(a.low) * a.largest
    low, high = taylor.outwards(made.low, made.high, jnp.minimum(unit, 0.5))
    error, noise = made.error + unit * made.weight, made.noise + unit * jnp.abs(made.centre)
    return Model(made.terms, error, noise, low, high)


@jax.jit
def sinh(a: Model) -> Model:
    a = _argument(a)
    return _hyperbolic(a, jnp.sinh, jnp.cosh, (a.low, a.high))


@jax.jit
def cosh(a: Model) -> Model:
    a = _argument(a)
    return _hyperbolic(a, jnp.cosh, jnp.sinh, (least(a), a.largest))


def _sigmoid(function: Map, bottom: float) -> Callable[[Model], Model]:
    """A function y that rises from `bottom` to 1, with the slope (y - bottom)(1 - y)."""
    slope, factors = Polynomial([-bottom, 1]) * Polynomial([1, -1]), [Polynomial([1.0])]
    for k in ORDERS:  # each Taylor coefficient is the slope times a polynomial in y
        factors.append((slope * factors[-1]).deriv() / (k + 1))
    steepest = 1.01 * float(np.abs(factors[-1](np.linspace(bottom, 1, 1001))).max())

    def rule(a: Model) -> Model:
        a = _argument(a)
        y, ends = function(a.centre), (function(a.low), function(a.high))
        series = [y] + [
            (y - bottom) * (1 - y) * total(float(c) * y**i for i, c in enumerate(factor.coef))
            for factor in factors[:-1]
        ]
        middle = jnp.clip((bottom + 1) / 2, *ends)
        made = _composed(a, series, steepest * (middle - bottom) * (1 - middle), ends)
        # Near its limits the slope has few digits.
        return or_range(made._replace(error=made.error + ULPS * epsilon(y) * jnp.abs(y) * a.spread))

    return jax.jit(rule)


tanh, logistic = _sigmoid(lax.tanh, -1.0), _sigmoid(lax.logistic, 0.0)


def _binomials(y: Any) -> list[Any]:
    found = [1.0]
    for k in range(DEGREE + 1):
        found.append(found[-1] * (y - k) / (k + 1))
    return found


def _root(function: Map, y: float, bottom: float) -> Callable[[Model], Model]:
    """A power `y` between -1 and 1, as a series in the relative change, which cannot overflow."""
    *binomials, last = _binomials(y)

    def rule(a: Model) -> Model:
        a = _within(_argument(a), bottom)
        value, ends = function(a.centre), (function(a.low), function(a.high))
        nearness = (jnp.abs(a.centre) / least(a)) ** (DEGREE + 1 + (y < 0))
        remainder = jnp.abs(last * value) * nearness
        return _composed(a, [b * value for b in binomials], remainder, ends, a.centre)

    return jax.jit(rule)


sqrt, rsqrt = _root(lax.sqrt, 1 / 2, 0.0), _root(lax.rsqrt, -1 / 2, 0.0)
cbrt = _root(lax.cbrt, 1 / 3, -math.inf)


@jax.jit
def reciprocal(a: Model) -> Model:
    a = _argument(a)
    value, top = 1 / a.centre, 1 / least(a)
    ends = [-top, top]
    if not a.is_complex:
        ends = [where(top < jnp.inf, 1 / a.high, -top), where(top < jnp.inf, 1 / a.low, top)]
    return _composed(a, [value * (-1) ** k for k in range(DEGREE + 1)], top, ends, a.centre)


def _logarithm(function: Map, shift: float) -> Callable[[Model], Model]:
    def rule(a: Model) -> Model:
        a = _within(_argument(a), -shift)
        centre, ends = a.centre + shift, (function(a.low), function(a.high))
        series = [function(a.centre), *(-((-1.0) ** k) / k for k in ORDERS)]
        remainder = (centre / (a.low + shift)) ** (DEGREE + 1) / (DEGREE + 1)
        ulps = LOG1P_ULPS[centre.itemsize] if shift else ULPS
        return _composed(a, series, remainder, ends, centre, ulps)

    return jax.jit(rule)


log, log1p = _logarithm(lax.log, 0.0), _logarithm(lax.log1p, 1.0)


@jax.jit
def power(a: Model, y: Array) -> Model:
    """For exponents `y` that are the same on the whole piece. A whole one takes any base."""
    whole, a = y == jnp.round(y), _argument(a)
    a = a._replace(low=where(whole, a.low, _within(a, 0.0).low))
    unit, nearest = a.largest, least(a)
    *binomials, last = _binomials(y)

    def coefficient(binomial: Array, base: Array, k: int) -> Array:
        return where(binomial == 0, 0.0, binomial * unit**y * (base / unit) ** (y - k))

    series = [a.centre**y, *(coefficient(binomials[k], a.centre, k) for k in ORDERS)]
    remainder = jnp.abs(coefficient(last, where(y > DEGREE + 1, unit, nearest), DEGREE + 1))
    # At 0 a power may turn, or have a pole of either sign.
    turn = jnp.clip(0, a.low, a.high) ** y
    ends = a.low**y, a.high**y, turn, where((nearest == 0) & whole & (y < 0), -turn, turn)
    a = a._replace(error=a.error + epsilon(y) * jnp.abs(a.centre))  # of the division by the unit
    return _composed(a, series, remainder, ends, unit)


def integrated(
    function: Map, slope: Callable[[Model], Model], domain: tuple[float, float], a: Model
) -> Model:
    """A monotone `function`, by integrating the model of its `slope` along the polynomial."""
    a = _within(_argument(a), *domain)
    unbounded = jnp.full_like(a.low, jnp.inf)
    rate = slope(taylor.tight(a._replace(low=-unbounded, high=unbounded)))
    change = [k * term for k, term in enumerate(a.terms[1:], 1)]
    product = (
        taylor.truncated_product(rate.terms, change, operator.mul, 2 * DEGREE) if change else []
    )
    terms = [function(a.centre), *(term / k for k, term in enumerate(product, 1))]
    rounding = LOG1P_ULPS[a.low.itemsize] * epsilon(a.low)  # some of them are made from that
    way = total([0 * a.error, *map(jnp.abs, change)])
    own = rounding * jnp.abs(terms[0])
    error = total([
        own, way * (rate.error + rounding * rate.weight),
        a.error * (jnp.abs(rate.centre) + rate.spread), *map(jnp.abs, terms[DEGREE + 1 :]),
    ])  # fmt: skip
    ends = taylor.outwards(*hull(function(a.low), function(a.high)), rounding)
    noise = own + jnp.abs(rate.centre) * a.noise
    return or_range(Model(tuple(terms[: DEGREE + 1]), error * (1 + rounding), noise, *ends))


@jax.jit
def modulus(a: Model) -> Model:
    if not a.is_complex:
        a = taylor.tight(a)
        return taylor.maximum(a, taylor.negative(a))._replace(low=least(a))
    a = taylor.tight(a)
    unit = where(a.high > 0, a.high, 1.0)  # since a square may overflow
    real, imaginary = (taylor.divided(taylor.part(a, take), unit) for take in (jnp.real, jnp.imag))
    made = taylor.scaled(sqrt(taylor.add(taylor.square(real), taylor.square(imaginary))), unit)
    value, rounding = jnp.abs(a.centre), taylor.rounding_unit(a.centre)
    error = made.error + jnp.abs(made.centre - value) + rounding * made.weight
    ends = taylor.outwards(least(a), a.high, rounding)
    return or_range(
        Model((value, *made.terms[1:]), error, a.noise + ULPS * rounding * value, *ends)
    )


def angle(arctangent: Callable[[Model], Model], y: Model, x: Model) -> Model:
    """atan2, as the angle at the centre and the turn from there."""
    x, y = _argument(x), _argument(y)
    value, length = lax.atan2(y.centre, x.centre), jnp.hypot(x.centre, y.centre)
    c, s = x.centre / length, y.centre / length
    along = _argument(taylor.add(taylor.scaled(x, c), taylor.scaled(y, s)))
    across = taylor.subtract(taylor.scaled(y, c), taylor.scaled(x, s))
    turn = arctangent(taylor.multiply(across, reciprocal(along)))
    own = ULPS * epsilon(value) * jnp.abs(value)
    made = taylor.add(turn, Model((value,), own, own, value - own, value + own))
    smooth = (along.low > 0) & ((x.low > 0) | (least(y) > 0))  # clear of 0, and of the cut
    pi = np.pi * (1 + ULPS * epsilon(value)) + 0 * jnp.sign(x.largest + y.largest)
    return or_range(Model(
        (where(smooth, made.centre, value), *made.terms[1:]), where(smooth, made.error, jnp.inf),
        where(smooth, made.noise, own), where(smooth, made.low, -pi), where(smooth, made.high, pi),
    ))  # fmt: skip
