"""Branch and bound for the highest point of each row in each cell, with fixed shapes.

The first rounds survey the cells. Each later one takes the most doubtful pieces from a pool, and
surveys their quarters. A piece is finished once its doubt is small beside its depth under the
*level*: the highest value that its row has shown, or the row's limit if that is higher.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fsqpjax.enclosures.pieces import Piece, Survey
from fsqpjax.kernels.control import choose
from fsqpjax.kernels.numerics import epsilon, first_max, indices, ratio, take, where

PARENTS, PARTS = 8, 4
LANES = PARENTS * PARTS
POOL = 128  # places for each parent's lane
URGENT = 0.5  # of its depth: a piece with less doubt is refined only in the first few rounds
LEISURE = 16  # rounds


class Effort(NamedTuple):
    doubt: float  # that a finished piece may have, beside its depth
    rounds: int  # after those on the cells
    leisure: int = LEISURE


class Found(NamedTuple):
    """All (cells, w)."""

    height: Array
    site: Array
    noise: Array


class Search(NamedTuple):
    found: Found
    level: Array  # (w,)
    ceiling: Array  # (w,) of the pieces that have left the search
    pool: Array  # (POOL, PARENTS, 3 + w) each piece's ends, its cell and its ceilings
    doubts: Array  # (POOL, PARENTS), 0 for an empty place
    round: Array

    @staticmethod
    def begun(found: Found, level: Array) -> "Search":
        pool = jnp.zeros((POOL, PARENTS, 3 + level.size), level.dtype)
        lowest = jnp.full_like(level, -jnp.inf)
        return Search(found, level, lowest, pool, pool[..., 0], jnp.int32(0))

    @property
    def bound(self) -> Array:
        """(w,) on the whole interval."""
        waiting = where(self.doubts[..., None] > 0, self.pool[..., 3:], -jnp.inf)
        return jnp.maximum(self.ceiling, jnp.max(waiting, axis=(0, 1)))


class Searcher(NamedTuple):
    survey: Survey
    low: Array  # (cells,)
    high: Array  # (cells,)
    effort: Effort

    @property
    def first_rounds(self) -> int:
        return -(-self.low.size // LANES)

    def searched(self, found: Found, level: Array) -> Search:
        """A row whose first `level` (w,) is infinite is left alone."""
        first = Search.begun(found, level)
        return lax.while_loop(self.goes_on, lambda search: self.advanced(search)[0], first)

    def goes_on(self, search: Search) -> Array:
        rounds = search.round - self.first_rounds
        least = where(rounds < self.effort.leisure, 0.0, URGENT)
        return (rounds < 0) | ((rounds < self.effort.rounds) & jnp.any(search.doubts > least))

    def advanced(self, search: Search) -> tuple[Search, tuple[Array, Array, Piece]]:
        """After one round; and the ends (LANES,) of the pieces that it surveyed, with them."""
        search, (low, high, cell, used) = lax.cond(
            search.round < self.first_rounds, self._cells, self._quarters, search
        )
        piece = self.survey(low, high)
        height = where(used[:, None], piece.height, -jnp.inf)
        level = jnp.maximum(search.level, jnp.max(height, axis=0))
        doubt = ratio(piece.ceiling - height, level - height, jnp.inf)
        doubt = where(doubt == doubt, doubt, where(piece.ceiling < level, 0.0, jnp.inf))
        finished = piece.settled | (piece.ceiling <= height) | (level == jnp.inf)
        doubt = jnp.max(where(finished, 0.0, doubt), axis=1)
        doubt = where(used & (doubt > self.effort.doubt) & (low < high), doubt, 0.0)
        # What lies between two neighbouring floats cannot be split, though its ends can be tried.
        leaves = used & ((doubt == 0) | self._is_atom(low, high))
        ceiling = jnp.max(where(leaves[:, None], piece.ceiling, -jnp.inf), axis=0)
        search = search._replace(
            found=_raised(search.found, cell, Found(height, piece.site, piece.noise)),
            level=level,
            ceiling=jnp.maximum(search.ceiling, ceiling),
            round=search.round + 1,
        )
        entries = jnp.column_stack([low, high, cell.astype(low.dtype), piece.ceiling])
        search = lax.cond(jnp.any(doubt > 0), _pooled, lambda s, *_: s, search, entries, doubt)
        return search, (low, high, piece)

    def _cells(self, search: Search) -> tuple[Search, tuple[Array, ...]]:
        """Each round's are spread over the interval, so that the level is soon about right."""
        cell = search.round + self.first_rounds * indices(LANES)
        used, cell = cell < self.low.size, jnp.minimum(cell, self.low.size - 1)
        return search, (take(self.low, cell), take(self.high, cell), cell, used)

    def _quarters(self, search: Search) -> tuple[Search, tuple[Array, ...]]:
        place = first_max(search.doubts.T), indices(PARENTS)
        used = search.doubts[place] > 0
        low, high, cell = choose(used[:, None], search.pool[place][:, :3], self._idle()).T
        shares = (np.arange(PARTS + 1)[:, None] / PARTS).astype(low.dtype)
        edges = where(shares < 1, jnp.minimum(low + (high - low) * shares, high), high)
        ends, atom = where(shares[:-1] < 0.5, low, high), self._is_atom(low, high)
        low, high = (where(atom, ends, part).ravel() for part in (edges[:-1], edges[1:]))
        search = search._replace(doubts=search.doubts.at[place].set(0))
        return search, (low, high, jnp.tile(cell.astype(jnp.int32), PARTS), jnp.tile(used, PARTS))

    def _idle(self) -> Array:
        """A point of the interval, for a lane with no piece."""
        return jnp.stack([self.low[0], self.low[0], 0 * self.low[0]])

    def _is_atom(self, low: Array, high: Array) -> Array:
        """Floats are dense near 0, so there a piece ends at a share of the first cell."""
        middle, least = low + (high - low) / 2, epsilon(low) ** 2 * jnp.max(self.high - self.low)
        return (middle <= low) | (middle >= high) | (high - low <= least)


def _raised(found: Found, cell: Array, new: Found) -> Found:
    """With the `new` points, each (LANES, w), that are the highest yet in their `cell` (LANES,)."""
    height = found.height.at[cell].max(new.height, mode="promise_in_bounds")
    wins = (new.height >= take(height, cell)) & (new.height > take(found.height, cell))
    lane = jnp.broadcast_to(indices(LANES)[:, None], wins.shape)
    # Of equally high points only one may write, or the order of the writes would matter.
    writer = jnp.full(height.shape, -1).at[cell].max(where(wins, lane, -1))
    rows = where(take(writer, cell) == lane, cell[:, None], len(height))
    at = rows, indices(height.shape[1])
    site, noise = (
        old.at[at].set(own, mode="drop") for old, own in zip(found[1:], new[1:], strict=True)
    )
    return Found(height, site, noise)


def _pooled(search: Search, entries: Array, doubt: Array) -> Search:
    """Each takes an empty place, or that of a less doubtful piece, which then leaves the search."""

    def one_part(search: Search, part: tuple[Array, Array]) -> tuple[Search, None]:
        place = first_max(-search.doubts.T), indices(PARENTS)
        old = search.pool[place], search.doubts[place]
        enters = part[1] > old[1]
        stays = where(enters[:, None], part[0], old[0]), jnp.maximum(part[1], old[1])
        dropped = where(enters[:, None], old[0], part[0])[:, 3:]
        dropped = where(jnp.minimum(part[1], old[1])[:, None] > 0, dropped, -jnp.inf)
        return search._replace(
            pool=search.pool.at[place].set(stays[0]),
            doubts=search.doubts.at[place].set(stays[1]),
            ceiling=jnp.maximum(search.ceiling, jnp.max(dropped, axis=0)),
        ), None

    # The quarters of one piece go to different lanes, to be refined in the same round.
    order = np.array(
        [[j * PARENTS + (i - j) % PARENTS for i in range(PARENTS)] for j in range(PARTS)]
    )
    return lax.scan(one_part, search, (entries[order], doubt[order]))[0]
