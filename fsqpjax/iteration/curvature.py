"""The true Hessian of the Lagrangian, by second derivatives."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fsqpjax.iteration.types import Duals
from fsqpjax.kernels.cholesky import inverse_cholesky
from fsqpjax.kernels.control import when
from fsqpjax.kernels.matrix import Matrix, Sparse, diagonal_of
from fsqpjax.kernels.numerics import epsilon, finite, indices
from fsqpjax.model.block import GridBlock, IndexSet
from fsqpjax.model.problem import Point, Problem

PROBES = 8  # vectors, for an estimate of the diagonal


class Curvature(NamedTuple):
    """The Hessian as an operator. The termination test asks for nothing more."""

    matrix: Matrix  # (n, n)
    of_constraints: Matrix  # (n, n) their share of it
    error: Array | None = None  # (n, n) beyond rounding, if it comes from differences

    def times(self, vector: Array) -> Array:
        return self.matrix @ vector

    def rounding(self, vector: Array) -> Array:
        """(n,) the rounding error in `times`."""
        return epsilon(vector) * (abs(self.matrix) @ jnp.abs(vector))

    def doubt(self, vector: Array) -> Any:
        """How far the curvature along `vector` may be off, beyond rounding."""
        return 0.0 if self.error is None else jnp.abs(vector) @ self.error @ jnp.abs(vector)

    @property
    def diagonal(self) -> Array:
        return (
            self.matrix.diagonal if isinstance(self.matrix, Operator) else diagonal_of(self.matrix)
        )


@dataclass(frozen=True)
class Operator:
    """A symmetric matrix that is too full to keep."""

    product: Callable[[Array], Array]
    diagonal: Array  # (n,) an estimate

    def __matmul__(self, vector: Array) -> Array:
        return self.product(vector)

    __rmatmul__ = __matmul__

    def __abs__(self) -> "Operator":
        """Less than the true one, so that no more than the true rounding is excused."""
        return Operator(lambda vector: jnp.abs(self.diagonal) * vector, jnp.abs(self.diagonal))


def exact_curvature(problem: Problem, point: Point, duals: Duals) -> Curvature:
    if problem.structure is not None:
        return sparse_curvature(problem, point.x, point.index_set, duals.rows, point.feasible)
    zero = jnp.zeros((point.x.size, point.x.size), point.x.dtype)
    split = len(problem.objectives)
    terms: list[Any] = []
    for i, ((block, span), index_set) in enumerate(
        zip(problem.spans(), point.index_set, strict=True)
    ):
        if i < split and type(block) is GridBlock and block.points > duals.active.size:
            terms.append((block, *block.narrowed(duals.rows[span], duals.active - span.start)))
        else:
            terms.append((block, index_set, duals.rows[span]))

    def hessian(terms: list[Any]) -> Array:
        by_modes: dict[Any, list[Any]] = {}
        for term in terms:
            if not term[0].affine:
                by_modes.setdefault(term[0].second_order, []).append(term)

        def total(group: list[Any], x: Array) -> Any:
            return sum(jnp.sum(w * b.exact_values(x, problem.data, at)) for b, at, w in group)

        parts = [
            outer(inner(functools.partial(total, group)))(point.x)
            for (outer, inner), group in by_modes.items()
        ]
        return finite(functools.reduce(jnp.add, parts)) if parts else zero

    of_constraints = hessian(terms[split:])
    of_objectives = when(point.feasible, lambda: hessian(terms[:split]), zero)
    return Curvature(of_objectives + of_constraints, of_constraints)


def sparse_curvature(
    problem: Problem,
    x: Array,
    index_set: tuple[IndexSet, ...],
    weights: Array,
    feasible: Any = None,
) -> Curvature:
    """For these `weights` (m,) on the rows. If the point may not be `feasible`, say whether."""
    structure, (objectives, constraints) = problem.structure, problem.statements(index_set)
    own, theirs = jnp.split(weights, [objectives.size])
    assert structure is not None

    def guarded(compute: Callable[[], Array], like: Array) -> Array:
        return compute() if feasible is None else when(feasible, compute, jnp.zeros_like(like))

    if (pattern := structure.hessian) is not None:
        second = finite(structure.hessian_entries(1, constraints, x, theirs))
        first = guarded(lambda: finite(structure.hessian_entries(0, objectives, x, own)), second)
        return Curvature(Sparse(first + second, pattern), Sparse(second, pattern))

    def of_constraints(vector: Array) -> Array:
        return finite(constraints.hessian_product(x, theirs)(vector))

    def product(vector: Array) -> Array:
        first = guarded(lambda: finite(objectives.hessian_product(x, own)(vector)), vector)
        return first + of_constraints(vector)

    diagonal = estimated_diagonal(product, x)
    return Curvature(Operator(product, diagonal), Operator(of_constraints, diagonal))


def estimated_diagonal(product: Callable[[Array], Array], x: Array) -> Array:
    """(n,) exact on the leading eigenvectors; in the rest, random signs cancel other entries."""
    generator, count = np.random.default_rng(0), min(PROBES, x.size)

    def power_step(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        gram = pair[1] @ pair[1].T
        ridge = count * epsilon(x) * jnp.trace(gram) * jnp.eye(count, dtype=x.dtype)
        basis = finite(inverse_cholesky(gram + ridge).T @ pair[1])
        return basis, lax.map(product, basis)

    start = jnp.asarray(generator.normal(size=(count, x.size)), x.dtype)
    basis, images = lax.fori_loop(0, 3, power_step, (start, start))
    signs = generator.choice([-1, 1], x.size).astype(x.dtype)
    probes = signs * (indices(x.size) % count == indices(count)[:, None])
    rest = lax.map(product, probes) - (probes @ basis.T) @ images
    return jnp.sum(basis * images + probes * rest, axis=0)
