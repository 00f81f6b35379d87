"""The manual's recipes and examples, from starts of zero."""

import jax
import jax.numpy as jnp
import numpy as np

from experiments.examples import inverse_kinematics, optimal_control
from tests.helpers.typed.family import Family, sparse, split, square, whole


def _population(rates):
    def slope(y):
        return rates[0] * y * (1 - y / rates[1])

    def midpoint(y, _):
        return (y + 0.25 * slope(y + 0.125 * slope(y)),) * 2

    return jax.lax.scan(midpoint, 0.1 + 0 * rates[0], length=20)[1]


ode_fit = Family(
    lambda rng: (whole(rng, 2, 6, 2) / 2, np.zeros(2)),
    lambda x, p: square(_population(x) - _population(p)),
    bounds=(0.5, 4.0),
)


def _cost_of_plan(plan, state):
    def advance(state, thrust):
        return (state + 0.2 * jnp.stack([state[1], thrust - 0.1 * state[1] ** 3]),) * 2

    return square(jax.lax.scan(advance, state, plan)[1]) + 0.1 * square(plan)


controller = Family(
    lambda rng: (sparse(rng, 2, 2), np.zeros(10)), _cost_of_plan, bounds=(-1.0, 1.0)
)


def _defects(x, distance):
    dt, place, speed, force = x[0] / 6, x[1:8], x[8:15], x[15:]
    ends = jnp.stack([place[0], speed[0], place[-1] - distance, speed[-1]])
    moved = jnp.diff(place) - dt * (speed[1:] + speed[:-1]) / 2
    return jnp.concatenate([moved, jnp.diff(speed) - dt * force, ends])


least_time = Family(
    lambda rng: (whole(rng, 1, 20) / 2, np.zeros(21)),
    lambda x, p: x[0],
    equality=_defects,
    bounds=(np.array([0.1] + [-np.inf] * 14 + [-1] * 6), np.array([np.inf] * 15 + [1] * 6)),
)
median = Family(
    lambda rng: (sparse(rng, 9, 3), np.zeros(4)),
    lambda x, p: x[1:].sum(),
    affine_inequality=lambda x, p: split(p - x[0], x[1:]),
    kind="LP",
)
arm = Family(
    lambda rng: (whole(rng, 2, 9, 3) / 10, np.zeros(3)),
    lambda x, p: square(x - inverse_kinematics.REST),
    equality=lambda x, p: inverse_kinematics.tip(x) - inverse_kinematics.tip(p),
    bounds=(inverse_kinematics.LOWER, inverse_kinematics.UPPER),
)
swing_up = Family(
    lambda rng: (sparse(rng, 4, 2) / 2, np.zeros(3 * optimal_control.STEPS)),
    optimal_control.cost,
    equality=optimal_control.dynamics,
    bounds=optimal_control.BOUNDS,
)

MANUAL = {
    "ode_fit": ode_fit, "controller": controller, "least_time": least_time, "median": median,
    "arm": arm, "swing_up": swing_up,
}  # fmt: skip
