"""Tune a PID controller so that its step response stays in an envelope, and draw the trade-off."""

import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq
from experiments.measure import save, use_float64
from fsqpjax.extras import require

DT, TIMES = 0.05, 0.05 * np.arange(1, 301)
CEILING = np.where(TIMES < 6, 1.10, 1.02)
FLOOR = np.select([TIMES < 4, TIMES < 6], [-0.1, 0.8], 0.98)


def simulate(gains):
    """Output and control (times,) for the plant 1/(s + 1)³."""

    def tick(state, _):
        first, second, output, integral = state
        control = gains @ jnp.array([1 - output, integral, output - second])
        state += DT * jnp.array([control - first, first - second, second - output, 1 - output])
        return state, (state[2], control)

    return jax.lax.scan(tick, jnp.zeros(4), length=TIMES.size)[1]


def outside_envelope(gains):
    output = simulate(gains)[0]
    return jnp.concatenate([output - CEILING, FLOOR - output])


def design(good_peak):
    specs = [
        fq.Spec(lambda k: DT * jnp.sum((1 - simulate(k)[0]) ** 2), 1.0, 1.5, name="squared error"),
        fq.Spec(lambda k: simulate(k)[1], good_peak, good_peak + 1, name="peak control"),
        fq.Spec(lambda k: k[2], 4.0, 6.0, kind="soft", name="derivative gain"),
        fq.Spec(outside_envelope, 0.0, 0.05, kind="hard", name="envelope"),
    ]
    return fq.trade_off(specs, [1.0, 0.3, 0.5], bounds=(0, 20))


def main():
    use_float64()
    sweep = jax.jit(jax.vmap(design))(np.linspace(0.5, 7, 14))
    chosen = jax.tree.map(lambda leaf: leaf[4], sweep)
    print(f"{sweep.success.sum()} of {sweep.success.size} converged. Gains {chosen.x}\n{chosen}")

    pyplot = require("matplotlib.pyplot", "plot")
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    left.fill_between(TIMES, FLOOR, CEILING, color="0.9", label="envelope")
    for gains in sweep.x[::4]:
        left.plot(TIMES, simulate(gains)[0], lw=1)
    left.set(xlabel="time", ylabel="step response")
    left.legend(loc="lower right")
    fq.plot.trade_off(sweep, (1, 0), ax=right)
    save(figure, "trade_off.png")


if __name__ == "__main__":
    main()
