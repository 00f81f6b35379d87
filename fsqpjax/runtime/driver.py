"""The one loop that runs every method."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.functions.black_box import BlackBox
from fsqpjax.iteration import tentative
from fsqpjax.iteration.iterate import iterate
from fsqpjax.iteration.known import Known
from fsqpjax.iteration.outcome import Outcome, iterate_of, outcome_of
from fsqpjax.iteration.start import WarmStart, first_state
from fsqpjax.iteration.state import State
from fsqpjax.iteration.types import Limits
from fsqpjax.kernels.control import choose
from fsqpjax.kernels.numerics import undefined, with_entry
from fsqpjax.methods.method import Method
from fsqpjax.model.problem import Problem
from fsqpjax.results.memory import Packed
from fsqpjax.results.solution import Iterate
from fsqpjax.results.status import Status
from fsqpjax.runtime.callback import Callback, asked
from fsqpjax.runtime.progress import log

MAX_PASSES = 32  # without a move; a backstop, since each kind of recovery has its own bound


class Task(NamedTuple):
    """All the arrays of one solve."""

    problem: Problem
    x0: Array  # (n,)
    limits: Limits
    warm: Packed | None  # a `WarmStart`
    known: Known | None = None  # the solve is `STOPPED` next to one of these


class Progress(NamedTuple):
    state: State
    record: Iterate | None
    passes: Array  # since the last move

    @property
    def running(self) -> Array:
        return self.state.status == Status.RUNNING


@dataclass(frozen=True)
class Driver:
    """All the static choices of one solve."""

    method: Method
    callback: Callback | None = None
    history: int | None = None  # iterates to make room for
    boxes: tuple[BlackBox, ...] = ()

    @property
    def hosts(self) -> tuple[Hashable, ...]:
        """The user's code that runs in Python."""
        return self.boxes if self.callback is None else (self.callback, *self.boxes)

    @property
    def watched(self) -> bool:
        return self.callback is log

    def solve(self, task: Task) -> Outcome:
        task = task._replace(problem=task.problem.tabulated())
        first, soft = self.begin(task), self.method.parts(task.problem).soft
        unseen = self.callback is None and self.history is None
        if not unseen or (on_pools := tentative.eligible(task.problem, soft)) is None:
            return self.end(task, self._advance(task, first))

        def one_pass(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
            now = self._pass(task._replace(problem=on_pools), carry[0])
            state, stage = tentative.reviewed(task.problem, soft, now.state, carry[1], first.state)
            return Progress(state, None, now.passes * (stage == carry[1])), stage

        state, stage = tentative.begun(task.problem, first.state, task.limits)
        start = first._replace(state=state), stage
        return self.end(task, lax.while_loop(lambda c: _going(c[0], task), one_pass, start)[0])

    def begin(self, task: Task) -> Progress:
        state = first_state(
            self.method.parts(task.problem), task.problem, task.x0, self._warm(task)
        )
        if self.history is None:
            return Progress(state, None, jnp.int32(0))
        return Progress(state, _blank(iterate_of(task.problem, state), self.history), jnp.int32(0))

    def step(self, task: Task, progress: Progress) -> Progress:
        return self._advance(task, progress, progress.state.iterations + 1)

    def _advance(self, task: Task, progress: Progress, last: Array | None = None) -> Progress:
        """Iterate until the status is set, or the count of iterations is `last`."""
        return lax.while_loop(
            lambda now: _going(now, task, last), lambda now: self._pass(task, now), progress
        )

    def end(self, task: Task, progress: Progress) -> Outcome:
        state, record, _ = progress
        if record is not None:
            record = _recorded(record, iterate_of(task.problem, state))
        return outcome_of(task.problem, self.method.parts(task.problem), state, task.limits, record)

    def _warm(self, task: Task) -> WarmStart | None:
        parts = self.method.parts(task.problem)
        return None if task.warm is None else WarmStart.unpacked(task.warm, parts, task.problem)

    def _pass(self, task: Task, progress: Progress) -> Progress:
        state, record, passes = progress
        problem, warm = task.problem, self._warm(task)
        stepped = iterate(self.method.parts(problem), problem, state, task.limits, warm)
        moved = stepped.iterations > state.iterations
        spinning = (stepped.status == Status.RUNNING) & ~moved & (passes >= MAX_PASSES)
        status = jnp.where(spinning, jnp.int32(Status.LINE_SEARCH_FAILED), stepped.status)
        if task.known is not None:
            ends = (status == Status.RUNNING) & task.known.holds(stepped)
            status = jnp.where(ends, jnp.int32(Status.STOPPED), status)
        stepped = stepped._replace(status=status)

        # An iterate is reported once it has been tested, so that its optimality is known.
        report = iterate_of(task.problem, state._replace(stats=stepped.stats))
        report = report._replace(optimality=stepped.optimality)
        if record is not None:
            record = _recorded(record, report)
        if self.callback is not None:
            running = status == Status.RUNNING
            stop = asked(self.callback, problem, report, moved | ~running) & running
            halted = state._replace(optimality=stepped.optimality, status=jnp.int32(Status.STOPPED))
            stepped = choose(stop, halted._replace(stats=stepped.stats), stepped)
        return Progress(stepped, record, jnp.where(moved, 0, passes + 1))


def _going(now: Progress, task: Task, last: Array | None = None) -> Array:
    # If this read only one field, XLA would spend a second on finding a trip count.
    return now.running & (
        now.state.iterations < (task.limits.max_iter + 1 if last is None else last)
    )


def _blank(like: Iterate, length: int) -> Iterate:
    return jax.tree.map(lambda leaf: undefined((length, *leaf.shape), leaf.dtype), like)


def _recorded(record: Iterate, report: Iterate) -> Iterate:
    return jax.tree.map(lambda rows, row: with_entry(rows, report.iteration, row), record, report)
