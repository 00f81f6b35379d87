"""The families that the solver was developed on."""

import jax.numpy as jnp
import numpy as np

from tests.helpers.typed.family import Family, sparse, split, square, start, whole

POSITIVE = (0.0, np.inf)


def _polytope(rng):
    """Many rows pass through one whole point, and the last repeats the first."""
    a = sparse(rng, 2, 6, 5)
    a[-1] = 2 * a[0]
    return {"a": a, "b": a @ whole(rng, 0, 2, 5) + whole(rng, 0, 1, 6), "c": sparse(rng, 3, 5)}


linear_program = Family(
    lambda rng: (_polytope(rng), start(rng, 5)),
    lambda x, p: p["c"] @ x,
    affine_inequality=lambda x, p: p["a"] @ x - p["b"],
    bounds=(0.0, 4.0),
    kind="LP",
)


def _transport(rng):
    plan = whole(rng, 0, 3, 2, 3)
    return {"sums": np.append(plan.sum(0), plan.sum(1)), "c": whole(rng, 0, 3, 6)}, start(rng, 6)


transport = Family(
    _transport,
    lambda x, p: p["c"] @ x,
    affine_equality=lambda x, p: (
        jnp.append(x.reshape(2, 3).sum(0), x.reshape(2, 3).sum(1)) - p["sums"]
    ),
    bounds=POSITIVE,
    kind="LP",
)
singular_qp = Family(
    lambda rng: (_polytope(rng) | {"r": sparse(rng, 2, 3, 5)}, start(rng, 5)),
    lambda x, p: x @ (p["r"].T @ p["r"]) @ x / 2 + p["c"] @ x,
    affine_inequality=lambda x, p: p["a"] @ x - p["b"],
    bounds=(-5.0, 5.0),
    kind="QP",
)
onto_simplex = Family(
    lambda rng: (sparse(rng, 4, 5) / 2, start(rng, 5)),
    lambda x, p: square(x - p),
    affine_equality=lambda x, p: x.sum() - 1,
    bounds=POSITIVE,
    kind="QP",
)


def _budget(x, p):
    return jnp.append(split(x[:3], x[3:]), x[3:].sum() - 1)


onto_diamond = Family(
    lambda rng: (sparse(rng, 3, 3) * rng.choice([1, 1, 0.5, 0.1]), start(rng, 6)),
    lambda x, p: square(x[:3] - p),
    affine_inequality=_budget,
    kind="QP",
)
TRIDIAGONAL = np.float32([[2, 1, 0], [1, 2, 1], [0, 1, 2]])
inside_diamond = Family(
    lambda rng: (sparse(rng, 30, 3) / 100, start(rng, 6)),
    lambda x, p: (x[:3] - p) @ TRIDIAGONAL @ (x[:3] - p),
    affine_inequality=_budget,
    kind="QP",
)


def _lasso(rng):
    a = np.eye(4) if rng.random() < 0.4 else sparse(rng, 2, 4, 4)
    return {"a": a, "b": sparse(rng, 8, 4) / 2, "weight": whole(rng, 1, 4)}, start(rng, 8)


lasso = Family(
    _lasso,
    lambda x, p: square(p["a"] @ x[:4] - p["b"]) + p["weight"] * x[4:].sum(),
    affine_inequality=lambda x, p: split(x[:4], x[4:]),
    kind="QP",
)


def _underdetermined(rng):
    a = sparse(rng, 3, 3, 5)
    return {"a": a, "b": a @ whole(rng, 0, 2, 5) + sparse(rng, 1, 3)}, start(rng, 5)


nonnegative_fit = Family(
    _underdetermined, lambda x, p: square(p["a"] @ x - p["b"]), bounds=POSITIVE, kind="QP"
)

POWERS = np.vander(np.arange(-3, 4), 3).astype(np.float32)
level_fit = Family(
    lambda rng: (POWERS @ sparse(rng, 2, 3) + rng.integers(2) * sparse(rng, 2, 7), start(rng, 4)),
    lambda x, p: x[3],
    affine_inequality=lambda x, p: split(POWERS @ x[:3] - p, x[3]),
    kind="LP",
)

TIMES = np.linspace(0, 1, 7, dtype=np.float32)


def _decay(rng):
    p = {"a": whole(rng, 1, 3), "b": whole(rng, -2, 1), "c": rng.choice([0, 0, 0.1])}
    return p, np.array([1, 0, rng.choice([0, 1, 5])])


exact_fit = Family(
    _decay,
    lambda x, p: x[2],
    inequality=lambda x, p: split(
        x[0] * jnp.exp(x[1] * TIMES) - p["a"] * jnp.exp(p["b"] * TIMES) - p["c"] * TIMES**2, x[2]
    ),
)
held_at_zero = Family(
    lambda rng: (sparse(rng, 2, 5), start(rng, 5)),
    lambda x, p: square(x - p),
    equality=lambda x, p: jnp.stack([x[2] - x[0] - x[1] * x[3], x[4] - jnp.sin(x[3])]),
    affine_equality=lambda x, p: x[:2],
)


def _driven(x, p):
    states, (speed, turn) = x[:12].reshape(4, 3), x[12:].reshape(2, 3)
    heading = states[:-1, 2]
    rates = jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading), turn], axis=1)
    return jnp.diff(states, axis=0) - 0.5 * rates


unicycle = Family(
    lambda rng: ({"goal": whole(rng, -2, 2, 2), "effort": rng.choice([0.1, 1])}, np.zeros(18)),
    lambda x, p: square(x[9:11] - p["goal"]) + p["effort"] * square(x[12:]),
    equality=_driven,
    affine_equality=lambda x, p: x[:3],
)


def _symmetric(rng, n):
    upper = np.triu(sparse(rng, 2, n, n), 1) * rng.integers(2)
    return upper + upper.T + np.diag(whole(rng, -2, 4, n))


def _on_an_axis(rng, n):
    return np.eye(n)[rng.integers(n)] if rng.random() < 0.5 else start(rng, n)


sphere = Family(
    lambda rng: (_symmetric(rng, 4), _on_an_axis(rng, 4)),
    lambda x, p: x @ p @ x,
    equality=lambda x, p: x @ x - 1,
    bounds=(-2.0, 2.0),
)
rotation = Family(
    lambda rng: (sparse(rng, 2, 9), np.eye(3).ravel() if rng.random() < 0.7 else start(rng, 9)),
    lambda x, p: square(x - p),
    equality=lambda x, p: x.reshape(3, 3).T @ x.reshape(3, 3) - jnp.eye(3, dtype=x.dtype),
)
saddle_in_a_box = Family(
    lambda rng: (
        {"q": _symmetric(rng, 4), "c": rng.integers(2) * sparse(rng, 1, 4)},
        start(rng, 4),
    ),
    lambda x, p: x @ p["q"] @ x + p["c"] @ x,
    bounds=(np.array([0, 0, 0, -0.1]), np.array([1, 1, 2, 0.1])),
)
saddle_on_a_simplex = Family(
    lambda rng: (_symmetric(rng, 5), _on_an_axis(rng, 5)),
    lambda x, p: x @ p @ x,
    affine_equality=lambda x, p: x.sum() - 1,
    bounds=POSITIVE,
)


def _depot(rng):
    """The least sum of distances is often at a town, which is the apex of that town's cone."""
    return {"towns": whole(rng, -3, 3, 3, 2), "weights": whole(rng, 1, 3, 3)}, np.append(
        start(rng, 2), np.full(3, rng.choice([1, 10, 100]))
    )


cones = Family(
    _depot,
    lambda x, p: p["weights"] @ x[2:],
    inequality=lambda x, p: jnp.sum((x[:2] - p["towns"]) ** 2, axis=1) - x[2:] ** 2,
    bounds=(np.array([-np.inf, -np.inf, 0, 0, 0]), np.inf),
)

BARS = np.float32([[-1, 1], [0, 1], [1, 1], [1, 0]])
LENGTHS = np.linalg.norm(BARS, axis=1)
COSINES = BARS / LENGTHS[:, None]


def _stresses(x):
    return COSINES @ x[4:] / LENGTHS


def _truss(rng):
    """Four bars hold one node. The variables are their areas, and the node's displacement."""
    load = np.array([whole(rng, -3, 3), whole(rng, 1, 3)])
    areas = np.full(4, rng.choice([1, 1, 10, 100]))
    return {"load": load, "limit": whole(rng, 1, 2)}, np.append(areas, start(rng, 2))


truss = Family(
    _truss,
    lambda x, p: LENGTHS @ x[:4],
    equality=lambda x, p: (x[:4] * _stresses(x)) @ COSINES - p["load"],
    affine_inequality=lambda x, p: split(_stresses(x), p["limit"]),
    bounds=(np.array([0.1] * 4 + [-np.inf] * 2), np.inf),
)
quartic = Family(
    lambda rng: ({"a": sparse(rng, 2, 3), "c": rng.choice([0, 0, 1, 10])}, start(rng, 3)),
    lambda x, p: (x[0] - p["a"][0]) ** 4 + (x[1] - x[0] - p["a"][1]) ** 2 + x[2] ** 4 + p["c"],
    inequality=lambda x, p: x @ x - 9 - p["a"][2],
)
rank_one = Family(
    lambda rng: (
        np.outer(sparse(rng, 2, 3), whole(rng, 1, 2, 2)) + rng.integers(2) * sparse(rng, 1, 3, 2),
        start(rng, 5),
    ),
    lambda x, p: square(jnp.outer(x[:3], x[3:]) - p),
    equality=lambda x, p: square(x[3:]) - 1,
)

TUNED = {
    "linear_program": linear_program, "transport": transport, "singular_qp": singular_qp,
    "onto_simplex": onto_simplex, "onto_diamond": onto_diamond, "inside_diamond": inside_diamond,
    "lasso": lasso, "nonnegative_fit": nonnegative_fit, "level_fit": level_fit,
    "exact_fit": exact_fit, "held_at_zero": held_at_zero, "unicycle": unicycle, "sphere": sphere,
    "rotation": rotation, "saddle_in_a_box": saddle_in_a_box,
    "saddle_on_a_simplex": saddle_on_a_simplex, "cones": cones, "truss": truss, "quartic": quartic,
    "rank_one": rank_one,
}  # fmt: skip
