"""Statements that must hold on whole intervals.

Each cell gives one row per side and entry: the largest value on that cell. Its site is the
maximiser, which a search of the whole interval finds at every point that the solver tries. By the
envelope theorem the row's gradient is that of the function with the site held still.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fsqpjax.enclosures import pieces
from fsqpjax.enclosures.program import NoRule
from fsqpjax.enclosures.search import LANES, Effort, Found, Search, Searcher
from fsqpjax.functions.code import FORWARD, REVERSE, Mode, T
from fsqpjax.functions.simulated import with_outputs
from fsqpjax.kernels.control import choose, when
from fsqpjax.kernels.numerics import epsilon, finite, first_max, indices, take, where
from fsqpjax.model.block import Block, Data, static
from fsqpjax.model.cells import Cells

PROOF = Effort(doubt=1 / 8, rounds=512)
SAMPLING_ROUNDS = 64  # a kink at the top takes 26, in float64
NOISE_CELLS = 8
RIVALRY = 16  # times the valley beside it: the most that a peak can be lower, and be a rival
HARMLESS = 0.4142  # of an interval: a site for rows that need none, as an end may have no slope


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class IntervalBlock(Block):
    ends: Array  # (intervals, 2)
    cells: tuple[int, ...] = static()  # in each interval
    parts: tuple[int, ...] = static()  # equal ones, each with a multiplier
    declared_affine: bool = static()  # at each t, so iterates must keep it
    is_limit: bool = field(default=False, metadata={"static": True})  # so its rows matter near 0

    @property
    def size(self) -> int:
        return sum(self.cells) * self.width

    @property
    def is_flat(self) -> bool:
        """The largest of affine functions is curved, since its site moves."""
        return False

    @property
    def point_type(self) -> Any:
        return jax.ShapeDtypeStruct((), self.ends.dtype)

    @property
    def runs(self) -> int:
        surveyed = sum(self.cells) + NOISE_CELLS + LANES * (SAMPLING_ROUNDS + 1)
        return surveyed * pieces.SAMPLES + 2 * LANES + 2 * self.size

    def first_index_set(self) -> Cells:
        return Cells.uniform(lax.stop_gradient(jnp.asarray(self.ends)), self.cells, self.width)

    def narrowed(self, index_set: Cells, weights: Array, rows: Array) -> tuple[Cells, Array]:
        if sum(self.cells) <= rows.size:
            return index_set, weights
        cells, weights = self.sites_of(weights, rows)
        sites = take(index_set.sites.reshape(-1, self.width), cells)
        return index_set._replace(sites=sites.ravel()), weights

    def live(self, index_set: Cells) -> Array:
        return (
            jnp.tile(self.is_closed(self.limits[None]).ravel(), sum(self.cells)) & index_set.is_own
        )

    def position(self, site: Array) -> Array:
        """The `t` at a site. One at an end moves with that end."""
        ends = jnp.ravel(self.ends)
        at_end = (site == ends) & (indices(ends.size) == first_max(site == ends))
        t = site + jnp.sum(where(at_end, ends - lax.stop_gradient(ends), 0.0))
        return where(jnp.all(self.ends[:, 0] <= self.ends[:, 1]), t, jnp.nan)

    def row_at(self, x: Array, data: Data, t: Array, row: Array) -> Array:
        rows = (self.signed(self.function(x, t, data)) - self.offsets(self.limits)).ravel()
        return jnp.sum(where(indices(self.width) == row, rows, 0.0))

    def each_row(self, function: Callable[..., Array], x: Array, data: Data, t: Array) -> Array:
        """`function(x, data, t, row)` at each `t` (cells·w,)."""
        return self.code.map(functools.partial(function, x, data), t, indices(t.size) % self.width)

    def values(self, x: Array, data: Data, index_set: Cells) -> Array:
        return self.each_row(self.row_at, x, data, jax.vmap(self.position)(index_set.sites))

    def jacobian(self, x: Array, data: Data, index_set: Cells) -> Array:
        def gradient(x: Array, data: Data, t: Array, row: Array) -> Array:
            return self.code.jacobian(lambda x: self.row_at(x, data, t, row), x)

        return self.each_row(gradient, x, data, jax.vmap(self.position)(index_set.sites))

    @property
    def second_order(self) -> tuple[Mode, Mode] | None:
        return self.code.second_order_at_peaks

    def select(self, x: Array, data: Data, index_set: Cells) -> Cells:
        """The highest point of each cell: by a proof, and by samples where that falls short."""
        self, x, data, last = lax.stop_gradient((self, x, with_outputs(x, data), index_set))
        last = choose(jnp.all(last.ends == self.ends), last, self.first_index_set())
        found, level = self.unsearched(last)

        def by_samples(found: Found, level: Array) -> tuple[Found, Array]:
            # Other samples may miss a narrow peak that the iterate has found.
            sites = last.anchors.reshape(found.site.shape)
            known = self.each_row(self.row_at, x, data, last.anchors).reshape(sites.shape)
            found = choose(known > found.height, found._replace(height=known, site=sites), found)
            level = jnp.maximum(level, jnp.max(found.height, axis=0))
            return self.sampler(x, data, last).searched(found, level)[:2]

        try:
            proof = self.prover(x, data, last).searched(found, level)
        except NoRule:
            (found, level), ceiling = by_samples(found, level), jnp.full_like(level, jnp.nan)
            if self.code.allows(FORWARD, of=(T,)) or self.code.allows(REVERSE, of=(T,)):
                found = self._polished(x, data, last, found)
        else:
            ceiling = proof.bound
            found, level = when(self.falls_short(proof), lambda: by_samples(*proof[:2]), proof[:2])
        found = when(~jnp.all(last.is_own), lambda: _of_hills(found, last.owners), found)
        rivals = self._rivals(x, data, last, found, jnp.minimum(level, last.level))
        return last._replace(sites=found.site.ravel(), rivals=rivals, level=level, ceiling=ceiling)

    def unsearched(self, cells: Cells) -> tuple[Found, Array]:
        """Where a search begins, and its first level (w,)."""
        sites = jnp.repeat(cells.low[:, None], self.width, axis=1)
        found = Found(jnp.full_like(sites, -jnp.inf), sites, jnp.zeros_like(sites))
        level = jnp.full_like(cells.level, 0.0 if self.is_limit else -jnp.inf)
        return found, where(self.is_closed(self.limits[None]).ravel(), level, jnp.inf)

    @property
    def _sides(self) -> pieces.Sides:
        return pieces.Sides(self.signs, self.offsets(self.limits).ravel())

    def prover(self, x: Array, data: Data, cells: Cells) -> Searcher:
        survey = pieces.proven(lambda t: self.function(x, t, data), self._sides)
        return Searcher(survey, cells.low, cells.high, PROOF)

    def falls_short(self, proof: Search) -> Array:
        """Whether it leaves room for a peak that would show beside the function's range."""
        depth = proof.level - jnp.min(proof.found.height, axis=0) + jnp.abs(self._sides.offsets)
        return jnp.any(proof.bound - proof.level > pieces.NOISY * finite(depth))

    def sampler(self, x: Array, data: Data, cells: Cells) -> Searcher:
        """A narrow peak shows only by its tails, so even a slight misfit leaves a doubt."""
        function = functools.partial(self.code.map, lambda t: self.function(x, t, data))
        some = np.linspace(0, cells.low.size - 1, NOISE_CELLS).astype(np.int32)
        survey = pieces.sampled(function, self._sides, (cells.low[some], cells.high[some]))
        return Searcher(survey, cells.low, cells.high, Effort(epsilon(x) ** 0.5, SAMPLING_ROUNDS))

    def _polished(self, x: Array, data: Data, cells: Cells, found: Found) -> Found:
        """Samples place a peak only to the root of their noise. Its slope does better."""
        sites = self.peaks(x, data, found.site.ravel())[0].reshape(found.site.shape)
        sites = jnp.clip(sites, cells.low[:, None], cells.high[:, None])
        heights = self.each_row(self.row_at, x, data, sites.ravel()).reshape(sites.shape)
        holds = heights >= found.height - 2 * pieces.SETTLED * found.noise
        return found._replace(site=where(holds, sites, found.site))

    def _rivals(self, x: Array, data: Data, last: Cells, found: Found, level: Array) -> Array:
        """(c, 2) with those of the rows above this `level` (w,) that have jumped over a valley.

        Each lane tests the highest of its own rows.
        """
        sites, heights = found.site.ravel(), (found.height - level).ravel()
        heights = where((sites != last.anchors) & (heights >= 0), heights, -jnp.inf)
        heights = jnp.pad(heights, (0, -self.size % LANES), constant_values=-jnp.inf)
        rows = first_max(heights.reshape(-1, LANES).T) * LANES + indices(LANES)
        site, anchor, noise = (
            take(own, rows) for own in (sites, last.anchors, found.noise.ravel())
        )
        points = jnp.concatenate([anchor, anchor / 2 + site / 2])
        at = functools.partial(self.row_at, x, data)
        old, middle = self.code.map(at, points, jnp.tile(rows % self.width, 2)).reshape(2, -1)
        # Where a narrow peak has only moved, what it leaves behind is far lower.
        valley = pieces.SETTLED * noise + (take(found.height.ravel(), rows) - old) / RIVALRY
        jumped = (take(heights, rows) >= 0) & (middle < old - valley)
        cells = where(jumped, rows // self.width, last.low.size)
        return last.rivals.at[cells].set(jnp.stack([anchor, site], axis=1), mode="drop")

    def _interval_of(self, t: Array) -> Array:
        """(p,) the number of one that holds each `t` (p,)."""
        return first_max((self.ends[:, 0] <= t[:, None]) & (t[:, None] <= self.ends[:, 1]))

    def _derivatives(self, x: Array, data: Data, t: Array, ends: Array) -> tuple[Array, Array]:
        """First and second of each row by its own `t`, in units of the span of `ends` (2, ·)."""
        length, values = ends[1] - ends[0], functools.partial(self.each_row, self.row_at, x, data)

        def forward(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda t: jax.jvp(function, (t,), (length,))[1]

        def differenced(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
            def rate(t: Array) -> Array:
                h = length * epsilon(x) ** (1 / 3) / max(self.cells) ** 0.5
                near = jnp.clip(jnp.stack([t - h, t + h]), *ends)
                return jnp.diff(lax.map(function, near), axis=0)[0] * (length / (near[1] - near[0]))

            return rate

        def backward(t: Array) -> Array:
            return length * jax.grad(lambda t: jnp.sum(values(t)))(t)

        if self.code.allows(FORWARD, FORWARD, of=(T,)):
            return jax.jvp(forward(values), (t,), (length,))
        slopes = backward if self.code.allows(REVERSE, of=(T,)) else differenced(values)
        return slopes(t), differenced(slopes)(t)

    def peaks(self, x: Array, data: Data, sites: Array) -> tuple[Array, Array, Array]:
        """The `sites` moved onto the maximisers that are near; which those are; and their `ends`.

        A peak may lie just across its cell's edge, where rounding can make that edge as high.
        """
        self, x, data, sites = lax.stop_gradient((self, x, data, sites))
        a, b = ends = take(self.ends, self._interval_of(sites)).T

        def newton(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            slope, curvature = self._derivatives(x, data, carry[0], ends)
            target = carry[0] - (b - a) * (slope / curvature)
            near = (curvature < 0) & (jnp.abs(target - sites) * max(self.cells) <= b - a)
            near &= (target > a) & (target < b)
            return jnp.where(near, target, sites), near

        moved, near = lax.stop_gradient(lax.fori_loop(0, 2, newton, (sites, sites < a)))
        return moved, near, ends

    def exact_values(self, x: Array, data: Data, index_set: Cells) -> Array:
        """One differentiable Newton step makes an interior maximum exact to third order."""
        peaks, interior, ends = self.peaks(x, data, index_set.sites)
        if self.second_order is None:
            return self.values(x, data, index_set._replace(sites=peaks))
        length = ends[1] - ends[0]
        t = jnp.where(interior, peaks, ends[0] + HARMLESS * length)
        slope, curvature = self._derivatives(x, data, t, ends)
        move = jnp.where(interior, slope / jnp.where(interior, curvature, -1.0), 0.0)
        moving = self.each_row(self.row_at, x, data, t - length * move)
        return jnp.where(interior, moving, self.values(x, data, index_set))

    def gather(self, rows: Array, index_set: Cells) -> Any:
        """Each multiplier goes to the equal part that holds its site."""
        ends, sites = lax.stop_gradient(jnp.asarray(self.ends)), index_set.sites
        own, counts = self._interval_of(sites), jnp.array(self.parts, np.int32)
        (a, b), count = take(ends, own).T, take(counts, own)
        part = jnp.clip(
            jnp.nan_to_num(count * ((sites - a) / (b - a))).astype(jnp.int32), 0, count - 1
        )
        at = take(jnp.cumsum(counts) - counts, own) + part, indices(self.size) % self.width
        spread = jnp.zeros((sum(self.parts), self.width), rows.dtype).at[at].add(rows)
        return self.code.output.unflatten(self.net(spread))


def _of_hills(found: Found, owners: Array) -> Found:
    """With the highest point of each hill in the row that owns it."""
    height, site, noise = map(jnp.ravel, found)
    top = jnp.full_like(height, -jnp.inf).at[owners].max(height)
    rows = where(height == take(top, owners), owners, owners.size)
    site, noise = (own.at[rows].set(own, mode="drop") for own in (site, noise))
    return Found(*(own.reshape(found.site.shape) for own in (top, site, noise)))
