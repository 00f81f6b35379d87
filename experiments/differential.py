"""Give `rewriters` or `generator`; the number of programs, or none for 10,000; and the first seed.

Each difference is printed with its seed.
"""

import functools
import sys

from experiments.measure import in_parallel
from tests.helpers.differential import checks, generated
from tests.helpers.differential.sweep import differences

SUBJECTS = {"rewriters": checks.case, "generator": generated.case}
CHUNK = 500  # programs that share the kernels of their plain operations


def main(subject="", count=10_000, first=0):
    if subject not in SUBJECTS:
        sys.exit(__doc__)
    seeds = range(int(first), int(first) + int(count))
    chunks = [seeds[i : i + CHUNK] for i in range(0, len(seeds), CHUNK)]
    found = sum(in_parallel(functools.partial(differences, SUBJECTS[subject]), chunks))
    print(f"{found} differences in {count} programs")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
