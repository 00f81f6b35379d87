"""Taylor models (Makino and Berz): a polynomial in s on [-1, 1], and a bound on what it misses.

A model encloses the exact value of an expression, and also each value that rounding can give it.
Beside the polynomial it keeps a plain range, which is the tighter of the two on a wide piece. For a
complex number the error and the range are discs, so that a rotation does not widen them. A range of
NaN says that the expression may be undefined.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.kernels.numerics import epsilon, where

DEGREE = 5

Map = Callable[[Array], Array]
Bilinear = Callable[[Array, Array], Array]


class Model(NamedTuple):
    """All have the shape of the expression."""

    terms: tuple[Array, ...]  # of 1, s, s², ...; the first is the value at the centre
    error: Array
    noise: Array  # the error that would remain on a piece of no width
    low: Array
    high: Array

    @property
    def centre(self) -> Array:
        return self.terms[0]

    @property
    def is_complex(self) -> bool:
        return bool(jnp.iscomplexobj(self.centre))

    @property
    def spread(self) -> Array:
        """The furthest that the value can be from that at the centre."""
        return total([self.error, *map(jnp.abs, self.terms[1:])])

    @property
    def largest(self) -> Array:
        """The greatest modulus in the range."""
        return self.high if self.is_complex else jnp.maximum(-self.low, self.high)

    @property
    def weight(self) -> Array:
        """What rounding is relative to. Each higher term is a sum of several products."""
        return jnp.abs(self.centre) + (DEGREE + 1) * self.spread


def total(parts: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def rounding_unit(like: Array) -> float:
    """For one operation: half of it in the model's own terms, and half in the user's program."""
    return epsilon(like) * (3 if jnp.iscomplexobj(like) else 1)


def outwards(low: Array, high: Array, share: Any) -> tuple[Array, Array]:
    """By a `share` of each end, which keeps a zero or an infinity."""
    return low * (1 - share * jnp.sign(low)), high * (1 + share * jnp.sign(high))


def hull(*values: Array) -> tuple[Array, Array]:
    return functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)


def variable(low: Array, high: Array) -> Model:
    """The model of t itself. Its rounded centre may be off the middle, so it reaches beyond."""
    centre, zero = low + (high - low) / 2, jnp.zeros_like(low)
    radius = jnp.maximum(high - centre, centre - low) * (1 + epsilon(low))
    return Model((centre, radius), zero, zero, low, high)


def constant(value: Array) -> Model:
    zero = jnp.zeros(value.shape, value.real.dtype)
    if jnp.iscomplexobj(value):
        size = jnp.abs(value) * (1 + rounding_unit(value))
        return Model((value,), zero, zero, -size, size)
    return Model((value,), zero, zero, value, value)


def step(centre: Array, low: Array, high: Array) -> Model:
    """Of a value that is constant but for its jumps."""
    return Model((centre,), high - low, jnp.zeros_like(low), low, high)


def padded(a: Model, count: int) -> Model:
    return a._replace(terms=a.terms + (jnp.zeros_like(a.centre),) * (count - len(a.terms)))


def alike(models: Sequence[Model]) -> list[Model]:
    """With equally many terms."""
    return [padded(a, max(len(b.terms) for b in models)) for a in models]


def tight(a: Model) -> Model:
    """With its range cut down to what the polynomial allows."""
    radius = a.spread + rounding_unit(a.centre) * a.weight
    middle = jnp.abs(a.centre) if a.is_complex else a.centre
    high = where(middle + radius < a.high, middle + radius, a.high)
    low = where(middle - radius > a.low, middle - radius, a.low)
    return a._replace(low=-high if a.is_complex else low, high=high)


def least(a: Model) -> Array:
    """The least modulus in the range."""
    if a.is_complex:
        modulus = jnp.abs(a.centre) - a.spread - rounding_unit(a.centre) * a.weight
        return where(modulus > 0, modulus, 0 * jnp.sign(a.high))
    return jnp.maximum(jnp.maximum(a.low, -a.high), 0)


def or_range(a: Model) -> Model:
    """Without its polynomial, wherever the range alone says more."""
    c, unit = a.centre, rounding_unit(a.centre)
    radius = a.high + jnp.abs(c) if a.is_complex else jnp.maximum(a.high - c, c - a.low)
    radius *= 1 + unit
    useful = a.error <= radius
    error = where(useful, a.error, radius)
    noise = where(a.noise > error, error, where(a.noise >= 0, a.noise, 0.0))
    terms = (c, *(where(useful, term, 0.0) for term in a.terms[1:]))
    return Model(terms, error, noise, a.low, a.high)


def negative(a: Model) -> Model:
    return Model(tuple(-term for term in a.terms), a.error, a.noise, -a.high, -a.low)


@jax.jit
def add(a: Model, b: Model) -> Model:
    a, b = sorted((a, b), key=lambda model: -len(model.terms))
    shared = [u + v for u, v in zip(a.terms, b.terms, strict=False)]
    rest = [jnp.broadcast_to(term, shared[0].shape) for term in a.terms[len(shared) :]]
    unit = epsilon(a.error)  # even a complex sum is rounded once, part by part
    low, high = outwards(a.low + b.low, a.high + b.high, 2 * unit)
    made = Model((*shared, *rest), a.error + b.error, a.noise + b.noise, low, high)
    own = jnp.abs(made.centre)
    return made._replace(
        error=made.error + unit * (own + 2 * made.spread), noise=made.noise + unit * own
    )


def subtract(a: Model, b: Model) -> Model:
    return add(a, negative(b))


def mapped(a: Model, apply: Map, modulus: Map, count: int) -> Model:
    """Under a linear map with `count` terms in each sum. `modulus` has its weights' moduli."""
    terms = tuple(map(apply, a.terms))
    unit = count * rounding_unit(terms[0])
    error = modulus(a.error + unit * a.weight)
    noise = modulus(a.noise + unit * jnp.abs(a.centre))
    if a.is_complex:
        high = modulus(a.high) * (1 + 2 * unit)
        return Model(terms, error, noise, -high, high)
    if count == 1:
        return Model(terms, error, noise, *outwards(*hull(apply(a.low), apply(a.high)), 2 * unit))
    middle, radius = _ball(a)
    middle, radius = apply(middle), modulus(radius + 2 * unit * a.largest)
    return Model(terms, error, noise, middle - radius, middle + radius)


def summed(a: Model, apply: Map, count: int) -> Model:
    """Under sums of `count` terms. Unlike `mapped`, it shows that a sum of squares is positive."""
    unit = count * epsilon(a.error)
    low, high = outwards(a.low, a.high, 2 * unit)
    return mapped(a, apply, apply, count)._replace(low=apply(low), high=apply(high))


def _ball(a: Model) -> tuple[Array, Array]:
    return a.high / 2 + a.low / 2, a.high / 2 - a.low / 2


def bilinear(a: Model, b: Model, apply: Bilinear, count: int) -> Model:
    """A product with `count` terms in each sum."""
    terms = truncated_product(a.terms, b.terms, apply, DEGREE + 1)
    unit = count * rounding_unit(terms[0])
    left, right = ([jnp.abs(term) for term in model.terms] for model in (a, b))
    tails = [(u, right[DEGREE + 1 - i :]) for i, u in enumerate(left)]
    error = total([
        unit * apply(a.weight, b.weight),
        apply(total(left), b.error),
        apply(a.error, total(right) + b.error),
        *(apply(u, total(tail)) for u, tail in tails if tail),
    ])  # fmt: skip
    noise = apply(left[0], b.noise + unit * right[0]) + apply(a.noise, right[0] + b.noise)
    if count == 1:
        low, high = hull(*(apply(u, v) for u in (a.low, a.high) for v in (b.low, b.high)))
        return Model(tuple(terms), error, noise, *outwards(low, high, 2 * unit))
    (u, of_u), (v, of_v) = _ball(a), _ball(b)
    radius = apply(jnp.abs(u), of_v) + apply(of_u + 4 * unit * a.largest, b.largest)
    return Model(tuple(terms), error, noise, apply(u, v) - radius, apply(u, v) + radius)


def truncated_product(
    left: Sequence[Array], right: Sequence[Array], apply: Bilinear, count: int
) -> list[Array]:
    """The first `count` terms of a product of polynomials."""
    return [
        total(apply(u, right[k - i]) for i, u in enumerate(left) if 0 <= k - i < len(right))
        for k in range(min(count, len(left) + len(right) - 1))
    ]


@jax.jit
def multiply(a: Model, b: Model) -> Model:
    return bilinear(a, b, operator.mul, 1)


@jax.jit
def scaled(a: Model, factor: Array) -> Model:
    return mapped(a, lambda v: v * factor, lambda v: v * jnp.abs(factor), 1)


@jax.jit
def divided(a: Model, divisor: Array) -> Model:
    return mapped(a, lambda v: v / divisor, lambda v: v / jnp.abs(divisor), 1)


@jax.jit
def square(a: Model) -> Model:
    a = tight(a)
    made = multiply(a, a)
    if a.is_complex:
        return made
    return made._replace(low=least(a) ** 2 * (1 - 2 * epsilon(a.low)))


@jax.jit
def maximum(a: Model, b: Model) -> Model:
    """The one that is larger at the centre, with all that the other may exceed it by."""
    lead, first = tight(subtract(a, b)), a.centre >= b.centre
    made = jax.tree.map(functools.partial(where, first), *alike([a, b]))
    excess = jnp.maximum(where(first, -lead.low, lead.high), 0)
    made = made._replace(terms=(jnp.maximum(a.centre, b.centre), *made.terms[1:]))
    low, high = jnp.maximum(a.low, b.low), jnp.maximum(a.high, b.high)
    return or_range(made._replace(error=made.error + excess, low=low, high=high))


@jax.jit
def either(which: Model, a: Model, b: Model) -> Model:
    """`b` where a condition holds, and `a` elsewhere. The condition may change on the piece."""
    made = jax.tree.map(functools.partial(where, which.centre > 0), *alike([b, a]))
    low, high = jnp.minimum(a.low, b.low), jnp.maximum(a.high, b.high)
    error = made.error + tight(subtract(a, b)).largest
    both = or_range(made._replace(error=error, low=low, high=high))
    return jax.tree.map(functools.partial(where, which.low == which.high), made, both)


def part(a: Model, take: Map) -> Model:
    """The real part, the imaginary part or the conjugate."""
    return a._replace(terms=tuple(map(take, a.terms)))


@jax.jit
def from_parts(real: Model, imaginary: Model) -> Model:
    a, b = alike([real, imaginary])
    high = (a.largest + b.largest) * (1 + 2 * epsilon(a.low))
    terms = tuple(map(lax.complex, a.terms, b.terms))
    return Model(terms, a.error + b.error, a.noise + b.noise, -high, high)


def converted(a: Model, dtype: Any) -> Model:
    """To another type of float, real or complex."""
    if a.centre.dtype == dtype:
        return a
    real, is_complex = jnp.finfo(dtype).dtype, jnp.issubdtype(dtype, jnp.complexfloating)
    if is_complex:
        a = a._replace(low=-a.largest, high=a.largest)
    elif a.is_complex:
        a = part(a, jnp.real)
    if real.itemsize < a.error.dtype.itemsize:
        unit = 2 * float(jnp.finfo(real).eps)
        error, noise = a.error + unit * a.weight, a.noise + unit * jnp.abs(a.centre)
        a = Model(a.terms, error, noise, *outwards(a.low, a.high, unit))
    return Model(tuple(term.astype(dtype) for term in a.terms), *(v.astype(real) for v in a[1:]))
