"""Solve from many starts in one call, and draw the iterates beside those of SciPy's SLSQP."""

import jax
import numpy as np
from scipy import optimize

import fsqpjax as fq
from experiments.measure import save, use_float64
from fsqpjax.extras import require


def cost(x):
    return (x[0] - 0.3) ** 2 + (x[1] - 1.6) ** 2


def outside(x):
    """A crescent: inside one disc, and outside another."""
    return x[0] ** 2 + x[1] ** 2 - 1, 0.45 - x[0] ** 2 - (x[1] + 0.45) ** 2


def by_slsqp(x0):
    """Its iterates, which are where it differentiates."""
    path, rows = [], {"type": "ineq", "fun": lambda x: -np.array(outside(x))}

    def gradient(x):
        path.append(x.copy())
        return np.array(jax.grad(cost)(x))

    optimize.minimize(cost, x0, method="SLSQP", jac=gradient, constraints=rows)
    return np.array(path)


def main():
    use_float64()
    angles = np.radians(np.r_[-40:31:14, 150:221:14])
    starts = 0.92 * np.column_stack([np.cos(angles), np.sin(angles)])
    stated = {"constraints": fq.Inequality(outside), "history": True, "max_iter": 30}
    solutions = jax.device_get(jax.vmap(lambda x0: fq.minimize(cost, x0, **stated))(starts))
    pairs = zip(solutions.history.x, solutions.iterations, strict=True)
    sides = {"fsqpjax": [x[: k + 1] for x, k in pairs], "SciPy's SLSQP": map(by_slsqp, starts)}

    pyplot = require("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplots(1, 2, figsize=(8, 3.2), layout="constrained", sharey=True)
    plane = np.meshgrid(np.linspace(-1.1, 1.1, 400), np.linspace(-1.1, 1.1, 400))
    for ax, (name, paths) in zip(axes, sides.items(), strict=True):
        ax.contourf(*plane, np.max(outside(plane), axis=0), [-9, 0], colors="#dbe9f6")
        for path in (paths := list(paths)):
            ax.plot(*path.T, ".-", color="#1f5f9f", lw=0.7, ms=4)
        points = np.concatenate(paths).T
        strays = np.max(outside(points), axis=0) > 1e-6
        ax.plot(*points[:, strays], "o", color="crimson", ms=4)
        title = f"{name}: {strays.sum()} of {strays.size} iterates infeasible"
        ax.set(
            title=title, aspect="equal", xlim=(-1.9, 1.9), ylim=(-0.9, 1.8), xticks=[], yticks=[]
        )
        print(title)
    save(figure, "feasible_paths.png")


if __name__ == "__main__":
    main()
