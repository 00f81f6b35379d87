"""Running an accelerator's schedule on the CPU. This also works on the release's code."""

import contextlib
from unittest import mock

import jax

from fsqpjax.solve import schedule

CHOOSES_WHEN_LOWERED = hasattr(schedule, "by_platform")


@contextlib.contextmanager
def forced_lockstep(lanes=None):
    """Whatever is traced inside runs in lockstep; with few `lanes`, a small batch must queue."""
    with contextlib.ExitStack() as stack:
        patches = {"jax.default_backend": lambda: "gpu"}  # which the release asks
        if CHOOSES_WHEN_LOWERED:
            patches = {"fsqpjax.solve.schedule.by_platform": lambda _, code, *inputs: code(*inputs)}
            patches["fsqpjax.search.mlsl.platform_dependent"] = lambda cpu, default: default()
        if lanes and CHOOSES_WHEN_LOWERED:
            patches["fsqpjax.lockstep.queue.FULL_WIDTH"] = lanes
            patches["fsqpjax.lockstep.queue.QUORUM"] = min(lanes // 2, 24)
        for name, value in patches.items():
            stack.enter_context(mock.patch(name, value))
        jax.clear_caches()
        yield
