"""Fit a decay chain by Diffrax under a limit on its path, and differentiate the fit by its data."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq

TIMES = np.linspace(0.25, 4, 16)
LIMIT = 0.45  # on the intermediate, at each of those times


def intermediate(rates):
    """The amount of B in A -> B -> C."""
    field = diffrax.ODETerm(lambda t, y, k: jnp.stack([-k[0] * y[0], k[0] * y[0] - k[1] * y[1]]))
    path = diffrax.diffeqsolve(
        field, diffrax.Tsit5(), 0, TIMES[-1], 0.125, jnp.array([1.0, 0.0]), rates,
        saveat=diffrax.SaveAt(ts=TIMES), max_steps=32,
    )  # fmt: skip
    return path.ys[:, 1]


def closed_form(rates):
    return (
        rates[0] / (rates[1] - rates[0]) * (np.exp(-rates[0] * TIMES) - np.exp(-rates[1] * TIMES))
    )


def solve(data):
    return fq.minimize(
        lambda rates: jnp.sum((intermediate(rates) - data) ** 2),
        jnp.array([0.5, 1.0]),
        constraints=fq.Inequality(intermediate, upper=LIMIT),
        bounds=(0.01, 5),
    )


def main():
    data = closed_form([1.2, 0.5]) + 0.01 * np.random.default_rng(0).normal(size=TIMES.size)
    by_data, rates = jax.jit(jax.jacrev(lambda data: (solve(data).x,) * 2, has_aux=True))(data)
    print(f"rates {rates}, peak {closed_form(rates).max():.4f}")
    print(f"the first rate leans most on the datum at t = {TIMES[np.abs(by_data[0]).argmax()]}")
    return data, rates, by_data


if __name__ == "__main__":
    main()
