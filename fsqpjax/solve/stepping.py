"""A solve in single iterations, for those who own the loop."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from fsqpjax.kernels.numerics import full_precision
from fsqpjax.model.block import static
from fsqpjax.model.solution import Solution
from fsqpjax.model.statements import Objective, PyTree
from fsqpjax.solve.derivatives import differentiable
from fsqpjax.solve.driver import Driver, Progress, Task
from fsqpjax.solve.options import prepare
from fsqpjax.solve.schedule import in_lockstep, in_turn


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class SolverState:
    """A solve in progress: a pytree, fit to be the carry of a loop."""

    _task: Task
    _progress: Progress
    _driver: Driver = static()

    @property
    def done(self) -> Array:
        return ~self._progress.running

    @property
    def solution(self) -> Solution:
        """Where the solve stands. Its status is `RUNNING` until it is done."""
        read = _solution
        for _ in range(self.done.ndim):
            read = jax.vmap(read)
        return read(self)


def init(objective: Objective, x0: PyTree, args: Any = (), **as_minimize: Any) -> SolverState:
    """The state before the first iteration. The arguments are those of `fq.minimize`."""
    driver, task = prepare(objective, x0, args, **as_minimize)
    return SolverState(task, _begin(driver, task), driver)


@jax.jit
@full_precision
def step(state: SolverState) -> SolverState:
    """Take one iteration. A state that is done comes back unchanged."""

    def advance(task: Task, progress: Progress) -> Progress:
        return state._driver.advance(task, progress, 1)

    data = lax.stop_gradient((state._task, state._progress))
    progress = advance(*data) if in_lockstep(state._driver) else in_turn(advance, *data)
    return replace(state, _progress=progress)


def with_resolution(state: SolverState, resolution: Callable[[np.ndarray], Any]) -> SolverState:
    """Say how finely inexact gradients can place a minimiser (n,), as a function of the point."""
    task, x = state._task, np.asarray(state._progress.state.point.x)
    limits = task.limits._replace(resolution=resolution(x))
    return replace(state, _task=task._replace(limits=limits))


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _begin(driver: Driver, task: Task) -> Progress:
    return driver.begin(lax.stop_gradient(task))


@jax.jit
@full_precision
def _solution(state: SolverState) -> Solution:
    task = state._task
    outcome = state._driver.end(*lax.stop_gradient((task, state._progress)))
    return differentiable(task.problem, task.x0, outcome).solution(task.problem)
