"""Whether a point is a local minimum, by SciPy's solvers and the conditions of second order."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize

TOLERANCE = {"float32": 1e-3, "float64": 1e-6}  # in f, beside max(1, |f|), and in each row
NEARBY = 0.1  # how far a search for a lower point may go, in each variable
NUDGES = 4


@functools.partial(jax.jit, static_argnums=0)
def _derivatives(family, x, p):
    return family.values(x, p), jax.jacfwd(family.values)(x, p)


@functools.partial(jax.jit, static_argnums=0)
def _hessian(family, x, p, weights):
    return jax.hessian(lambda x: weights @ jnp.hstack(family.values(x, p)))(x)


class Judge:
    """Of one draw, in float64."""

    def __init__(self, family, p, n):
        self.family, self.p, self.last = family, jax.device_put(p), None
        self.lower, self.upper = (np.broadcast_to(side, n).astype(float) for side in family.bounds)

    def at(self, x):
        if self.last is None or not np.array_equal(x, self.last[0]):
            self.last = x.copy(), jax.tree.map(np.array, _derivatives(self.family, x, self.p))
        return self.last[1]

    def violation(self, x):
        _, g, h = self.at(x)[0]
        return np.max(np.concatenate([g, abs(h), self.lower - x, x - self.upper]), initial=0.0)

    def is_minimum(self, x, tolerance):
        if not np.isfinite(x).all() or not self.violation(x) <= tolerance:
            return False
        f = self.at(x)[0][0]
        least = f - tolerance * max(1, abs(f))
        if self.family.kind == "LP":
            return self._by_highs() >= least
        downward = self._downward(x, tolerance)
        if downward is None:
            return True
        nudges = [0 * x]
        if self.family.kind != "QP":
            others = np.random.default_rng(0).uniform(-1, 1, (NUDGES, x.size))
            nudges += [downward, -downward, *others]
        return all(self._by_slsqp(x, x + NEARBY / 2 * nudge) >= least for nudge in nudges)

    def _downward(self, x, tolerance):
        """The direction of least curvature, or None if the sufficient conditions hold."""
        (_, g, h), (df, dg, dh) = self.at(x)
        eye = np.eye(x.size)
        normals = np.vstack([dg, dh, -dh, eye, -eye])
        slack = np.concatenate([-g, 0 * h, 0 * h, self.upper - x, x - self.lower])
        tight, multipliers = slack <= tolerance, np.zeros(slack.size)
        if tight.any():
            multipliers[tight] = optimize.nnls(normals[tight].T, -df, maxiter=10_000)[0]
        of_g, of_h, against_h = np.split(multipliers, np.cumsum([g.size, h.size, h.size]))[:3]
        weights = np.concatenate([[1], of_g, of_h - against_h])
        face = linalg.null_space(np.vstack([normals[multipliers > 0.01], dh, 0 * x]), 1e-4)
        hessian = np.array(_hessian(self.family, x, self.p, weights))
        curvatures, directions = np.linalg.eigh(face.T @ hessian @ face)
        error = np.linalg.norm(df + multipliers @ normals) + multipliers[tight] @ abs(slack[tight])
        if error <= tolerance and np.all(curvatures > 0.01) and multipliers.max() < 1e3:
            return None
        return face @ directions[:, 0] if curvatures.size else 0 * x

    def _by_highs(self):
        (f, g, h), (df, dg, dh) = self.at(np.zeros(self.lower.size))
        box = np.column_stack([self.lower, self.upper])
        return f + optimize.linprog(df, dg, -g, dh, -h, box, method="highs").fun

    def _by_slsqp(self, centre, x0):
        """The least value that it finds near `centre`, at a feasible point."""
        box = np.maximum(self.lower, centre - NEARBY), np.minimum(self.upper, centre + NEARBY)
        # SLSQP refuses equalities that are dependent.
        slopes = self.at(x0)[1][2]
        order = linalg.qr(slopes.T, mode="r", pivoting=True)[1] if slopes.size else []
        kept = order[: np.linalg.matrix_rank(slopes)] if slopes.size else []

        def part(order, which, rows=slice(None), sign=1):
            return lambda x: sign * self.at(x)[order][which][rows]

        constraints = [
            {"type": kind, "fun": part(0, *own), "jac": part(1, *own)}
            for kind, *own in (("ineq", 1, slice(None), -1), ("eq", 2, np.array(kept, int)))
            if part(0, *own)(x0).size
        ]
        with warnings.catch_warnings(action="ignore"):
            found = optimize.minimize(
                part(0, 0, ()), np.clip(x0, *box), jac=part(1, 0), method="SLSQP",
                bounds=optimize.Bounds(*box), constraints=constraints,
                options={"ftol": 1e-12, "maxiter": 40},
            )  # fmt: skip
        # At the apex of a cone, a violation of 1e-14 already buys 1e-7.
        return found.fun if self.violation(found.x) <= 1e-14 * max(1, abs(centre).max()) else np.inf
