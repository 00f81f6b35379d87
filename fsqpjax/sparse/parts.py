"""The sparse path's own choice of parts. Its Hessians stay as terms, for the QP to make convex."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.iteration.curvature import Observation, Quadratic
from fsqpjax.iteration.protocols import Parts
from fsqpjax.iteration.types import LocalModel
from fsqpjax.kernels.matrix import diagonal_of, scaled
from fsqpjax.parts.acceptance.penalty import ExactPenalty
from fsqpjax.parts.hessian.exact import (
    FIRST_REGULARISATION,
    Exact,
    first_curvature,
    lacks_curvature,
    missing_curvature,
)
from fsqpjax.parts.hessian.limited_memory import LBFGS
from fsqpjax.parts.subproblem.active_set import DualActiveSet
from fsqpjax.sparse.active_set import SparseActiveSet
from fsqpjax.sparse.problem import SparseProblem
from fsqpjax.sparse.qp.kkt import HessianTerms


def sparse_parts(dense: Parts, problem: SparseProblem) -> Parts:
    """In place of those that a method takes for a `dense` problem."""
    solver, rule = dense.subproblem, dense.acceptance
    assert isinstance(solver, DualActiveSet)
    return dense._replace(
        hessian=SparseExact() if problem.structure.exact else SparseLBFGS(),
        subproblem=SparseActiveSet(solver.may_be_elastic, for_dense=solver),
        acceptance=replace(rule, uphill=True) if isinstance(rule, ExactPenalty) else rule,
    )


class SparseExact(Exact):
    def quadratic(self, state: Any, model: LocalModel, seen: Observation) -> tuple[Any, Quadratic]:
        assert seen.exact is not None
        state, scale, factor = (
            state.for_model(model),
            model.scales.variable,
            model.problem.size_factor,
        )
        if factor > 1:  # smooth moves of many variables have very little curvature
            state = state._replace(weight=jnp.minimum(state.weight, FIRST_REGULARISATION / factor))
        matrix, floor = state.floored(model, seen.exact.matrix)
        if factor > 1:  # a family that starts at 0 has a tiny scale, so its own curvature must do
            missing = lacks_curvature(model) * (diagonal_of(matrix) == 0) * first_curvature(model)
        else:
            missing = missing_curvature(model, matrix)
        terms = HessianTerms.of((floor + missing) / scale**2, scaled(matrix, 1 / scale, 1 / scale))
        return state, _quadratic(terms, floor)._replace(softening=state.softening)


class SparseLBFGS(LBFGS):
    def assembled(self, diagonal: Array, plus: Array, minus: Array, floor: Array) -> Quadratic:
        return _quadratic(HessianTerms.of(diagonal)._replace(plus=plus, minus=minus), floor)


def _quadratic(terms: HessianTerms, floor: Array) -> Quadratic:
    diagonal = jnp.abs(diagonal_of(terms.matrix)) + terms.diagonal
    return Quadratic(lax.rsqrt(diagonal)[:, None], None, floor, terms)
