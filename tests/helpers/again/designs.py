"""Kinematics and designs. Each is solved in odd units, and judged in its own."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq
from tests.helpers.again.fits import unit
from tests.helpers.typed.family import Family, square, start, whole
from tests.helpers.typed.judge import TOLERANCE, Judge


@dataclass(frozen=True, eq=False)
class Design:
    """The user's variables are x times a unit, and the objective and the rows have units too."""

    family: Family
    decades: int = 0  # that the variables' unit may be from 1

    def draws(self, count, seed, dtype):
        rng, (p, x0) = np.random.default_rng(seed), self.family.draws(count, seed)
        units = [[unit(rng, self.decades), unit(rng), unit(rng)] for _ in range(count)]
        return jax.tree.map(lambda a: a.astype(dtype), ({"p": p, "units": np.array(units)}, x0))

    def solve(self, method, p, x0):
        family, (length, value, row) = self.family, p["units"]

        def restated(function, size):
            return lambda x: size * function(x / length, p["p"])

        rows = (fq.Inequality, family.inequality), (fq.Equality, family.equality)
        return fq.minimize(
            restated(family.objective, value), x0, method=method,
            constraints=[state(restated(function, row)) for state, function in rows if function],
            bounds=tuple(side * length for side in family.bounds),
        )  # fmt: skip

    def _judge(self, p, x):
        return Judge(self.family, jax.tree.map(np.float64, p["p"]), x.size), x / p["units"][0]

    def is_better(self, p, other, x, dtype):
        (judge, x), tolerance = self._judge(p, x), TOLERANCE[dtype]
        old, other = judge.at(x)[0][0], other / p["units"][0]
        lower = judge.at(other)[0][0] < old - tolerance * max(1, abs(old))
        return lower and judge.violation(other) <= max(judge.violation(x), np.finfo(dtype).eps)

    def is_minimum(self, p, x, dtype):
        judge, x = self._judge(p, x)
        return judge.is_minimum(x, TOLERANCE[dtype])


def _planar(q):
    angles = jnp.cumsum(q)
    return jnp.array([jnp.cos(angles).sum(), jnp.sin(angles).sum(), jnp.sin(angles[-1] / 2)])


def _spatial(q):
    """A turning base under three links."""
    angles = jnp.cumsum(q[1:])
    reach = jnp.cos(angles).sum()
    return jnp.array([reach * jnp.cos(q[0]), reach * jnp.sin(q[0]), jnp.sin(angles).sum()])


def _arm(pose):
    return Family(
        lambda rng: (rng.uniform(-2, 2, 4), start(rng, 4)),
        lambda q, p: square(q),
        equality=lambda q, p: pose(q) - pose(p),
        bounds=(-2.5, 2.5),
    )


def _sized(n):
    return lambda rng: (whole(rng, 1, 9, 3), np.ones(n))


can = Family(
    _sized(2),
    lambda x, p: x[0] * (p[0] * x[0] + x[1]),
    equality=lambda x, p: x[0] ** 2 * x[1] - p[1],
    bounds=(0.0, np.inf),
)
beam = Family(
    _sized(2),
    lambda x, p: x[0] * x[1],
    inequality=lambda x, p: jnp.array([p[0] - x[0] * x[1] ** 2, x[1] - p[1] * x[0]]),
    bounds=(0.0, np.inf),
)
crate = Family(
    _sized(3),
    lambda x, p: -jnp.prod(x),
    inequality=lambda x, p: p @ (x * jnp.roll(x, 1)) - 12,
    bounds=(0.0, np.inf),
)
TUNED = {"planar arm": Design(_arm(_planar)), "can": Design(can, 3)}
HELD_OUT = {
    "spatial arm": Design(_arm(_spatial)),
    "beam": Design(beam, 3),
    "crate": Design(crate, 3),
}
