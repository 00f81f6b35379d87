"""SciPy's SLSQP and IPOPT on a draw: exact gradients, default options, minimax in epigraph form."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

MAX_ITER = 1000


def _rows(family, draw, y):
    """The objective, the inequalities and the equalities at y, which is x or (x, level)."""
    f, g, h = family.values(draw.natural(y[: draw.x0.size]), draw.p)
    f = draw.scale[0] * (f + (0 if family.objective_grid else draw.offset))
    g, h = draw.scale[1] * g, draw.scale[2] * h
    return (f[0], g, h) if y.size == draw.x0.size else (y[-1], jnp.append(f - y[-1], g), h)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(family, draw, y):
    return _rows(family, draw, y), jax.jacfwd(_rows, 2)(family, draw, y)


@functools.partial(jax.jit, static_argnums=0)
def _lagrangian_hessian(family, draw, y, weights):
    return jax.hessian(lambda y: weights @ jnp.hstack(_rows(family, draw, y)))(y)


class _Posed:
    def __init__(self, family, draw):
        self.family, self.draw, self.last = family, jax.device_put(draw), None
        n = draw.x0.size
        self.lower, self.upper = (
            draw.box(family) if family.bounds else np.full((2, n), np.inf) * [[-1], [1]]
        )
        self.y0 = np.clip(draw.x0, self.lower, self.upper)
        if jax.eval_shape(family.values, draw.x0, draw.p)[0].size > 1:
            self.lower, self.upper = np.append(self.lower, -np.inf), np.append(self.upper, np.inf)
            level = self.at(np.append(self.y0, 0.0))[0][1].max()
            self.y0 = np.append(self.y0, level)

    def at(self, y):
        if self.last is None or not np.array_equal(y, self.last[0]):
            self.last = y.copy(), jax.tree.map(np.array, _evaluate(self.family, self.draw, y))
        return self.last[1]

    def objective(self, y):
        return self.at(y)[0][0]

    def gradient(self, y):
        return self.at(y)[1][0]

    def constraints(self, y):
        return np.concatenate(self.at(y)[0][1:])

    def jacobian(self, y):
        return np.concatenate(self.at(y)[1][1:])

    def hessian(self, y, multipliers, factor):
        matrix = _lagrangian_hessian(self.family, self.draw, y, np.append(factor, multipliers))
        return np.array(matrix)[np.tril_indices(y.size)]


def slsqp(family, draw):
    """The point, and whether success was reported."""
    posed = _Posed(family, draw)
    constraints = [
        {
            "type": kind,
            "fun": lambda y, i=i: -posed.at(y)[0][i],
            "jac": lambda y, i=i: -posed.at(y)[1][i],
        }
        for i, kind in ((1, "ineq"), (2, "eq"))
        if posed.at(posed.y0)[0][i].size
    ]
    with warnings.catch_warnings(action="ignore"):
        result = optimize.minimize(
            posed.objective, posed.y0, jac=posed.gradient, constraints=constraints, method="SLSQP",
            bounds=optimize.Bounds(posed.lower, posed.upper), options={"maxiter": MAX_ITER},
        )  # fmt: skip
    return result.x[: draw.x0.size], result.success


def ipopt(family, draw):
    """Likewise, with exact Hessians."""
    import cyipopt

    posed = _Posed(family, draw)
    _, g, h = posed.at(posed.y0)[0]
    least = np.append(np.full(g.size, -np.inf), np.zeros(h.size))
    solver = cyipopt.Problem(
        posed.y0.size, least.size, posed, posed.lower, posed.upper, least, np.zeros(least.size)
    )
    for option, value in {"print_level": 0, "sb": "yes", "max_iter": MAX_ITER}.items():
        solver.add_option(option, value)
    y, result = solver.solve(posed.y0)
    return y[: draw.x0.size], result["status"] == 0
