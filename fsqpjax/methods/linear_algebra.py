"""Choosing between dense and sparse linear algebra, and a Hessian model, by estimated cost."""

import functools
import hashlib
import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fsqpjax.functions.code import REVERSE
from fsqpjax.functions.jaxprs import equations
from fsqpjax.iteration.protocols import HessianModel
from fsqpjax.model.block import Block
from fsqpjax.model.problem import Problem
from fsqpjax.parts.hessian.exact import Exact
from fsqpjax.parts.hessian.limited_memory import LBFGS
from fsqpjax.parts.hessian.secant import BFGS, SR1
from fsqpjax.sparse.pattern.incidence import MAX_ENTRIES, TooDense
from fsqpjax.sparse.pattern.structure import Structure, structure_of

LINEAR_ALGEBRAS = "auto", "dense", "sparse"
MAX_BYTES = 8e9
DENSE_COPIES = 10  # of the Jacobian, or of four n-by-n matrices if they are larger
LEAST_SPARSE = 200  # variables; below, the dense path compiles sooner and is fast enough
SPARSE_OVERHEAD = 30  # factorisations' worth of work in an iteration
EXACT_SIZE = 256  # beyond it, second derivatives must be cheap beside the QP


def arranged(
    problem: Problem, choice: str, hessian: str, working_set: str, dense_only: str
) -> Problem:
    """The problem with its working sets, or with its sparsity. `dense_only` names an option."""
    dense, n = problem.with_working_sets(working_set), problem.layout.size
    itemsize = problem.lower.dtype.itemsize
    needed = DENSE_COPIES * itemsize * max(dense.size * n, 4 * n * n)
    if choice == "dense" or dense_only:
        obstacle = f"{dense_only or f'linear_algebra={choice!r}'} rules out the sparse path"
    elif choice == "auto" and (n < LEAST_SPARSE or itemsize < 8) and needed <= MAX_BYTES:
        return dense  # the sparse factors square a condition number, which float32 cannot afford
    elif isinstance(found := _structure(problem, hessian), str):
        obstacle = found
    elif found.numbers * itemsize > MAX_BYTES:
        band, border = found.ordering.band, found.ordering.border
        obstacle = (
            f"its sparse factors would fill in, to about {found.numbers * itemsize / 1e9:.0f} GB: "
            f"the band is {band.width} wide, with {border} full rows and columns"
        )
    else:
        cheaper = SPARSE_OVERHEAD * found.ordering.work < n * n * (n + dense.size)
        # An exact dense Hessian takes far fewer iterations than one of limited memory.
        cheaper &= found.exact or hessian == "lbfgs" or not _is_affordable(dense)
        if choice == "sparse" or needed > MAX_BYTES or cheaper:
            return replace(problem, structure=found)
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


def hessian_model(kind: str, problem: Problem) -> HessianModel:
    if problem.structure:
        return Exact() if problem.structure.exact else LBFGS()
    if kind == "exact" and not problem.has_second_derivatives:
        raise ValueError(
            'hessian="exact" needs functions that JAX can differentiate twice. Use hessian="bfgs".'
        )
    if kind == "auto":
        kind = "exact" if _is_affordable(problem) and problem.has_second_derivatives else "bfgs"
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


def _structure(problem: Problem, hessian: str) -> Structure | str:
    """Its sparsity, or the reason that it has none to use."""
    if not all(
        b.code.allows(REVERSE) and (b.affine or REVERSE in (b.second_order or ()))
        for b in problem.blocks
        if b.size
    ):
        return "the sparse path needs functions that JAX can differentiate twice, once in reverse"
    known = _known(_key(problem), hessian != "lbfgs")
    if not known:
        x = jax.ShapeDtypeStruct(problem.lower.shape, problem.lower.dtype)
        tilted = problem.is_objective | problem.is_nonlinear & problem.mask(
            lambda b: b.equalities != "all"
        )
        sizes = list(map(math.prod, problem.layout.shapes))
        leaves = np.repeat(np.arange(len(sizes)), sizes)
        try:
            known.append(
                structure_of(
                    problem.statements(problem.first_index_set()),
                    x,
                    leaves,
                    tilted,
                    hessian != "lbfgs",
                )
            )
        except TooDense:
            known.append(
                f"its Jacobian may have over {MAX_ENTRIES:.0e} entries (an index that is traced or "
                "passed in args may pick any variable, so close over a NumPy array of indices)"
            )
    if hessian == "exact" and isinstance(known[0], Structure) and not known[0].exact:
        return 'its Hessian is full, which needs hessian="lbfgs"'
    return known[0]


@functools.lru_cache(maxsize=16)
def _known(problem: Hashable, exact: bool) -> list[Structure | str]:
    return []


def _key(problem: Problem) -> Hashable:
    """All that the pattern is read from: the programs, the shapes and the integer constants."""

    def described(leaf: Any) -> Hashable:
        kind = jax.typeof(leaf)
        indexes = jnp.issubdtype(kind.dtype, jnp.integer) or kind.dtype == bool
        if not indexes or isinstance(leaf, jax.core.Tracer):
            return kind
        return kind, hashlib.sha256(np.asarray(leaf).tobytes()).digest()

    leaves, structure = jax.tree.flatten(problem.blocks)
    return structure, problem.layout, len(problem.objectives), *map(described, leaves)
