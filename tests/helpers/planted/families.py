"""The families. Each is convex, or convex after a change of variables, unless it says why not.

Most plant their optimum by choosing a point and multipliers, and a linear term to fit them.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, xlogy

from tests.helpers.planted.draws import Family, orthogonal

POSITIVE = (0.0, np.inf)


def _root(rng, n, decades):
    """A matrix whose square has a condition number of up to so many decades."""
    return np.logspace(0, rng.uniform(0, decades / 2), n)[:, None] * orthogonal(rng, n)


def _unit_rows(rng, m, n):
    rows = rng.normal(size=(m, n))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _square(v):
    return jnp.sum(v * v, axis=-1)


def _stiffness(rng, decades):
    return 10 ** rng.uniform(1, decades)


# Curved valleys. Their terms vanish one after another, so there is one stationary point.
valley = Family(
    lambda rng: ({"k": _stiffness(rng, 6)}, np.ones(2)),
    lambda z, p: (1 - z[0]) ** 2 + p["k"] * (z[1] - z[0] ** 2) ** 2,
    farthest=1,
)
winding_valley = Family(
    lambda rng: ({"k": _stiffness(rng, 4)}, np.zeros(4)),
    lambda z, p: z[0] ** 2 + p["k"] * _square(z[1:] - jnp.sin(z[:-1])),
    farthest=1,
)


def _stiff_with_balls(rng):
    z, normals = rng.normal(size=6), _unit_rows(rng, 4, 6)
    normals[:, 0] = np.abs(normals[:, 0]) + 0.3  # so that the balls share an interior
    slope = -rng.uniform(0.2, 2, 2) @ normals[:2]
    slack = np.append([0, 0], rng.uniform(0.1, 1, 2))
    return {"z": z, "r": _root(rng, 6, 6), "a": normals, "slope": slope, "slack": slack}, z


stiff_with_balls = Family(
    _stiff_with_balls,
    lambda z, p: _square(p["r"] @ (z - p["z"])) / 2 + p["slope"] @ (z - p["z"]),
    inequality=lambda z, p: p["a"] @ (z - p["z"]) + _square(z - p["z"]) / 4 - p["slack"],
)


def _stiff_in_a_box(rng):
    side = rng.integers(-1, 2, 6)
    z = np.where(side == 0, rng.uniform(-1, 1, 6), 2.0 * side)
    slope = -side * rng.uniform(0.1, 2, 6) * (rng.random(6) < 0.8)
    return {"z": z, "r": _root(rng, 6, 6), "slope": slope}, z


stiff_in_a_box = Family(
    _stiff_in_a_box,
    lambda z, p: jnp.sum(jnp.sqrt(1 + (p["r"] @ (z - p["z"])) ** 2)) + p["slope"] @ (z - p["z"]),
    bounds=(-2.0, 2.0),
)


def _polynomial_fit(rng):
    """The error at the optimum is a Chebyshev polynomial, whose extremes are on the grid."""
    z = rng.normal(size=4)
    return {"z": z, "height": rng.uniform(0.1, 1), "shift": rng.uniform(0, 1.5)}, z


polynomial_fit = Family(
    _polynomial_fit,
    lambda z, t, p: jnp.polyval(z - p["z"], jnp.cos(t) + p["shift"]) - p["height"] * jnp.cos(4 * t),
    objective_grid=(0, np.pi, 201),
)


def _largest_bowl(rng):
    z, slopes, weights = rng.normal(size=4), rng.normal(size=(6, 4)), rng.dirichlet([3] * 3)
    slopes[:3] -= weights @ slopes[:3]
    drop = np.append(np.zeros(3), rng.uniform(0.1, 1, 3))
    return {"z": z, "a": slopes, "r": np.stack([_root(rng, 4, 4) for _ in drop]), "drop": drop}, z


largest_bowl = Family(
    _largest_bowl,
    lambda z, p: p["a"] @ (z - p["z"]) + _square(p["r"] @ (z - p["z"])) / 2 - p["drop"],
)


def _product(rng):
    powers = rng.choice([1.0, 1.5, 2.0], 4)
    return {"powers": powers, "degree": rng.choice([1.0, 2.0])}, np.ones(4)


product = Family(
    _product,
    lambda z, p: p["powers"] @ z ** p["degree"] / 4,
    inequality=lambda z, p: 1 - jnp.prod(z ** p["powers"]),
    bounds=POSITIVE,
    farthest=2,
)


def _posynomial(rng):
    powers, weights, row = rng.normal(size=(7, 3)), rng.uniform(0.2, 1, 7), _unit_rows(rng, 1, 3)[0]
    powers -= (weights @ powers + row) / weights.sum()
    return {"powers": powers, "weights": weights, "row": row}, np.ones(3)


posynomial = Family(
    _posynomial,
    lambda z, p: p["weights"] @ jnp.prod(z ** p["powers"], axis=1),
    inequality=lambda z, p: jnp.prod(z ** p["row"]) - 1,
    bounds=(0.02, 50.0),
)


def _entropy(rng):
    features = np.vstack([np.ones(8), rng.normal(size=(2, 8))])
    z = np.exp(rng.uniform(0, 1.5) * rng.normal(size=2) @ features[1:])
    return {"a": features, "z": z / z.sum()}, z / z.sum()


entropy = Family(
    _entropy,
    lambda z, p: z @ jnp.log(z),
    equality=lambda z, p: p["a"] @ (z - p["z"]),
    linear=True,
    bounds=POSITIVE,
)


def _degenerate_lp(rng):
    """Eight rows meet at the optimum. With under five multipliers, a whole face is optimal."""
    z, rows = rng.normal(size=5), _unit_rows(rng, 14, 5)
    rows[:8, 0] = np.abs(rows[:8, 0]) + 0.1
    rows[7] = rows[0]
    multipliers = rng.uniform(0.1, 1, 7) * (np.arange(7) < rng.integers(2, 8))
    slack = np.append(np.zeros(8), rng.uniform(0.1, 2, 6))
    return {"z": z, "a": rows, "cost": -multipliers @ rows[:7], "slack": slack}, z


degenerate_lp = Family(
    _degenerate_lp,
    lambda z, p: p["cost"] @ z,
    inequality=lambda z, p: p["a"] @ (z - p["z"]) - p["slack"],
    linear=True,
)


def _ellipsoid(rng):
    """A linear function has one minimum and one maximum on it."""
    root, on_sphere = _root(rng, 4, 3), _unit_rows(rng, 1, 4)[0]
    z = np.linalg.solve(root, on_sphere)
    return {"r": root, "cost": -on_sphere @ root}, z


ellipsoid = Family(
    _ellipsoid, lambda z, p: p["cost"] @ z, equality=lambda z, p: _square(p["r"] @ z) - 1
)


def _fence(rng):
    angle = np.linspace(-1.5, 1.5, 301)[rng.integers(301)]
    z = np.array([np.cos(angle), np.sin(angle), 0])
    return {"z": z, "r": _root(rng, 3, 4)}, z


fence = Family(
    _fence,
    lambda z, p: _square(p["r"] @ (z - p["z"])) / 2 - p["z"] @ z,
    inequality=lambda z, t, p: z[0] * jnp.cos(t) + z[1] * jnp.sin(t) + (1 + t * t) * z[2] ** 2 - 1,
    inequality_grid=(-1.5, 1.5, 301),
)


def _dammed_valley(rng):
    dam = rng.uniform(-0.5, 0.5)
    return {"k": _stiffness(rng, 4), "dam": dam}, np.array([dam, dam**2, dam**3])


dammed_valley = Family(
    _dammed_valley,
    lambda z, p: (1 - z[0]) ** 2 + p["k"] * ((z[1] - z[0] ** 2) ** 2 + (z[2] - z[0] * z[1]) ** 2),
    inequality=lambda z, p: jnp.arcsinh(z[0] - p["dam"]),
    farthest=1,
)


def _power_ball(rng):
    z = rng.uniform(0.3, 1, 5) * rng.choice([-1, 1], 5)
    z /= np.sum(z**4) ** 0.25
    return {"cost": -(z**3)}, z


power_ball = Family(
    _power_ball, lambda z, p: p["cost"] @ z, inequality=lambda z, p: jnp.sum(z**4) - 1
)


def _divergence(rng):
    z, rows = rng.uniform(0.05, 1, 6), _unit_rows(rng, 4, 6)
    prior = z * np.exp(rng.uniform(0.2, 2, 2) @ rows[:2])
    return {"z": z, "a": rows, "prior": prior, "slack": np.array([0, 0, 0.3, 1])}, z


divergence = Family(
    _divergence,
    lambda z, p: jnp.sum(xlogy(z, z / p["prior"]) - z),
    inequality=lambda z, p: p["a"] @ (z - p["z"]) - p["slack"],
    bounds=POSITIVE,
)


def _assignment(rng):
    """One of its six equalities is redundant, and its vertices are degenerate."""
    z = np.eye(3)[rng.permutation(3)]
    cost = rng.normal(size=(3, 1)) + rng.normal(size=3) + (1 - z) * rng.uniform(0, 1, (3, 3))
    return {"cost": cost.ravel()}, z.ravel()


assignment = Family(
    _assignment,
    lambda z, p: p["cost"] @ z,
    equality=lambda z, p: jnp.append(z.reshape(3, 3).sum(0), z.reshape(3, 3).sum(1)) - 1,
    linear=True,
    bounds=POSITIVE,
)


def _graph(rng):
    """On the graph of its equalities, the objective is a convex quadratic in the first three."""
    free, mix = rng.normal(size=3), rng.normal(size=(2, 3))
    z = np.append(free, np.tanh(mix @ free))
    return {"z": z, "mix": mix, "r": _root(rng, 3, 4), "multipliers": rng.normal(size=2)}, z


def _off_graph(z, p):
    return z[3:] - jnp.tanh(p["mix"] @ z[:3])


graph = Family(
    _graph,
    lambda z, p: _square(p["r"] @ (z - p["z"])[:3]) / 2 + p["multipliers"] @ _off_graph(z, p),
    equality=_off_graph,
)


def _log_fit(rng):
    """The largest error of a monotone function of a linear fit is quasiconvex."""
    z = rng.normal(size=3)
    return {"z": z, "height": rng.uniform(0.1, 1)}, z


log_fit = Family(
    _log_fit,
    lambda z, t, p: (
        jnp.arcsinh((z - p["z"]) @ jnp.cos(t * jnp.arange(3))) - p["height"] * jnp.cos(3 * t)
    ),
    objective_grid=(0, np.pi, 151),
    farthest=2,
)


def _soft_maximum(rng):
    z, slopes, normal = rng.normal(size=4), rng.normal(size=(9, 4)), _unit_rows(rng, 1, 4)[0]
    sharpness = _stiffness(rng, 2)
    return {"z": z, "a": slopes - slopes.mean(0) - normal, "n": normal, "k": sharpness}, z


soft_maximum = Family(
    _soft_maximum,
    lambda z, p: logsumexp(p["k"] * p["a"] @ (z - p["z"])) / p["k"],
    inequality=lambda z, p: jnp.sqrt(1 + _square(z - p["z"] + 2 * p["n"])) - 5**0.5,
)


def _enclosing_ball(rng):
    z, turn = rng.normal(size=3), orthogonal(rng, 3)
    angles = 2 * np.pi / 3 * np.arange(3) + rng.uniform(-0.3, 0.3, 3)
    rim = np.column_stack([np.cos(angles), np.sin(angles)]) @ turn[:2]
    return {"points": z + np.vstack([rim, rng.uniform(0.2, 0.9) * _unit_rows(rng, 5, 3)])}, z


enclosing_ball = Family(_enclosing_ball, lambda z, p: _square(z - p["points"]))


def _sliced_sphere(rng):
    """A linear function has one minimum and one maximum on it."""
    z, normal = orthogonal(rng, 5)[:2]
    normal = normal + rng.uniform(-1, 1) * z
    return {"n": normal, "height": normal @ z, "cost": rng.normal() * normal - z}, z


sliced_sphere = Family(
    _sliced_sphere,
    lambda z, p: p["cost"] @ z,
    equality=lambda z, p: jnp.stack([_square(z) - 1, p["n"] @ z - p["height"]]),
)


def _utility(rng):
    z, powers = rng.uniform(0.3, 2, 4), rng.uniform(0.1, 0.9, 4)
    return {"powers": powers, "prices": powers * z ** (powers - 1), "z": z}, z


utility = Family(
    _utility,
    lambda z, p: -jnp.sum(z ** p["powers"]),
    inequality=lambda z, p: p["prices"] @ (z - p["z"]),
    linear=True,
    bounds=POSITIVE,
)


def _envelope(rng):
    """A cubic that lies above a curve, and touches it at two points of the grid."""
    touches = np.linspace(-1, 1, 201)[[rng.integers(20, 80), rng.integers(120, 180)]]
    z, cost = rng.normal(size=4), rng.uniform(0.3, 1, 2) @ np.vander(touches, 4)
    return {"z": z, "touches": touches, "cost": cost}, z


envelope = Family(
    _envelope,
    lambda z, p: p["cost"] @ z,
    inequality=lambda z, t, p: jnp.polyval(p["z"] - z, t) - jnp.prod((t - p["touches"]) ** 2),
    inequality_grid=(-1, 1, 201),
)

TUNED = {
    "valley": valley, "winding_valley": winding_valley, "dammed_valley": dammed_valley,
    "stiff_with_balls": stiff_with_balls, "stiff_in_a_box": stiff_in_a_box,
    "polynomial_fit": polynomial_fit, "largest_bowl": largest_bowl, "product": product,
    "posynomial": posynomial, "entropy": entropy, "divergence": divergence,
    "degenerate_lp": degenerate_lp, "assignment": assignment, "ellipsoid": ellipsoid,
    "fence": fence, "sliced_sphere": sliced_sphere,
}  # fmt: skip
# No change to the solver was prompted by these. One that prompts a change moves up.
HELD_OUT = {
    "power_ball": power_ball, "graph": graph, "log_fit": log_fit, "soft_maximum": soft_maximum,
    "enclosing_ball": enclosing_ball, "utility": utility, "envelope": envelope,
}  # fmt: skip
FAMILIES = TUNED | HELD_OUT
