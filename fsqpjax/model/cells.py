"""The cells of an interval, which adapt so that no two peaks that matter share one.

They keep their places in the list, and so their rows, while they grow or shrink. A cell that is cut
in two takes the place of the lowest one, which its neighbour absorbs.

A row whose site is an edge lies on the *flank* of some peak. Such rows guard against new peaks. But
where a peak slides along t, their linearisations let it come only half way to the next edge. Then
each peak's row stands for its whole *hill*, and the flanks are left out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fsqpjax.kernels.control import choose
from fsqpjax.kernels.numerics import entry, first_max, indices, where, with_entry


class Cells(NamedTuple):
    """The index set of a statement over intervals, with w rows in each of c cells."""

    low: Array  # (c,)
    high: Array  # (c,)
    sites: Array  # (c·w,) the t at which each row is highest in its cell
    anchors: Array  # (c·w,) those of the iterate, while trials have others
    owners: Array  # (c·w,) the row that stands for each: itself, or that of its hill
    rivals: Array  # (c, 2) an anchor, and another peak that a trial found higher; or twice the same
    level: Array  # (w,) the highest value of each row, or its limit
    ceiling: Array  # (w,) that no t exceeds; NaN if the function has no enclosure
    ends: Array  # (intervals, 2) that the cells divide
    hindered: Array  # passes in a row in which a flank has been binding
    retests: Array  # solutions that rested on a flank, and were tried again on hills

    @staticmethod
    def uniform(ends: Array, counts: tuple[int, ...], width: int) -> "Cells":
        edges = []
        for (a, b), count in zip(ends, counts, strict=True):
            shares = (np.arange(count + 1) / count).astype(ends.dtype)
            edges.append(where(shares < 1, jnp.minimum(a + (b - a) * shares, b), b))
        low, high = (jnp.concatenate([e[part] for e in edges]) for part in np.s_[:-1, 1:])
        sites, unknown = jnp.repeat(low, width), jnp.full(width, jnp.inf, ends.dtype)
        return Cells(
            low, high, sites, sites, indices(sites.size), jnp.zeros((low.size, 2), low.dtype),
            unknown, unknown, ends, jnp.int32(0), jnp.int32(0),
        )  # fmt: skip

    @property
    def is_crowded(self) -> Array:
        """(c,)"""
        return jnp.abs(self.rivals[:, 0] - self.rivals[:, 1]) > 0

    @property
    def is_own(self) -> Array:
        """(c·w,) the rows that no other stands for."""
        return self.owners == indices(self.owners.size)

    @property
    def is_flank(self) -> Array:
        """(c·w,)"""
        sites = self.sites.reshape(self.low.size, -1)
        on_edge = (sites == self.low[:, None]) | (sites == self.high[:, None])
        return (on_edge & ~jnp.any(sites[..., None] == self.ends.ravel(), axis=-1)).ravel()

    def on_hills(self) -> "Cells":
        """With each flank owned by the nearest peak of the same side and entry."""
        sites, is_flank = (
            rows.reshape(self.low.size, -1).T for rows in (self.sites, self.is_flank)
        )

        def nearest(own: tuple[Array, Array]) -> Array:
            site, flank = own
            closeness = where(flank, -jnp.inf, -jnp.abs(site[:, None] - site))
            return where(flank & ~jnp.all(flank), first_max(closeness), indices(site.size))

        cells, width = lax.map(nearest, (sites, is_flank)).T, len(sites)
        return self._replace(owners=(cells * width + indices(width)).ravel())

    def with_flanks(self) -> "Cells":
        return self._replace(owners=indices(self.owners.size), hindered=0 * self.hindered)

    def anchored(self) -> "Cells":
        """As those of an iterate."""
        return self._replace(anchors=self.sites, rivals=jnp.zeros_like(self.rivals))

    def parted(self, rivals: Array, heights: Array) -> "Cells":
        """Cut between each pair of `rivals` (c, 2). The cells of least `heights` (c,) make room."""

        def cut(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            low, high, sites, waiting, heights = carry
            crowded, spare = first_max(waiting), first_max(-heights)
            beside = (high == entry(low, spare)) & (indices(high.size) != spare)
            possible = jnp.any(beside) & (entry(heights, spare) < jnp.inf)
            merged = with_entry(high, first_max(beside), entry(high, spare))
            pair, old = entry(rivals, crowded)[:, None], entry(sites, crowded)
            middle, is_left = jnp.sum(pair / 2), pair < pair[::-1]
            starts = where(is_left, entry(low, crowded), middle)
            stops = where(is_left, middle, entry(merged, crowded))
            halves = starts[:, 0], stops[:, 0], where((starts <= old) & (old <= stops), old, pair)
            new = [
                with_entry(with_entry(own, crowded, half[0]), spare, half[1])
                for own, half in zip((low, merged, sites), halves, strict=True)
            ]
            done = with_entry(waiting, crowded, False), with_entry(heights, spare, jnp.inf)
            return *choose(possible, new, [low, high, sites]), *done

        crowded = self._replace(rivals=rivals).is_crowded
        kept = crowded | jnp.any(self.low[:, None] == self.ends[:, 0], axis=1)
        sites, heights = self.sites.reshape(self.low.size, -1), where(kept, jnp.inf, heights)
        first: Any = self.low, self.high, sites, crowded, heights
        low, high, sites, _, _ = lax.while_loop(lambda carry: jnp.any(carry[3]), cut, first)
        return self._replace(low=low, high=high, sites=sites.ravel()).anchored()
