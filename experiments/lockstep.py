"""Running an accelerator's schedule on the CPU. This also works on the release's code."""

import contextlib
import importlib.util
from unittest import mock

import jax

SCHEDULE, QUEUE = "fsqpjax.runtime.schedule", "fsqpjax.runtime.lockstep.queue"
if not importlib.util.find_spec("fsqpjax.runtime"):
    SCHEDULE, QUEUE = "fsqpjax.solve.schedule", "fsqpjax.lockstep.queue"


@contextlib.contextmanager
def forced_lockstep(lanes=None):
    """Whatever is traced inside runs in lockstep; with few `lanes`, a small batch must queue."""
    with contextlib.ExitStack() as stack:
        patches = {
            f"{SCHEDULE}.by_platform": lambda _, code, *inputs: code(*inputs),
            "fsqpjax.search.mlsl.platform_dependent": lambda cpu, default: default(),
        }
        if lanes:
            patches[f"{QUEUE}.FULL_WIDTH"] = lanes
            patches[f"{QUEUE}.QUORUM"] = min(lanes // 2, 24)
        for name, value in patches.items():
            stack.enter_context(mock.patch(name, value))
        jax.clear_caches()
        yield
