"""How a solve, and a `vmap` of solves, is laid out on the device.

A CPU runs the members one after another, so that none waits for another and branches are real
branches. An accelerator runs them in lockstep, and refills the lanes of those that have finished.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend import core
from jax.sharding import PartitionSpec

from fsqpjax.fusion.loops import fused
from fsqpjax.model.sharding import explicit_axes, mesh_of, no_mesh, unplaced
from fsqpjax.solve.driver import Driver, Progress, Task
from fsqpjax.solve.outcome import Outcome
from fsqpjax.solve.programs import on_cpu

LANES = 8192
ROUND = 8  # iterations between refills


def in_lockstep(driver: Driver) -> bool:
    """Whether the members of a `vmap` move together. A callback must see them one at a time."""
    return not on_cpu() and driver.callback is None


def run(driver: Driver, task: Task) -> Outcome:
    """The whole solve."""

    def whole(task: Task) -> Outcome:
        return driver.end(task, driver.advance(task, driver.begin(task)))

    if not in_lockstep(driver):
        return in_turn(whole, task)
    solve = custom_vmap(whole)

    @solve.def_vmap
    def together(size: int, mapped: Any, task: Task) -> Any:
        axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, mapped[0])
        if size <= LANES:
            outcome = jax.vmap(whole, (axes,))(task)
        else:
            outcome = jax.vmap(driver.end, (axes, 0))(
                task, _refilled(driver, task, mapped[0], axes)
            )
        return outcome, jax.tree.map(lambda _: True, outcome)

    return solve(task)


def in_turn(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function`, fused on a CPU, such that `vmap` makes a loop of it."""
    with no_mesh():
        trace = jax.make_jaxpr(function, return_shape=True)
        closed, shapes = trace(*jax.tree.map(unplaced, arguments))
    call = core.jaxpr_as_fun(closed)
    results = _looped(lambda leaves: call(*leaves))(jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _looped(function: Callable[[list[Array]], list[Array]]) -> Any:
    # The loop over members is fused too, since storing their results would be many launches.
    @custom_vmap
    def wrapped(leaves: list[Array]) -> list[Array]:
        return fused(jax.make_jaxpr(function)(leaves))(*leaves) if on_cpu() else function(leaves)

    @wrapped.def_vmap
    def one_by_one(size: int, mapped: Any, leaves: list[Array]) -> Any:
        def all_members(leaves: list[Array]) -> list[Array]:
            def member(own: list[Any]) -> list[Array]:
                return function([s if o is None else o for o, s in zip(own, leaves, strict=True)])

            own = [leaf if has else None for leaf, has in zip(leaves, mapped[0], strict=True)]
            return lax.map(member, own)

        results = _on_own_devices(_looped(all_members), leaves, mapped[0])
        return results, [True] * len(results)

    return wrapped


def _on_own_devices(function: Any, leaves: list[Array], mapped: list[bool]) -> list[Array]:
    """If the batch axis is explicitly sharded, each device loops over its own members."""
    split = [x for x, has in zip(leaves, mapped, strict=True) if has and any(explicit_axes(x)[:1])]
    if not split:
        return function(leaves)
    mesh, members = mesh_of(split[0]), PartitionSpec(explicit_axes(split[0])[0])
    specs = [members if has else PartitionSpec() for has in mapped]
    leaves = jax.reshard(leaves, [jax.NamedSharding(mesh, spec) for spec in specs])
    sharded = jax.shard_map(
        function, mesh=mesh, in_specs=(specs,), out_specs=members, check_vma=False
    )
    return sharded(leaves)


def _refilled(driver: Driver, task: Task, mapped: Any, axes: Any) -> Progress:
    """Advance a batch, giving the lanes in each round to members that are still running."""

    def one_round(everyone: Progress) -> Progress:
        lanes = jnp.argsort(~everyone.running)[:LANES]
        tasks = jax.tree.map(lambda leaf, has: leaf[lanes] if has else leaf, task, mapped)
        before = jax.tree.map(lambda leaf: leaf[lanes], everyone)
        after = jax.vmap(functools.partial(driver.advance, iterations=ROUND), (axes, 0))(
            tasks, before
        )
        return jax.tree.map(lambda leaf, new: leaf.at[lanes].set(new), everyone, after)

    first = jax.vmap(driver.begin, (axes,))(task)
    return lax.while_loop(lambda everyone: jnp.any(everyone.running), one_round, first)
