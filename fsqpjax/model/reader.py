"""From one statement to its block, with the checks of its shapes and limits."""

import math
import numbers
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fsqpjax.functions.black_box import BlackBox
from fsqpjax.functions.layout import (
    Function,
    Layout,
    PyTree,
    flatten,
    is_complex,
    namespace,
    number_array,
    real_array,
)
from fsqpjax.functions.tracing import COMPLEX, REAL, Traced
from fsqpjax.model.block import Block, EmptyBlock, GridBlock
from fsqpjax.model.bounds import broadcasts, check_sides, read_limit
from fsqpjax.model.interval import IntervalBlock
from fsqpjax.model.lifting import Summand, TracedSum, has_levels
from fsqpjax.model.matrices import read_matrix
from fsqpjax.model.setting import Setting
from fsqpjax.model.statements import (
    Equality,
    Inequality,
    Interval,
    Linear,
    Max,
    intervals_in,
)
from fsqpjax.model.terms import SumAbs, SumPositive, SumSquares, Term

SPARE_CELLS, MOST_CELLS = 8, 1021  # as many peaks as there are variables may each need a cell
ONLY_UPPER = (
    "A term or a sum takes only an upper limit: the points above one do not form a set that its "
    "hidden variables can describe. Write a smooth one as a plain function."
)


@dataclass
class Reader:
    x: Array
    layout: Layout
    setting: Setting

    def objective(self, piece: Any, name: str) -> Block | TracedSum:
        if isinstance(piece, Max):
            return self.largest(piece, name)
        if isinstance(piece, Term):
            return self.sum(piece, name, Inequality(piece))
        remedy = "Sum them, or wrap it in fq.Max, fq.SumSquares or fq.SumAbs"
        piece = piece.as_scalar if isinstance(piece, BlackBox) else piece
        return self.scalar(self.block(self.traced(piece, name), name), name, remedy)

    def constraint(self, statement: Any, name: str) -> Block | TracedSum:
        if isinstance(statement, Equality):
            if isinstance(statement.h, Term):
                raise TypeError(f"{name} is an equality on a term. {ONLY_UPPER}")
            traced = self.traced(statement.h, name, None, COMPLEX)
            return self.block(traced, name, linear=statement.linear, equalities="all")
        if isinstance(statement, Inequality):
            if isinstance(statement.g, Term):
                return self.sum(statement.g, name, statement)
            return self.limited(self.traced(statement.g, name, statement.over), name, statement)
        if isinstance(statement, Linear):
            return self.linear(statement, name)
        raise TypeError(_not_a_constraint(statement, name))

    def limited(self, traced: Traced, name: str, statement: Inequality) -> Block:
        lower, upper = statement.lower, statement.upper
        upper = 0.0 if lower is None and upper is None else upper
        block = self.block(traced, name, statement.over, lower, upper, statement.linear)
        return replace(block, is_limit=True) if isinstance(block, IntervalBlock) else block

    def largest(self, term: Max, name: str) -> Block:
        traced = self.traced(term.f, name, term.over, COMPLEX if term.abs else REAL)
        if traced.code.output.size == 0:
            raise ValueError(f"{name} returned no values.")
        if traced.code.output.complex:
            return self.largest(Max(partial(_moduli, term.f), over=term.over), name)
        return replace(
            self.block(traced, name, term.over, 0.0 if term.abs else None), equalities="none"
        )

    def scalar(self, block: Block, name: str, remedy: str) -> Block:
        if block.size == 0:
            raise ValueError(f"{name} returned no values.")
        if block.size != 1:
            raise ValueError(
                f"{name} must return a scalar, but returned {block.size} values. {remedy}."
            )
        return block

    def sum(self, total: Term, name: str, statement: Inequality) -> TracedSum:
        """A sum under the limit of this `statement`. An objective's has none."""
        (weights, terms), over = zip(*total.summands, strict=True), statement.over
        if statement.lower is not None:
            raise ValueError(f"{name} has a lower limit on a term. {ONLY_UPPER}")
        kinked, nested = (
            any(map(has_levels, terms)),
            any(getattr(t, "over", None) is not None for t in terms),
        )
        if over is not None and (nested or (kinked and intervals_in(over))):
            raise ValueError(
                f"{name} needs hidden variables for each t. Give it a grid for over=, and give its "
                "terms none of their own."
            )
        summands = tuple(Summand(term, self.summand(term, name, over)) for term in terms)
        if statement.linear and any(block.code.degree > 1 for _, block in summands):
            raise ValueError(f"{name} has a term whose function is not affine. Drop linear=True.")
        xp = namespace(weights)
        weights = xp.stack([xp.asarray(weight, self.x.dtype) for weight in weights])
        scales = self.scales(terms)
        statement = replace(statement, linear=False)
        if over is not None and kinked:
            stated = partial(self.limited, name=name, statement=replace(statement, over=None))
            return TracedSum(name, weights, scales, summands, stated, grid=self.domain(over, name))
        stated = partial(self.limited, name=name, statement=statement)
        return TracedSum(name, weights, scales, summands, stated, self.point_type(over, name))

    def scales(self, terms: tuple[Any, ...]) -> Array:
        """(terms,) of their losses. A traced one that is not positive becomes NaN."""
        scales = real_array([getattr(t, "f_scale", 1.0) for t in terms], "f_scale", self.x.dtype)
        return namespace(scales).where(scales > 0, scales, np.nan)

    def summand(self, term: Any, name: str, over: Any) -> Block:
        if isinstance(term, Max):
            own = self.largest(replace(term, over=term.over if over is None else over), name)
            return own if over is None else self.block(own.function, name)
        if isinstance(term, SumPositive):
            return self.block(self.traced(term.g, name, over), name)
        if isinstance(term, SumSquares | SumAbs):
            returns = COMPLEX if isinstance(term, SumSquares) else REAL
            return self.block(self.traced(term.r, name, over, returns), name)
        remedy = (
            "A plain function in a sum is one term; wrap it in fq.Max, fq.SumSquares or fq.SumAbs"
        )
        term = term.as_scalar if isinstance(term, BlackBox) else term
        return self.scalar(self.block(self.traced(term, name, over), name), name, remedy)

    def linear(self, statement: Linear, name: str) -> Block:
        layout, matrix = self.layout, read_matrix(statement.A, f"{name}.A", self.x.dtype)
        columns = sum(map(math.prod, layout.shapes))
        if matrix.ndim not in (1, 2) or matrix.shape[-1] != columns:
            raise ValueError(
                f"{name}.A has shape {matrix.shape}, but needs one column for each of the "
                f"{columns} variables."
            )
        if layout.complex or is_complex(matrix):
            return self.complex_linear(statement, matrix, name)

        def product(x: PyTree, *_: Any) -> Array:
            return matrix @ flatten(layout.variables(x), matrix.dtype)

        def side(limit: Any, infinity: float) -> Any:
            return None if isinstance(limit, float) and limit == infinity else limit

        lower, upper = side(statement.lower, -np.inf), side(statement.upper, np.inf)
        upper = np.inf if lower is upper is None else upper
        return self.block(self.traced(product, name), name, None, lower, upper, True)

    def complex_linear(self, statement: Linear, matrix: Any, name: str) -> Block:
        lower, upper = (number_array(side, name) for side in (statement.lower, statement.upper))
        known = namespace(lower, upper) is np and np.all(lower == upper)
        if not (known or statement.lower is statement.upper):
            raise TypeError(
                f"{name} is complex, so its sides must be equal. To limit a real or an imaginary "
                "part, write an fq.Inequality with linear=True."
            )

        def gap(x: PyTree, *_: Any) -> Array:
            return matrix @ jnp.hstack(list(map(jnp.ravel, self.layout.variables(x)))) - upper

        return self.block(
            self.traced(gap, name, None, COMPLEX), name, linear=True, equalities="all"
        )

    def traced(self, function: Any, name: str, over: Any = None, returns: str = REAL) -> Traced:
        t = self.point_type(over, name)
        return self.setting.traced(function, name, t, returns, lambda: self.first_point(over, name))

    def point_type(self, over: Any, name: str) -> Any:
        return None if over is None else self.first_point(over, f"{name}.over", typed=True)

    def first_point(self, over: Any, name: str, typed: bool = False) -> Any:
        points = self.domain(over, name)
        points = points.ravel() if intervals_in(over) else points
        return jax.ShapeDtypeStruct(points.shape[1:], points.dtype) if typed else points[0]

    def block(
        self, traced: Traced, name: str, over: Any = None, lower: Any = None, upper: Any = 0.0,
        linear: bool = False, equalities: str = "none",
    ) -> Block:  # fmt: skip
        """The block `lower <= traced <= upper`."""
        domain = None if over is None else self.domain(over, f"{name}.over")
        points = None if domain is None or intervals_in(over) else domain.shape[0]
        limits, signs = self.limits(lower, upper, name, traced, points)
        if traced.code.output.size == 0:
            return EmptyBlock(traced, limits, signs, True, "none")
        if domain is not None and (parts := tuple(int(i.cells) for i in intervals_in(over))):
            least = min(self.x.size + SPARE_CELLS, MOST_CELLS)
            return IntervalBlock(
                traced, limits, signs, False, "none", ends=domain, parts=parts,
                cells=tuple(max(count, least) for count in parts), declared_affine=bool(linear),
            )  # fmt: skip
        if domain is not None:
            return GridBlock(
                traced, limits, signs, bool(linear), "none", grid=domain, points=len(domain)
            )
        if len(signs) == 2:
            may_be_equal = namespace(limits) is not np or (limits[0] == limits[1]).any()
            equalities = "some" if may_be_equal else "none"
        return Block(traced, limits, signs, bool(linear), equalities)

    def domain(self, over: Any, name: str) -> Array:
        """The grid (points, ...), or the ends (intervals, 2)."""
        if ends := [self.ends(interval, name) for interval in intervals_in(over)]:
            return namespace(ends).stack(ends)
        if isinstance(over, tuple) and len(over) == 2:
            raise TypeError(
                f"{name} is a pair, which is ambiguous. Write fq.Interval(a, b) for an interval, "
                "or an array whose first axis lists the points."
            )
        grid = real_array(over, name, in_place=True)
        if grid.ndim == 0 or grid.shape[0] == 0:
            raise ValueError(f"{name} is an empty grid. Its first axis must list at least a point.")
        return grid.astype(self.x.dtype) if jnp.issubdtype(grid.dtype, jnp.floating) else grid

    def ends(self, over: Interval, name: str) -> Array:
        if not isinstance(over.cells, numbers.Integral) or over.cells < 1:
            raise ValueError(f"{name} needs a positive integer `cells`, got {over.cells!r}.")
        if np.ndim(over.a) or np.ndim(over.b):
            raise ValueError(f"{name} needs scalar ends. Use a grid for a vector parameter.")
        ends = real_array([over.a, over.b], name, self.x.dtype)
        if namespace(ends) is np and not (np.isfinite(ends).all() and ends[0] <= ends[1]):
            raise ValueError(f"{name} needs finite ends with a <= b, got {ends}.")
        return ends

    def limits(
        self, lower: Any, upper: Any, name: str, traced: Traced, points: int | None
    ) -> tuple[Array, tuple[int, ...]]:
        """The given sides, upper first, as (sides, k) or (points, sides, k); and their signs."""
        output = traced.code.output
        shape = output.shapes[0] if output.is_array and not output.complex else (output.size,)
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


def _moduli(function: Function, *inputs: Any) -> PyTree:
    return jax.tree.map(jnp.abs, function(*inputs))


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
