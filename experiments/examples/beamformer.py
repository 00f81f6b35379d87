"""Complex weights for twelve antennas: unit gain one way, and low sidelobes over a grid."""

import jax.numpy as jnp
import numpy as np

import fsqpjax as fq
from experiments.measure import save, use_float64
from fsqpjax.extras import require

ANTENNAS, LOOK, LIMIT = 12, 20.0, -30  # degrees, and decibels
ANGLES = np.linspace(-90, 90, 721)
SIDELOBES = ANGLES[np.abs(ANGLES - LOOK) >= 16]


def response(weights, angle):
    return weights @ jnp.exp(1j * jnp.pi * jnp.sin(jnp.radians(angle)) * jnp.arange(ANTENNAS))


def power(weights, angle):
    return jnp.abs(response(weights, angle)) ** 2


def main():
    use_float64()
    rows = [
        fq.Equality(lambda weights: response(weights, LOOK) - 1, linear=True),
        fq.Inequality(power, upper=10 ** (LIMIT / 10), over=SIDELOBES),
    ]
    noise = fq.SumSquares(lambda weights: weights)
    solution = fq.minimize(noise, np.zeros(ANTENNAS, complex), constraints=rows)
    print(solution)

    pyplot = require("matplotlib.pyplot", "plot")
    figure, ax = pyplot.subplots(figsize=(6, 2.8), layout="constrained")
    ax.plot(ANGLES, 10 * np.log10([power(solution.x, angle) for angle in ANGLES]))
    ax.plot(ANGLES, np.where(np.isin(ANGLES, SIDELOBES), LIMIT, np.nan), "--", color="crimson")
    ax.set(xlabel="degrees", ylabel="gain, dB", ylim=(-60, 3))
    save(figure, "beamformer.png")


if __name__ == "__main__":
    main()
