"""The seconds to a first answer in a new process, not counting imports; and a second core."""

import jax

import fsqpjax as fq
from experiments.measure import compiled, on_one_core, print_table, timed, usable_cores, use_float64
from experiments.races import fresh_problems, release
from experiments.races.small import starts_for

JOBS = "hs100", "n = 40", "oet4 on a grid", "linalg.solve", "a sparse trajectory", "1024 of hs100"
BATCHES = {"hs100": fq.problems.hs100, "a cantilever": lambda: fresh_problems.cantilever()[0]}


def first_calls():
    core = sorted(usable_cores())[:1]
    rows = [(name, on_one_core(release.first_answer, name), "") for name in release.CALLS]
    for name in JOBS:
        first, again = release.in_new_process(release.ROOT, core, name, "plain")[:2]
        rows.append((name, first, again))
    print_table("Plain calls, seconds", ["call", "first", "again"], rows)
    return []


def on_devices(name, count):
    """Seconds for a batch under `jit`, with so many CPU devices."""
    jax.config.update("jax_num_cpu_devices", count)
    use_float64()
    problem = BATCHES[name]()
    starts = starts_for(problem, 8192)

    def batch(starts):
        stated = {"constraints": problem.constraints, "bounds": problem.bounds, "mesh": "all"}
        return fq.minimize_batch(problem.objective, starts, **stated).success

    program = compiled(batch, starts)[0]
    seconds, solved = timed(lambda: program(starts), 9)
    assert solved.all()
    return seconds


def two_cores():
    cores, rows = sorted(usable_cores())[:2], []
    for name in BATCHES:
        *alone, together = (
            release.called_in(release.ROOT, chosen, __name__, "on_devices", name, len(chosen))
            for chosen in [*([core] for core in cores), cores]
        )
        rows.append((f"8192 of {name}, on two cores", "the faster one", min(alone) / together))
    return rows
