"""How a solve is laid out on the device.

A CPU runs the members of a batch one after another, so that none waits for another and branches
are real branches. Accelerators run them in lockstep.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from fsqpjax.model.jaxprs import equations
from fsqpjax.tune import T as TT

T = TypeVar("T")

# What XLA's CPU backend can place inside a single kernel. Anything else leaves the solve unfused.
FUSABLE = frozenset(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim
    cbrt ceil clamp closed_call concatenate cond convert_element_type copy copy_p cos cosh cumsum
    custom_jvp_call custom_vmap_call div dot_general dynamic_slice dynamic_update_slice eq erf erfc
    exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max
    min mul ne neg not or pad pow reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
    rem reshape rev rsqrt scan select_n shift_right_logical bitcast_convert_type sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()
)
FUSABLE_SIZE = TT("fs",4000)  # XLA hands larger arrays to libraries, which a kernel cannot call
FUSION_TESTED_BELOW = (0, 13)


def on_cpu() -> bool:
    device = jax.config.jax_default_device
    return getattr(device, "platform", device or jax.default_backend()) == "cpu"


def scheduled(function: Callable[..., T], *, in_turn: bool = False) -> Callable[..., T]:
    """`function`, fused if it is small and vmapped as a loop, on a CPU or if `in_turn`."""
    if not (in_turn or on_cpu()):
        return function

    def run(*arguments: Any) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        solve = jax.jit(core.jaxpr_as_fun(closed))
        fuse = on_cpu() and _is_fusable(closed.jaxpr)

        def one(leaves: list[Array]) -> list[Array]:
            first, *rest = solve(*leaves)
            if fuse:
                # One kernel in place of hundreds, each of which costs more to launch than to run.
                first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
            return [first, *rest]

        return jax.tree.structure(shapes).unflatten(_in_turn(one)(jax.tree.leaves(arguments)))

    return run


def _in_turn(function: Callable[[list[Array]], list[Array]]) -> Any:
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def one_by_one(size: int, mapped: Any, leaves: list[Array]) -> Any:
        def all_members(leaves: list[Array]) -> list[Array]:
            def member(own: list[Any]) -> list[Array]:
                return function([s if o is None else o for o, s in zip(own, leaves, strict=True)])

            own = [leaf if has else None for leaf, has in zip(leaves, mapped[0], strict=True)]
            return lax.map(member, own)

        results = _in_turn(all_members)(leaves)
        return results, [True] * len(results)

    return wrapped


def _is_fusable(jaxpr: core.Jaxpr) -> bool:
    if TT("dbg",0): print({e.primitive.name for e in equations(jaxpr)} - FUSABLE, len(list(equations(jaxpr))), max(v.aval.size for e in equations(jaxpr) for v in e.outvars))
    return jax.__version_info__[:2] < FUSION_TESTED_BELOW and all(
        equation.primitive.name in FUSABLE
        and all(
            v.aval.size <= FUSABLE_SIZE and v.aval.dtype.kind in "biuf"
            for v in (*equation.invars, *equation.outvars)
        )
        for equation in equations(jaxpr)
    )
