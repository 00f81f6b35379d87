"""The race against the peers, in float64 on one core. Name sections to run only those.

It uses whatever device JAX finds. Only right answers count: violation <= 1e-6, and a value within
1e-5·max(1, |f*|) of the optimum. Compile time is left out, except where it is what is measured.
"""

import os
import sys

import jax

from experiments.measure import print_table, run_sections
from experiments.races import first_calls, headline, intervals, record, release, sparse

SECTIONS = (
    headline.readme, first_calls.first_calls, sparse.sparse, sparse.sparse_uses,
    intervals.intervals, release.release,
)  # fmt: skip


def platform():
    return f"JAX {jax.__version__} on {jax.devices()[0].device_kind}"


def main(names):
    os.environ["FSQPJAX_CACHE"] = "0"
    rows = [row for section in run_sections(names, *SECTIONS) for row in section]
    if rows:
        padded = [(*row, *[""] * (len(record.HEADER) - len(row))) for row in rows]
        print_table("Geometric means", record.HEADER, padded)
    print(f"\nMeasured with {platform()}.")


if __name__ == "__main__":
    main(sys.argv[1:])
