"""From a family in natural coordinates z to problems in awkward ones, x = origin + unit·(Qz)."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

import fsqpjax as fq

# How far above the optimum, or outside a row, a right answer may be. Natural sizes are about 1.
TOLERANCE = {"float32": 1e-3, "float64": 1e-6}
FARTHEST_ORIGIN = {"float32": 3, "float64": 8}  # decades of natural lengths
STARTS = ("near", "far", "zero", "near zero", "on bounds")
VARIATIONS = ("constant", "loose tol", "far limit")


@dataclass(frozen=True)
class Family:
    """`plant(rng)` gives the data p and the minimiser. Functions take (z, p), or (z, t, p)."""

    plant: Callable
    objective: Callable  # the largest entry counts
    inequality: Callable | None = None  # <= 0
    equality: Callable | None = None
    linear: bool = False  # the constraints are declared affine
    bounds: tuple | None = None  # a family with bounds is not rotated
    objective_grid: tuple | None = None  # (first, last, points); the largest |error| counts
    inequality_grid: tuple | None = None
    farthest: float = 3  # decades between a far start and the minimiser

    def values(self, z, p):
        """The objective's entries, the inequalities and the equalities, each as a vector."""

        def rows(function, grid=None):
            if function is None:
                return z[:0]
            if grid is None:
                return function(z, p).ravel()
            return jax.vmap(function, (None, 0, None))(z, np.linspace(*grid), p).ravel()

        f = rows(self.objective, self.objective_grid)
        f = jax.numpy.concatenate([f, -f]) if self.objective_grid else f
        return f, rows(self.inequality, self.inequality_grid), rows(self.equality)


class Draw(NamedTuple):
    p: dict
    minimiser: np.ndarray  # in z
    x0: np.ndarray
    origin: np.ndarray
    unit: np.ndarray
    rotation: np.ndarray
    scale: np.ndarray  # of the objective, the inequalities and the equalities
    offset: np.ndarray  # of the objective, before it is scaled
    start: np.ndarray  # which of STARTS
    constant: np.ndarray  # a further offset, which may hide every digit of the objective
    tol: np.ndarray  # 0 for the default

    def natural(self, x):
        return ((x - self.origin) / self.unit) @ self.rotation

    def placed(self, z):
        return self.origin + self.unit * (self.rotation @ z)

    def box(self, family):
        return tuple(self.origin + self.unit * side for side in family.bounds)


def orthogonal(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def draws(family, count, dtype, seed=0):
    """`count` draws, stacked. Only those whose optimum `dtype` cannot show are left out."""
    rng, kept = np.random.default_rng(seed), []
    while len(kept) < count:
        batch = [_draw(family, rng, dtype) for _ in range(count)]
        blur = np.array(_blur(family, _stacked(batch)))
        kept += [d for d, b in zip(batch, blur, strict=True) if b <= TOLERANCE[dtype] / 10]
    return _stacked(kept[:count])


def varied(family, batch, seed=0):
    """The same draws, each with one of the `VARIATIONS` in turn."""
    rng, single = np.random.default_rng(seed), batch.x0.dtype == np.float32
    kind = np.arange(len(batch.x0)) % len(VARIATIONS)

    def decades(low, high, variation, otherwise):
        drawn = 10 ** rng.uniform(low, high, kind.size)
        return np.where(kind == VARIATIONS.index(variation), drawn, otherwise)

    # A constant rounds the gaps between the entries of a minimax, which no gradient makes up for.
    first = jax.tree.map(lambda leaf: leaf[0], batch)
    alone = jax.eval_shape(family.values, first.x0, first.p)[0].size == 1
    constant = (
        alone * rng.choice([-1, 1], kind.size) * decades(3, 8 if single else 17, "constant", 0)
    )
    # The start is near 0, and all the problem's features are many decades further out.
    far = (kind == VARIATIONS.index("far limit"))[:, None]
    unit = np.where(far, decades(6, 10 if single else 20, "far limit", 1)[:, None], batch.unit)
    near_zero = 1 if family.bounds is None else unit / 10  # or a product of powers underflows
    changed = batch._replace(
        constant=constant, tol=decades(-3.5, -2, "loose tol", 0), unit=unit,
        origin=np.where(far, 0, batch.origin), x0=np.where(far, near_zero, batch.x0),
    )  # fmt: skip
    return jax.tree.map(lambda leaf: np.asarray(leaf, batch.x0.dtype), changed)


def with_variations(family, batch):
    return jax.tree.map(lambda *both: np.concatenate(both), batch, varied(family, batch))


def _stacked(batch):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *batch)


def _draw(family, rng, dtype):
    p, z = family.plant(rng)
    n, decades = z.size, 3 if dtype == "float32" else 6

    def sometimes(value, otherwise):
        return value if rng.random() < 2 / 3 else otherwise

    start = rng.integers(len(STARTS) - (family.bounds is None))
    kind = STARTS[start]
    distance = 10 ** rng.uniform(0, family.farthest if "zero" in kind else FARTHEST_ORIGIN[dtype])
    unit = sometimes(10 ** rng.uniform(-decades, decades, n), np.ones(n))
    origin = sometimes(unit * distance * rng.normal(size=n) * (rng.random(n) < 0.8), np.zeros(n))
    rotation = np.eye(n) if family.bounds else sometimes(orthogonal(rng, n), np.eye(n))
    scale = sometimes(10 ** rng.uniform(-1.5 * decades, 1.5 * decades, 3), np.ones(3))
    offset = 0.0 if rng.random() < 0.5 else rng.normal() * 10 ** rng.uniform(0, decades)
    draw = Draw(p, z, z, origin, unit, rotation, scale, offset, start, 0.0, 0.0)

    spread = 10 ** rng.uniform(1, family.farthest) if kind == "far" else 1.0
    x0 = draw.placed(z + spread * rng.normal(size=n))
    if "zero" in kind:
        tiny = 10 ** rng.uniform(-2.5 * decades, -2, n) * rng.normal(size=n)
        x0 = unit * tiny * (kind == "near zero")
    if kind == "on bounds":
        side = np.where(rng.random(n) < 0.5, *draw.box(family))
        x0 = np.where(np.isfinite(side), side, x0)
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), draw._replace(x0=x0))


def _in_float64(draw):
    return jax.tree.map(lambda leaf: leaf.astype("float64"), draw)


def _error(family, draw, z):
    z = z if family.bounds is None else z.clip(*family.bounds)
    f, g, h = family.values(z, draw.p)
    optimum = family.values(draw.minimiser, draw.p)[0].max()
    return jax.numpy.concatenate([(f.max() - optimum)[None], g, abs(h)]).max()


@functools.partial(jax.jit, static_argnums=0)
def errors(family, batch, x):
    """The worst of each point's excess objective and violations, in natural units and float64."""

    def error(draw, x):
        return _error(family, draw, draw.natural(x))

    return jax.vmap(error)(*_in_float64((batch, x)))


@functools.partial(jax.jit, static_argnums=0)
def _blur(family, batch):
    """The error that one rounding of the minimiser, or of the objective, can make."""
    eps = np.finfo(batch.x0.dtype).eps
    signs = np.random.default_rng(0).choice([-1, 1], (16, batch.x0.shape[1]))

    def blur(draw):
        x = draw.placed(draw.minimiser)
        moved = jax.vmap(lambda sign: _error(family, draw, draw.natural(x + eps * sign * abs(x))))
        optimum = family.values(draw.minimiser, draw.p)[0].max()
        return moved(signs).max() + eps * (abs(draw.offset) + abs(optimum))

    return jax.vmap(blur)(_in_float64(batch))


def solve(family, method, draw, **options):
    """One draw, as a user would state it, with default options."""

    def seen(function, scale, offset=0.0):
        return lambda x, *t: scale * (function(draw.natural(x), *t, draw.p) + offset)

    def grid(spec):
        return None if spec is None else np.linspace(*spec)

    objective = fq.Max(seen(family.objective, draw.scale[0], draw.offset + draw.constant))
    if family.objective_grid:
        error = seen(family.objective, draw.scale[0])
        objective = fq.Max(error, over=grid(family.objective_grid), abs=True)
    constraints = []
    if family.inequality:
        g, over = seen(family.inequality, draw.scale[1]), grid(family.inequality_grid)
        constraints.append(fq.Inequality(g, over=over, linear=family.linear))
    if family.equality:
        constraints.append(fq.Equality(seen(family.equality, draw.scale[2]), linear=family.linear))
    bounds = family.bounds and draw.box(family)
    tol = jax.numpy.where(draw.tol > 0, draw.tol, method.default_tol(np.finfo(draw.x0.dtype).eps))
    return fq.minimize(
        objective,
        draw.x0,
        constraints=constraints,
        bounds=bounds,
        method=method,
        tol=tol,
        **options,
    )


def _allowed(batch):
    return np.maximum(TOLERANCE[batch.x0.dtype.name], batch.tol)


def _within_a_loose_tol(batch, x):
    """`tol` is relative to the size of x, or to the way from the start if that is shorter."""
    batch = _in_float64(batch)
    minimiser = np.array(jax.vmap(Draw.placed)(batch, batch.minimiser))
    error, size, way = (abs((minimiser - at) / batch.unit).max(axis=1) for at in (x, 0, batch.x0))
    return error < batch.tol * np.minimum(size, way)


def verdicts(family, batch, x, success):
    """Which draws are solved, and which are false successes."""
    right = np.array(errors(family, batch, x)) <= _allowed(batch)
    right |= _within_a_loose_tol(batch, np.array(x))
    return np.array(success) & right, np.array(success) & ~right


def gains_afresh(family, batch, solutions, solve):
    """Which successes a new `solve` really improves: from the answer, or with the origin there."""
    x, tolerance = np.array(solutions.x), _allowed(batch)
    gained = np.zeros(len(x), bool)
    for again in (batch._replace(x0=x), batch._replace(x0=0 * x, origin=batch.origin - x)):
        before, after = (errors(family, again, at) for at in (again.x0, solve(again).x))
        gained |= np.array(before - after > tolerance)
    return gained & np.array(solutions.success)
