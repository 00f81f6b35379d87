"""Running an accelerator's XLA schedule on the CPU."""

import contextlib
import functools
from unittest import mock

import jax

from fsqpjax.runtime import schedule

QUEUE = "fsqpjax.runtime.lockstep.queue"


@contextlib.contextmanager
def forced_lockstep(lanes=None):
    """Whatever is compiled inside runs in lockstep; with few `lanes`, a small batch must queue."""
    on_any_device = functools.partial(schedule.by_xla, None)
    with contextlib.ExitStack() as stack:
        patches = {
            "fsqpjax.runtime.schedule.kernel_for": lambda *_: None,
            "fsqpjax.runtime.schedule.by_xla": lambda _, *rest: on_any_device(*rest),
            "fsqpjax.search.mlsl.platform_dependent": lambda cpu, default: default(),
        }
        if lanes:
            patches[f"{QUEUE}.FULL_WIDTH"] = lanes
            patches[f"{QUEUE}.QUORUM"] = min(lanes // 2, 24)
        for name, value in patches.items():
            stack.enter_context(mock.patch(name, value))
        jax.clear_caches()
        yield
