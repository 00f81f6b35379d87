"""What a case's programs would do on each device."""

import contextlib
import re
import sys

import jax
import numpy as np
from jax.extend import core

from experiments.devices.cases import CASES
from experiments.devices.hlo import Module
from experiments.devices.targets import compiled_for
from experiments.devices.trips import Sites, in_lockstep
from experiments.measure import compiled, timed
from tests.helpers.lockstep import forced_lockstep

LAUNCH, WAIT, BANDWIDTH = 4e-6, 15e-6, 1.5e12  # assumed seconds, seconds and bytes a second
TIMED, CACHED = 8192, 512  # members, and the lanes that suit a CPU's cache


def as_compiled(case, device):
    make, lanes = CASES[case]
    program, seconds = compiled_for(device, *make())
    module = Module(program.as_text())
    for loop in module.loops_over_members(lanes):
        print("A loop over members:", re.findall(r'op_name="(.*?)"', loop.line), file=sys.stderr)
    return {
        "kernels": module.totals()["launches"],
        "loops": len(module.loops),
        "loops over members": len(module.loops_over_members(lanes)),
        "rounded products": len(module.rounded_products()),
        "temporary MB": program.memory_analysis().temp_size_in_bytes / 1e6,
        "compile, s": seconds,
    }


def on_the_cpu(case, lockstep):
    """Microseconds for each of a few members, by either schedule."""
    function, inputs = CASES[case][0]()
    with forced_lockstep(CACHED) if lockstep else contextlib.nullcontext():
        program = compiled(function, inputs[:TIMED])[0]
    return 1e6 * timed(lambda: program(inputs[:TIMED]), 3)[0] / TIMED


def as_run(case):
    """The A100's program, weighted by the trips that the same schedule makes on the CPU."""
    function, inputs = CASES[case][0]()
    with forced_lockstep():
        sites = Sites(in_lockstep(jax.make_jaxpr(function)(inputs)))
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
