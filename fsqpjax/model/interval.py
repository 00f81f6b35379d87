"""Statements that must hold on a whole interval.

Each cell of the interval gives one row per side and entry: the largest value on that cell. Its
site is the maximiser, as a fraction of the interval. By the envelope theorem the row's gradient is
that of the function with the site held still.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.kernels.numerics import epsilon, first_max, indices
from fsqpjax.model.block import Block, Data, Sites, static

SAMPLES = 16  # per cell
NEWTON_STEPS = 6


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class IntervalBlock(Block):
    ends: Array  # (2,)
    cells: int = static()

    @property
    def size(self) -> int:
        return self.cells * self.width

    def first_sites(self) -> Sites:
        return jnp.zeros(self.size, self.ends.dtype)

    def live(self, sites: Sites) -> Array:
        return jnp.tile(self.is_closed(self.limits[None]).ravel(), self.cells)

    def position(self, fraction: Array) -> Array:
        """The `t` at a fraction of the interval, exact at both ends."""
        t = self.ends[0] * (1 - fraction) + self.ends[1] * fraction
        inside = lax.stop_gradient(jnp.clip(t, self.ends[0], self.ends[1]) - t)
        return jnp.where(self.ends[0] <= self.ends[1], t + inside, jnp.nan)

    def rows_at(self, x: Array, data: Data, fraction: Array) -> Array:
        """(width,)"""
        values = self.function(x, self.position(fraction), data)
        return (self.signed(values) - self.offsets(self.limits)).ravel()

    def row_at(self, x: Array, data: Data, fraction: Array, row: Array) -> Array:
        return jnp.sum(jnp.where(indices(self.width) == row, self.rows_at(x, data, fraction), 0.0))

    def each_row(self, function: Callable[..., Array], x: Array, data: Data, sites: Sites) -> Array:
        rows = indices(self.size) % self.width
        return jax.vmap(function, in_axes=(None, None, 0, 0))(x, data, sites, rows)

    def values(self, x: Array, data: Data, sites: Sites) -> Array:
        return self.each_row(self.row_at, x, data, sites)

    def jacobian(self, x: Array, data: Data, sites: Sites) -> Array:
        mode = jax.jacrev if self.function.code.has_reverse_mode else jax.jacfwd
        return self.each_row(mode(self.row_at), x, data, sites)

    def select(self, x: Array, data: Data, sites: Sites) -> Sites:
        """Sample every cell, then polish its worst sample by safeguarded Newton steps."""
        count = self.cells * SAMPLES
        fractions = indices(count + 1).astype(x.dtype) / count
        samples = jax.vmap(self.rows_at, in_axes=(None, None, 0))(x, data, fractions)
        inner = samples[:-1].reshape(self.cells, SAMPLES, self.width)
        by_cell = jnp.concatenate([inner, samples[SAMPLES::SAMPLES, None]], axis=1)
        by_row = by_cell.swapaxes(1, 2).reshape(self.size, SAMPLES + 1)
        first, worst = indices(self.size) // self.width * SAMPLES, first_max(by_row)
        low, sample, high = (
            (first + jnp.clip(worst + shift, 0, SAMPLES)).astype(x.dtype) / count
            for shift in (-1, 0, 1)
        )

        def newton(_: Any, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, site, high = bracket
            slope, bend = self._derivatives(x, data, site)
            low, high = jnp.where(slope > 0, site, low), jnp.where(slope < 0, site, high)
            target = site - slope / bend
            inside = (bend < 0) & (low <= target) & (target <= high) & jnp.isfinite(bend)
            return low, jnp.where(inside, target, (low + high) / 2), high

        polished = lax.fori_loop(0, NEWTON_STEPS, newton, (low, sample, high))[1]
        return jnp.where(self.values(x, data, polished) > jnp.max(by_row, axis=1), polished, sample)

    def _derivatives(self, x: Array, data: Data, sites: Array) -> tuple[Array, Array]:
        """First and second derivative of each row with respect to its own site."""
        ones = jnp.ones_like(sites)

        def slopes(sites: Array) -> Array:
            if self.function.code.has_forward_mode:
                return jax.jvp(lambda sites: self.values(x, data, sites), (sites,), (ones,))[1]
            return jax.grad(lambda sites: jnp.sum(self.values(x, data, sites)))(sites)

        if self.function.code.has_forward_mode:
            return jax.jvp(slopes, (sites,), (ones,))
        slope, pull_back = jax.vjp(slopes, sites)
        return slope, pull_back(ones)[0]

    def exact_values(self, x: Array, data: Data, sites: Sites) -> Array:
        """One differentiable Newton step makes an interior maximum exact to third order."""
        assert sites is not None
        slope, bend = lax.stop_gradient(self._derivatives(x, data, sites))
        at_peak = jnp.abs(slope) <= -bend * epsilon(x) ** 0.5
        interior = (bend < 0) & at_peak & (sites > 0) & (sites < 1)
        # Other rows borrow a harmless site: a slope may be infinite at an end of the interval.
        slope, bend = self._derivatives(x, data, jnp.where(interior, sites, 0.4142))
        move = jnp.where(interior, slope / jnp.where(interior, bend, -1.0), 0.0)
        moving = self.values(x, data, jnp.where(interior, sites - move, 0.4142))
        return jnp.where(interior, moving, self.values(x, data, sites))

    def gather(self, rows: Array, sites: Sites) -> Any:
        return self.function.code.output.unflatten(self.net(rows))
