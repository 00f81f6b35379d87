"""Learn a feasible region from observed decisions, by gradients through a batch of solves."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import fsqpjax as fq

TRUE_AXES = np.array([2.0, 0.7])
WISHES = 3 * np.random.default_rng(0).normal(size=(64, 2))


def decide(axes):
    """Each decision is the point of an ellipse that is nearest to a wish."""
    return fq.minimize_batch(
        lambda x, wish: jnp.sum((x - wish) ** 2), np.zeros(2), (WISHES,), in_axes=(None, 0),
        constraints=fq.Inequality(lambda x, _: jnp.sum((x / axes) ** 2) - 1),
    ).x  # fmt: skip


def main():
    observed, optimiser = jax.jit(decide)(TRUE_AXES), optax.adam(0.05)

    @jax.jit
    def train(axes, state):
        gradient = jax.grad(lambda axes: jnp.mean((decide(axes) - observed) ** 2))(axes)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(axes, updates), state

    axes = jnp.ones(2)
    state = optimiser.init(axes)
    for _ in range(200):
        axes, state = train(axes, state)
    print(f"Learned axes {axes}; true axes {TRUE_AXES}")
    return axes


if __name__ == "__main__":
    main()
