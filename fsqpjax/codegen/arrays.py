"""The arrays of a kernel: held as values, kept in memory, or computed where they are read."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fsqpjax.codegen.builder import Builder, Value
from fsqpjax.codegen.graph import Var
from fsqpjax.codegen.memory import (
    Buffer,
    Region,
    Room,
    Scratch,
    Span,
    extent,
    is_fixed,
    padded_strides,
    row_major,
    sliced,
    whole,
)
from fsqpjax.codegen.tiles import Shape, Tile, filled

SCRATCH, FREE = "%scratch", "%free"  # the second begins where a function's own memory ends
SHORT_ROW = 5  # vectors; a longer row takes a loop
COMPACT = 4  # vectors; if no more may be written out, a loop's body also takes just one
FEW = 6  # vectors, which a branch or a loop passes on in registers


@dataclass(eq=False, slots=True)
class Array:
    shape: Shape
    dtype: np.dtype
    tile: Callable[[Region], Tile]
    axis: int | None = None  # along which it is cheapest to read vectors
    cells: Tile | None = None
    buffer: Buffer | None = None  # that holds just this array
    rooms: frozenset[Room] = frozenset()  # that reading it reads
    cost: int = 0  # operations that reading an entry repeats

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def whole(self) -> Tile:
        return self.tile(whole(self.shape)) if self.cells is None else self.cells


class Arrays:
    """Makes arrays and loops over them. One of at most `unrolled` vectors needs no loop."""

    def __init__(self, builder: Builder, unrolled: int):
        self.b, self.unrolled, self.scratch = builder, unrolled, Scratch()
        self.is_compact = unrolled <= COMPACT
        self.spills: dict[int, tuple[Tile, Buffer]] = {}  # by the current operation

    # Shapes

    def axis_for(self, shape: Shape, wish: int | None = None) -> int:
        """The axis for vectors: the wished or the last, unless another is far longer."""
        if len(shape) < 2:
            return 0
        longest = max(reversed(range(len(shape))), key=shape.__getitem__)
        if wish is not None and (2 * shape[wish] > min(shape[longest], self.b.width)):
            return wish
        last = max(i for i, length in enumerate(shape) if length > 1 or i == longest)
        return longest if shape[longest] > 2 * shape[last] else last

    def vectors(self, shape: Shape, axis: int | None = None) -> int:
        if not shape or not (size := math.prod(shape)):
            return 1
        length = shape[self.axis_for(shape) if axis is None else axis]
        return size // length * -(-length // self.b.width)

    def is_small(self, shape: Shape, axis: int | None = None) -> bool:
        return self.vectors(shape, axis) <= self.unrolled

    def steps(self, shape: Shape, axis: int) -> list[int]:
        """The shape of the tiles that a loop over such an array takes."""
        if self.is_small(shape, axis):
            return list(shape)
        steps, width = [1] * len(shape), self.b.width
        row, trip = (1, 1) if self.is_compact else (SHORT_ROW, 2)
        steps[axis] = shape[axis] if shape[axis] <= row * width else trip * width
        return steps

    def sweep(self, shape: Shape, steps: Sequence[int], axis: int = -1) -> Iterator[Region]:
        """The regions of tiles, each while the loops round it are open. `axis` is innermost."""
        order = sorted(range(len(shape)), key=lambda i: i == axis)

        def nested(spans: dict[int, Span]) -> Iterator[Region]:
            if len(spans) == len(shape):
                yield [spans[i] for i in range(len(shape))]
                return
            i = order[len(spans)]
            for span in self.spans(shape[i], steps[i]):
                yield from nested(spans | {i: span})

        return nested({}) if all(shape) else iter(())

    def spans(self, length: int, step: int) -> Iterator[Span]:
        trips, rest = divmod(length, step)
        if trips > 1:
            with self.b.sweeping(trips, step) as start:
                yield Span(start, step)
        elif trips:
            yield Span(0, step)
        if rest:
            yield Span(trips * step, rest)

    # Kinds of array

    def held(self, cells: Tile, dtype: np.dtype, axis: int | None = None) -> Array:
        def tile(region: Region) -> Tile:
            if is_fixed(region):
                return cells[sliced(region)]
            return self._spilled(cells, dtype, axis).read(self.b, region)

        return Array(cells.shape, dtype, tile, axis, cells)

    def uniform(self, cell: Value, shape: Shape) -> Array:
        return Array(shape, cell.dtype, lambda region: filled(cell, extent(region)))

    def empty(self, like: Var) -> Array:
        return self.held(np.empty(like.shape, object), like.dtype)

    def kept(self, buffer: Buffer) -> Array:
        rooms = frozenset([buffer.room] if buffer.room else [])
        return Array(
            buffer.shape, buffer.dtype, lambda region: buffer.read(self.b, region), buffer.axis,
            buffer=buffer, rooms=rooms,
        )  # fmt: skip

    def derived(
        self, shape: Shape, dtype: np.dtype, tile: Callable[[Region], Tile], axis: int | None,
        sources: Sequence[Array], cost: int = 0,
    ) -> Array:  # fmt: skip
        """Computed from its `sources` wherever it is read."""
        rooms = frozenset().union(*(source.rooms for source in sources))
        cost += sum(source.cost for source in sources)
        return Array(shape, dtype, tile, axis, rooms=rooms, cost=cost)

    # From one kind to another

    def buffer(self, shape: Shape, dtype: np.dtype, wish: int | None = None) -> Buffer:
        axis = self.axis_for(shape, wish)
        strides, size = padded_strides(shape, axis, self.b.width)
        room = self.scratch.room(size * dtype.itemsize)
        return Buffer(SCRATCH, shape, dtype, strides, axis, True, room)

    def variable(self, shape: Shape, dtype: np.dtype, wish: int | None = None) -> Buffer:
        """For a value that a branch or a loop sets. It is read by `current`."""
        axis = self.axis_for(shape, wish)
        if self.vectors(shape, axis) > FEW:
            return self.buffer(shape, dtype, axis)
        return self.registers(shape, dtype, axis)

    def registers(self, shape: Shape, dtype: np.dtype, axis: int) -> Buffer:
        strides, size = padded_strides(shape, axis, self.b.width)
        return Buffer(self.b.allocation(size * dtype.itemsize), shape, dtype, strides, axis, True)

    def current(self, variable: Buffer) -> Array:
        return self.kept(variable) if variable.room else self.loaded(self.kept(variable))

    def loaded(self, array: Array) -> Array:
        return self.held(array.whole(), array.dtype, array.axis)

    def copy(self, array: Array, target: Buffer, place: Region | None = None) -> Buffer:
        """Write it to the whole `target`, or to a `place` there."""
        axis = self.axis_for(array.shape, target.axis if array.axis is None else array.axis)
        steps = list(array.shape) if array.cells is not None else self.steps(array.shape, axis)
        if array.shape and target.axis != axis:  # so that both sides move whole vectors
            steps[target.axis] = max(steps[target.axis], self.b.width)
        for region in self.sweep(array.shape, steps, axis):
            there = region if place is None else self.inside(region, place)
            target.write(self.b, there, array.tile(region))
        return target

    def inside(self, region: Region, place: Region) -> Region:
        return [span.within(self.b, outer) for span, outer in zip(region, place, strict=True)]

    def stored(self, array: Array, wish: int | None = None) -> Array:
        target = self.buffer(array.shape, array.dtype, array.axis if wish is None else wish)
        return self.kept(self.copy(array, target))

    def computed(self, array: Array) -> Array:
        """The array, such that reading it again repeats no work."""
        if self.is_small(array.shape, array.axis):
            return self.loaded(array) if array.cost else array
        return self.stored(array) if array.cost else array

    def row_major(self, shape: Shape, dtype: np.dtype) -> Buffer:
        return row_major(
            SCRATCH, shape, dtype, self.scratch.room(math.prod(shape) * dtype.itemsize)
        )

    def contiguous(self, array: Array, shape: Shape) -> Buffer:
        """Its entries in row-major order, in another `shape`."""
        buffer, wanted = array.buffer, row_major(SCRATCH, array.shape, array.dtype).strides
        if buffer is None or any(
            length > 1 and stride != other
            for length, stride, other in zip(array.shape, buffer.strides, wanted, strict=True)
        ):
            buffer = self.copy(array, self.row_major(array.shape, array.dtype))
        return row_major(buffer.pointer, shape, array.dtype, buffer.room)

    def _spilled(self, cells: Tile, dtype: np.dtype, axis: int | None) -> Buffer:
        """Registers have no index, so a loop reads a copy. Its room must outlast every loop."""
        known = self.spills.get(id(cells))
        if known is None or not self.b.recalled(("spill", known[1])):
            buffer = self.buffer(cells.shape, dtype, axis)
            with self.b.before_loops():
                buffer.write(self.b, whole(cells.shape), cells)
                self.b.remembered(("spill", buffer), Value(dtype, "", self.b.scope))
            known = self.spills[id(cells)] = cells, buffer
        return known[1]
