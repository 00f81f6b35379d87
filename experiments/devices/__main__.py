"""Run this through `scripts/compile-for-devices`. Serial loops and rounded products fail it."""

import argparse
import contextlib
import sys

from experiments.devices.cases import CASES
from experiments.measure import print_table
from experiments.races.release import RELEASE, ROOT, called_in, release_tree

DEVICES = "A100", "TPU v5e"
FAULTS = "loops over members", "rounded products"


def table(title, labels, rows):
    columns = list(max(rows.values(), key=len))
    cells = [(*key, *(row.get(column, "") for column in columns)) for key, row in rows.items()]
    print_table(title, [*labels, *columns], cells)


def main(cases, trees, devices):
    def report(code, name, *arguments):
        print(code, name, *arguments, file=sys.stderr, flush=True)
        return called_in(trees[code], [], "experiments.devices.reports", name, *arguments)

    pairs = [(case, code) for case in cases for code in trees]
    compiled = {
        (case, code, device): report(code, "as_compiled", case, device)
        for case, code in pairs
        for device in devices
    }
    table("Compiled, not run", ["case", "code", "device"], compiled)
    counted = {(case, code): report(code, "as_run", case) for case, code in pairs}
    table(
        "The A100's program, by the trips of the same schedule on the CPU",
        ["case", "code"],
        counted,
    )
    print("\nThe estimate assumes 4 µs a launch, 15 µs a host wait and 1.5 TB/s.")
    times = {
        (case, code): {
            schedule: report(code, "on_the_cpu", case, schedule == "in lockstep")
            for schedule in ("in lockstep", "in turn")
        }
        for case, code in pairs
        if case.startswith("hs")
    }
    if times:
        table("Run on the CPU, in µs for each member", ["case", "code"], times)
    return [
        f"{case} on the {device}: {row[fault]} {fault}"
        for (case, code, device), row in compiled.items()
        for fault in FAULTS
        if code != RELEASE and row[fault]
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/compile-for-devices", allow_abbrev=False)
    parser.add_argument("cases", nargs="*", help=f"some of: {' '.join(CASES)}")
    parser.add_argument("--release", action="store_true", help=f"also read {RELEASE}")
    parser.add_argument("--no-tpu", action="store_true", help="compile for the A100 alone")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown cases {sorted(unknown)}")
    with contextlib.ExitStack() as stack:
        old = {RELEASE: stack.enter_context(release_tree())} if options.release else {}
        devices = ["A100"] if options.no_tpu else DEVICES
        faults = main(options.cases or CASES, old | {"now": ROOT}, devices)
    sys.exit("\n".join(faults) or None)
