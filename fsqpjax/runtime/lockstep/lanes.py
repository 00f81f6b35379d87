"""Following a program's loops and branches, with a mask of the lanes that are in them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from fsqpjax.functions.jaxprs import (
    CALLS,
    ELEMENTWISE,
    descended,
    equations,
    inside,
    length_of,
    scan_parts,
    while_parts,
)
from fsqpjax.runtime.lockstep.dataflow import callee, varying_in_scan
from fsqpjax.runtime.lockstep.forms import BY_AXIS, RESHAPING, lane_form, masked, spread

LONG_BRANCH = 1000  # equations; skipping fewer saves less than the wait and the copies cost
SHORT_SCAN = 300  # equations in all its trips, which are then written out so that they fuse

# Whatever these are given, they end at once and nobody sees it.
HARMLESS = frozenset({
    "bitcast_convert_type", "dot_general", "dynamic_slice", "dynamic_update_slice", "gather", "pad",
    "scatter", "scatter-add", "sort", "tile", "top_k", "cond", "iota", "retype", "scan",
    *ELEMENTWISE, *BY_AXIS, *RESHAPING, *CALLS,
})  # fmt: skip


class Lanes:
    """The lanes that are at one place in a program. The others compute too, and it is ignored.

    A loop or a long branch that fewer than `quorum` lanes need is not run for them. They are put
    off: they leave `active`, and their results mean nothing.
    """

    def __init__(self, active: Array, quorum: Array | int = 1):
        self.active, self.quorum = active, quorum  # (width,) and a count

    def run(self, program: Any, *inputs: Any) -> list[Any]:
        jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *inputs), strict=True))

        def read(variable: Any) -> Any:
            return variable.val if isinstance(variable, core.Literal) else known[variable]

        for equation in jaxpr.eqns:
            results = self._apply(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def whole(self, values: Sequence[Any], variables: Sequence[Any]) -> list[Array]:
        """The `values`, with an axis of lanes even where all share one."""
        pairs = zip(values, variables, strict=True)
        return [spread(value, v.aval.shape, self.active.size) for value, v in pairs]

    def _apply(self, equation: core.JaxprEqn, values: list[Any]) -> Sequence[Any]:
        name = equation.primitive.name
        own = [jnp.ndim(x) > _rank(v) for x, v in zip(values, equation.invars, strict=True)]
        if (program := callee(equation)) is not None:
            return self.run(program, *values)
        if not any(own):
            plain = functools.partial(_bound, equation, *values)
            return self._if_any(plain) if _is_opaque(equation) else plain()
        if name in ("while", "cond", "scan"):
            return getattr(self, f"_{name}")(equation, values, own)
        if (results := lane_form(equation, values, self.active.size)) is not None:
            return results if equation.primitive.multiple_results else [results]
        mapped = _mapped(masked(_with_callbacks_in_turn(equation)), own)
        if _is_harmless(equation):
            return mapped(*values)
        # A callback or a library must see nothing that the member itself would not have shown it.
        lender = jnp.argmax(self.active)
        pairs = zip(values, own, strict=True)
        lent = [jnp.where(self.active, x, x[..., lender, None]) if has else x for x, has in pairs]
        return self._if_any(lambda: mapped(*lent))

    def _if_any(self, compute: Any) -> list[Any]:
        compute = jax.jit(compute)
        shapes = jax.eval_shape(compute)
        return lax.cond(jnp.any(self.active), compute, lambda: jax.tree.map(jnp.zeros_like, shapes))

    def _within(self, mask: Array, program: Any, *inputs: Any) -> tuple[list[Array], Array]:
        """The results in the lanes of `mask` (width,), and those of them that were put off."""
        inner = Lanes(mask, self.quorum)
        results = self.whole(inner.run(program, *inputs), program.jaxpr.outvars)
        return results, mask & ~inner.active if inner.active is not mask else jnp.zeros_like(mask)

    def _while(self, equation: core.JaxprEqn, values: list[Any], own: list[bool]) -> list[Array]:
        params, (of_test, of_body, start) = equation.params, while_parts(equation, values)

        def going(carry: list[Array], running: Array) -> Array:
            return running & Lanes(running).run(params["cond_jaxpr"], *of_test, *carry)[0]

        def trip(loop: Any) -> Any:
            carry, running, active = loop
            new, late = self._within(running, params["body_jaxpr"], *of_body, *carry)
            carry = chosen(running, new, carry)
            return carry, going(carry, running & ~late), active & ~late

        first = self.whole(start, equation.outvars)
        loop = first, going(first, self.active), self.active
        carry, running, active = lax.while_loop(lambda loop: self._quorate(loop[1]), trip, loop)
        self.active = active & ~running
        return carry

    def _cond(self, equation: core.JaxprEqn, values: list[Any], own: list[bool]) -> list[Array]:
        branches = equation.params["branches"]
        if equation.params.get("branches_platforms"):  # a branch may not lower for this platform
            return self._by_platform(equation, values)
        results, entering = None, self.active
        for number, branch in enumerate(branches):
            here = values[0] == number
            mask = entering & here
            taken = functools.partial(self._branch, branch, values[1:], here, mask, results)
            if not _is_long(branch.jaxpr):
                results = taken()[0]
                continue
            skipped = (
                results or [jnp.zeros((*t.shape, mask.size), t.dtype) for t in branch.out_avals],
                mask,
            )
            results, late = lax.cond(self._quorate(mask), taken, lambda skipped=skipped: skipped)
            self.active &= ~late
        return results or []

    def _branch(self, branch: Any, inputs: list[Any], here: Array, mask: Array, others: Any) -> Any:
        new, late = self._within(mask, branch, *inputs)
        return new if others is None else chosen(here, new, others), late

    def _by_platform(self, equation: core.JaxprEqn, values: list[Any]) -> list[Array]:
        choices: dict[str, Any] = {}
        params = equation.params
        for names, branch in zip(params["branches_platforms"], params["branches"], strict=True):
            run = functools.partial(Lanes(self.active)._within, self.active, branch)
            choices |= dict.fromkeys(names or ["default"], run)
        return lax.platform_dependent(*values[1:], **choices)[0]

    def _scan(self, equation: core.JaxprEqn, values: list[Any], own: list[bool]) -> list[Any]:
        params, body = equation.params, equation.params["jaxpr"]
        fixed, first, sequences = scan_parts(equation, values)
        carried = scan_parts(equation, varying_in_scan(equation, own))[1]

        def settled(carry: Sequence[Any]) -> list[Any]:
            triples = zip(carry, equation.outvars, carried, strict=False)
            return [self.whole([x], [v])[0] if has else x for x, v, has in triples]

        def trip(loop: Any, entries: list[Any]) -> Any:
            inner = Lanes(loop[1], self.quorum)
            results = inner.run(body, *fixed, *loop[0], *entries)
            return (settled(results[: len(first)]), inner.active), results[len(first) :]

        start, length = (settled(first), self.active), params["length"]
        short = length * length_of(equation) <= SHORT_SCAN and not _is_long(body.jaxpr)
        (carry, self.active), stacked = lax.scan(
            trip, start, sequences, length, params["reverse"], short
        )
        return [*carry, *stacked]

    def _quorate(self, mask: Array) -> Array:
        return jnp.sum(mask, dtype=jnp.int32) >= self.quorum


def chosen(mask: Array, new: Sequence[Array], old: Sequence[Array]) -> list[Array]:
    """`new` in the lanes of `mask`, and `old` in the others."""
    return [a if a is b else jnp.where(mask, a, b) for a, b in zip(new, old, strict=True)]


def _mapped(equation: core.JaxprEqn, own: list[bool]) -> Callable[..., list[Array]]:
    """The operation on lanes, by `jax.vmap`, or in turn where that would change its results."""
    alone = functools.partial(_bound, equation)
    if not any(map(_draws_by_batch, _with_inner(equation))):
        return jax.vmap(alone, tuple(-1 if has else None for has in own), -1)

    def in_turn(*values: Any) -> list[Array]:
        def member(entries: list[Any]) -> list[Any]:
            return alone(*(x if e is None else e for x, e in zip(values, entries, strict=True)))

        members = [
            jnp.moveaxis(x, -1, 0) if has else None for x, has in zip(values, own, strict=True)
        ]
        return [jnp.moveaxis(result, 0, -1) for result in lax.map(member, members)]

    return in_turn


def _draws_by_batch(equation: core.JaxprEqn) -> bool:
    """Under `vmap`, XLA's own generator makes every member's bits from the first member's key."""
    keys = (str(getattr(v.aval, "dtype", "")) for v in equation.invars)
    return equation.primitive.name == "rng_bit_generator" or any("rbg>" in key for key in keys)


def _with_callbacks_in_turn(equation: core.JaxprEqn) -> core.JaxprEqn:
    if equation.params.get("vmap_method", "") is None:
        return equation.replace(params=equation.params | {"vmap_method": "sequential"})
    return descended(equation, _with_callbacks_in_turn)


def _with_inner(equation: core.JaxprEqn) -> list[core.JaxprEqn]:
    return [equation, *inside(equation)]


def _is_harmless(equation: core.JaxprEqn) -> bool:
    return all(e.primitive.name in HARMLESS for e in _with_inner(equation))


def _bound(equation: core.JaxprEqn, *values: Any) -> list[Any]:
    inputs: list[Any] = [core.Var(v.aval) for v in equation.invars]
    alone = core.Jaxpr(
        [], inputs, equation.outvars, [equation.replace(invars=inputs)], debug_info=_NO_NAMES
    )
    return jax.core.eval_jaxpr(alone, (), *values)


_NO_NAMES = jax.make_jaxpr(lambda: 0)().jaxpr.debug_info.with_unknown_names()


def _rank(variable: Any) -> int:
    return len(getattr(variable.aval, "shape", ()))


def _is_opaque(equation: core.JaxprEqn) -> bool:
    return any(e.primitive.name == "while" or "callback" in e.params for e in _with_inner(equation))


def _is_long(jaxpr: core.Jaxpr) -> bool:
    names = [equation.primitive.name for equation in equations(jaxpr)]
    return len(names) > LONG_BRANCH or "while" in names or "scan" in names
