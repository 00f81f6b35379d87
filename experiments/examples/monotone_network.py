"""Fit an Equinox network to a curve that dips, while its slope stays positive over a grid."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq
from experiments.measure import use_float64

INPUTS, GRID = np.linspace(-1, 1, 41), np.linspace(-1, 1, 401)
TARGETS = INPUTS - 0.5 * np.sin(np.pi * INPUTS)
WEIGHT_DECAY = 1e-5  # without it the weights of the best fit grow for ever


def loss(network):
    weights = jax.tree.leaves(eqx.filter(network, eqx.is_array))
    error = jnp.mean((jax.vmap(network)(INPUTS) - TARGETS) ** 2)
    return error + WEIGHT_DECAY * sum(jnp.sum(w**2) for w in weights)


def slope(network, t):
    return jax.grad(network)(t)


def main():
    use_float64()  # so flat a minimum is beyond what float32 can always show to be one
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    solution = fq.minimize(loss, network, constraints=fq.Inequality(slope, lower=0, over=GRID))
    print(f"{solution.message} Loss {solution.fun:.5f}, in {solution.iterations} iterations.")
    return solution


if __name__ == "__main__":
    main()
