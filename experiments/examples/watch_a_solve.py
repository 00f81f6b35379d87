"""Log a solve, and draw its convergence and its error curve."""

import jax.numpy as jnp
import numpy as np

import fsqpjax as fq
from experiments.measure import save, use_float64
from fsqpjax.extras import require


def main():
    use_float64()
    error = fq.Max(
        lambda c, t: jnp.exp(t) - (c[0] + c[1] * t) / (1 + c[2] * t),
        over=fq.Interval(0, 1),
        abs=True,
    )
    solution = fq.minimize(error, np.zeros(3), callback=fq.log, history=True)
    pyplot = require("matplotlib.pyplot", "plot")
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    fq.plot.convergence(solution, ax=left)
    fq.plot.family(error, solution, ax=right)
    save(figure, "watching.png")


if __name__ == "__main__":
    main()
