"""Choosing between dense and sparse linear algebra, by estimated cost, and a Hessian model."""

import math

import jax

from fsqpjax.functions.jaxprs import equations
from fsqpjax.iteration.protocols import HessianModel
from fsqpjax.model.block import Block
from fsqpjax.model.problem import Problem
from fsqpjax.parts.hessian.exact import Exact
from fsqpjax.parts.hessian.hybrid import Hybrid
from fsqpjax.parts.hessian.least_squares import LeastSquares
from fsqpjax.parts.hessian.limited_memory import LBFGS
from fsqpjax.parts.hessian.secant import BFGS, SR1
from fsqpjax.sparse.analysis import analysed
from fsqpjax.sparse.problem import with_structure

LINEAR_ALGEBRAS = "auto", "dense", "sparse"
MAX_BYTES = 8e9
DENSE_COPIES = 10  # of the Jacobian, or of four n-by-n matrices if they are larger
LEAST_SPARSE = 200  # variables; below, the dense path compiles sooner and is fast enough
SPARSE_OVERHEAD = 30  # factorisations' worth of work in an iteration
XLA_TILE = 32
EXACT_SIZE = 256  # beyond it, a full Hessian must be cheap beside the QP to keep a problem dense


def arranged(
    problem: Problem, choice: str, hessian: str, working_set: str, dense_only: str, compiler: str
) -> Problem:
    """The problem with its working sets, or with its sparsity. `dense_only` names an option."""
    dense, n = problem.with_working_sets(working_set), problem.layout.size
    itemsize = problem.lower.dtype.itemsize
    needed = DENSE_COPIES * itemsize * max(dense.size * n, 4 * n * n)
    if problem.simulation or problem.boxes:
        obstacle = "a simulation or a black box rules out the sparse path"
    elif choice == "dense" or dense_only:
        obstacle = f"{dense_only or f'linear_algebra={choice!r}'} rules out the sparse path"
    elif choice == "auto" and n < LEAST_SPARSE and needed <= MAX_BYTES:
        return dense
    elif isinstance(found := analysed(problem, hessian, _least_tile(compiler)), str):
        obstacle = found
    elif found.numbers * itemsize > MAX_BYTES:
        obstacle = (
            f"its sparse factors would fill in, to about {found.numbers * itemsize / 1e9:.0f} GB: "
            f"each would have {found.ordering.elimination.entries:.1e} entries"
        )
    else:
        # A row under each hidden variable binds, and the dense QP would take them one at a time.
        overhead = 1 if problem.layout.hidden >= LEAST_SPARSE else SPARSE_OVERHEAD
        cheaper = overhead * found.ordering.work < n * n * (n + dense.size)
        # An exact dense Hessian takes far fewer iterations than one of limited memory.
        cheaper &= found.exact or hessian == "lbfgs" or not _is_affordable(dense)
        if choice == "sparse" or needed > MAX_BYTES or cheaper:
            return with_structure(problem, found)
        return dense

    if choice == "sparse":
        raise ValueError(f'linear_algebra="sparse" cannot be used: {obstacle}.')
    if needed > MAX_BYTES:
        raise ValueError(
            f"The problem has {dense.size} rows on {n} variables. Dense linear algebra would take "
            f"about {needed / 1e9:.0f} GB, where the limit is {MAX_BYTES / 1e9:.0f}, and "
            f"{obstacle}. State large families with over=, or use minimize_batch if it separates."
        )
    return dense


def _least_tile(compiler: str) -> int:
    """XLA pays for each trip of a loop, so it takes fewer and larger tiles than a kernel does."""
    by_xla = compiler == "xla" or (compiler == "auto" and jax.default_backend() != "cpu")
    return XLA_TILE if by_xla else 1


def hessian_model(kind: str, problem: Problem) -> HessianModel:
    if kind == "exact" and not problem.has_second_derivatives:
        raise ValueError(
            'hessian="exact" needs functions that JAX can differentiate twice. Use hessian="bfgs".'
        )
    if kind == "auto" and problem.squares and problem.has_second_derivatives:
        return LeastSquares()
    if kind == "auto" and not problem.has_second_derivatives and problem.has_gauss_newton:
        return Hybrid()
    if kind == "auto":
        # BFGS takes Hessians too, to start and to test its answer, and far more iterations.
        kind = "exact" if problem.has_second_derivatives else "bfgs"
    return {"exact": Exact(), "bfgs": BFGS(), "sr1": SR1(), "lbfgs": LBFGS()}[kind]


def _is_affordable(problem: Problem) -> bool:
    """A Hessian costs n gradients. The QP costs n² for each row or bound that it holds."""
    n = problem.layout.size
    if n <= max(EXACT_SIZE, 4 * problem.size):
        return True
    return problem.bounded and sum(map(_work, problem.blocks)) <= DENSE_COPIES * n * n


def _work(block: Block) -> int:
    """About how many numbers one evaluation reads; any loop counts as dear."""
    found = list(equations(block.code.jaxpr))
    if any(equation.primitive.name in ("while", "scan") for equation in found):
        return 1 << 62
    shapes = (getattr(v.aval, "shape", ()) for equation in found for v in equation.invars)
    return sum(map(math.prod, shapes)) * block.size // max(block.width, 1)
