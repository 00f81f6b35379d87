"""The linearised KKT equations of a sparse solution, by projected conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fsqpjax.kernels.numerics import epsilon, norm, ratio, where
from fsqpjax.sparse.qp.face import INEXACT, Equations

MAX_STEPS = 500

Product = Callable[[Array], Array]


class _CG(NamedTuple):
    w: Array  # (n + 1,)
    y: Array  # (rows,)
    direction: Array  # (n + 1,)
    square: Array  # of the last residual, as the preconditioner measures it
    done: Array
    steps: Array


def solve_on_face(
    face: Equations, curved: Product, top: Array, bottom: Array
) -> tuple[Array, Array]:
    """w and y of the `face`'s equations, with the true Hessian `curved` for its own; or NaN."""
    qp, zero = face.qp, jnp.zeros_like(bottom)

    def step(s: _CG) -> _CG:
        residual = top - curved(s.w) - qp.combined(s.y)
        # The first step reaches the rows, and the others stay on them.
        move, y, error = face.exactly(residual, (s.steps == 0) * bottom, zero, zero)
        square = (residual - qp.combined(y)) @ move
        direction = move + (s.steps > 1) * ratio(square, s.square) * s.direction
        done = (s.steps > 0) & ~(norm(move) > epsilon(top) ** 0.6 * (norm(s.w) + norm(top)))
        length = where(s.steps == 0, 1.0, ~done * ratio(square, direction @ curved(direction)))
        parted = (s.steps == 0) & (error * epsilon(top) ** 0.5 > INEXACT)
        w = where(parted, jnp.nan, s.w + length * direction)
        return _CG(w, s.y + y, direction, square, done, s.steps + 1)

    first = _CG(jnp.zeros_like(top), zero, top, zero[0], jnp.bool_(False), jnp.int32(0))
    end = lax.while_loop(lambda s: ~s.done & (s.steps < MAX_STEPS), step, first)
    return where(end.done, end.w, jnp.nan), where(end.done, end.y, jnp.nan)


def undetermined_variables(face: Equations, curved: Product, unseen: Array) -> Array:
    """(n,) those that move along a direction of the face with only `unseen` curvature."""
    zero = jnp.zeros_like(face.weight)

    def inverse_iteration(_: int, vector: Array) -> Array:
        return face.exactly(ratio(vector, norm(vector)), zero, zero, zero).w

    generic = np.random.default_rng(0).uniform(0.5, 1.5, face.qp.unit.size).astype(zero.dtype)
    softest = lax.fori_loop(0, 2, inverse_iteration, jnp.asarray(generic))
    flat = (norm(softest) > 1) & (softest @ curved(softest) < unseen * (softest @ softest))
    return (flat & (jnp.abs(softest) > 1e-3 * jnp.max(jnp.abs(softest))))[:-1]
