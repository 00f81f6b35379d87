"""What a case's programs would do on each device. This also runs on the release's code."""

import contextlib
from unittest import mock

import jax
import numpy as np
from jax.extend import core

from experiments.devices.cases import CASES
from experiments.devices.hlo import Module
from experiments.devices.targets import compiled_for
from experiments.devices.trips import Sites
from fsqpjax.solve import schedule

LAUNCH, WAIT, BANDWIDTH = 4e-6, 15e-6, 1.5e12  # assumed seconds, seconds and bytes a second


def forced_lockstep():
    """Trace an accelerator's schedule for the CPU."""
    if hasattr(schedule, "by_platform"):
        return mock.patch.object(schedule, "by_platform", lambda _, code, *inputs: code(*inputs))
    return mock.patch.object(jax, "default_backend", lambda: "gpu")  # which the release asks


def as_compiled(case, device):
    make, lanes = CASES[case]
    with contextlib.nullcontext() if hasattr(schedule, "by_platform") else forced_lockstep():
        compiled, seconds = compiled_for(device, *make())
    module = Module(compiled.as_text())
    return {
        "kernels": module.totals()["launches"],
        "loops": len(module.loops),
        "loops over members": len(module.loops_over_members(lanes)),
        "rounded products": len(module.rounded_products()),
        "temporary MB": compiled.memory_analysis().temp_size_in_bytes / 1e6,
        "compile, s": seconds,
    }


def as_run(case):
    """The A100's program, weighted by the trips that the same schedule makes on the CPU."""
    function, inputs = CASES[case][0]()
    with forced_lockstep():
        sites = Sites(jax.make_jaxpr(function)(inputs))
    module = Module(compiled_for("A100", core.jaxpr_as_fun(sites.named), inputs)[0].as_text())
    results = sites.run(inputs)
    total, (site, lanes) = module.totals(sites.trips), sites.main_loop()
    estimate = LAUNCH * total["launches"] + WAIT * total["waits"] + total["bytes"] / BANDWIDTH
    row = {
        "lanes": lanes, "launches": total["launches"], "host waits": total["waits"],
        "GB moved": total["bytes"] / 1e9, "estimate, s": estimate,
    }  # fmt: skip
    if len(results) == 3:  # the iterations; each takes a pass, and so does the last test
        busy = np.sum(results[0] + 1) / (sites.trips[site, 0] * lanes)
        row |= {"busy lanes, %": 100 * float(busy), "solved, %": 100 * float(np.mean(results[1]))}
    return row
