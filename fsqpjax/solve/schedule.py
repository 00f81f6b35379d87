"""How a solve is laid out on the device.

A CPU runs the members of a batch one after another, so that none waits for another and branches
are real branches. Accelerators run them in lockstep.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend import core

from fsqpjax.solve.fusion import fused

T = TypeVar("T")


def on_cpu() -> bool:
    device = jax.config.jax_default_device
    return getattr(device, "platform", device or jax.default_backend()) == "cpu"


def scheduled(function: Callable[..., T], *, in_turn: bool = False) -> Callable[..., T]:
    """`function`, fused if it is small and vmapped as a loop, on a CPU or if `in_turn`."""
    if not (in_turn or on_cpu()):
        return function

    def run(*arguments: Any) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        solve = fused(closed) if on_cpu() else core.jaxpr_as_fun(closed)
        results = _in_turn(lambda leaves: solve(*leaves))(jax.tree.leaves(arguments))
        return jax.tree.structure(shapes).unflatten(results)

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
