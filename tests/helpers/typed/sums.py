"""Families stated with terms or complex variables, and judged in their smooth real form."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

import fsqpjax as fq
from tests.helpers.typed.family import Family, sparse, split, square, start, whole


@dataclass(frozen=True, eq=False, kw_only=True)
class Restated(Family):
    stated: Callable  # from p to the arguments of `fq.minimize`
    judged: Callable = lambda x, p: x  # from its x to the judge's
    started: Callable = lambda x0: x0

    has_affine_rows = False  # there are none to declare

    def solve(self, method, declared, p, x0, **options):
        solution = fq.minimize(x0=self.started(x0), method=method, **self.stated(p), **options)
        return replace(solution, x=self.judged(solution.x, p))


def _with_norm(draw, n, smooth, residuals, weight, kind="general"):
    """The squares of `smooth(x, p)`, if it is given, and a weighted 1-norm of the `residuals`."""

    def stated(p):
        norm = weight(p) * fq.SumAbs(lambda x: residuals(x, p))
        return {"objective": fq.SumSquares(lambda x: smooth(x, p)) + norm if smooth else norm}

    return Restated(
        draw,
        lambda x, p: (square(smooth(x[:n], p)) if smooth else 0) + weight(p) * x[n:].sum(),
        lambda x, p: split(residuals(x[:n], p), x[n:]),
        kind=kind,
        stated=stated,
        judged=lambda x, p: jnp.append(x, jnp.abs(residuals(x, p))),
    )


def _regression(rng):
    data = {"A": sparse(rng, 3, 6, 4), "y": sparse(rng, 4, 6), "weight": rng.choice([0, 0.5, 1, 4])}
    return data, start(rng, 4)


summed_lasso = _with_norm(
    _regression, 4, lambda x, p: p["A"] @ x - p["y"], lambda x, p: x, lambda p: p["weight"], "QP"
)

LINE, TIMES = np.vander(np.arange(7), 2).astype(np.float32), np.arange(8, dtype=np.float32) / 2


def _outliers(rng, size):
    return whole(rng, -9, 9, size) * (rng.random(size) < 0.25)


summed_deviations = _with_norm(
    lambda rng: (LINE @ sparse(rng, 2, 2) + _outliers(rng, 7), start(rng, 2)),
    2, None, lambda x, p: LINE @ x - p, lambda p: 1, "LP",
)  # fmt: skip

summed_variation = _with_norm(
    lambda rng: ({"y": sparse(rng, 3, 6), "weight": rng.choice([0.5, 1, 2, 10])}, start(rng, 6)),
    6, lambda x, p: x - p["y"], lambda x, p: jnp.diff(x), lambda p: p["weight"], "QP",
)  # fmt: skip


def _decay(x):
    return x[0] * jnp.exp(-x[1] * TIMES)


def _record(rng):
    return whole(rng, 1, 4) * np.exp(-rng.choice([0.5, 1]) * TIMES)


def _spoilt(rng):
    return _record(rng) + (np.arange(8) == whole(rng, 1, 6)) * rng.choice([-1, 1]), np.ones(2)


robust_decay = _with_norm(_spoilt, 2, None, lambda x, p: _decay(x) - p, lambda p: 1)

bounded_fit = Restated(
    lambda rng: (np.round(_record(rng) + whole(rng, 0, 1), rng.choice([0, 1, 9])), start(rng, 3)),
    lambda x, p: square(_decay(x) + x[2] - p),
    bounds=(0.0, 3.0),
    stated=lambda p: {"objective": fq.SumSquares(lambda x: _decay(x) + x[2] - p), "bounds": (0, 3)},
)


def _portfolio(rng):
    held = [np.full(4, 0.25), np.eye(4)[0], np.array([0.5, 0.5, 0, 0])][rng.integers(3)]
    data = {"held": held, "risks": whole(rng, 1, 4, 4) / 10, "returns": whole(rng, 0, 4, 4) / 100}
    return data | {"limit": rng.choice([0.1, 0.2, 0.5, 2])}, [held, start(rng, 4)][rng.integers(2)]


def _risk(x, p):
    return square(p["risks"] * x[:4]) - p["returns"] @ x[:4]


turnover = Restated(
    _portfolio,
    _risk,
    lambda x, p: jnp.append(split(x[:4] - p["held"], x[4:]), x[4:].sum() - p["limit"]),
    lambda x, p: x[:4].sum() - 1,
    bounds=(0.0, np.inf),
    kind="QP",
    stated=lambda p: {
        "objective": lambda x: _risk(x, p),
        "constraints": [
            fq.Inequality(fq.SumAbs(lambda x: x - p["held"]), upper=p["limit"]),
            fq.Linear(np.ones(4), 1, 1),
        ],
        "bounds": (0, None),
    },
    judged=lambda x, p: jnp.append(x, jnp.abs(x - p["held"])),
)


def _bent(x):
    return jnp.stack([x[0] - x[1] ** 2 / 4, jnp.sin(x[1]) + 2 * x[1]])


bent_diamond = Restated(
    lambda rng: ({"to": sparse(rng, 3, 2), "limit": rng.choice([0.5, 1, 3])}, 2 * start(rng, 2)),
    lambda x, p: square(x[:2] - p["to"]),
    lambda x, p: jnp.append(split(_bent(x), x[2:]), x[2:].sum() - p["limit"]),
    stated=lambda p: {
        "objective": fq.SumSquares(lambda x: x - p["to"]),
        "constraints": fq.Inequality(fq.SumAbs(_bent), upper=p["limit"]),
    },
    judged=lambda x, p: jnp.append(x, jnp.abs(_bent(x))),
)

SIDELOBES = np.radians(np.r_[-90:-29:10, 40:91:10]).astype(np.float32)


def _complex(x):
    return x[:6] + 1j * x[6:]


def _response(weights, angle):
    return weights @ jnp.exp(1j * jnp.pi * jnp.sin(angle) * np.arange(6, dtype=np.float32))


def _power(weights, angle):
    return jnp.abs(_response(weights, angle)) ** 2


def _beam(p):
    return {
        "objective": fq.SumSquares(lambda w: w),
        "constraints": [
            fq.Equality(lambda w: _response(w, jnp.radians(p["look"])) - 1),
            fq.Inequality(_power, upper=p["limit"], over=SIDELOBES),
        ],
    }


def _parts(z):
    return jnp.append(z.real, z.imag)


beamformer = Restated(
    lambda rng: (
        {"look": rng.choice([0, 5, 10]), "limit": rng.choice([0.01, 0.02, 0.1])}, start(rng, 12)
    ),
    lambda x, p: square(x),
    lambda x, p: jnp.stack([_power(_complex(x), angle) for angle in SIDELOBES]) - p["limit"],
    lambda x, p: _parts(_response(_complex(x), jnp.radians(p["look"])) - 1),
    stated=_beam,
    judged=lambda w, p: _parts(w),
    started=_complex,
)  # fmt: skip

SUMS = {
    "summed_lasso": summed_lasso, "summed_deviations": summed_deviations,
    "summed_variation": summed_variation, "robust_decay": robust_decay, "bounded_fit": bounded_fit,
    "turnover": turnover, "bent_diamond": bent_diamond, "beamformer": beamformer,
}  # fmt: skip
