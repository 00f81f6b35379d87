"""Running a check on many seeds, and counting those on which it fails."""

import sys


def differences(case, seeds):
    """`case(seed)` gives a label, and a function that raises on a difference."""
    found = 0
    for seed in seeds:
        label, check = case(seed)
        try:
            check()
        except Exception as error:
            found += 1
            print(f"{seed} {label}: {repr(error)[:400]}", flush=True)
        if seed % 100 == 99:
            print(f"ran up to {seed}", file=sys.stderr, flush=True)
    return found
