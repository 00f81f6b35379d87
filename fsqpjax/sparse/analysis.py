"""Finding a problem's sparsity, once for all the calls that share it."""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fsqpjax.functions.code import REVERSE
from fsqpjax.functions.layout import namespace
from fsqpjax.functions.signature import contents
from fsqpjax.model.problem import Problem
from fsqpjax.parts.hessian.limited_memory import MEMORY
from fsqpjax.sparse.pattern.incidence import MAX_ENTRIES, TooDense
from fsqpjax.sparse.pattern.structure import Structure, structure_of
from fsqpjax.sparse.problem import statements
from fsqpjax.sparse.qp.kkt import Kinds

MANY_FIXED = 0.1  # of the variables, as the walls of a mesh in three dimensions are


def analysed(problem: Problem, hessian: str, least_tile: int) -> Structure | str:
    """Its sparsity, or the reason that it has none to use."""
    if not all(
        b.code.allows(REVERSE) and (b.affine or REVERSE in (b.second_order or ()))
        for b in problem.blocks
        if b.size
    ):
        return "the sparse path needs functions that JAX can differentiate twice, once in reverse"
    fixed = _fixed(problem)
    known = _known((_key(problem), fixed.tobytes()), hessian != "lbfgs", least_tile)
    if not known:
        x = jax.ShapeDtypeStruct(problem.lower.shape, problem.lower.dtype)
        equality = problem.mask(lambda block: block.equalities == "all")
        tilted = problem.is_objective | (problem.is_nonlinear & ~equality)
        kinds = Kinds(tilted, equality, fixed, MEMORY, least_tile, x.dtype == np.float64)
        sizes = [*problem.layout.sizes, *(b.levels.count for b in problem.blocks if b.levels)]
        leaves = np.repeat(np.arange(len(sizes)), sizes)
        try:
            sides = statements(problem, problem.first_index_set())
            known.append(structure_of(sides, x, leaves, kinds, hessian != "lbfgs"))
        except TooDense:
            known.append(
                f"its Jacobian may have over {MAX_ENTRIES:.0e} entries (an index that is traced or "
                "passed in args may pick any variable, so close over a NumPy array of indices)"
            )
        except Exception as error:  # whatever could not be read, the dense path still can run
            known.append(f"its pattern could not be read ({str(error).partition(chr(10))[0]})")
    if hessian == "exact" and isinstance(known[0], Structure) and not known[0].exact:
        return 'its Hessian is full, which needs hessian="lbfgs"'
    return known[0]


def _fixed(problem: Problem) -> np.ndarray:
    """(n,) variables with equal bounds, if so many are that it is worth compiling for them."""
    if namespace(problem.lower, problem.upper) is not np:
        return np.zeros(problem.layout.size, bool)
    fixed = np.asarray(problem.lower == problem.upper)
    return fixed & (fixed.mean() > MANY_FIXED)


@functools.lru_cache(maxsize=16)
def _known(problem: Hashable, exact: bool, least_tile: int) -> list[Structure | str]:
    return []


def _key(problem: Problem) -> Hashable:
    """All that the pattern is read from: the programs, the shapes and the constants but floats."""

    def described(leaf: Any) -> Hashable:
        kind = jax.typeof(leaf)
        unread = jax.dtypes.issubdtype(kind.dtype, jnp.inexact) or isinstance(leaf, jax.core.Tracer)
        return kind if unread else (kind, contents(leaf))

    leaves, structure = jax.tree.flatten(problem.blocks)
    bits = jax.threefry_partitionable.value  # it decides what a key draws
    return structure, problem.layout, bits, len(problem.objectives), *map(described, leaves)
