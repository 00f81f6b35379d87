"""A model-predictive controller in `lax.scan`, with cold, warm and capped solves."""

import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq

HORIZON, STEPS, DT = 12, 60, 0.15
START = np.array([3.0, -2.0, 0.0, 1.0])  # position and velocity of a puck with drag


def advance(state, thrust):
    velocity = state[2:] + DT * (thrust - 0.1 * state[2:] * (state[2:] @ state[2:]))
    return jnp.concatenate([state[:2] + DT * velocity, velocity])


def cost(plan, state, time):
    def stage(state, inputs):
        thrust, ahead = inputs
        state, angle = advance(state, thrust), 0.5 * (time + ahead)
        miss = state[:2] - 2 * jnp.array([jnp.cos(angle), jnp.sin(angle)])
        return state, miss @ miss + 0.1 * thrust @ thrust

    return jnp.sum(jax.lax.scan(stage, state, (plan, DT * jnp.arange(1, HORIZON + 1)))[1])


def replan(plan, state, time, **options):
    thrust_limit = fq.Inequality(lambda plan, *_: jnp.sum(plan**2, axis=1) - 1)
    return fq.minimize(cost, plan, (state, time), constraints=thrust_limit, tol=1e-4, **options)


@jax.jit
def drive(warm, max_iter):
    """The iterations and the feasibility of each solve. A cold solve starts from no thrust."""
    idle = jnp.zeros((HORIZON, 2))

    def control(carry, time):
        state, previous = carry
        shifted = jnp.concatenate([previous.x[1:], previous.x[-1:]])
        solution = jax.lax.cond(
            warm,
            lambda: replan(shifted, state, time, max_iter=max_iter, warm_start=previous),
            lambda: replan(idle, state, time, max_iter=max_iter),
        )
        return (advance(state, solution.x[0]), solution), (solution.iterations, solution.feasible)

    first = replan(idle, START, 0.0, max_iter=max_iter)
    return jax.lax.scan(control, (START, first), DT * jnp.arange(STEPS))[1]


def main():
    runs = {"cold": drive(False, 100), "warm": drive(True, 100), "capped": drive(True, 1)}
    for name, (iterations, feasible) in runs.items():
        print(f"{name:7} {iterations.mean():.2f} iterations; {feasible.sum()} of {STEPS} feasible")
    return runs


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
