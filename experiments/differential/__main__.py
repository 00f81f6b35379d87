"""Give the number of programs, or none for 10,000; and then the first seed, or none for 0.

Each program meets one check. Each difference is printed with its seed.
"""

import sys

from experiments.differential.checks import differences
from experiments.measure import in_parallel

CHUNK = 1000  # programs that share the kernels of their plain operations


def main(count=10_000, first=0):
    seeds = range(first, first + count)
    found = sum(in_parallel(differences, [seeds[i : i + CHUNK] for i in range(0, count, CHUNK)]))
    print(f"{found} differences in {count} programs")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
