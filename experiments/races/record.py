"""A race's times, and the row that sums up several races."""

import functools
from typing import NamedTuple

import numpy as np

import fsqpjax as fq
from experiments.measure import compiled, geometric_mean, print_table, timed

REPEATS, GRADIENTS = 5, "gradients alone"
HEADER = [
    "work", "peer", "times faster", "spread", "on gradients alone", "compile, s", "break-even",
]  # fmt: skip


class Race(NamedTuple):
    seconds: dict  # for each side (REPEATS,), per right answer; inf if it had none
    compiling: float  # seconds, for the side named "fsqpjax"
    notes: dict | None = None  # other figures, by their headings

    def medians(self):
        return {side: float(np.median(times)) for side, times in self.seconds.items()}


def our_sides(solve, inputs, kind=fq.FSQP, gradients=True):
    """`solve(inputs, method=...)` by default, and on `gradients` alone; and the compile time."""
    exact, compiling = compiled(functools.partial(solve, method=kind()), inputs)
    sides = {"fsqpjax": lambda: exact(inputs)}
    if gradients:
        plain = compiled(functools.partial(solve, method=kind(second_derivatives=False)), inputs)[0]
        sides[GRADIENTS] = lambda: plain(inputs)
    return sides, compiling


def in_turn(sides, right, compiling):
    """Time the `sides` in rotation, so that a slow spell hits all. `right(results)` counts."""
    results = {side: timed(call, 1)[1] for side, call in sides.items()}
    rounds = [[timed(call, 1)[0] for call in sides.values()] for _ in range(REPEATS)]
    counts = right(results)
    with np.errstate(divide="ignore"):
        times = np.array(rounds) / np.array([counts[side] for side in sides], float)
    return Race(dict(zip(sides, times.T, strict=True)), compiling)


def print_races(title, cases, races):
    rows = [
        (case, *(1e3 * seconds for seconds in race.medians().values()), race.compiling)
        for case, race in zip(cases, races, strict=True)
    ]
    print_table(title, ["problem", *races[0].seconds, "compile, s"], rows)


def summary(work, races, peer, ours="fsqpjax"):
    """Geometric means, over the races in which both were right; the spread is over those."""
    won = [race for race in races if np.isfinite([race.seconds[peer], race.seconds[ours]]).all()]
    medians = [race.medians() for race in won]
    ratios = np.array([m[peer] / m[ours] for m in medians])
    ratio, plain = (
        geometric_mean(m[peer] / m[side] for m in medians) if side in medians[0] else ""
        for side in (ours, GRADIENTS * (ours == "fsqpjax"))
    )
    saved = np.array([max(m[peer] - m[ours], 0) for m in medians])
    compiling = np.array([race.compiling for race in won])
    with np.errstate(divide="ignore", invalid="ignore"):
        even = float(np.median(compiling / saved))
    peer += f" (both right on {len(won)} of {len(races)})" * (len(won) < len(races))
    spread = f"{ratios.min():.3g} to {ratios.max():.3g}"
    return work, peer, ratio, spread, plain, float(np.median(compiling)), even
