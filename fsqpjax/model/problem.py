"""A whole problem as one vector of m rows: the objectives first, then the constraints `c <= 0`."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fsqpjax.functions.boundary import Filling, apart, hole
from fsqpjax.functions.layout import Layout
from fsqpjax.functions.simulated import Run, Simulated, Stencil
from fsqpjax.functions.tracing import Traced
from fsqpjax.kernels.control import when
from fsqpjax.kernels.matrix import Matrix
from fsqpjax.kernels.numerics import finite, take, where
from fsqpjax.model import rows as user
from fsqpjax.model import simulation as simulator
from fsqpjax.model.block import Block, Data, IndexSet, static
from fsqpjax.model.pool import PooledBlock, with_pool
from fsqpjax.model.setting import Boxes
from fsqpjax.model.working_set import SampledBlock, with_working_set

T = TypeVar("T")
GROUPS = "objectives", "constraints", "squares", "reweighting", "residuals"  # of blocks


class Point(NamedTuple):
    """A point, and the rows there. A row that is not live reads -1, so that it binds nothing."""

    x: Array  # (n,)
    index_set: tuple[IndexSet, ...]  # one entry per block
    values: Array  # (m,)
    live: Array  # (m,) bool
    fun: Array  # NaN unless feasible
    feasible: Array  # the constraints allowed the objective to be evaluated
    finite: Array  # every value that was evaluated is finite
    run: Run = Run()

    @property
    def as_trial(self) -> "Point":
        """Without the derivatives that only an iterate has."""
        return self._replace(run=Run(self.run.outputs))

    def with_stencil(self, stencil: Stencil) -> "Point":
        return self._replace(run=Run(self.run.outputs, None, stencil))


def _is_sampled(block: Block) -> bool:
    return isinstance(block, SampledBlock)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    objectives: tuple[Block, ...]
    constraints: tuple[Block, ...]
    data: Data  # the arrays in `args`; None in an outline
    lower: Array  # (n,)
    upper: Array  # (n,)
    layout: Layout = static()
    bounded: bool = static()
    objective_is_list: bool = static()
    aux: Traced | None = None  # of the user's own variables
    squares: tuple[Block, ...] = ()  # the objective's residuals, then its other curved terms
    reweighting: tuple[Block, ...] = ()  # the curvature of robust losses, which those lack
    residuals: tuple[Block, ...] = ()  # of its sums of squares and 1-norms, as they were stated
    traced_weights: bool = field(default=False, metadata={"static": True})
    nonnegative: bool = field(
        default=False, metadata={"static": True}
    )  # the objective, by its form
    boxed: bool = field(default=False, metadata={"static": True})  # a trust region bounds each step
    simulation: simulator.Simulation | None = None
    boxes: Boxes | None = field(default=None, metadata={"static": True})
    steps: Array | None = None  # (2, v) of differences: absolute and relative, or 0 for our own

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.objectives + self.constraints

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    def spans(self) -> Iterator[tuple[Block, slice]]:
        """Each block, with the rows that it owns."""
        start = 0
        for block in self.blocks:
            yield block, slice(start, start + block.size)
            start += block.size

    def mask(self, test: Callable[[Block], Any]) -> np.ndarray:
        """(m,) a fact about each row's block."""
        return np.concatenate([np.broadcast_to(test(block), block.size) for block in self.blocks])

    @property
    def is_objective(self) -> np.ndarray:
        return np.arange(self.size) < sum(block.size for block in self.objectives)

    @property
    def guarded(self) -> int:
        """The count of blocks, from the first, that are evaluated only at feasible points."""
        own = (block.levels.owner == 0 for block in self.constraints if block.levels)
        return len(self.objectives) + sum(own)

    @property
    def guarded_rows(self) -> int:
        return sum(block.size for block in self.blocks[: self.guarded])

    @property
    def is_guarded(self) -> np.ndarray:
        return np.arange(self.size) < self.guarded_rows

    @property
    def is_lifted(self) -> np.ndarray:
        """(m,) the rows under hidden variables, which hold at every point."""
        return self.mask(lambda block: block.levels is not None)

    @property
    def stated_constraints(self) -> list[int]:
        """The places among the blocks of the user's own constraints."""
        return [i for i, b in enumerate(self.blocks) if i >= len(self.objectives) and not b.levels]

    @property
    def is_affine(self) -> np.ndarray:
        return self.mask(lambda block: block.affine)

    @property
    def is_nonlinear(self) -> np.ndarray:
        """(m,) constraint rows that were not declared affine."""
        return ~self.is_objective & ~self.is_affine

    @property
    def is_curved(self) -> np.ndarray:
        """(m,) constraint rows that are not known to be affine, by declaration or by their form."""
        return self.is_nonlinear & self.mask(lambda block: not block.is_flat)

    @property
    def is_quadratic_program(self) -> bool:
        """Whether its form shows it to be one, or a linear program."""
        if self.is_objective.sum() == 1:
            return self.objectives[0].code.degree <= 2 and not self.is_curved.any()
        return all(block.is_flat for block in self.blocks)

    @property
    def is_unconstrained(self) -> bool:
        """Whether it has only bounds, and the rows of its objective."""
        return not self.stated_constraints

    @property
    def is_fit(self) -> bool:
        """Whether the objective is a maximum or a 1-norm of more rows than there are variables."""
        return self.guarded_rows > self.layout.visible

    @property
    def is_wall(self) -> Any:
        """(m,) the user's affine inequalities, declared or not, which hold x as bounds do."""
        return ~(self.is_objective | self.is_curved | self.is_lifted) & ~self.is_equality

    @property
    def is_equality(self) -> Any:
        """(m,) It is traced only if a statement's sides may or may not be equal."""
        if all(block.equalities != "some" for block in self.blocks):
            return self.mask(lambda block: block.equalities == "all")
        return jnp.concatenate([block.equality for block in self.blocks])

    @property
    def equality_rows(self) -> np.ndarray:
        """The numbers of the rows that are equalities, or may be."""
        return np.flatnonzero(self.mask(lambda block: block.equalities != "none")).astype(np.int32)

    @property
    def has_nonlinear_equalities(self) -> bool:
        return any(block.equalities != "none" and not block.affine for block in self.constraints)

    @property
    def has_crossed_sides(self) -> Array:
        """Whether a bound or an affine row has sides with nothing between them."""
        sides = [(self.lower, self.upper)] * self.bounded + [
            (block.limits[..., 1, :], block.limits[..., 0, :])
            for block in self.constraints
            if block.affine and len(block.signs) == 2
        ]
        return jnp.any(jnp.array([
            jnp.any((low > high) | (low == jnp.inf) | (high == -jnp.inf)) for low, high in sides
        ]))  # fmt: skip

    @property
    def bound_rows(self) -> np.ndarray:
        """(2, n) the numbers that the QP gives to the upper and the lower bounds."""
        return self.size + np.arange(2 * self.layout.size, dtype=np.int32).reshape(2, -1)

    @property
    def size_factor(self) -> float:
        """About how many small problems this one is made of, which softens some rules."""
        return 1.0

    @property
    def numbers(self) -> int:
        """About how many a solve holds at once."""
        n, points = self.layout.size, sum(getattr(b, "points", 0) * b.width for b in self.blocks)
        return 8 * (self.size + n + 8) * (n + 8) + 2 * points

    @property
    def slots(self) -> int:
        """k, the most rows that can be active and independent in the QP."""
        most = self.layout.size + 1
        return most if self.bounded or self.boxed else min(most, self.size)

    @property
    def no_active_rows(self) -> Array:
        """(k,) an empty active set."""
        return jnp.full(self.slots, -1, jnp.int32)

    def tied(self, scale: Array) -> Array:
        """(n,) the variables' `scale`, with one value for any that must share it."""
        return scale

    def strict_rows(self, soft: Any) -> Any:
        """(m,) those that must hold to their own rounding, and not to that of many steps."""
        return soft

    def is_on_bound(self, x: Array) -> Array:
        """(n,) not counting variables that are fixed."""
        if not self.bounded:
            return jnp.zeros(x.shape, bool)
        return ((x <= self.lower) | (x >= self.upper)) & (self.lower < self.upper)

    @property
    def is_sampled(self) -> bool:
        return any(map(_is_sampled, self.blocks))

    @property
    def looks_ahead(self) -> bool:
        return any(isinstance(block, SampledBlock) and block.ahead for block in self.constraints)

    @property
    def is_summed(self) -> np.ndarray:
        """(m,) rows that count in a sum of violations, which must be a function of x alone."""
        return self.mask(lambda block: not isinstance(block, SampledBlock) or block.is_peak)

    @property
    def has_second_derivatives(self) -> bool:
        return not self.is_differenced and all(b.affine or b.second_order for b in self.blocks)

    @property
    def is_dear(self) -> bool:
        """Whether to spend the solver's own time on saving runs."""
        return not self.has_second_derivatives and bool(self.boxes or self.simulation)

    @property
    def is_differenced(self) -> bool:
        return self.boxes is not None and self.boxes.differenced

    @property
    def has_effects(self) -> bool:
        return any(block.code.has_effects for block in self.blocks)

    @property
    def is_steady(self) -> np.ndarray:
        """(m,) rows that stand for the same function at a point and at its trial points."""
        return self.mask(
            lambda block: (
                not isinstance(block, SampledBlock)
                or np.arange(block.size) < block.kept * block.width
            )
        )

    def with_working_sets(self, rule: str) -> "Problem":
        return self.with_blocks(
            lambda block: with_pool(with_working_set(block, self.layout.size, rule))
        )

    def tabulated(self, now: bool = False) -> "Problem":
        """With a table for each fine grid. An outline has no functions to make one from."""
        if self.data is None:
            return self
        return self.with_blocks(lambda b: b.tabulated(now) if isinstance(b, PooledBlock) else b)

    @property
    def has_pools(self) -> bool:
        return any(isinstance(block, PooledBlock) for block in self.blocks)

    def with_blocks(self, change: Callable[[Block], Block]) -> "Problem":
        objectives, constraints = (
            tuple(map(change, s)) for s in (self.objectives, self.constraints)
        )
        return replace(self, objectives=objectives, constraints=constraints)

    def first_index_set(self) -> tuple[IndexSet, ...]:
        return tuple(block.first_index_set() for block in self.blocks)

    def pooled(self, rows: Array, pools: Callable[[Block], bool] = _is_sampled) -> Array:
        """`rows` (m,), with the rows of each working set, which come and go, at their largest."""
        if not any(map(pools, self.blocks)):
            return rows
        return jnp.concatenate([
            jnp.full(block.size, jnp.max(rows[span])) if pools(block) else rows[span]
            for block, span in self.spans()
        ])  # fmt: skip

    def violations(self, values: Array) -> Array:
        """(m,) how far each constraint row is from holding."""
        excess = jnp.maximum(values, 0.0)
        if self.equality_rows.size:
            excess = where(self.is_equality, jnp.abs(values), excess)
        return lax.select(self.is_objective, jnp.zeros_like(excess), excess)

    def evaluate(
        self, x: Array, index_set: tuple[IndexSet, ...], allowed: Array, veto: Any = False,
        run: Run | None = None,
    ) -> Point:  # fmt: skip
        """The constraints at `x`, then the objectives if no row exceeds what is `allowed` (m,)."""
        split, p, types = self.guarded, self.guarded_rows, self.simulation and self.simulation.types
        if run is None:
            run = Run(self._across(simulator.outputs, types, None, None, x) if types else ())

        def rows(blocks: tuple[Block, ...], x: Array, index_set: tuple[IndexSet, ...]) -> Any:
            like = index_set, _rows_like(blocks, x), x if any(b.levels for b in blocks) else None
            index_set, values, tight = self._across(user.renewed, like, blocks, run, x, index_set)
            live = _join(
                [b.live(s) for b, s in zip(blocks, index_set, strict=True)], np.zeros(0, bool)
            )
            return index_set, where(live, values, -1.0), live, x if tight is None else tight

        sets_c, values_c, live_c, x = rows(self.blocks[split:], x, index_set[split:])
        size = where(self.is_equality[p:], jnp.abs(values_c), values_c)
        defined = jnp.all(jnp.isfinite(values_c)) & jnp.all(jnp.isfinite(x))
        feasible = defined & ~jnp.bool_(veto) & jnp.all(~live_c | (size <= allowed[p:]))
        absent = index_set[:split], jnp.full(p, -1.0, x.dtype), jnp.zeros(p, bool), x
        sets_f, values_f, live_f, x = when(
            feasible, lambda: rows(self.blocks[:split], x, index_set[:split]), absent
        )
        counted = live_f & self.is_objective[:p] if split > len(self.objectives) else live_f
        return Point(
            x,
            sets_f + sets_c,
            finite(jnp.concatenate([values_f, values_c]), -1.0),
            jnp.concatenate([live_f & jnp.isfinite(values_f), live_c & jnp.isfinite(values_c)]),
            where(feasible, jnp.max(where(counted, values_f, -jnp.inf)), jnp.nan),
            feasible,
            defined & jnp.all(jnp.isfinite(values_f)),
            run,
        )

    def differentiated(self, point: Point) -> Point:
        """With its simulation's slopes, which then serve every first derivative there."""
        run = point.run
        if not run.outputs or run.slopes is not None:
            return point
        like = jax.ShapeDtypeStruct((run.outputs[0].size, self.layout.visible), point.x.dtype)
        slopes = self._across(simulator.slopes, like, None, run, point.x, run.outputs[0])
        return point._replace(run=run._replace(slopes=slopes))

    def around(self, point: Point, xs: Array, allowed: Array, veto: Array) -> Point:
        """As `evaluate` at each of `xs` (p, n), all at once, with the sites of this `point`."""
        arrays = point.as_trial, xs, allowed, veto
        if self.data is not None:
            return apart(lambda: _around(Filling(self, None), *arrays))
        like = jax.tree.map(lambda v: jax.ShapeDtypeStruct((len(xs), *v.shape), v.dtype), arrays[0])
        return hole(_around, (), like, *arrays, has_effects=self.has_effects)

    def revalue(self, point: Point, *, everything: bool = False) -> Point:
        """The same point with its working sets, or with `everything`, evaluated again."""
        sampled = self.mask(lambda block: everything or isinstance(block, SampledBlock))
        live = jnp.concatenate(
            [b.live(s) for b, s in zip(self.blocks, point.index_set, strict=True)]
        )
        new = self.per_row(user.values, point)
        live = live & jnp.isfinite(new) & (point.feasible | ~self.is_guarded)
        return point._replace(
            values=where(sampled, where(live, new, -1.0), point.values),
            live=where(sampled, live, point.live),
        )

    def per_row(self, method: Callable[..., Array], point: Point, *trailing: int) -> Array:
        """(m, *trailing) by a `method` of `rows.py`. Objectives not feasible give zeros."""
        split, x = self.guarded, point.x

        def of_side(blocks: tuple[Block, ...], index_set: tuple[IndexSet, ...]) -> Array:
            like = _rows_like(blocks, x, *trailing)
            return self._across(method, like, blocks, point.run, x, index_set)

        guarded, others = self.blocks[:split], self.blocks[split:]
        absent = jnp.zeros_like(_rows_like(guarded, x, *trailing))
        own = when(point.feasible, lambda: of_side(guarded, point.index_set[:split]), absent)
        return jnp.concatenate([own, of_side(others, point.index_set[split:])])

    def jacobian(self, point: Point) -> Matrix:
        """(m, n), with zeros in the rows that are not live."""
        point = self.differentiated(point)
        return where(point.live[:, None], self.per_row(user.jacobian, point, point.x.size), 0.0)

    def gradients(self, point: Point, weights: Array) -> Array:
        """(2, n) of the guarded rows and of the others, summed with these `weights` (m,)."""
        x, split, p, weights = point.x, self.guarded, self.guarded_rows, weights * point.live
        run = self.differentiated(point).run

        def of_side(blocks: slice, own: Array) -> Array:
            at = point.index_set[blocks]
            return self._across(user.gradient, x, self.blocks[blocks], run, x, at, own)

        own = when(point.feasible, lambda: of_side(slice(split), weights[:p]), jnp.zeros_like(x))
        return jnp.stack([own, of_side(slice(split, None), weights[p:])])

    def priced(
        self, block: SampledBlock, point: Point, index_set: Array, step: Array, whole: Array
    ) -> Array:
        """A working set, with the peaks of its rows' linearisation along `step` (n,)."""
        arrays = point.x, index_set, step, whole
        return self._across(user.priced, index_set, (block,), point.run, *arrays)

    def affine_terms(self, x: Array, index_set: tuple[IndexSet, ...]) -> Array:
        """(m,) the size of the terms in each affine row without a grid; else 0."""

        def counts(block: Block) -> bool:
            return type(block) is Block and block.affine and not block.levels

        blocks, chosen = tuple(filter(counts, self.blocks)), self.mask(counts)
        if not blocks:
            return jnp.zeros(self.size, x.dtype)
        like, nowhere = _rows_like(blocks, x, x.size), (None,) * len(blocks)
        # No run is spent on these, so the terms that come from one are left out.
        outputs = tuple(map(jnp.zeros_like, self.simulation.types if self.simulation else ()))
        run = Run(
            outputs, None, Stencil.empty(x[: self.layout.visible]) if self.is_differenced else None
        )
        terms = jnp.abs(self._across(user.jacobian, like, blocks, run, x, nowhere)) @ jnp.abs(x)
        return where(chosen, take(terms, jnp.asarray(np.cumsum(chosen) - 1, jnp.int32)), 0.0)

    def lacks_entries(self, point: Point, jacobian: Matrix, scale: Array, due: Array) -> Array:
        """Whether the `jacobian` at a feasible point, if a check is `due`, misses a true slope."""
        return jnp.bool_(False)

    def hessians(self, point: Point, weights: Array, active: Array) -> tuple[Matrix, Matrix]:
        """(n, n) of the rows summed with these `weights` (m,), and the constraints' share of it.

        Of an objective over a grid, only the `active` rows (k,) have any weight.
        """
        split, of_constraints = self.guarded, self.constraints_hessian(point, weights)
        own = self.blocks[:split], point.index_set[:split], weights[: self.guarded_rows], active
        return self._hessian(point.x, point.feasible, *own) + of_constraints, of_constraints

    def constraints_hessian(self, point: Point, weights: Array) -> Array:
        split, theirs = self.guarded, weights[self.guarded_rows :]
        own = self.blocks[split:], point.index_set[split:], theirs, None
        return self._hessian(point.x, jnp.any(theirs != 0), *own)

    def _hessian(self, x: Array, due: Array, blocks: tuple[Block, ...], *arrays: Any) -> Array:
        zero = jnp.zeros((x.size, x.size), x.dtype)
        if all(block.is_flat for block in blocks):
            return zero
        return when(due, lambda: self._across(user.hessian, zero, blocks, None, x, *arrays), zero)

    @property
    def has_gauss_newton(self) -> bool:
        return bool(self.squares) or (
            self.simulation is not None and self.simulation.is_outer_smooth
        )

    def gauss_newton(self, point: Point, weights: Array) -> Array:
        """(n, n) of the objective at a feasible point, were its simulation or residuals linear."""
        if self.simulation is None or not self.simulation.is_outer_smooth:
            columns = self.layout.padded(self.linearised_residuals(point)[1].T)
            return 2 * columns.T @ columns
        x, split, like = point.x, self.guarded, jnp.zeros((point.x.size,) * 2, point.x.dtype)
        own = x, point.index_set[:split], weights[: self.guarded_rows]
        return self._across(user.outer_hessian, like, self.blocks[:split], point.run, *own)

    def squares_hessian(self, point: Point, due: Array, part: int, weights: Array) -> Array:
        """(n, n) of one `part` of the `squares`, summed with these `weights`; or 0 unless `due`."""
        return self._hessian(point.x, due, self.squares[part : part + 1], (None,), weights, None)

    def reweighting_hessian(self, point: Point, basis: Array) -> Array:
        """(v, v) along the columns of a `basis` (v, v), at a feasible point."""
        return self._across(user.hessian_along, basis, self.reweighting, None, point.x, basis)

    def first_undefined_residual(self, point: Point) -> Array:
        """Its number, or -1, at a feasible point."""
        return self._across(user.first_undefined, jnp.int32(0), self.residuals, point.run, point.x)

    def column_rates(self, point: Point) -> Array:
        """(v,) how fast each column of the residuals' Jacobian changes with its own variable."""
        like = jnp.zeros(self.layout.visible, point.x.dtype)
        return self._across(user.column_rates, like, self.squares[:1], None, point.x, like)

    def linearised_residuals(self, point: Point, *, weighted: bool = True) -> tuple[Array, Array]:
        """(k,) and (v, k), at a feasible point."""
        x, blocks = point.x, self.squares[:1] if weighted else self.residuals
        k = sum(block.size for block in blocks)
        like = jnp.zeros(k, x.dtype), jnp.zeros((self.layout.visible, k), x.dtype)
        run = self.differentiated(point).run
        return self._across(user.linearised_residuals, like, blocks, run, x, like[1][:, 0])

    def residual_noise(self, point: Point) -> tuple[Array, Array]:
        """As `rows.inner_noise`, at a feasible point."""
        return self._inner_noise(self.squares[:1], point, (None,))

    def inner_noise(self, point: Point) -> Array:
        """(m,) the rounding from terms that cancel inside each constraint, or under a level."""

        def of(part: slice) -> Array:
            return self._inner_noise(self.blocks[part], point, point.index_set[part])[0]

        noise, lifted = of(slice(self.guarded, None)), slice(len(self.objectives), self.guarded)
        if self.blocks[lifted]:
            absent = jnp.zeros_like(_rows_like(self.blocks[lifted], point.x))
            noise = jnp.append(when(point.feasible, lambda: of(lifted), absent), noise)
        return jnp.pad(noise, (self.size - noise.size, 0)) * point.live

    def _inner_noise(self, blocks: tuple[Block, ...], point: Point, index_set: Any) -> Any:
        like = _rows_like(blocks, point.x), jax.ShapeDtypeStruct((), point.x.dtype)
        return self._across(user.inner_noise, like, blocks, point.run, point.x, index_set)

    def second_derivative_of_residuals(self, point: Point, step: Array) -> Array:
        """(k,) along `step` (n,), at a feasible point."""
        return self._second_derivative(self.squares[:1], point.x, (None,), step)

    def second_derivative_of_objectives(self, point: Point, step: Array) -> Array:
        """Likewise of the guarded rows."""
        blocks, index_set = self.blocks[: self.guarded], point.index_set[: self.guarded]
        return self._second_derivative(blocks, point.x, index_set, step)

    def _second_derivative(self, blocks: tuple[Block, ...], x: Array, *arrays: Any) -> Array:
        return self._across(user.second_derivative, _rows_like(blocks, x), blocks, None, x, *arrays)

    def exact_values(self, x: Array, index_set: tuple[IndexSet, ...]) -> Array:
        """(m,) every row, fit for higher derivatives. Only for a point that was feasible."""
        return user.exact_values(self.blocks, self.given(), x, index_set)

    def given(self, run: Run | None = None) -> Data:
        """The functions' data at the point of a `run`. With none, they call the simulation."""
        leading: list[Any] = [Simulated(self.simulation.function, run)] if self.simulation else []
        if self.is_differenced:
            absent = Stencil.absent(self.layout.visible, self.lower.dtype, jnp)
            leading += (run and run.stencil) or absent
        return *leading, *self.data

    @property
    def numbered(self) -> tuple[Block, ...]:
        """Every block, in the order of the numbers that their outlines have."""
        return tuple(block for group in GROUPS for block in getattr(self, group))

    @property
    def has_outline(self) -> bool:
        """Whether the solver needs no more of its functions than their outlines."""
        own_grid = any(isinstance(block, PooledBlock) and not block.shared for block in self.blocks)
        return not own_grid and not any(block.code.holds_tracers for block in self.numbered)

    def outlined(self) -> "Problem":
        numbers = itertools.count()
        groups: dict[str, Any] = {
            group: tuple(block.outlined(next(numbers)) for block in getattr(self, group))
            for group in GROUPS
        }
        simulation = self.simulation and self.simulation.outlined()
        return replace(self, **groups, data=None, aux=None, simulation=simulation)  # type: ignore[arg-type]

    def _across(
        self, method: Callable[..., T], like: Any, blocks: Any, run: Run | None, *arrays: Any
    ) -> T:
        """`method(blocks, data, *arrays)`, whose results have the types of `like`.

        `blocks` is None for a method of the simulation.
        """
        if blocks == ():
            return method(blocks, (), *arrays)
        if self.data is not None:
            return apart(lambda: method(blocks, self.given(run), *arrays))
        chosen = tuple((block.code.number, block.variant) for block in blocks or ())
        has_effects = any(block.code.has_effects for block in blocks or ())
        has_effects |= self.simulation is not None and self.simulation.has_effects
        return hole(_on_blocks, (method, chosen), like, run, *arrays, has_effects=has_effects)


def _on_blocks(
    filling: Filling, method: Callable[..., T], chosen: Any, run: Run | None, *arrays: Any
) -> T:
    problem = filling.problem
    blocks = tuple(replace(problem.numbered[i], **dict(variant)) for i, variant in chosen)
    return method(blocks, problem.given(run), *arrays)


def _around(filling: Filling, point: Point, xs: Array, allowed: Array, veto: Array) -> Point:
    problem = filling.problem

    def at(x: Array) -> Point:
        found = problem.evaluate(x, point.index_set, allowed, veto)
        if all(sites is None for sites in point.index_set):
            return found
        return problem.revalue(found._replace(index_set=point.index_set), everything=True)

    together = all(block.code.takes_many_points for block in problem.blocks)
    together &= not problem.simulation or problem.simulation.function.code.takes_many_points
    return jax.vmap(at)(xs) if together else lax.map(at, xs)


def _rows_like(blocks: tuple[Block, ...], x: Array, *trailing: int) -> Any:
    return jax.ShapeDtypeStruct((sum(block.size for block in blocks), *trailing), x.dtype)


def _join(parts: list[Array], empty: Any) -> Array:
    return jnp.concatenate(parts) if parts else empty
