"""From the arguments of `minimize` to a `Problem`, with every check that can be made early."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fsqpjax.functions.code import HIGHEST_ORDER
from fsqpjax.functions.layout import (
    Layout,
    PyTree,
    flatten,
    is_plain_tree,
    is_variable,
    join_lists,
    namespace,
    read_variables,
    real_array,
)
from fsqpjax.functions.tracing import Arguments, Traced, trace
from fsqpjax.model.block import Block, EmptyBlock, GridBlock
from fsqpjax.model.bounds import broadcasts, check_sides, read_bounds, read_limit
from fsqpjax.model.interval import IntervalBlock
from fsqpjax.model.problem import Problem
from fsqpjax.model.statements import (
    Constraints,
    Equality,
    Inequality,
    Interval,
    Linear,
    Max,
    Objective,
)


def build(
    objective: Objective, x0: PyTree, args: Any, constraints: Constraints, bounds: Any,
    order: int = HIGHEST_ORDER,
) -> tuple[Problem, Array]:  # fmt: skip
    """The problem, with derivatives up to this `order`; and its start as a vector (n,)."""
    constraints = as_list(constraints)
    # Python's numbers are variables or data, unless a function needs their value, for a shape say.
    try:
        return _built(objective, x0, args, constraints, bounds, order, scalars=True)
    except (TypeError, IndexError):
        leaves = jax.tree.leaves(join_lists(x0, "x0"))
        arrays = [is_variable(leaf, scalars=False) for leaf in leaves]
        if not any(arrays) or arrays == list(map(is_variable, leaves)) or is_plain_tree(x0):
            raise
    return _built(objective, x0, args, constraints, bounds, order, scalars=False)


def _built(
    objective: Objective, x0: PyTree, args: Any, constraints: Constraints, bounds: Any, order: int,
    *, scalars: bool,
) -> tuple[Problem, Array]:  # fmt: skip
    x, layout = read_variables(x0, scalars=scalars)
    lower, upper = read_bounds(bounds, layout, x.dtype)
    is_list = isinstance(objective, list | tuple)
    pieces = list(objective) if isinstance(objective, list | tuple) else [objective]
    if not pieces:
        raise ValueError("objective is an empty list.")
    names = [f"objective[{i}]" for i in range(len(pieces))] if is_list else ["objective"]
    statements = as_list(constraints)

    def read(arguments: Arguments) -> Problem:
        reader = _Reader(x, layout, arguments, order)
        return Problem(
            tuple(map(reader.objective, pieces, names)),
            tuple(reader.constraint(c, f"constraints[{i}]") for i, c in enumerate(statements)),
            arguments.data, lower, upper, layout, bounds is not None, is_list,
        )  # fmt: skip

    traced, fixed = (Arguments(args, trace_integers=choice) for choice in (True, False))
    try:
        return read(traced), x
    except (TypeError, IndexError):
        if traced.is_traced == fixed.is_traced:
            raise
    return read(fixed), x


def as_list(constraints: Any) -> list[Any]:
    """One constraint, several or none, as a list."""
    if constraints is None:
        return []
    several = isinstance(constraints, Iterable) and not isinstance(constraints, dict | str)
    return list(constraints) if several and not hasattr(constraints, "shape") else [constraints]


@dataclass
class _Reader:
    x: Array
    layout: Layout
    arguments: Arguments
    order: int

    def objective(self, piece: Any, name: str) -> Block:
        if isinstance(piece, Max):
            return self.block(piece.f, name, piece.over, 0.0 if piece.abs else None, 0.0, None)
        block = self.block(piece, name, None, None, 0.0, None)
        if block.size != 1:
            raise ValueError(
                f"{name} must return a scalar, but returned {block.size} values. Sum them, or "
                "wrap it in fq.Max to minimise the largest."
            )
        return block

    def constraint(self, statement: Any, name: str) -> Block:
        if isinstance(statement, Equality):
            return self.block(statement.h, name, None, None, 0.0, statement.linear, "all")
        if isinstance(statement, Inequality):
            lower, upper = statement.lower, statement.upper
            upper = 0.0 if lower is None and upper is None else upper
            return self.block(statement.g, name, statement.over, lower, upper, statement.linear)
        if isinstance(statement, Linear):
            return self.linear(statement, name)
        raise TypeError(_not_a_constraint(statement, name))

    def linear(self, statement: Linear, name: str) -> Block:
        matrix = _read_matrix(statement.A, f"{name}.A", self.x.dtype)
        if matrix.ndim not in (1, 2) or matrix.shape[-1] != self.x.size:
            raise ValueError(
                f"{name}.A has shape {matrix.shape}, but needs one column for each of the "
                f"{self.x.size} variables."
            )

        layout = self.layout

        def product(x: PyTree, *_: Any) -> Array:
            return matrix @ flatten(layout.variables(x), matrix.dtype)

        def side(limit: Any, infinity: float) -> Any:
            return None if isinstance(limit, float) and limit == infinity else limit

        lower, upper = side(statement.lower, -np.inf), side(statement.upper, np.inf)
        return self.block(
            product, name, None, lower, np.inf if lower is upper is None else upper, True
        )

    def block(
        self, function: Any, name: str, over: Any, lower: Any, upper: Any, linear: bool | None,
        equalities: str = "none",
    ) -> Block:  # fmt: skip
        """The block `lower <= function <= upper`. `linear` is None for an objective."""
        domain = None if over is None else self.domain(over, f"{name}.over")
        t = None if domain is None else jax.ShapeDtypeStruct(domain.shape[1:], domain.dtype)
        traced = trace(function, name, self.x, self.layout, t, self.arguments, self.order)
        if linear is None and traced.code.output.size == 0:
            raise ValueError(f"{name} returned no values.")
        points = None if domain is None or isinstance(over, Interval) else domain.shape[0]
        limits, signs = self.limits(lower, upper, name, traced, points)
        if traced.code.output.size == 0:
            return EmptyBlock(traced, limits, signs, True, "none")
        if domain is not None and isinstance(over, Interval):
            # The largest of affine functions over a cell is not affine.
            return IntervalBlock(
                traced, limits, signs, False, "none", ends=domain, cells=over.cells,
                declared_affine=bool(linear),
            )  # fmt: skip
        if domain is not None:
            return GridBlock(
                traced, limits, signs, bool(linear), "none", grid=domain, points=len(domain)
            )
        if linear is not None and len(signs) == 2:
            may_be_equal = namespace(limits) is not np or (limits[0] == limits[1]).any()
            equalities = "some" if may_be_equal else "none"
        return Block(traced, limits, signs, bool(linear), equalities)

    def domain(self, over: Any, name: str) -> Array:
        """The grid (points, ...), or the two ends of an interval."""
        if isinstance(over, Interval):
            if not isinstance(over.cells, numbers.Integral) or over.cells < 1:
                raise ValueError(f"{name} needs a positive integer `cells`, got {over.cells!r}.")
            if np.ndim(over.a) or np.ndim(over.b):
                raise ValueError(f"{name} needs scalar ends. Use a grid for a vector parameter.")
            ends = real_array([over.a, over.b], name, self.x.dtype)
            if namespace(ends) is np and not (np.isfinite(ends).all() and ends[0] <= ends[1]):
                raise ValueError(f"{name} needs finite ends with a <= b, got {ends}.")
            return ends
        if isinstance(over, tuple) and len(over) == 2:
            raise TypeError(
                f"{name} is a pair, which is ambiguous. Write fq.Interval(a, b) for an interval, "
                "or an array whose first axis lists the points."
            )
        grid = real_array(over, name, in_place=True)
        if grid.ndim == 0 or grid.shape[0] == 0:
            raise ValueError(f"{name} is an empty grid. Its first axis must list at least a point.")
        return grid.astype(self.x.dtype) if jnp.issubdtype(grid.dtype, jnp.floating) else grid

    def limits(
        self, lower: Any, upper: Any, name: str, traced: Traced, points: int | None
    ) -> tuple[Array, tuple[int, ...]]:
        """The given sides, upper first, as (sides, k) or (points, sides, k); and their signs."""
        output = traced.code.output
        shape = output.shapes[0] if output.is_array else (output.size,)
        high = read_limit(upper, np.inf, f"{name}.upper", self.x.dtype)
        low = read_limit(lower, -np.inf, f"{name}.lower", self.x.dtype)
        xp = namespace(high, low)
        for target in [shape, (*shape, 1)[: len(shape) or 1]] + [(points, *shape)] * bool(points):
            if all(broadcasts(side.shape, target) for side in (high, low)):
                break
        else:
            raise ValueError(
                f"{name} has values of shape {shape}, but its lower and upper sides have shapes "
                f"{low.shape} and {high.shape}."
            )
        high, low = xp.broadcast_to(high, target), xp.broadcast_to(low, target)
        check_sides(low, high, name)
        given = [(s, a) for s, a, side in ((1, high, upper), (-1, low, lower)) if side is not None]
        flat = (output.size,) if high.size == output.size else (points, output.size)
        limits = xp.stack([array.reshape(flat) for _, array in given], axis=-2)
        return limits, tuple(sign for sign, _ in given)


class _Triplets(NamedTuple):
    """A sparse matrix, whose product shows its pattern to whoever reads the program."""

    values: Array  # (entries,)
    places: Any  # (entries, 2); as in JAX, one may count from the end, or be out of range
    shape: tuple[int, int]
    ndim: int = 2

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def __matmul__(self, vector: Array) -> Array:
        rows, columns = self.places[:, 0], self.places[:, 1]
        terms = self.values * jnp.asarray(vector).at[columns].get(mode="fill", fill_value=0)
        return jnp.zeros(self.shape[0], terms.dtype).at[rows].add(terms, mode="drop")


def _read_matrix(matrix: Any, name: str, dtype: Any) -> Any:
    if hasattr(matrix, "tocoo") and matrix.ndim == 2:
        listed = matrix.tocoo()
        places = np.stack([listed.row, listed.col], axis=1).astype(np.int32)
        return _Triplets(real_array(listed.data, name, dtype), places, listed.shape)
    if hasattr(matrix, "nse"):
        with jax.ensure_compile_time_eval():
            listed = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if not hasattr(listed, "n_sparse") or (listed.ndim, listed.n_sparse) != (2, 2):
            raise TypeError(f"{name} must be a BCOO or BCSR matrix with two sparse dimensions.")
        places = namespace(listed.indices).asarray(listed.indices)
        return _Triplets(real_array(listed.data, name, dtype), places, listed.shape)
    return real_array(matrix, name, dtype, in_place=True)


def _not_a_constraint(statement: Any, name: str) -> str:
    if isinstance(statement, dict):
        return (
            f"{name} is a SciPy-style dict. For 'ineq', which means fun(x) >= 0, write "
            "fq.Inequality(fun, lower=0); for 'eq', write fq.Equality(fun)."
        )
    if hasattr(statement, "lb"):
        return (
            f"{name} is a SciPy constraint. Write fq.Linear(c.A, c.lb, c.ub) or "
            "fq.Inequality(c.fun, lower=c.lb, upper=c.ub)."
        )
    return (
        f"{name} must be an fq.Inequality, fq.Equality or fq.Linear, got "
        f"{type(statement).__name__}. For g(x) <= 0, write fq.Inequality(g)."
    )
