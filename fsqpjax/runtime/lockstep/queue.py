"""Keeping the lanes full, from a queue of the members whose main loop has not ended.

Outside the lanes, the members are the first axis of an array. One that they share lacks that axis.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from fsqpjax.functions.jaxprs import length_of, part_of, while_parts
from fsqpjax.kernels.numerics import indices
from fsqpjax.runtime.lockstep.dataflow import peak_bytes, varying
from fsqpjax.runtime.lockstep.lanes import Lanes, chosen

MEMORY = 1 << 32  # bytes, for the intermediate results of all the lanes
FULL_WIDTH = 1 << 15  # lanes at which a kernel's bytes cost about as much as its launch
TURNS = 8  # members for each lane beyond that, so that the last few leave little idle
QUORUM = 24  # a loop or a long branch runs if one lane in so many needs it


def width_for(jaxpr: core.Jaxpr, size: int) -> int:
    """How many lanes to give to `size` members."""
    return max(1, min(size, max(FULL_WIDTH, size // TURNS), MEMORY // max(peak_bytes(jaxpr), 1)))


def in_lockstep(closed: core.ClosedJaxpr, size: int, *inputs: Any) -> list[Array]:
    """The results (size, ...) of a member's program, for them all."""
    jaxpr, width = closed.jaxpr, width_for(closed.jaxpr, size)
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *inputs), strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, core.Literal) else known[v] for v in variables]

    def straight(start: int, stop: int) -> None:
        part = part_of(jaxpr, jaxpr.eqns[start:stop], jaxpr.eqns[stop:])
        results = _in_chunks(part, read(part.invars), size, width)
        known.update(zip(part.outvars, results, strict=True))

    loops = [i for i, equation in enumerate(jaxpr.eqns) if equation.primitive.name == "while"]
    if width < size and loops:
        main = max(loops, key=lambda i: length_of(jaxpr.eqns[i]))
        loop = jaxpr.eqns[main]
        straight(0, main)
        known.update(zip(loop.outvars, _queued(loop, read(loop.invars), size, width), strict=True))
        straight(main + 1, len(jaxpr.eqns))
    else:
        straight(0, len(jaxpr.eqns))
    return _for_everyone(read(jaxpr.outvars), jaxpr.outvars, size)


def _in_chunks(part: core.Jaxpr, inputs: list[Any], size: int, width: int) -> list[Any]:
    """Run `part` on `width` members at a time. The last chunk overlaps the one before."""
    own = _are_own(inputs, part.invars)
    varies = varying(part, own)

    def chunk(start: Any) -> list[Any]:
        lanes = Lanes(jnp.ones(width, bool))
        values = [
            _to_lanes(lax.dynamic_slice_in_dim(x, start, width)) if has else x
            for x, has in zip(inputs, own, strict=True)
        ]
        triples = zip(lanes.run(part, *values), part.outvars, varies, strict=True)
        return [_to_members(*lanes.whole([x], [v])) if has else x for x, v, has in triples]

    def stored(number: Array, results: list[Any]) -> list[Any]:
        start = jnp.minimum(number * width, size - width)
        return [
            lax.dynamic_update_slice_in_dim(whole, new, start, 0) if has else new
            for whole, new, has in zip(results, chunk(start), varies, strict=True)
        ]

    if width == size:
        return chunk(0)
    typed: Any = zip((v.aval for v in part.outvars), varies, strict=True)
    blank = [jnp.zeros((size,) * has + t.shape, t.dtype) for t, has in typed]
    return lax.fori_loop(0, -(-size // width), stored, blank)


class _Queue(NamedTuple):
    members: Array  # (size,) a ring
    head: Array
    length: Array
    stuck: Array  # the last turn put off most of its lanes


def _queued(loop: core.JaxprEqn, inputs: list[Any], size: int, width: int) -> list[Array]:
    """Give the first in the queue one trip of the `loop`; those who need more go to the back.

    So the lanes hold members of much the same age, which need much the same work.
    """
    params, own = loop.params, _are_own(inputs, loop.invars)
    start = while_parts(loop, inputs)[2]
    table = _Table([v.aval for v in loop.outvars])

    def turn(state: tuple[list[Array], _Queue]) -> tuple[list[Array], _Queue]:
        rows, queue = state
        seated = indices(width) < queue.length
        members = queue.members[(queue.head + indices(width)) % size]
        pairs = list(zip(inputs, own, strict=True))
        of_test, of_body = (
            [_to_lanes(x[members]) if has else x for x, has in constants]
            for constants in while_parts(loop, pairs)[:2]
        )
        carry = table.unpacked([x[members] for x in rows])

        def going(carry: list[Array]) -> Array:
            return seated & Lanes(seated).run(params["cond_jaxpr"], *of_test, *carry)[0]

        # With nobody waiting for a lane, putting a member off would gain nothing.
        patient = queue.stuck | (queue.length <= width)
        due = going(carry)
        lanes = Lanes(due, jnp.where(patient, 1, max(1, width // QUORUM)))
        new = lanes.whole(lanes.run(params["body_jaxpr"], *of_body, *carry), loop.outvars)
        carry = chosen(lanes.active, new, carry)

        places = jnp.where(seated, members, size + indices(width))
        rows = [_put(x, places, y) for x, y in zip(rows, table.packed(carry), strict=True)]
        again = going(carry)
        back = (queue.head + queue.length + jnp.cumsum(again, dtype=jnp.int32) - 1) % size
        served, returned = (jnp.sum(mask, dtype=jnp.int32) for mask in (seated, again))
        return rows, _Queue(
            _put(queue.members, jnp.where(again, back, size + indices(width)), members),
            (queue.head + served) % size,
            queue.length - served + returned,
            2 * jnp.sum(lanes.active) < jnp.sum(due),
        )

    first = table.packed(list(map(_to_lanes, _for_everyone(start, loop.outvars, size))))
    queue = _Queue(indices(size), jnp.int32(0), jnp.int32(size), jnp.bool_(False))
    rows = lax.while_loop(lambda state: state[1].length > 0, turn, (first, queue))[0]
    return list(map(_to_members, table.unpacked(rows)))


class _Table:
    """Many small arrays as one table of each dtype, since a gather or scatter moves rows best."""

    def __init__(self, types: list[Any]):
        self.types, self.dtypes = types, list(dict.fromkeys(t.dtype for t in types))

    def packed(self, arrays: list[Array]) -> list[Array]:
        """Tables (members, entries) from `arrays` (..., members)."""
        flat = [x.reshape(t.size, x.shape[-1]) for x, t in zip(arrays, self.types, strict=True)]
        return [jnp.concatenate([x for x in flat if x.dtype == dtype]).T for dtype in self.dtypes]

    def unpacked(self, tables: list[Array]) -> list[Array]:
        columns = {table.dtype: table.T for table in tables}
        arrays, start = [], dict.fromkeys(self.dtypes, 0)
        for t in self.types:
            entries = columns[t.dtype][start[t.dtype] : start[t.dtype] + t.size]
            arrays.append(entries.reshape(*t.shape, entries.shape[-1]))
            start[t.dtype] += t.size
        return arrays


def _put(array: Array, places: Array, rows: Array) -> Array:
    return array.at[places].set(rows, mode="drop", unique_indices=True)


def _are_own(values: Sequence[Any], variables: Sequence[Any]) -> list[bool]:
    return [jnp.ndim(x) > v.aval.ndim for x, v in zip(values, variables, strict=True)]


def _for_everyone(values: Sequence[Any], variables: Sequence[Any], size: int) -> list[Array]:
    pairs = zip(values, variables, strict=True)
    return [jnp.broadcast_to(jnp.asarray(x, v.aval.dtype), (size, *v.aval.shape)) for x, v in pairs]


def _to_lanes(array: Array) -> Array:
    return jnp.moveaxis(array, 0, -1)


def _to_members(array: Array) -> Array:
    return jnp.moveaxis(array, -1, 0)
