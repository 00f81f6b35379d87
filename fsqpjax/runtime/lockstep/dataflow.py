"""What can be read from a member's program without running it."""

from collections.abc import Sequence
from typing import Any

from jax.extend import core

from fsqpjax.functions.jaxprs import CALLS, is_user_call, scan_parts


def callee(equation: core.JaxprEqn) -> Any:
    """The program that an equation merely calls; or None, as for the user's own code."""
    if is_user_call(equation):
        return None
    name, params = equation.primitive.name, equation.params
    if name == "custom_vmap_call":
        # The rule of `when` guards a branch, as lanes do anyway. Any other rule is kept.
        last = params["call"].jaxpr.eqns[-1:]
        return params["call"] if last and last[0].primitive.name == "cond" else None
    return params[CALLS[name]] if name in CALLS else None


def varying(program: Any, own: Sequence[bool]) -> list[bool]:
    """Which results may differ between members, given which inputs are their `own`."""
    jaxpr = getattr(program, "jaxpr", program)
    found = {id(v) for v, has in zip(jaxpr.invars, own, strict=True) if has}
    for equation in jaxpr.eqns:
        flags = [id(v) in found for v in equation.invars]
        if (inner := callee(equation)) is not None:
            results = varying(inner, flags)
        else:
            results = [any(flags)] * len(equation.outvars)
        found.update(id(v) for v, has in zip(equation.outvars, results, strict=True) if has)
    return [id(v) in found for v in jaxpr.outvars]


def varying_in_scan(equation: core.JaxprEqn, own: list[bool]) -> list[bool]:
    """Which inputs of a scan's body may differ between members, on any trip."""
    fixed, carry, sequences = scan_parts(equation, own)
    results = varying(equation.params["jaxpr"], own)
    grown = [*fixed, *(a or b for a, b in zip(carry, results, strict=False)), *sequences]
    return own if grown == own else varying_in_scan(equation, grown)


def peak_bytes(jaxpr: core.Jaxpr) -> int:
    """The most memory that the program's intermediate results take at once, were none fused."""
    live: dict[int, int] = {}
    peak = 0
    made = {id(v) for equation in jaxpr.eqns for v in equation.outvars}
    live.update((id(v), _bytes(v)) for v in jaxpr.outvars if id(v) in made)
    for equation in reversed(jaxpr.eqns):
        live.update((id(v), _bytes(v)) for v in equation.invars if id(v) in made)
        inside = max(map(peak_bytes, core.jaxprs_in_params(equation.params)), default=0)
        peak = max(peak, sum(live.values()) + inside)
        for variable in equation.outvars:
            live.pop(id(variable), None)
    return peak


def _bytes(variable: Any) -> int:
    return getattr(variable.aval, "size", 0) and variable.aval.size * variable.aval.dtype.itemsize
