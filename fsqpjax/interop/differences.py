"""Finite differences of NumPy functions inside a box, and the noise that limits them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Box = tuple[np.ndarray, np.ndarray]
Vector = Callable[[np.ndarray], np.ndarray]

EPS = np.finfo(float).eps
USUAL_STEP, LONGEST_STEP = EPS ** (1 / 3), 0.1  # relative
ORDER = 6  # of the difference that measures noise; a smooth function leaves nothing in it


class Steps(NamedTuple):
    """SciPy's `eps` and `finite_diff_rel_step`, each None, a number or (n,)."""

    absolute: np.ndarray | None = None
    relative: np.ndarray | None = None

    @property
    def are_given(self) -> bool:
        return self.absolute is not None or self.relative is not None

    def at(self, x: np.ndarray, box: Box) -> np.ndarray:
        """(n,)"""
        if self.relative is None and self.absolute is not None:
            return np.broadcast_to(self.absolute, x.shape)
        return (USUAL_STEP if self.relative is None else self.relative) * _size(x, box)

    def resolution(self, x: np.ndarray, box: Box) -> np.ndarray:
        """(n,) how finely these differences can place a minimiser. A given step says so itself."""
        least = EPS**0.5 * _size(x, box)
        return np.maximum(self.at(x, box), least) if self.are_given else least


def _size(x: np.ndarray, box: Box) -> np.ndarray:
    return np.maximum(np.abs(x), np.minimum(1.0, box[1] - box[0]))


def finite_differences(function: Vector, x: np.ndarray, box: Box, steps: np.ndarray) -> np.ndarray:
    """The Jacobian (k, n) to second order, from points inside the bounds (thesis, section 6.1)."""
    centre, (lower, upper) = function(x), box

    def moved(j: int, step: float) -> tuple[float, np.ndarray]:
        point = x.copy()
        point[j] = np.clip(x[j] + step, lower[j], upper[j])
        return point[j] - x[j], function(point) - centre

    def column(j: int) -> np.ndarray:
        step = max(steps[j], 4 * EPS * abs(x[j]))
        below, above = x[j] - lower[j], upper[j] - x[j]
        side = min(step, max(below, above) / 2) * (1 if above >= below else -1)
        sizes = (-step, step) if min(below, above) >= step else (side, 2 * side)
        (a, rise_a), (b, rise_b) = (moved(j, size) for size in sizes)
        if a * b * (b - a) == 0:
            return np.zeros_like(centre)
        return (rise_a * b / a - rise_b * a / b) / (b - a)

    return np.stack([column(j) for j in range(x.size)], axis=1)


def step_for_noise(function: Vector, x: np.ndarray, box: Box, size: np.ndarray) -> float | None:
    """A relative step that rises above the noise at `x`, or None if the usual one does.

    `size` (k,) is that of the function's entries. A value that is frozen over short steps, and
    moves over longer ones, is as noisy as its first jump.
    """
    away = np.where(box[1] - x >= x - box[0], 1.0, -1.0) * _size(x, box)
    away *= np.random.default_rng(0).uniform(0.5, 1.0, x.size)

    def along(spacing: float) -> np.ndarray:
        return np.array([function(np.clip(x + i * spacing * away, *box)) for i in range(ORDER + 1)])

    spacing = USUAL_STEP
    while not np.ptp(values := along(spacing), axis=0).any() and ORDER * spacing < LONGEST_STEP / 8:
        spacing *= 8
    size = np.maximum(size, np.abs(values).max(axis=0))
    size = np.maximum(size, np.ptp(values, axis=0) / (ORDER * spacing) * (spacing == USUAL_STEP))
    noise = np.abs(np.diff(values, ORDER, axis=0))[0] / 2 ** (ORDER - 1)
    if spacing > USUAL_STEP:
        jumps = np.abs(np.diff(values, axis=0))
        noise = np.where(jumps.any(axis=0), np.where(jumps > 0, jumps, np.inf).min(axis=0), 0.0)
    with np.errstate(invalid="ignore"):
        share = np.max(np.nan_to_num(noise / size), initial=0.0)
    return min(2 * share ** (1 / 3), LONGEST_STEP) if share > 1e3 * EPS else None
