"""Sums of terms as smooth rows, with hidden variables after the user's own.

    Σ|r|  becomes  Σs, with ±r - s <= 0            max g  becomes  s, with g - s <= 0
    Σ max(g, 0)  becomes  Σs, with g - s <= 0 and -s <= 0

Each hidden variable is a *level*. Every evaluation sets it to the largest of the values under it,
so its rows always hold, and the lifted sum equals the user's at every point that the solver visits.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fsqpjax.functions.fingerprint import fingerprint
from fsqpjax.functions.layout import Layout, namespace
from fsqpjax.functions.squares import residuals_in
from fsqpjax.functions.tracing import COMPLEX, Arguments, Traced, remembered, trace
from fsqpjax.model.block import Block, Levels
from fsqpjax.model.losses import Loss
from fsqpjax.model.problem import Problem
from fsqpjax.model.statements import Max
from fsqpjax.model.terms import SumAbs, SumPositive, SumSquares

SMALL_FIT, MOST_ENTRIES = 64, 1 << 22  # a larger Jacobian is formed only for a `SumSquares`

Flat = Callable[[Array, Any, tuple[Array, ...]], Any]  # of the variables, t and the data


class Summand(NamedTuple):
    term: Any  # as it was stated
    block: Block  # of its function's values


class TracedSum(NamedTuple):
    name: str
    weights: Array  # (summands,)
    scales: Array  # (summands,) of their losses
    summands: tuple[Summand, ...]
    stated: Callable[[Traced], Block]  # the statement's own block, given the sum as a function
    t: Any = None  # the type of one point, if the sum is a family
    grid: Array | None = None  # (points, ...) if instead each point has its own levels

    @property
    def is_norm(self) -> bool:
        """Whether no summand can be negative."""
        return all(
            isinstance(term, SumSquares | SumAbs | SumPositive)
            or (isinstance(term, Max) and term.abs)
            for term, _ in self.summands
        )

    def loss(self, place: int) -> Loss:
        """That of a sum of squares."""
        term, block = self.summands[place]
        return Loss(jnp.asarray(self.scales)[place], term.loss, block.code.output)


def has_levels(term: Any) -> bool:
    return isinstance(term, SumAbs | SumPositive | Max)


def is_plain_fit(problem: Problem) -> bool:
    """Whether a plain objective squares more residuals than there are variables."""
    block, n = problem.objectives[0], problem.layout.size
    if len(problem.objectives) > 1 or type(block) is not Block or block.size != 1:
        return False
    return n <= SMALL_FIT and n < block.code.squared <= MOST_ENTRIES // n


def lifted(problem: Problem, arguments: Arguments) -> Problem:
    """`problem`, with blocks in place of each `TracedSum` among its own."""
    statements, split = list[Any](problem.blocks), len(problem.objectives)
    sums = {i: s for i, s in enumerate(statements) if isinstance(s, TracedSum)}
    levels, end = {}, problem.layout.size
    for i, total in sums.items():
        points = 1 if total.grid is None else len(total.grid)
        for j, (term, block) in enumerate(total.summands):
            if has_levels(term) and (size := block.code.output.size):
                count, under = (points, size) if isinstance(term, Max) else (points * size, 1)
                levels[i, j] = Levels(end, count, under, owner=max(i - split + 1, 0))
                end += count
    layout = replace(problem.layout, hidden=end - problem.layout.size)
    flat = Arguments(arguments.data, simulation=arguments.simulation)
    lifter = _Lifter(layout, problem.lower.dtype, flat, statements)

    def own_levels(i: int) -> list[Levels | None]:
        return [levels.get((i, j)) for j in range(len(sums[i].summands))]

    blocks = [
        s.stated(lifter.summed(s, own_levels(i))) if isinstance(s, TracedSum) else lifter.block(s)
        for i, s in enumerate(statements)
    ]
    under_levels = [lifter.rows(sums[i], j, at) for (i, j), at in levels.items()]
    squares = reweighting = residuals = tuple[Block, ...]()
    if plain_fit := is_plain_fit(problem):
        squares = residuals = (lifter.residuals(statements[0]),)
    elif split == 1 and 0 in sums:
        squares, reweighting = lifter.squares(sums[0]), lifter.reweighting(sums[0])
        residuals = tuple(
            lifter.block(block) for term, block in sums[0].summands
            if isinstance(term, SumSquares | SumAbs) and block.size
        )  # fmt: skip
    norms = [plain_fit, problem.nonnegative, *(s.is_norm for i, s in sums.items() if i < split)]
    guarded = sum(at.owner == 0 for at in levels.values())
    return replace(
        problem,
        objectives=tuple(blocks[:split]),
        constraints=(*under_levels[:guarded], *blocks[split:], *under_levels[guarded:]),
        lower=layout.padded(problem.lower, -np.inf),
        upper=layout.padded(problem.upper, np.inf),
        layout=layout,
        squares=squares,
        reweighting=reweighting,
        residuals=residuals,
        nonnegative=any(norms),
        traced_weights=namespace([total.weights for total in sums.values()]) is not np,
    )


@dataclass
class _Lifter:
    """Makes functions of all the variables out of those of the user's own."""

    layout: Layout
    dtype: Any
    arguments: Arguments
    statements: list[Any]
    count: int = 0  # of the functions so far; like statements make like ones, in the same order

    @cached_property
    def key(self) -> Hashable | None:
        """All that those functions are made from; or None if there is doubt."""
        forms, arrays = list[Any](), [self.arguments.types, self.layout.size, self.dtype]
        for statement in self.statements:
            is_sum = isinstance(statement, TracedSum)
            for term, block in statement.summands if is_sum else [(None, statement)]:
                options = type(term), getattr(term, "abs", None), getattr(term, "loss", None)
                forms += [options, type(block), block.code, block.code.name, block.affine]
                arrays += [block.function.constants, block.point_type]
            if is_sum:
                arrays += [statement.weights, statement.scales, statement.grid, statement.t]
        values = fingerprint(arrays)
        return values and (values, *forms)

    def traced(self, function: Flat, name: str, t: Any, order: int) -> Traced:
        def called(z: Array, *inputs: Any) -> Any:
            return function(z, None, inputs) if t is None else function(z, inputs[0], inputs[1:])

        z: Any = jax.ShapeDtypeStruct((self.layout.size,), self.dtype)
        self.count += 1
        return remembered(
            lambda: self.key and (self.key, self.count),
            self.arguments,
            lambda: trace(called, name, z, Layout.of(z), t, self.arguments, order, COMPLEX),
        )

    def values(self, block: Block, grid: Array | None = None) -> Flat:
        """The function of a block, flat; or its values at each point of a `grid` in turn."""

        def function(z: Array, t: Any, data: tuple[Array, ...]) -> Array:
            x = z[: self.layout.visible]
            if grid is None:
                return block.function(x, t, data)
            return block.code.map(lambda t: block.function(x, t, data), grid).ravel()

        return function

    def block(self, block: Block) -> Block:
        if not self.layout.hidden:
            return block

        def shaped(*inputs: Any) -> Any:
            return block.code.output.unflatten(self.values(block)(*inputs))

        function = self.traced(shaped, block.code.name, block.point_type, block.code.order)
        return replace(block, function=function)

    def rows(self, total: TracedSum, place: int, levels: Levels) -> Block:
        """Those that keep the `levels` above the values of one summand."""
        term, block = total.summands[place]

        def excess(z: Array, t: Any, data: tuple[Array, ...]) -> Array:
            values = self.values(block, total.grid)(z, t, data).reshape(levels.count, -1)
            other = jnp.zeros_like(values) if isinstance(term, SumPositive) else -values
            sides = [values] if isinstance(term, Max) and not term.abs else [values, other]
            return jnp.stack(sides) - z[levels.span, None]

        function = self.traced(excess, total.name, block.point_type, block.code.order)
        return replace(
            block, function=function, limits=self.zeros(function), signs=(1,), levels=levels,
            affine=block.is_flat,
        )  # fmt: skip

    def summed(self, total: TracedSum, levels: list[Levels | None], chosen: Any = None) -> Traced:
        """The sum, or that of its `chosen` summands."""
        shape = () if total.grid is None else (len(total.grid),)
        chosen = range(len(levels)) if chosen is None else chosen

        def summand(place: int, z: Array, t: Any, data: tuple[Array, ...]) -> Array:
            (term, block), own = total.summands[place], levels[place]
            entries = z[own.span] if own else self.values(block, total.grid)(z, t, data)
            entries = entries.reshape(*shape, -1)
            entries = total.loss(place)(entries) if isinstance(term, SumSquares) else entries
            return jnp.asarray(total.weights)[place] * entries.sum(axis=-1)

        def function(*inputs: Any) -> Any:
            return sum(summand(place, *inputs) for place in chosen)

        return self.traced(function, total.name, total.t, total.summands[0].block.code.order)

    def squares(self, total: TracedSum) -> tuple[Block, ...]:
        """Of an objective: the residuals that it squares, and what else in it is curved."""
        fitted, rest = list[int](), list[int]()
        for place, (term, block) in enumerate(total.summands):
            if isinstance(term, SumSquares) and block.size:
                fitted.append(place)
            elif not (has_levels(term) or block.is_flat):
                rest.append(place)
        if not fitted:
            return ()

        def residuals(*inputs: Any) -> Array:
            roots = jnp.sqrt(jnp.asarray(total.weights))
            values = {i: self.values(total.summands[i].block)(*inputs) for i in fitted}
            return jnp.hstack([roots[i] * total.loss(i).reweighted(r) for i, r in values.items()])

        functions = [self.traced(residuals, total.name, None, total.summands[0].block.code.order)]
        functions += [self.summed(total, [None] * len(total.summands), rest)] if rest else []
        first, *others = map(self.bare, functions)
        if all(total.summands[i].block.is_flat for i in fitted):  # with any weights held still
            first = replace(first, affine=True)
        return first, *others

    def reweighting(self, total: TracedSum) -> tuple[Block, ...]:
        """The curvature of an objective's robust losses, beyond that of its `squares`."""
        robust = {
            place: self.values(block) for place, (term, block) in enumerate(total.summands)
            if isinstance(term, SumSquares) and term.loss != "linear" and block.size
        }  # fmt: skip

        def function(*inputs: Any) -> Any:
            weights = jnp.asarray(total.weights)
            return sum(
                weights[i] * total.loss(i).reweighting(r(*inputs)).sum() for i, r in robust.items()
            )

        order = total.summands[0].block.code.order
        return (self.bare(self.traced(function, total.name, None, order)),) if robust else ()

    def residuals(self, block: Block) -> Block:
        """Those that a plain objective squares."""
        found = partial(residuals_in, lambda z, data: self.values(block)(z, None, data))
        function = self.traced(
            lambda z, _, data: found(z, data), "objective", None, block.code.order
        )
        return self.bare(function)

    def bare(self, function: Traced) -> Block:
        """A block that only gives values and derivatives, and has no rows in the problem."""
        return Block(function, self.zeros(function), (1,), False, "none")

    def zeros(self, function: Traced) -> Any:
        """The limits of one side."""
        return np.zeros((1, function.code.output.size), self.dtype)
