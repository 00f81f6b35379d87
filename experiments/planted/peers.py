"""SciPy's SLSQP and IPOPT on a draw: exact gradients, default options, minimax in epigraph form."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

from experiments import peers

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

    def plain(self):
        return peers.Plain.of(self.at, self.y0, (self.lower, self.upper))

    def hessian(self, y, multipliers, factor):
        return _lagrangian_hessian(self.family, self.draw, y, np.append(factor, multipliers))


def slsqp(family, draw):
    """The point, and whether success was reported."""
    posed = _Posed(family, draw)
    with warnings.catch_warnings(action="ignore"):
        result = peers.slsqp(posed.plain(), posed.y0, maxiter=MAX_ITER)
    return result.x[: draw.x0.size], result.success


def ipopt(family, draw):
    """Likewise, with exact Hessians."""
    posed = _Posed(family, draw)
    y, success = peers.ipopt(posed.plain(), posed.hessian, posed.y0, max_iter=MAX_ITER)
    return y[: draw.x0.size], success
