"""Derivatives of a solution, by the implicit function theorem on the KKT equations.

With the rows r that bind, e = 1 for objectives and 0 for constraints, and γ the largest objective:

    λ'∇r(x) + bounds = 0,    e'λ = 1,    r(x) = eγ,    x = its bound where one binds
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.linalg import lu_factor, lu_solve

from fsqpjax.kernels.numerics import epsilon, full_precision, ratio
from fsqpjax.model.block import Sites
from fsqpjax.model.problem import Problem
from fsqpjax.solve.outcome import Answer, Outcome

REFINEMENTS = 2


class _Site(NamedTuple):
    """What the solve found, held constant."""

    answer: Answer
    sites: tuple[Sites, ...]
    length: Array  # (n,)


def differentiable(problem: Problem, x0: Array, outcome: Outcome) -> Outcome:
    """`outcome`, which was computed from constants, as a function of the problem's data."""
    ok = outcome.rest.success

    def sealed(leaf: Any) -> Any:
        # Whatever a failed member computes, NaN included, stops at this select.
        return jnp.where(ok, leaf, lax.stop_gradient(leaf)) if _is_float(leaf) else leaf

    site = _Site(outcome.answer, outcome.rest.memory.sites, outcome.length)
    answer = _implicit(jax.tree.map(sealed, problem), site)
    leaves = [leaf for leaf in jax.tree.leaves((problem, x0)) if _is_float(leaf)]
    total = sum(jnp.sum(leaf).astype(x0.dtype) for leaf in leaves)
    return outcome._replace(answer=_alarmed(ok, total, answer))


def _is_float(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jnp.floating)


@jax.custom_jvp
def _alarmed(ok: Array, total: Array, answer: Answer) -> Answer:
    """`answer`. Unless `ok`, its derivatives are NaN, except where a cotangent of 0 masks it."""
    return answer


@_alarmed.defjvp
def _alarmed_jvp(primals: Any, tangents: Any) -> tuple[Answer, Answer]:
    ok = primals[0]

    def alarm(tangent: Array) -> Array:
        # A linear solve is the one public way to give a map its own transpose.
        return jnp.where(ok, tangent, 0.0) + lax.custom_linear_solve(
            lambda v: v,
            jnp.broadcast_to(tangents[1], tangent.shape),
            solve=lambda _, v: jnp.where(ok, jnp.zeros_like(v), jnp.nan),
            transpose_solve=lambda _, v: jnp.where(ok | (v == 0), jnp.zeros_like(v), jnp.nan),
        )

    return _alarmed(*primals), jax.tree.map(alarm, tangents[2])


@jax.custom_jvp
def _implicit(problem: Problem, site: _Site) -> Answer:
    return site.answer


@full_precision
def _implicit_jvp(primals: Any, tangents: Any) -> tuple[Answer, Answer]:
    problem, site = primals
    # Going through `_implicit` again is what makes derivatives of this rule right.
    answer = x, _, rows, bounds = _implicit(problem, site)
    n, pinned = x.size, (site.answer.bounds != 0) | (problem.lower == problem.upper)
    index, binding = _binding_rows(problem, site)
    weights = jnp.where(binding, rows[index], 0.0)
    codes = [block.function.code for block in problem.blocks]
    inner = jax.jacrev if all(code.has_reverse_mode for code in codes) else jax.jacfwd
    outer = jax.jacfwd if all(code.has_forward_mode for code in codes) else jax.jacrev

    def values(x: Array, problem: Problem) -> Array:
        return jnp.where(binding, problem.exact_values(x, site.sites)[index], 0.0)

    gradient = inner(lambda x, problem: weights @ values(x, problem))

    def equations(problem: Problem) -> tuple[Array, Array, Array]:
        side = jnp.where(site.answer.bounds < 0, problem.lower, problem.upper)
        return gradient(x, problem), values(x, problem), jnp.where(pinned, side, 0.0)

    d_gradient, d_values, d_pinned = _jvp_of_perturbed(equations, problem, tangents[0])
    hessian, jacobian = outer(gradient)(x, problem), inner(values)(x, problem)
    d_fun = weights @ d_values - bounds @ d_pinned

    e = (jnp.asarray(problem.is_objective)[index] & binding).astype(x.dtype)
    right = -(d_gradient + hessian @ d_pinned), -(d_values + jacobian @ d_pinned)
    d_free, d_weights = _solve_kkt(hessian, jacobian, e, ~pinned, site.length, right)
    d_x = d_free + d_pinned
    d_bounds = jnp.where(
        pinned, -(d_gradient + hessian @ d_x + d_weights @ jacobian), jnp.zeros(n, x.dtype)
    )
    d_rows = jnp.zeros_like(rows).at[index].add(jnp.where(binding, d_weights, 0.0))
    return answer, Answer(d_x, d_fun, d_rows, d_bounds)


_implicit.defjvp(_implicit_jvp, symbolic_zeros=True)


def _binding_rows(problem: Problem, site: _Site) -> tuple[Array, Array]:
    """Indices (k,) that cover the equalities and the rows with multipliers; and which those are."""
    binding = (site.answer.rows != 0) | problem.is_equality
    equalities = sum(block.size for block in problem.blocks if block.equalities != "none")
    room = min(problem.size, site.length.size + 1 + equalities)
    index = jnp.arange(room) if room == problem.size else jnp.argsort(~binding)[:room]
    return index, binding[index]


def _jvp_of_perturbed(function: Any, primal: Any, tangent: Any) -> Any:
    """Leaves with no tangent stay constants, so an infinite slope in one of them does no harm."""
    leaves, structure = jax.tree.flatten(primal)
    changes = jax.tree.leaves(tangent)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def of_moving(*values: Array) -> Any:
        new = dict(zip(moving, values, strict=True))
        return function(
            jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_moving, [leaves[i] for i in moving], [changes[i] for i in moving])[1]


def _solve_kkt(
    hessian: Array,
    jacobian: Array,
    e: Array,
    free: Array,
    length: Array,
    right: tuple[Array, Array],
) -> tuple[Array, Array]:
    """The changes of the `free` variables (n,) and of the multipliers (k,).

    The equations are scaled to size one and shifted off singularity, which refinement then undoes.
    So duplicate rows share their multiplier, and a variable that nothing depends on stays still.
    """
    n, k = length.size, e.size
    length = jnp.where(free, length, 0.0)
    curvature = jnp.where(jnp.outer(free, free), hessian * jnp.outer(length, length), 0.0)
    slopes = jnp.where(free[None], jacobian * length[None], 0.0)
    size = lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(curvature)), jnp.max(e @ jnp.abs(slopes))))
    size = jnp.where(size > 0, size, 1.0)
    normals = jnp.concatenate([slopes, -size * e[:, None]], axis=1)
    row_scale = lax.stop_gradient(ratio(1.0, jnp.max(jnp.abs(normals), axis=1)))
    normals = row_scale[:, None] * normals
    corner = jnp.zeros((k, k), e.dtype)
    matrix = jnp.block([[jnp.pad(curvature / size, (0, 1)), normals.T], [normals, corner]])
    shift = epsilon(e) ** 0.75 * jnp.where(jnp.arange(n + 1 + k) < n, 1.0, -1.0).astype(e.dtype)
    factors = lu_factor(lax.stop_gradient(matrix) + jnp.diag(shift))

    def solve(product: Any, vector: Array) -> Array:
        result = lu_solve(factors, vector)
        for _ in range(REFINEMENTS):
            result += lu_solve(factors, vector - product(result))
        return result

    top = jnp.where(free, length * right[0] / size, 0.0)
    vector = jnp.concatenate([jnp.pad(top, (0, 1)), row_scale * right[1]])
    result = lax.custom_linear_solve(lambda v: matrix @ v, vector, solve, symmetric=True)
    return length * result[:n], size * row_scale * result[n + 1 :]
