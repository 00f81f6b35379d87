"""Fits as people type them: a start of zeros or ones, and data in any units, from any origin."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import fsqpjax as fq

IN_VALUE = {"float32": 1e-3, "float64": 1e-6}  # beside the misfit
IN_DATA = {"float32": 3e-4, "float64": 1e-7}  # in each residual, beside the largest datum
TERMS = {
    "squares": fq.SumSquares,
    "plain": lambda r: lambda x: jnp.sum(r(x) ** 2),
    "abs": fq.SumAbs,
    "max": functools.partial(fq.Max, abs=True),
}


def unit(rng, decades=9):
    """1 for a third of the draws, and otherwise a power of ten."""
    return 10.0 ** rng.integers(-decades, decades + 1) if rng.random() < 2 / 3 else 1.0


def offset(rng):
    """None, a year, a spreadsheet's date, or a Unix time."""
    return rng.choice([0, 1e-9, 500, 2010, 45000, 1e6, 1.7e9])


@dataclass(frozen=True, eq=False)
class Fit:
    model: Callable  # of (x, t)
    draw: Callable  # from a generator and the data's unit to the true x and the abscissae
    starts: tuple = (1,)
    norm: str = "squares"
    lower: float | None = None

    def draws(self, count, seed, dtype):
        """The data, in this `dtype`, and the starts."""
        rng = np.random.default_rng(seed)
        x, t = map(np.array, zip(*(self.draw(rng, unit(rng)) for _ in range(count)), strict=True))
        y = np.array(jax.vmap(self.model)(x, t))
        noise = rng.choice([0, 0.02], (count, 1)) * np.ptp(y, axis=1, keepdims=True)
        y += noise * rng.normal(size=y.shape)
        x0 = np.broadcast_to(rng.choice(self.starts, (count, 1)), x.shape)
        return {"t": t.astype(dtype), "y": y.astype(dtype), "x": x}, x0.astype(dtype)

    def solve(self, method, p, x0, **options):
        objective = TERMS[self.norm](lambda x: self.model(x, p["t"]) - p["y"])
        bounds = None if self.lower is None else (self.lower, None)
        return fq.minimize(objective, x0, bounds=bounds, method=method, **options)

    def misfit(self, residuals):
        return np.linalg.norm(residuals, {"abs": 1, "max": np.inf}.get(self.norm, 2))

    def linearised(self, p, x):
        return tuple(map(np.array, _linearised(self.model, x, *(p[k].astype(float) for k in "ty"))))

    def is_better(self, p, other, x, dtype):
        """Whether it gains more than the tolerance, and than the rounding of x in this `dtype`."""
        residuals, jacobian = self.linearised(p, x)
        slack = IN_DATA[dtype] * np.abs(p["y"]).max() + np.finfo(dtype).eps * abs(jacobian) @ abs(x)
        least = (1 - IN_VALUE[dtype]) * self.misfit(residuals) - self.misfit(slack)
        return self.misfit(self.linearised(p, other)[0]) < least

    def is_minimum(self, p, x, dtype):
        """It is as good as the true parameters' minimum, or SciPy finds nothing better near it."""
        return not self.is_better(p, self.polished(p, x), x, dtype)

    def polished(self, p, x):
        """By SciPy in float64, in variables that make the Jacobian's columns orthonormal."""
        residuals, jacobian = self.linearised(p, x)
        size, lengths = self.misfit(residuals), np.linalg.norm(jacobian, axis=0)
        if size == 0 or not np.isfinite(jacobian).all():
            return x
        lengths = np.where((lengths > 0) & (x != self.lower), lengths, np.inf)
        basis = np.linalg.pinv(jacobian / lengths, 1e-14) / lengths[:, None]
        step = -basis @ residuals
        if self.norm in ("abs", "max"):
            step = size * basis @ _by_highs(jacobian @ basis, residuals / size, self.norm)
        trials = [np.clip(x + 0.5**k * step, self.lower, np.inf) for k in range(0, 40, 2)]
        for trial in trials:
            if self.misfit(self.linearised(p, trial)[0]) < size:
                return trial
        return x

    def by_scipy(self, p, x0):
        """`least_squares` with its defaults: the answer, and the Jacobians that it took."""
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            found = optimize.least_squares(
                lambda x: self.linearised(p, x)[0], x0, lambda x: self.linearised(p, x)[1],
                (-np.inf if self.lower is None else self.lower, np.inf),
            )  # fmt: skip
            return found.x, found.njev
        return x0, 0  # it raises on a Jacobian that is not finite


@functools.partial(jax.jit, static_argnums=0)
def _linearised(model, x, t, y):
    return model(x, t) - y, jax.jacfwd(model)(x, t)


def _by_highs(jacobian, residuals, norm):
    """The step of least norm of the linearised residuals."""
    k, n = jacobian.shape
    levels = -np.eye(k) if norm == "abs" else -np.ones((k, 1))
    rows = np.block([[jacobian, levels], [-jacobian, levels]])
    cost = np.append(np.zeros(n), np.ones(levels.shape[1]))
    return optimize.linprog(cost, rows, np.append(-residuals, residuals), bounds=(-9, 9)).x[:n]


def _polynomial(x, t):
    return jnp.polyval(x[::-1], t)


def _line(rng, c):
    t, slope = offset(rng) + np.arange(12), rng.integers(1, 5)
    return [c * (20 - slope * t[0]), c * slope], t


def _parabola(rng, c):
    t = rng.choice([0, 10, 100, 2010]) + np.arange(12.0)
    return c * (2 * np.poly([t[6], t[6]])[::-1] + [173, 0, 0]), t


def _stretched(rng, t, decades=3):
    """Abscissae in other units, and that unit."""
    length = unit(rng, decades)
    return length * t, length


def _saturating(rng, c):
    t, half = _stretched(rng, np.geomspace(0.05, 10, 10), 6)
    return [4 * c, half], t


def _decaying(rng, c):
    t, length = _stretched(rng, np.linspace(0, 4, 9), 1)
    return [3 * c, rng.uniform(0.2, 2) / length], t


def _peak(rng, c):
    return [5 * c, rng.uniform(-2, 2), rng.uniform(0.5, 2), c * rng.integers(2)], WIDE


WIDE, SHORT = np.linspace(-5, 5, 21), np.linspace(0, 5, 20)
line, parabola = Fit(_polynomial, _line, (0, 1)), Fit(_polynomial, _parabola, (0, 1))
decay = Fit(lambda x, t: x[0] * jnp.exp(-x[1] * t), _decaying, (0, 1))
rise = Fit(
    lambda x, t: x[0] * (1 - jnp.exp(-x[1] * t)),
    lambda rng, c: ([5 * c, rng.uniform(0.2, 1)], np.arange(1.0, 7)),
)
ratio = Fit(
    lambda x, t: (x[0] + x[1] * t) / (1 + x[2] * t + x[3] * t * t),
    lambda rng, c: ([c, 3 * c, *rng.uniform(0.2, 2, 2)], SHORT),
    (0, 1),
)
cooling = Fit(
    lambda x, t: x[0] + x[1] * jnp.exp(-t / x[2]),
    lambda rng, c: ([20 * c, 70 * c, rng.uniform(0.5, 5)], np.linspace(0, 10, 15)),
)
TUNED = {
    "line": line,
    "line, plain": replace(line, norm="plain"),
    "line, 1-norm": replace(line, norm="abs"),
    "line, minimax": replace(line, norm="max"),
    "parabola": parabola,
    "decay": decay,
    "decay, 1-norm": replace(decay, norm="abs"),
    "decay, minimax": replace(decay, norm="max"),
    "cooling, 1-norm": replace(cooling, norm="abs"),
    "rise": rise,
    "Michaelis-Menten": Fit(lambda x, t: x[0] * t / (x[1] + t), _saturating, lower=0.0),
    "Gaussian": Fit(lambda x, t: x[0] * jnp.exp(-(((t - x[1]) / x[2]) ** 2) / 2) + x[3], _peak),
    "ratio": ratio,
    "ratio, minimax": replace(ratio, norm="max"),
}


def _season(rng, c):
    t = rng.choice([0, 2010, 45000]) + np.arange(24) / 6
    return [c * (10 - t[0]), c, 2 * c, c * rng.integers(2)], t


def _arrhenius(rng, c):
    energy = rng.uniform(2, 6)
    return [c * np.exp(energy / 0.3), energy], np.linspace(0.3, 0.4, 9)


def _isotherm(rng, c):
    t, length = _stretched(rng, np.arange(1.0, 11))
    power = rng.choice([0.5, 1, 2, -1])
    return [c / length**power, power], t


HELD_OUT = {
    "trend and season": Fit(
        lambda x, t: x[0] + x[1] * t + x[2] * jnp.sin(6.28 * t) + x[3] * jnp.cos(6.28 * t),
        _season,
        (0, 1),
    ),
    "parabola, 1-norm": replace(parabola, norm="abs"),
    "parabola, minimax": replace(parabola, norm="max"),
    "Arrhenius": Fit(lambda x, t: x[0] * jnp.exp(-x[1] / t), _arrhenius),
    "Gompertz": Fit(
        lambda x, t: x[0] * jnp.exp(-x[1] * jnp.exp(-x[2] * t)),
        lambda rng, c: ([8 * c, rng.uniform(2, 6), rng.uniform(0.5, 2)], SHORT),
    ),
    "Weibull": Fit(
        lambda x, t: x[0] * (1 - jnp.exp(-((t / x[1]) ** x[2]))),
        lambda rng, c: ([c, rng.uniform(1, 3), rng.uniform(1, 3)], SHORT[1:]),
    ),
    "Freundlich": Fit(lambda x, t: x[0] * t ** x[1], _isotherm, (0, 1)),
    "logarithm": Fit(
        lambda x, t: x[0] + x[1] * jnp.log(t + x[2]),
        lambda rng, c: ([c * rng.integers(3), 2 * c, rng.uniform(0.1, 3)], SHORT),
    ),
    "cooling": cooling,
    "cooling, plain": replace(cooling, norm="plain"),
    "logistic, 1-norm": Fit(
        lambda x, t: x[0] / (1 + jnp.exp(x[1] * (x[2] - t))),
        lambda rng, c: ([2 * c, rng.uniform(1, 3), rng.uniform(1, 4)], SHORT),
        norm="abs",
    ),
    "rise, minimax": replace(rise, norm="max"),
    "diode": Fit(
        lambda x, t: x[0] * (jnp.exp(x[1] * t) - 1),
        lambda rng, c: ([c, rng.uniform(5, 20)], np.linspace(0.05, 0.6, 12)),
    ),
}
