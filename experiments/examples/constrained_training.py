"""Fit a small network with Adam, while it stays increasing and its weights stay bounded."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import fsqpjax as fq

INPUTS = np.linspace(-2, 2, 80)
TARGETS = INPUTS - np.sin(2 * INPUTS)  # not increasing
CHECKED = np.linspace(-2, 2, 41)


def network(params, t):
    return jnp.tanh(params["in"] * t + params["bias"]) @ params["out"]


def loss(params):
    return jnp.mean((jax.vmap(network, (None, 0))(params, INPUTS) - TARGETS) ** 2)


def main():
    slope = jax.grad(network, 1)
    increasing = fq.Inequality(slope, lower=0, over=CHECKED)
    optimiser = optax.chain(optax.adam(0.03), fq.keep_feasible(increasing, bounds=(-5, 5)))

    def train(carry, _):
        params, state = carry
        updates, state = optimiser.update(jax.grad(loss)(params), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), (loss(params), jnp.min(jax.vmap(slope, (None, 0))(params, CHECKED)))

    params = {"in": jnp.ones(5), "bias": jnp.linspace(-2, 2, 5), "out": jnp.full(5, 0.1)}
    losses, slopes = jax.lax.scan(train, (params, optimiser.init(params)), length=600)[1]
    print(f"Loss {losses[0]:.3f} to {losses[-1]:.3f}; least slope at any step {slopes.min():.1e}")
    return losses, slopes


if __name__ == "__main__":
    main()
