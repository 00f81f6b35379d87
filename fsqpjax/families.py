"""A statement over its grid or intervals at a solution, and where it reaches its limit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fsqpjax.enclosures.program import NoRule
from fsqpjax.enclosures.search import Effort, Found, Search, Searcher
from fsqpjax.functions.layout import PyTree
from fsqpjax.kernels.numerics import epsilon, full_precision
from fsqpjax.model.block import Data, GridBlock
from fsqpjax.model.build import build
from fsqpjax.model.interval import IntervalBlock
from fsqpjax.model.statements import Inequality, Max
from fsqpjax.results.solution import Solution

DRAWING = Effort(doubt=1e-3, rounds=512, leisure=512)
STEPS = 16  # that each piece is drawn in
ROUNDING = 16  # times that of the terms, by which an active row may miss its limit


class Peaks(NamedTuple):
    t: np.ndarray  # (p, ...)
    values: PyTree  # the function's, each with a leading axis of p


class Family(NamedTuple):
    """At q points, the function's k values, or their moduli, and their limits on each side."""

    t: np.ndarray  # (q, ...) with a NaN between two intervals
    values: np.ndarray  # (q, k)
    limits: np.ndarray  # (q, sides, k)
    reached: np.ndarray  # (q, sides, k) bool


def peaks(statement: Max | Inequality, solution: Solution, args: Any = ()) -> Peaks:
    """The points `t` at which a statement reaches its limit, in order, and its `values` there.

    The limit of an `fq.Max` is `solution.fun`. The values keep their signs, so they show the
    alternation of a best approximation. Their number varies, so this does not run inside `jit`.

    Args:
        statement: an `fq.Max` or an `fq.Inequality` with `over`.
        solution: of one solve.
        args: those of that solve.

    >>> error = fq.Max(lambda c, t: t**2 - c[0] - c[1] * t, over=fq.Interval(0, 1), abs=True)
    >>> t, values = fq.peaks(error, fq.minimize(error, [0, 0]))
    """
    family = family_at(statement, solution, args)
    t, function = family.t[family.reached.any(axis=(1, 2))], _of_t(statement, solution, args)
    values = jax.lax.map(lambda t: function(solution.x, t), jnp.asarray(t))
    return Peaks(t, jax.tree.map(np.array, values))


def _of_t(statement: Any, solution: Solution, args: Any) -> Any:
    function = statement.f if isinstance(statement, Max) else statement.g
    y = () if solution.simulated is None else (solution.simulated,)
    return lambda x, t: function(x, *y, t, *(args if isinstance(args, tuple) else (args,)))


@full_precision
def family_at(statement: Any, solution: Solution, args: Any) -> Family:
    if not isinstance(statement, Max | Inequality) or statement.over is None:
        raise ValueError("statement must be an fq.Max or an fq.Inequality with over=.")
    if not callable(statement.f if isinstance(statement, Max) else statement.g):
        raise ValueError("statement must hold a function, and not a term or a sum.")
    if isinstance(solution.status, jax.core.Tracer) or np.ndim(solution.status):
        raise ValueError("It takes one solution, outside jit. Of a batch, pass solutions[i].")
    function = _of_t(statement, solution, args)
    if isinstance(statement, Max):
        problem, x, _ = build(replace(statement, f=function), solution.x, (), (), None)
    else:
        own = replace(statement, g=function)
        problem, x, _ = build(lambda _: 0.0, solution.x, (), own, None)
    block: Any = problem.blocks[-1]
    x, data, is_grid = jnp.asarray(x), problem.given(), isinstance(block, GridBlock)
    t = np.array(block.grid) if is_grid else _points(block, x, data)
    known = t if is_grid else np.where(np.isnan(t), t[0], t)
    values = np.array(block.code.map(lambda t: block.function(x, t, data), jnp.asarray(known)))
    values = values if is_grid else np.where(np.isnan(t)[:, None], np.nan, values)

    signs = np.reshape(block.signs, (-1, 1))
    limits = np.array(block.limits) + (signs * solution.fun if isinstance(statement, Max) else 0)
    limits = np.broadcast_to(limits, (len(t), len(signs), values.shape[1]))
    excess = np.nan_to_num(signs * (values[:, None] - limits), nan=-np.inf, neginf=-np.inf)
    reached = np.zeros(limits.shape, bool)
    for side, entry in np.ndindex(*limits.shape[1:]):
        own = excess[:, side, entry]
        if np.isfinite(own).any():
            terms = abs(limits[top := own.argmax(), side, entry])
            if not block.code.boxes:
                terms += np.abs(block.site_jacobian(x, known[top], data)[entry]) @ np.abs(x)
            depth = np.median(np.abs(own[np.isfinite(own)]))
            near = epsilon(x) ** (1 / 3) * depth + ROUNDING * epsilon(x) * np.nan_to_num(terms)
            reached[list(_tops(own, near, t.ndim == 1, is_grid)), side, entry] = True
    return Family(t, values, limits, reached)


def _tops(excess: np.ndarray, near: float, ordered: bool, is_grid: bool) -> Iterator[int]:
    """The highest of each run of points that are `near` the limit; or on a coarse grid, all."""
    close = np.flatnonzero(excess >= -near)
    padded = np.append(excess, -np.inf)
    for run in np.split(close, np.flatnonzero(np.diff(close) > 1) + 1) if close.size else ():
        is_coarse = is_grid and padded[[run[0] - 1, run[-1] + 1]].max() < -ROUNDING * near
        yield from run if is_coarse or not ordered else [run[excess[run].argmax()]]


def _points(block: IntervalBlock, x: Array, data: Data) -> np.ndarray:
    """Enough to draw the function, with its peaks among them."""
    cells = block.first_index_set()
    start, found = block.unsearched(cells), list[np.ndarray]()
    try:
        prover = block.prover(x, data, cells)._replace(effort=DRAWING)
        lacking = block.falls_short(_followed(prover, start, found))
    except NoRule:
        lacking = jnp.bool_(True)
    if lacking:
        _followed(block.sampler(x, data, cells), start, found)
    t, (a, b) = np.unique(np.concatenate(found)), np.array(block.ends).T
    inside = (a <= t[:-1, None]) & (t[1:, None] <= b)
    return np.insert(t, np.flatnonzero(~inside.any(axis=1)) + 1, np.nan)


def _followed(searcher: Searcher, start: tuple[Found, Array], points: list[np.ndarray]) -> Search:
    """The search, with the `points` of every piece that it surveys noted."""
    search, advanced = Search.begun(*start), jax.jit(searcher.advanced)
    while searcher.goes_on(search):
        search, (low, high, piece) = advanced(search)
        steps = np.linspace(low, high, STEPS + 1, dtype=low.dtype).clip(low, high)
        points += [steps.ravel(), np.ravel(piece.site)]
    return search
