"""One objective or constraint statement, as rows `sign·(g - limit)`.

A block is evaluated on an index set: none if it has no `over`, indices into its grid, or the
cells of its intervals. Each point is a site. Rows are ordered by site, then side, then
entry of `g`.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fsqpjax.functions.boundary import Outline
from fsqpjax.functions.code import Code, Mode
from fsqpjax.functions.tracing import Traced
from fsqpjax.kernels.numerics import take

Data = tuple[Any, ...]
IndexSet = Any  # None, an array of indices, or `Cells`


def static() -> Any:
    """A dataclass field that is part of the pytree's structure."""
    return field(metadata={"static": True})


class Levels(NamedTuple):
    """Hidden variables that a block's rows keep above its values: see lifting.py."""

    start: int
    count: int  # type: ignore[assignment]
    under: int  # values in a run under each
    owner: int  # 0 for the objective, and from 1 the constraint whose sum they are in

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.count)

    def put(self, x: Array, levels: Array) -> Array:
        """`x` (n,) with these `levels` (count,)."""
        return jnp.concatenate([x[: self.start], levels, x[self.span.stop :]])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Block:
    """A statement without `over`, and the base of those with."""

    function: Traced
    limits: Array  # (sides, k); on a grid also (points, sides, k)
    signs: tuple[int, ...] = static()  # +1 for an upper side, -1 for a lower one
    affine: bool = static()
    equalities: str = static()  # "all", "none", or "some": where the two sides are equal
    levels: Levels | None = field(default=None, metadata={"static": True})

    @property
    def width(self) -> int:
        """Rows at one site."""
        return len(self.signs) * self.code.output.size

    @property
    def size(self) -> int:
        """Rows in the working set."""
        return self.width

    @property
    def equality(self) -> Array:
        """(size,) which rows are equalities. Of two equal sides the first stands for both."""
        if self.equalities != "some":
            return jnp.full(self.size, self.equalities == "all")
        equal = self.limits[0] == self.limits[1]
        return jnp.concatenate([equal, jnp.zeros_like(equal)])

    @property
    def is_flat(self) -> bool:
        """Whether each row is known to be affine, though it need not have been declared so."""
        return self.affine or self.code.degree <= 1

    @property
    def point_type(self) -> Any:
        """That of one `t`, or None."""
        return None

    @property
    def runs(self) -> int:
        """The most calls of its function, each with another `t`, that one point takes."""
        return 1

    def is_family(self) -> bool:
        """Whether the statement has an `over`."""
        return type(self) is not Block and self.size > 0

    def first_index_set(self) -> IndexSet:
        return None

    def select(self, x: Array, data: Data, index_set: IndexSet) -> IndexSet:
        """The sites to use at a new point."""
        return index_set

    def live(self, index_set: IndexSet) -> Array:
        """(size,) which rows are in use."""
        live = self.is_closed(self.limits[None]).ravel()
        if self.equalities == "some":
            return live & ~jnp.roll(self.equality, self.size // 2)
        return live

    def is_closed(self, limits: Array) -> Array:
        """Which of `limits` (sites, sides, k) bind anything."""
        return limits * np.array(self.signs, limits.dtype)[None, :, None] != jnp.inf

    def signed(self, values: Array) -> Array:
        """(..., k) to (..., sides, k)."""
        return jnp.stack([values if sign > 0 else -values for sign in self.signs], axis=-2)

    def offsets(self, limits: Array) -> Array:
        """What is taken from the signed values: `limits` (..., sides, k), signed, 0 if open."""
        signs = np.reshape(self.signs, (1,) * (limits.ndim - 2) + (-1, 1)).astype(limits.dtype)
        return jnp.where(limits * signs == jnp.inf, 0.0, limits * signs)

    def values(self, x: Array, data: Data, index_set: IndexSet) -> Array:
        """(size,)"""
        return (self.signed(self.function(x, None, data)) - self.offsets(self.limits)).ravel()

    def tightened(self, x: Array, data: Data, last: IndexSet) -> tuple[Array, IndexSet, Array]:
        """`x` (n,) with the least levels that its rows allow; the sites; and the values (size,)."""
        assert self.levels is not None
        x = self.levels.put(x, jnp.zeros(self.levels.count, x.dtype))
        index_set = self.select(x, data, last)
        rows = self.values(x, data, index_set).reshape(-1, self.levels.count, self.levels.under)
        least = jnp.max(rows, axis=(0, 2))
        return self.levels.put(x, least), index_set, (rows - least[:, None]).ravel()

    def exact_values(self, x: Array, data: Data, index_set: IndexSet) -> Array:
        """`values`, with higher derivatives that allow for sites moving with `x`."""
        return self.values(x, data, index_set)

    def jacobian(self, x: Array, data: Data, index_set: IndexSet) -> Array:
        """(size, n)"""
        return self.site_jacobian(x, None, data)

    def site_jacobian(self, x: Array, t: Any, data: Data) -> Array:
        """(width, n)"""
        rows = self.code.slopes(self.function.constants, x, t, data)
        return jnp.concatenate([rows if sign > 0 else -rows for sign in self.signs])

    @property
    def code(self) -> Code:
        return self.function.code

    @property
    def second_order(self) -> tuple[Mode, Mode] | None:
        """The modes that give the Hessian of `exact_values`, if there are any."""
        return self.code.second_order

    def narrowed(self, index_set: IndexSet, weights: Array, rows: Array) -> tuple[IndexSet, Array]:
        """Fewer sites if it has many, and their `weights`. Only these `rows` (k,) have any."""
        return index_set, weights

    def sites_of(self, weights: Array, rows: Array) -> tuple[Array, Array]:
        """The sites of those `rows` (k,) that are in the block, and their `weights` (k·width,)."""
        kept = jnp.where((rows >= 0) & (rows < self.size), take(weights, rows), 0.0)
        places = (rows % self.width)[:, None] == jnp.arange(self.width)
        return rows // self.width, (kept[:, None] * places).ravel()

    def outlined(self, number: int) -> "Block":
        """The block with an outline in place of its function, which is the problem's `number`."""
        code, modes = self.code, None if self.affine else self.second_order
        # The solver only asks whether a function is affine or quadratic.
        outline: Any = Outline(
            number=number, output=code.output, degree=min(max(code.degree, 1), 3),
            kinks=frozenset(code.kinks), second_order=modes, has_effects=code.has_effects,
        )  # fmt: skip
        return replace(self, function=Traced((), outline))

    @property
    def variant(self) -> tuple[tuple[str, Any], ...]:
        """The fields that the solver may set, with their values."""
        return ()

    def gather(self, rows: Array, index_set: IndexSet) -> Any:
        """Multipliers of `rows` (size,) in the shape of the statement's values."""
        shaped = self.code.output.unflatten(self.net(rows)[0])
        # JAX pairs a complex cotangent with a change by a product with no conjugate.
        return jax.tree.map(jnp.conj, shaped) if self.code.output.complex else shaped

    def net(self, rows: Array) -> Array:
        """(size,) to (sites, k), adding up the sides."""
        sides = rows.reshape(-1, len(self.signs), self.code.output.size)
        signs = np.array(self.signs, rows.dtype)
        return jnp.sum(sides * signs[None, :, None], axis=1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EmptyBlock(Block):
    """A constraint with no rows."""

    def live(self, index_set: IndexSet) -> Array:
        return jnp.zeros(0, bool)

    def values(self, x: Array, data: Data, index_set: IndexSet) -> Array:
        return x[:0]

    def jacobian(self, x: Array, data: Data, index_set: IndexSet) -> Array:
        return x[None][:0]

    def gather(self, rows: Array, index_set: IndexSet) -> Any:
        return self.code.output.unflatten(rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class GridBlock(Block):
    """A statement over a grid, with every point in the working set."""

    grid: Array  # (points, ...)
    points: int = static()

    @property
    def size(self) -> int:
        return self.points * self.width

    @property
    def point_type(self) -> Any:
        return jax.ShapeDtypeStruct(self.grid.shape[1:], self.grid.dtype)

    @property
    def runs(self) -> int:
        return self.points

    def at(self, index_set: IndexSet) -> tuple[Array, Array]:
        """The grid points (sites, ...) and their limits (sites or 1, sides, k)."""
        limits = self.limits if self.limits.ndim == 3 else self.limits[None]
        if index_set is None:
            return self.grid, limits
        points = take(self.grid, index_set)
        return points, take(limits, index_set) if self.limits.ndim == 3 else limits

    def narrowed(self, index_set: IndexSet, weights: Array, rows: Array) -> tuple[IndexSet, Array]:
        if index_set is not None or self.points <= rows.size:  # a working set is narrow enough
            return index_set, weights
        return self.sites_of(weights, rows)

    def live(self, index_set: IndexSet) -> Array:
        closed = self.is_closed(self.at(index_set)[1]).reshape(-1, self.width)
        return jnp.broadcast_to(closed, (self.size // self.width, self.width)).ravel()

    def values(self, x: Array, data: Data, index_set: IndexSet) -> Array:
        points, limits = self.at(index_set)
        values = self.code.map(lambda t: self.function(x, t, data), points)
        return (self.signed(values) - self.offsets(limits)).ravel()

    def jacobian(self, x: Array, data: Data, index_set: IndexSet) -> Array:
        rows = self.code.map(lambda t: self.site_jacobian(x, t, data), self.at(index_set)[0])
        return rows.reshape(self.size, x.size)

    def gather(self, rows: Array, index_set: IndexSet) -> Any:
        return self.code.output.unflatten(self.net(rows))
