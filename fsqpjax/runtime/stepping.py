"""A solve in single iterations, for those who own the loop."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from fsqpjax.functions.layout import PyTree
from fsqpjax.iteration.outcome import with_whole_variables
from fsqpjax.model.block import static
from fsqpjax.model.statements import Objective
from fsqpjax.results.solution import Solution
from fsqpjax.runtime.driver import Driver, Progress, Task
from fsqpjax.runtime.minimize import solution_of
from fsqpjax.runtime.options import prepare
from fsqpjax.runtime.programs import Program
from fsqpjax.runtime.schedule import scheduled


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
        layout = self._task.problem.layout
        return with_whole_variables(_solution(self.done.ndim, self), layout)


def init(objective: Objective, x0: PyTree, args: Any = (), **as_minimize: Any) -> SolverState:
    """The state before the first iteration, for `fq.step`. It has `done` and `solution`.

    Args:
        objective, x0, args, as_minimize: as for `fq.minimize`.

    >>> print(fq.init(lambda x: (x - 3) ** 2, 0.0, bounds=(None, 1)).done)
    False
    """
    driver, task = prepare(objective, x0, args, **as_minimize)
    # The caller may change its own arrays between steps.
    task = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, task)
    return SolverState(task, _begin(driver, task), driver)


def step(state: SolverState) -> SolverState:
    """Take one iteration. A state that is done comes back unchanged.

    Args:
        state: from `fq.init`, or from the last step.

    >>> state = fq.init(lambda x: (x - 3) ** 2, 0.0, bounds=(None, 1))
    >>> while not state.done:
    ...     state = fq.step(state)
    >>> print(state.solution.x)
    1.0
    """
    return replace(state, _progress=_advance(state._driver, state._task, state._progress))


def gradient_at(state: SolverState) -> Array:
    """(n,) of a scalar objective, as the solver has it."""
    return state._progress.state.current.jacobian[0]


@Program
def _advance(driver: Driver, task: Task, progress: Progress) -> Progress:
    return scheduled(Driver.step, driver, task, progress)


@Program
def _begin(driver: Driver, task: Task) -> Progress:
    return scheduled(Driver.begin, driver, task)


@Program
def _solution(batch_axes: int, state: SolverState) -> Solution:
    if batch_axes:
        return jax.vmap(functools.partial(_solution, batch_axes - 1))(state)
    task = state._task
    outcome = scheduled(Driver.end, state._driver, task, state._progress)
    return solution_of(state._driver, task, outcome)
