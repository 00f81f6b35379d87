"""The sparsity of a problem's derivatives, and those derivatives by colouring."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from fsqpjax.functions.boundary import apart
from fsqpjax.functions.code import FORWARD
from fsqpjax.kernels.matrix import Pattern
from fsqpjax.model import rows as user
from fsqpjax.model.block import Block, Data, IndexSet
from fsqpjax.sparse.pattern.colouring import Colouring
from fsqpjax.sparse.pattern.dependence import dependence
from fsqpjax.sparse.pattern.incidence import TooDense, whole
from fsqpjax.sparse.qp.kkt import Kinds, Ordering

LEAST_FAMILY = 32  # variables; nor are there more families than this
FULLEST_HESSIAN = 256  # entries in a typical row, beyond which it is left as an operator


class Statements(NamedTuple):
    """The objectives, or the constraints, at their sites."""

    blocks: tuple[Block, ...]
    index_set: tuple[IndexSet, ...]
    data: Data

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    def values(self, x: Array, exact: bool = False) -> Array:
        """(size,) If `exact`, they are fit for higher derivatives."""
        method = user.exact_values if exact else user.values
        return method(self.blocks, self.data, x, self.index_set)

    def gradient(self, x: Array, weights: Array) -> Array:
        """(n,) of the curved rows, summed with these `weights`."""

        def total(x: Array) -> Array:
            rows = [
                jnp.zeros(b.size, x.dtype) if b.affine else b.exact_values(x, self.data, at)
                for b, at in zip(self.blocks, self.index_set, strict=True)
            ]
            return weights @ jnp.concatenate([x[:0], *rows])

        return jax.grad(total)(x)

    def hessian_product(self, x: Array, weights: Array) -> Callable[[Array], Array]:
        gradient = functools.partial(self.gradient, weights=weights)
        if all(b.affine or (b.second_order or ())[:1] == (FORWARD,) for b in self.blocks):
            return lambda vector: jax.jvp(gradient, (x,), (vector,))[1]
        return lambda vector: jax.vjp(gradient, x)[1](vector)[0]

    def jacobian(self, x: Array, colouring: Colouring, exact: bool = False) -> Array:
        """Its entries."""
        return apart(lambda: self._entries(x, colouring, exact))

    def _entries(self, x: Array, colouring: Colouring, exact: bool) -> Array:
        function = functools.partial(self.values, exact=exact)
        values, pull_back = jax.vjp(function, x)

        def push(vector: Array) -> Array:
            if all(block.code.has_forward_mode for block in self.blocks):
                return jax.jvp(function, (x,), (vector,))[1]
            return jax.vjp(pull_back, values)[1]((vector,))[0]

        return colouring.entries(lambda weights: pull_back(weights)[0], push, x.dtype)

    def nonzeros(self, x: Any, order: int) -> Any:
        """The SciPy pattern of the Jacobian, or of the Hessian for any weights."""

        # Sites move, and the arguments of a batch differ, so neither may decide the pattern.
        def derivative(
            x: Array, weights: Array, vector: Array, index_set: Any, data: Data
        ) -> Array:
            statements = Statements(self.blocks, index_set, data)
            if order == 1:
                return jax.vjp(statements.values, x)[1](weights)[0]
            if by_product:
                return statements.hessian_product(x, weights)(vector)
            return statements.gradient(x, weights)

        # A rule may give the gradient slopes that its values lack, and only a product shows those.
        by_product = any(block.code.has_rules for block in self.blocks)
        weights = jax.ShapeDtypeStruct((self.size,), x.dtype)
        closed = jax.make_jaxpr(derivative)(x, weights, x, self.index_set, self.data)
        if order == 2:
            return whole(dependence(closed, 2 if by_product else 0), (x.size, x.size))
        return sparse.csr_array(whole(dependence(closed, 1), (x.size, self.size)).T)


@dataclass(frozen=True)
class Structure:
    """Each pair is for the objectives and for the constraints."""

    jacobian: Pattern  # its first row is full, since outside the optimisation that is any slope
    hessian: Pattern | None  # with a whole diagonal; None if it is too full to keep
    exact: bool  # the QP has that Hessian, and not one of limited memory
    key: tuple[Hashable, ...]  # the four patterns, and all else that the rest was made from
    ordering: Ordering = field(compare=False)
    first: tuple[Colouring, ...] = field(compare=False)
    second: tuple[Colouring, ...] = field(compare=False)
    families: np.ndarray = field(compare=False)  # (k, n) bool: variables that play the same part

    @property
    def numbers(self) -> int:
        """About how many a solve holds at once."""
        products = sum(colouring.numbers for colouring in (*self.first, *self.second))
        return self.ordering.numbers + 4 * products + 32 * self.jacobian.rows.size

    def hessian_entries(self, side: int, statements: Statements, x: Array, weights: Array) -> Array:
        product = statements.hessian_product(x, weights)
        return apart(lambda: self.second[side].entries(product, product, x.dtype))


def structure_of(
    sides: tuple[Statements, ...], x: Any, leaves: np.ndarray, kinds: Kinds, exact: bool
) -> Structure:
    """For the objectives and the constraints.

    The Hessian is `exact` if asked for and sparse. A full Jacobian raises `TooDense`.
    """
    n = x.size
    first = [side.nonzeros(x, 1) for side in sides]
    try:
        second = [side.nonzeros(x, 2) for side in sides]
    except TooDense:
        second = []
    second = second * (sum(part.nnz for part in second) <= FULLEST_HESSIAN * n * len(second))
    second = [part + part.T for part in second]

    full = sparse.csr_array((np.ones(n, bool), (np.zeros(n, int), np.arange(n))), first[0].shape)
    stored = [pattern_of(first[0] + full), pattern_of(first[1])]
    jacobian = pattern_of(sparse.vstack([first[0] + full, first[1]], "csr"))
    # One objective's gradient is one product anyway, so no pattern need be trusted for it.
    coloured = [full if full.shape[0] == 1 else first[0], first[1]]
    identity = sparse.eye_array(n, dtype=bool, format="csr")
    hessian = pattern_of(sum(second, identity))
    exact = exact and bool(second)
    return Structure(
        jacobian,
        hessian if second else None,
        exact,
        (*map(pattern_of, first + second), kinds.fixed.tobytes(), kinds.least_tile),
        Ordering(jacobian, hessian, kinds._replace(memory=0))
        if exact
        else Ordering(jacobian, pattern_of(identity), kinds),
        tuple(Colouring(a, b.rows, b.columns) for a, b in zip(coloured, stored, strict=True)),
        tuple(Colouring(part, hessian.rows, hessian.columns) for part in second),
        _families(first + second, leaves),
    )


def _families(matrices: list[Any], leaves: np.ndarray) -> np.ndarray:
    """The large sets of variables in one of the `leaves` (n,), and in rows of like length."""
    marks = [leaves]
    for matrix in matrices:
        lengths = np.diff(matrix.indptr).astype(np.int64)
        marks += [lengths**power @ matrix for power in range(3)]
    _, family, sizes = np.unique(marks, axis=1, return_inverse=True, return_counts=True)
    large = np.flatnonzero(sizes >= max(LEAST_FAMILY, leaves.size / LEAST_FAMILY))
    return large[:, None] == family.ravel()


def pattern_of(nonzero: Any) -> Pattern:
    listed = sparse.csr_array(nonzero).sorted_indices().tocoo()
    return Pattern(listed.row, listed.col, listed.shape)
