"""Swing a batch of pendulums upright: 99 variables, with the dynamics as 66 equalities."""

import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq

STEPS, DT = 33, 0.1
GENERAL = fq.SQP()
# Each row of x is the angle from upright, the angular speed and the torque that led there.
BOUNDS = tuple(np.tile([sign * np.inf, sign * np.inf, sign * 2.0], STEPS) for sign in (-1, 1))


def cost(x, start):
    return DT * jnp.sum(x.reshape(STEPS, 3) ** 2 * np.array([[1.0, 0.1, 0.1]]))


def dynamics(x, start):
    """The implicit midpoint rule."""
    plan = x.reshape(STEPS, 3)
    before = jnp.vstack([start, plan[:-1, :2]])
    angle, speed = ((before + plan[:, :2]) / 2).T
    rates = jnp.stack([speed, jnp.sin(angle) + plan[:, 2]], axis=1)
    return (plan[:, :2] - before - DT * rates).ravel()


def random_starts(count):
    return np.random.default_rng(0).uniform([-2, -1], [2, 1], (count, 2))


def solve(starts, method=GENERAL):
    return fq.minimize_batch(
        cost, np.zeros(3 * STEPS), (starts,), in_axes=(None, 0),
        constraints=fq.Equality(dynamics), bounds=BOUNDS, method=method,
    )  # fmt: skip


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(solve(random_starts(64)))
