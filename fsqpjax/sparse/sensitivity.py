"""The linearised KKT equations of a solution on the sparse path."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.derivatives.sensitivity import (
    Binding,
    KKTSystem,
    Linearised,
    Parameters,
    Solved,
    changes_at,
    kkt_system,
)
from fsqpjax.iteration.curvature import Curvature
from fsqpjax.kernels.matrix import Sparse, scaled
from fsqpjax.kernels.numerics import epsilon, finite
from fsqpjax.kernels.qp import TiltedQP
from fsqpjax.sparse.active_set import normal_unit
from fsqpjax.sparse.problem import SparseProblem, statements
from fsqpjax.sparse.qp.convexity import convexified
from fsqpjax.sparse.qp.face import holding
from fsqpjax.sparse.qp.face_kkt import solve_on_face, undetermined_variables
from fsqpjax.sparse.qp.kkt import HessianTerms
from fsqpjax.sparse.qp.normal_form import SparseQP


@kkt_system.register(SparseProblem)
class SparseKKTSystem(KKTSystem):
    def __init__(self, problem: SparseProblem):
        self.problem, self.room = problem, problem.size

    def conditioned(
        self, problem: Any, solved: Solved, free: Array, binds: Array
    ) -> tuple[None, Array]:
        return None, binds

    def linearised(
        self, parameters: Parameters, solved: Solved, x: Array, binding: Binding,
        changes: list[Array], basis: Array | None,
    ) -> Linearised:  # fmt: skip
        problem, structure = self.problem, self.problem.structure
        moved = changes_at(parameters, solved, x, binding, changes)
        pairs = zip(statements(problem, solved.index_set), structure.first, strict=True)
        slopes = jnp.concatenate([side.jacobian(x, colours, exact=True) for side, colours in pairs])
        jacobian = scaled(Sparse(finite(slopes), structure.jacobian), binding.binds)
        hessian = problem.hessians_at(x, solved.index_set, binding.weights)[0]
        return Linearised(hessian, jacobian, *moved)

    def solve(
        self, linearised: Linearised, binding: Binding, e: Array, free: Array, length: Array,
        right: tuple[Array, Array],
    ) -> tuple[Array, Array, Array]:  # fmt: skip
        structure, (_, binds, weights) = self.problem.structure, binding
        curvature, jacobian = Curvature(linearised.hessian, linearised.hessian), linearised.jacobian
        n, m, eps = length.size, e.size, epsilon(length)
        held, diagonal, slopes = lax.stop_gradient((jacobian, curvature.diagonal, jnp.abs(weights)))
        size = jnp.sum((slopes @ abs(held)) * length)
        unit = normal_unit(jnp.abs(diagonal), length, jnp.where(size > 0, size, 1.0))
        known = lax.stop_gradient(curvature.matrix) if structure.exact else None
        added = eps**0.75 / unit**2 if structure.exact else 1 / unit**2
        room, off = jnp.where(free, jnp.inf, 0.0).astype(e.dtype), jnp.where(binds, 0 * e, jnp.inf)
        stated = TiltedQP(unit[:, None], held, e, off, e > 0, binds, 0 * e, -room, room)
        qp = SparseQP.of(
            stated, structure.ordering, HessianTerms.of(added, known), unit, jnp.inf + e
        )
        qp = convexified(qp, qp.high < 0, eps**0.75 + 0 * size)[0]
        face = holding(qp, qp.high > 0)

        def product(vector: Array) -> Array:
            d, gamma, u = jnp.split(vector, [n, n + 1])
            top = jnp.where(free, curvature.matrix @ (free * d) + (binds * u) @ jacobian, d)
            bottom = jnp.where(binds, jacobian @ (free * d) - e * gamma, u)
            return jnp.concatenate([top, -(e @ u)[None], bottom])

        def curved(times: Any) -> Any:
            return lambda w: jnp.pad(unit * times(unit * w[:-1]), (0, 1))

        def solve(product: Any, vector: Array) -> Array:
            top, bottom = jnp.split(vector, [n + 1])
            kept = jnp.append(free, True)
            true = curved(lambda d: free * product(jnp.pad(d, (0, 1 + m)))[:n])
            rows = jnp.pad(binds * bottom, (0, 2 * n)) / qp.lengths
            w, y = solve_on_face(face, true, kept * top * qp.unit, rows)
            found = jnp.concatenate([w * qp.unit, (y / qp.lengths)[:m]])
            return jnp.where(jnp.append(kept, binds), found, vector)

        vector = jnp.concatenate([jnp.pad(free * right[0], (0, 1)), binds * right[1]])
        result = lax.custom_linear_solve(product, vector, solve, symmetric=True)
        residual = free * (lax.stop_gradient(weights) @ held)
        unseen = 4 * (eps**0.75 + jnp.max(jnp.abs(residual) * unit**2 / length))
        undetermined = undetermined_variables(
            face, curved(lambda d: lax.stop_gradient(curvature.matrix @ d)), unseen
        )
        return result[:n], result[n + 1 :], undetermined
