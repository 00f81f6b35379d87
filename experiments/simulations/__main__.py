"""python -m experiments.simulations [tuned | held-out] [outputs | opaque] [exact | flawed]"""

import sys

import jax
import numpy as np
from scipy.stats import gmean

from experiments.simulations.designs import HELD_OUT, TUNED
from experiments.simulations.race import Race

SOLVED = {"jac": 1e-5, "exact": 1e-5, "6 digits": 1e-4, "noise": 1e-2}  # relative gaps


def main(words):
    designs = TUNED * ("held-out" not in words) + HELD_OUT * ("tuned" not in words)
    cases = [
        *("jac", "exact") * ("flawed" not in words),
        *("6 digits", "noise") * ("exact" not in words),
    ]
    for form in [form for form in ("outputs", "opaque") if form in words] or ("outputs", "opaque"):
        print(f"{form:12}" + "".join(f"{case + ': runs, gap':>42}" for case in cases))
        results = [compared(design, form == "opaque", cases) for design in designs]
        for case, pairs in zip(cases, zip(*results, strict=True), strict=True):
            summarise(case, *np.transpose(pairs, (1, 2, 0)))


def compared(design, opaque, cases):
    race, pairs = Race(design(), opaque), []
    for case in cases:
        if case in ("jac", "exact"):
            pairs.append((race.ours(case == "jac"), race.slsqp(case == "jac", maxiter=1000)))
        else:
            pairs.append((race.ours(flaw=case), race.best_slsqp(case)))
    cells = (f"{r.runs:6d}{' ' if r.success else '!'}{r.gap:8.0e}" for pair in pairs for r in pair)
    print(f"{design.__name__:12}" + "".join(f"{cell:>21}" for cell in cells), flush=True)
    return pairs


def summarise(case, ours, theirs):
    right = [side[2] <= SOLVED[case] for side in (ours, theirs)]
    false = [int(side[1] @ ~ok) for side, ok in zip((ours, theirs), right, strict=True)]
    both = (ours[1] * theirs[1] > 0) & right[0] & right[1]
    print(
        f"{case}: {gmean((ours[0] / theirs[0])[both]):.2f} times SLSQP's runs if both solve, and "
        f"{np.nanmedian((ours[2] + 1e-16) / (theirs[2] + 1e-16)):.1e} times its median gap. "
        f"Solved {int(ours[1] @ right[0])} and {int(theirs[1] @ right[1])}, with {false[0]} and "
        f"{false[1]} false successes."
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1:])
