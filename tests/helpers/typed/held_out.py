"""No change to the solver was prompted by these. One that prompts a change moves to `tuned`."""

import jax.numpy as jnp
import numpy as np

from tests.helpers.typed.family import Family, sparse, split, square, start, whole


def _cart(x, p):
    place, speed, force = x[:6], x[6:12], x[12:]
    moved = jnp.diff(place) - 0.5 * speed[:-1], jnp.diff(speed) - 0.5 * force
    return jnp.concatenate([place[:1], speed[:1], *moved])


cart = Family(
    lambda rng: ({"goal": whole(rng, -3, 3), "effort": rng.choice([0, 0.1, 1])}, start(rng, 17)),
    lambda x, p: (x[5] - p["goal"]) ** 2 + x[11] ** 2 + p["effort"] * square(x[12:]),
    affine_equality=_cart,
    bounds=tuple(sign * np.array([np.inf] * 12 + [1] * 5) for sign in (-1, 1)),
    kind="QP",
)
LINE = np.vander(np.arange(5), 2).astype(np.float32)
least_deviations = Family(
    lambda rng: (LINE @ sparse(rng, 2, 2) + sparse(rng, 3, 5), start(rng, 7)),
    lambda x, p: x[2:].sum(),
    affine_inequality=lambda x, p: split(LINE @ x[:2] - p, x[2:]),
    kind="LP",
)
isotonic = Family(
    lambda rng: (sparse(rng, 3, 6), start(rng, 6)),
    lambda x, p: square(x - p),
    affine_inequality=lambda x, p: -jnp.diff(x),
    kind="QP",
)
total_variation = Family(
    lambda rng: ({"y": sparse(rng, 3, 5), "weight": rng.choice([0.5, 1, 2])}, start(rng, 9)),
    lambda x, p: square(x[:5] - p["y"]) / 2 + p["weight"] * x[5:].sum(),
    affine_inequality=lambda x, p: split(jnp.diff(x[:5]), x[5:]),
    kind="QP",
)
enclosing_circle = Family(
    lambda rng: (sparse(rng, 2, 5, 2), start(rng, 3)),
    lambda x, p: x[2],
    inequality=lambda x, p: jnp.sum((x[:2] - p) ** 2, axis=1) - x[2],
)


def _swing(x, p):
    angle, rate, torque = x[:5], x[5:10], x[10:]
    pull = torque - jnp.sin(angle[:-1])
    moved = jnp.diff(angle) - 0.5 * rate[1:], jnp.diff(rate) - 0.5 * pull
    return jnp.concatenate([angle[:1], rate[:1], *moved])


pendulum = Family(
    lambda rng: ({"goal": whole(rng, -3, 3), "effort": rng.choice([0.01, 1])}, start(rng, 14)),
    lambda x, p: square(x[:5] - p["goal"]) + p["effort"] * square(x[10:]),
    equality=_swing,
    bounds=tuple(sign * np.array([np.inf] * 10 + [2] * 4) for sign in (-1, 1)),
)


def _assets(rng):
    """The first is cash."""
    risks, returns = (np.append(0, whole(rng, 1, 4, 3)) / size for size in (10, 100))
    return {"risks": risks, "returns": returns, "limit": rng.choice([0.1, 0.2])}, start(rng, 4)


risk_limit = Family(
    _assets,
    lambda x, p: -p["returns"] @ x,
    inequality=lambda x, p: square(p["risks"] * x) - p["limit"] ** 2,
    affine_equality=lambda x, p: x.sum() - 1,
    bounds=(0.0, 1.0),
)
blending = Family(
    lambda rng: ({"c": whole(rng, 1, 4, 2), "grade": rng.choice([1, 1.5, 2, 3])}, start(rng, 4)),
    lambda x, p: p["c"] @ x[:2] + (x[2] - 2) ** 2,
    equality=lambda x, p: x[2] * x[3] - 3 * x[0] - x[1],
    affine_inequality=lambda x, p: x[3] - p["grade"],
    affine_equality=lambda x, p: x[0] + x[1] - x[2],
    bounds=(np.array([0, 0, 0, 1]), np.array([10, 10, 10, 3])),
)
largest_product = Family(
    lambda rng: ({"prices": whole(rng, 1, 3, 3), "budget": whole(rng, 1, 6)}, start(rng, 3)),
    lambda x, p: -x[0] * x[1] - x[1] * x[2],
    affine_inequality=lambda x, p: p["prices"] @ x - p["budget"],
    bounds=(0.0, np.inf),
)

CYCLE = (np.eye(4) - np.roll(np.eye(4), 1, axis=0)).astype(np.float32)
ring_flow = Family(
    lambda rng: ({"supply": CYCLE @ sparse(rng, 2, 4), "toll": whole(rng, 0, 2, 4)}, start(rng, 4)),
    lambda x, p: p["toll"] @ x**2 + x.sum(),
    affine_equality=lambda x, p: CYCLE @ x - p["supply"],
    bounds=(0.0, np.inf),
    kind="QP",
)
water_filling = Family(
    lambda rng: ({"noise": whole(rng, 1, 4, 4), "power": whole(rng, 0, 4)}, start(rng, 4)),
    lambda x, p: -jnp.log(p["noise"] + x).sum(),
    affine_inequality=lambda x, p: x.sum() - p["power"],
    bounds=(0.0, np.inf),
)
hanging_chain = Family(
    lambda rng: (np.array([whole(rng, 1, 2), whole(rng, -1, 1)]), start(rng, 4)),
    lambda x, p: x[1] + x[3],
    inequality=lambda x, p: (
        jnp.sum(jnp.diff(jnp.vstack([0 * p, x.reshape(2, 2), p]), axis=0) ** 2, axis=1) - 1
    ),
)

HELD_OUT = {
    "cart": cart, "least_deviations": least_deviations, "isotonic": isotonic,
    "total_variation": total_variation, "enclosing_circle": enclosing_circle, "pendulum": pendulum,
    "risk_limit": risk_limit, "blending": blending,
    "largest_product": largest_product, "ring_flow": ring_flow, "water_filling": water_filling,
    "hanging_chain": hanging_chain,
}  # fmt: skip
