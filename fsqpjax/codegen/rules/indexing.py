"""Operations at computed places. Each is clamped into range, unless it is a constant in range."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from fsqpjax.codegen.arithmetic import both, clamp, convert, eq, minimum
from fsqpjax.codegen.arrays import Array, Arrays
from fsqpjax.codegen.blocks import Writer
from fsqpjax.codegen.builder import BOOL, INDEX, Builder, Value
from fsqpjax.codegen.graph import Op, Unsupported
from fsqpjax.codegen.memory import Region, Span, extent, is_fixed, sliced, whole
from fsqpjax.codegen.rules.movement import assembled, part
from fsqpjax.codegen.tiles import Tile, apply, filled

COMBINED = {
    "scatter": "", "scatter-add": "add", "scatter-sub": "sub", "scatter-mul": "mul",
    "scatter-min": "min", "scatter-max": "max",
}  # fmt: skip


def clamped(b: Builder, start: Value, most: int) -> tuple[int | Value, Value]:
    """The nearest start from 0 to `most`, and whether that is the one given."""
    if start.dtype == np.uint64:
        start = minimum(b, start, b.constant(most + 1, start.dtype))
    start, zero = convert(b, start, INDEX), b.constant(0, INDEX)
    near = clamp(b, zero, start, b.constant(most, INDEX)) if most else zero
    return near if near.constant is None else int(near.constant), eq(b, near, start)


def _window(a: Arrays, x: Array, starts: Sequence[Array], shape: Sequence[int]) -> Region:
    return [
        Span(clamped(a.b, start.whole().item(), length - count)[0], count)
        for start, length, count in zip(starts, x.shape, shape, strict=True)
    ]


def _dynamic_slice(a: Arrays, op: Op, x: Array, *starts: Array) -> Array:
    return part(a, x, _window(a, x, starts, op.results[0].shape))


def _dynamic_update_slice(a: Writer, op: Op, x: Array, update: Array, *starts: Array) -> Array:
    if not update.size or update.shape == x.shape:
        return update if update.size else x
    place = _window(a, x, starts, update.shape)
    if is_fixed(place) and x.buffer is None:
        return assembled(a, op, [(x, whole(x.shape)), (update, place)])
    return a.kept(a.copy(update, a.writable(op, 0, update.axis), place))


def _all_in_range(op: Op, indexed: Sequence[int], sizes: Sequence[int]) -> bool:
    x, indices = op.inputs[:2]
    if indices.constant is None:
        return False
    table, most = np.asarray(indices.constant), [x.shape[axis] - sizes[axis] for axis in indexed]
    return bool(np.all((table >= 0) & (table <= np.array(most, int))))


def _located(
    b: Builder, x: Array, indices: Array, batch: Region, axes: Any, sizes: Sequence[int],
    in_range: bool,
) -> tuple[Region, Value]:  # fmt: skip
    """The window of these `sizes` that one index vector names, and whether it was in range."""
    indexed, batching, batched = axes
    starts: list[int | Value] = [0] * len(x.shape)
    for axis, source in zip(batching, batched, strict=True):
        starts[axis] = batch[source].start
    inside = b.constant(True, BOOL)
    for i, axis in enumerate(indexed):
        given = indices.tile([*batch, Span(i, 1)]).item()
        if in_range and given.constant is None:
            starts[axis] = convert(b, given, INDEX)
            continue
        starts[axis], fits = clamped(b, given, x.shape[axis] - sizes[axis])
        inside = both(b, inside, fits)
    return list(map(Span, starts, sizes)), inside


def _split(region: Region, window: Sequence[int], absent: Sequence[int], rank: int) -> Any:
    """Of a result's or an update's region: the spans of the batch, and those in the window."""
    spans = iter([region[i] for i in window])
    batch = [span for i, span in enumerate(region) if i not in window]
    return batch, [Span(0, 1) if i in absent else next(spans) for i in range(rank)]


def _gather(a: Arrays, op: Op, x: Array, indices: Array) -> Array:
    b, numbers, result = a.b, op.params["dimension_numbers"], op.results[0]
    window, sizes = numbers.offset_dims, list(map(int, op.params["slice_sizes"]))
    absent = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    axes = (
        numbers.start_index_map,
        numbers.operand_batching_dims,
        numbers.start_indices_batching_dims,
    )
    fills = op.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    if not x.size or op.params["mode"] == lax.GatherScatterMode.ONE_HOT:
        raise Unsupported("the operation gather reads an empty array, or in a mode with no rule")
    x, indices, in_range = a.computed(x), a.computed(indices), _all_in_range(op, axes[0], sizes)

    def read(region: Region) -> Tile:
        cells = np.empty(extent(region), object)
        counts = [1 if i in window else span.count for i, span in enumerate(region)]
        for index in np.ndindex(*counts):
            one = [
                Span(0, region[i].count) if i in window else Span(j, 1) for i, j in enumerate(index)
            ]
            batch, own = _split(a.inside(one, region), window, absent, len(x.shape))
            place, inside = _located(b, x, indices, batch, axes, sizes, in_range)
            found = x.tile(a.inside(own, place)).reshape(extent(one))
            if fills:
                fill = filled(b.constant(op.params["fill_value"], x.dtype))
                found = apply(b, "select", filled(inside), found, fill)
            cells[sliced(one)] = found
        return cells

    rows = [i for i in window if result.shape[i] > 1]
    array = a.derived(result.shape, x.dtype, read, rows[-1] if rows else None, [x, indices], 2)
    if rows or array.size <= 2 * a.unrolled:
        return a.computed(array)
    if in_range and x.buffer and len(x.shape) == 1:  # so short a read is left to its reader
        return array
    target = a.buffer(array.shape, array.dtype)  # one entry at a time, as no vector can be loaded
    for region in a.sweep(array.shape, [1] * len(array.shape), target.axis):
        target.write(b, region, read(region))
    return a.kept(target)


def _scatter(a: Writer, op: Op, x: Array, indices: Array, updates: Array) -> Array:
    """The updates in order. One whose window is out of range is dropped, unless it is clipped."""
    b, numbers = a.b, op.params["dimension_numbers"]
    if not updates.size:
        return x
    if op.name == "scatter" and op.params["update_jaxpr"] is not None:
        raise Unsupported("the operation scatter applies a function")
    window = numbers.update_window_dims
    absent = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    axes = (
        numbers.scatter_dims_to_operand_dims, numbers.operand_batching_dims,
        numbers.scatter_indices_batching_dims,
    )  # fmt: skip
    sizes = extent(_split(whole(updates.shape), window, absent, len(x.shape))[1])
    indices, updates = a.computed(indices), a.computed(updates)
    in_range = _all_in_range(op, axes[0], sizes)

    def updated(region: Region, read: Any) -> tuple[Region, Tile]:
        batch, own = _split(region, window, absent, len(x.shape))
        place, inside = _located(b, x, indices, batch, axes, sizes, in_range)
        old = read(place := a.inside(own, place))
        new = updates.tile(region).reshape(old.shape)
        new = apply(b, COMBINED[op.name], old, new) if COMBINED[op.name] else new
        clips = op.params["mode"] == lax.GatherScatterMode.CLIP
        return place, new if clips else apply(b, "select", filled(inside), new, old)

    known = indices.cells is not None and all(c.constant is not None for c in indices.cells.flat)
    if known and a.is_small(x.shape, x.axis) and a.is_small(updates.shape):
        cells = x.whole().copy()
        for index in np.ndindex(*(1 if i in window else n for i, n in enumerate(updates.shape))):
            one = [Span(j, updates.shape[i] if i in window else 1) for i, j in enumerate(index)]
            place, new = updated(one, a.held(cells, x.dtype).tile)
            cells[sliced(place)] = new
        return a.held(cells, x.dtype, x.axis)
    target = a.writable(op, 0)
    steps = [2 * b.width if window[-1:] == (i,) else 1 for i in range(len(updates.shape))]
    for region in a.sweep(updates.shape, steps):
        target.write(b, *updated(region, a.kept(target).tile))
    return a.kept(target)


RULES: dict[str, Any] = dict.fromkeys(COMBINED, _scatter) | {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
}
