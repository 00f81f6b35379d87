"""Give the number of programs, or none for 10,000. Each difference is printed with its seed."""

import sys

from experiments.differential.checks import CHECKS
from experiments.differential.programs import draw
from experiments.measure import in_parallel

CHUNK = 25


def differences(seeds):
    found = []
    for seed in seeds:
        program, names = draw(seed)
        for check in CHECKS:
            try:
                check(program)
            except Exception as error:
                found.append(f"{seed} {check.__name__} {names}: {str(error).strip()[:200]!r}")
    print(*found, f"ran {seeds[0]} to {seeds[-1]}", sep="\n", flush=True)
    return found


def main(count=10_000):
    chunks = [range(start, min(start + CHUNK, count)) for start in range(0, count, CHUNK)]
    found = sum(in_parallel(differences, chunks), [])
    print(f"{len(found)} differences in {count} programs")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
