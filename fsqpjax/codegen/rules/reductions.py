"""Sums, extremes and products of matrices."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fsqpjax.codegen.arithmetic import convert, select
from fsqpjax.codegen.arrays import Array, Arrays
from fsqpjax.codegen.builder import BOOL, Builder, Value
from fsqpjax.codegen.graph import Op, Unsupported
from fsqpjax.codegen.memory import Region, extent, whole
from fsqpjax.codegen.rules.elementwise import converted
from fsqpjax.codegen.rules.movement import counted, spread
from fsqpjax.codegen.tiles import Tile, apply, as_bits, filled, fold, neutral

REDUCTIONS = {
    "reduce_and": "and", "reduce_max": "max", "reduce_min": "min", "reduce_or": "or",
    "reduce_prod": "mul", "reduce_sum": "add", "reduce_xor": "xor",
}  # fmt: skip
ACCUMULATORS = 8  # vectors; they hide the latency of an addition, and still fit the registers
LONG_SUM = 64  # trips; a longer sum is one of partial sums, so that its rounding errors stay small


def reduced(a: Arrays, name: str, terms: Array, axes: Sequence[int]) -> Array:
    b, shape, dtype = a.b, terms.shape, terms.dtype
    kept = [i for i in range(len(shape)) if i not in axes]
    outer = tuple(shape[i] for i in kept)
    if not terms.size:
        return a.uniform(neutral(b, name, dtype), outer)
    axis = a.axis_for(shape, terms.axis)
    own_axis = kept.index(axis) if axis in kept else None
    if a.vectors(shape, axis) <= 2 * a.unrolled and a.is_small(outer, own_axis):
        cells = fold(b, name, terms.whole(), axes, axis)
        if name == "add" and terms.size > cells.size:  # XLA starts from 0, so -0 + -0 is 0
            zero = filled(neutral(b, name, dtype))
            cells = apply(b, name, cells, zero, axis=a.axis_for(outer, own_axis))
        return a.held(cells, dtype, own_axis)
    steps = _blocking(a, terms, kept, axis)
    target = a.buffer(outer, dtype, own_axis)
    for region in a.sweep(outer, [steps[i] for i in kept]):
        place = list(whole(shape))
        for i, span in zip(kept, region, strict=True):
            place[i] = span
        totals = _accumulated(a, name, terms, place, steps, axis)
        target.write(b, region, fold(b, name, totals, axes, axis))
    return a.kept(target)


def _blocking(a: Arrays, terms: Array, kept: list[int], axis: int) -> list[int]:
    """The shape of the accumulators. Several results at once share what they read."""
    shape, width = terms.shape, a.b.width
    steps, others = [1] * len(shape), [i for i in reversed(kept) if i != axis and shape[i] > 1]
    room = max(1, ACCUMULATORS // max(1, terms.cost // 2))  # a long formula is written out less
    room = 1 if a.is_compact else room
    vectors = min(-(-shape[axis] // width), max(1, room // 2) if axis in kept or not others else 1)
    steps[axis], room = min(shape[axis], vectors * width), room // vectors
    for i in others:
        steps[i] = min(shape[i], room, 4)
        room //= steps[i]
    return steps


def _accumulated(
    a: Arrays, name: str, terms: Array, place: Region, steps: Sequence[int], axis: int
) -> Tile:
    """A tile of at most `steps`, in which all those of the terms at a `place` are combined."""
    b, counts = a.b, extent(place)
    shape = tuple(map(min, counts, steps))
    totals = a.registers(shape, terms.dtype, axis)
    totals.write(b, whole(shape), filled(neutral(b, name, terms.dtype), shape))
    for cells in _tiles(a, name, terms, place, shape, axis):
        before = totals.read(b, whole(shape)).copy()
        part = tuple(map(slice, cells.shape))
        before[part] = apply(b, name, before[part], cells, axis=axis)
        totals.write(b, whole(shape), before)
    return totals.read(b, whole(shape))


def _tiles(
    a: Arrays, name: str, terms: Array, place: Region, steps: Sequence[int], axis: int
) -> Iterator[Tile]:
    counts = extent(place)
    trips = [count // step for count, step in zip(counts, steps, strict=True)]
    if name != "add" or terms.dtype.kind != "f" or math.prod(trips) <= 2 * LONG_SUM:
        for region in a.sweep(counts, steps, axis):
            yield terms.tile(a.inside(region, place))
        return
    blocks, room = list(steps), max(LONG_SUM, math.prod(trips) // LONG_SUM)
    for i in sorted(range(len(steps)), key=lambda i: i != axis):
        taken = min(room, trips[i])
        blocks[i], room = counts[i] if taken == trips[i] else taken * steps[i], room // taken
    for region in a.sweep(counts, blocks, axis):
        yield _accumulated(a, name, terms, a.inside(region, place), steps, axis)


def _reduce(a: Arrays, op: Op, x: Array) -> Array:
    return reduced(a, REDUCTIONS[op.name], x, op.params["axes"])


def _arg_extreme(a: Arrays, op: Op, x: Array) -> Array:
    """The first place of the extreme entry. A NaN is the most extreme."""
    (along,), dtype, x = op.params["axes"], op.results[0].dtype, a.computed(x)
    if x.size == x.shape[along] <= 64 and a.b.width > 1:
        place = convert(a.b, _first_extreme(a.b, op.name, x.whole().ravel()), dtype)
        return a.held(filled(place, op.results[0].shape), dtype)
    kept, axis = [i for i in range(len(x.shape)) if i != along], a.axis_for(x.shape, x.axis)
    extreme = spread(a, reduced(a, op.name[3:], x, [along]), x.shape, kept)
    numbers, do = counted(a, x.shape, along, dtype), functools.partial(apply, a.b, axis=axis)

    def candidates(region: Region) -> Tile:
        cells = x.tile(region)
        found = do("or", do("eq", cells, extreme.tile(region)), do("ne", cells, cells))
        return do("select", found, numbers.tile(region), filled(a.b.constant(last, dtype)))

    last = x.shape[along] - 1
    return reduced(a, "min", a.derived(x.shape, dtype, candidates, axis, [x], 2), [along])


def _first_extreme(b: Builder, name: str, cells: Tile) -> Value:
    """The same for one short row. A solver waits for such a choice, so its chain is kept short."""
    extreme = fold(b, "greater" if name == "argmax" else "lesser", cells, [0], 0)
    found = as_bits(b, apply(b, "eq", cells, extreme).tolist())
    if cells[0].dtype.kind == "f":
        undefined = as_bits(b, apply(b, "ne", cells, cells).tolist())
        found = select(b, convert(b, undefined, BOOL), undefined, found)
    return b.call("llvm.cttz.i64", found.dtype, found, b.constant(False, BOOL))


def _dot_general(a: Arrays, op: Op, *operands: Array) -> Array:
    """A sum over the last axes of an array of products, whose first axes are the result's."""
    (summed, batch), result = op.params["dimension_numbers"], op.results[0]
    if not isinstance(op.params["precision"], tuple | None):
        raise Unsupported("the operation dot_general names an algorithm")
    if operands[0].dtype == operands[1].dtype and not np.can_cast(operands[0].dtype, result.dtype):
        raise Unsupported("the operation dot_general gives a narrower dtype than it takes")
    operands = tuple(converted(a, x, result.dtype) for x in operands)
    rank, first, places = len(result.shape), len(batch[0]), []
    shape = (*result.shape, *(operands[0].shape[i] for i in summed[0]))
    if not all(shape):
        return a.uniform(a.b.constant(0, result.dtype), result.shape)
    for x, inner, shared in zip(operands, summed, batch, strict=True):
        free = [i for i in range(len(x.shape)) if i not in (*inner, *shared)]
        goes = [*range(len(shared)), *range(first, first + len(free)), *range(rank, len(shape))]
        places.append([to for _, to in sorted(zip((*shared, *free, *inner), goes, strict=True))])
        first += len(free)
    axis = _product_axis(a, operands, places, shape, rank)
    sides = [_factor(a, x, own, shape, axis) for x, own in zip(operands, places, strict=True)]

    def products(region: Region) -> Tile:
        return apply(a.b, "mul", *(side.tile(region) for side in sides), axis=axis)

    terms = a.derived(shape, result.dtype, products, axis, sides, 1)
    return reduced(a, "add", terms, range(rank, len(shape)))


def _product_axis(
    a: Arrays, operands: Sequence[Array], places: list[list[int]], shape: tuple[int, ...], rank: int
) -> int:
    """The axis for vectors that takes the fewest instructions, shuffles included."""

    def cost(axis: int) -> float:
        pairs = zip(operands, places, strict=True)
        turned = (x for x, to in pairs if x.axis is not None and axis in to and to[x.axis] != axis)
        across = math.prod(shape[:rank]) * 2 * (axis >= rank)
        return 2 * a.vectors(shape, axis) + sum(x.size for x in turned) + across

    return min(reversed(range(len(shape))), key=cost, default=0)


def _factor(a: Arrays, x: Array, axes: list[int], shape: tuple[int, ...], axis: int) -> Array:
    """An operand, spread over the array of products."""
    if axis in axes and x.size < math.prod(shape) and not a.is_small(x.shape, x.axis):
        own = axes.index(axis)
        x = x if x.axis in (None, own) else a.stored(x, own)
    return spread(a, x, shape, axes)


RULES: dict[str, Any] = dict.fromkeys(REDUCTIONS, _reduce) | {
    "argmax": _arg_extreme,
    "argmin": _arg_extreme,
    "dot_general": _dot_general,
}
