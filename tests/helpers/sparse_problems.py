"""Large problems of different structure, written once for JAX and for CasADi.

Each function takes the array module `xp`, the vector x and a parameter p.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse, spatial

import fsqpjax as fq


class Large(NamedTuple):
    x0: np.ndarray
    objective: Callable
    equalities: Callable | None = None  # a list of vectors and scalars
    inequalities: Callable | None = None
    bounds: tuple | None = None

    def solve(self, x0, p=0.0, **options):
        def stated(function):
            return lambda x, p: jnp.hstack(function(jnp, x, p))

        kinds = (fq.Equality, self.equalities), (fq.Inequality, self.inequalities)
        rows = [kind(stated(function)) for kind, function in kinds if function]
        return fq.minimize(
            lambda x, p: self.objective(jnp, x, p), x0, (p,), constraints=rows, bounds=self.bounds,
            **options,
        )  # fmt: skip


def _cart_pole(xp, x, step):
    """The trapezoidal defects, for stages of position, angle, their rates and the force."""
    *state, force = (x[i::5] for i in range(5))
    sin, cos, spin = xp.sin(state[1]), xp.cos(state[1]), state[3] ** 2
    mass = 1 + 0.3 * sin**2
    rates = [
        state[2], state[3], (force + 0.15 * sin * spin + 0.3 * 9.81 * cos * sin) / mass,
        -(force * cos + 0.15 * cos * sin * spin + 1.3 * 9.81 * sin) / (0.5 * mass),
    ]  # fmt: skip
    pairs = zip(state, rates, strict=True)
    return [s[1:] - s[:-1] - step * (r[1:] + r[:-1]) / 2 for s, r in pairs]


def collocation(n):
    """A cart swings its pole up in two seconds."""
    stages, goal = n // 5, np.array([1, np.pi, 0, 0, 0])
    step, limit = 2 / (stages - 1), np.tile([2, np.inf, np.inf, np.inf, 20], stages)
    return Large(
        np.outer(np.linspace(0, 1, stages), goal).ravel(),
        lambda xp, x, p: step * xp.sum(x[4::5][1:] ** 2 + x[4::5][:-1] ** 2) / 2,
        lambda xp, x, p: [*_cart_pole(xp, x, step), x[:4], x[-5:-1] - goal[:4]],
        bounds=(-limit, limit),
    )


def controller(n):
    """The same cart, which starts at the position p, holds its pole upright."""
    stages, upright = n // 5, np.array([0, np.pi, 0, 0, 0])
    weights, limit = np.tile([10, 10, 1, 1, 0.1], stages), np.tile([2, 9, 9, 9, 3], stages)
    x0 = np.tile(upright, stages)
    return Large(
        x0,
        lambda xp, x, p: xp.sum(weights * (x - x0) ** 2) / stages,
        lambda xp, x, p: [*_cart_pole(xp, x, 3 / stages), x[0] - p, x[1:4] - upright[1:4]],
        bounds=(-limit, limit),
    )


def car_moves(speed, thrust, h):
    """The changes of place and speed over one Runge-Kutta step."""
    slopes, speeds = [0], []
    for fraction in (0, 0.5, 0.5, 1):
        speeds.append(speed + fraction * h * slopes[-1])
        slopes.append(thrust - 0.2 * speeds[-1] ** 2)
    return [h * (k[0] + 2 * k[1] + 2 * k[2] + k[3]) / 6 for k in (speeds, slopes[1:])]


def shooting(n):
    """A car with drag goes from rest to rest, for the least time and effort. x[-1] is the time."""
    stages = n // 3

    def defects(xp, x, p):
        (place, speed, thrust), h = (x[i : 3 * stages : 3] for i in range(3)), x[-1] / (stages - 1)
        moves = car_moves(speed[:-1], thrust[:-1], h)
        gaps = [s[1:] - s[:-1] - move for s, move in zip((place, speed), moves, strict=True)]
        return [*gaps, place[0], speed[0], place[-1] - 5, speed[-1]]

    lower, upper = (np.tile(side, stages) for side in ([-np.inf, -0.1, -1], [np.inf, 1.5, 1]))
    guess = np.stack([np.linspace(0, 5, stages), np.ones(stages), np.zeros(stages)], axis=1)
    return Large(
        np.append(guess, 5.0),
        lambda xp, x, p: x[-1] * (1 + 0.5 * xp.sum(x[2 : 3 * stages : 3] ** 2) / stages),
        defects,
        bounds=(np.append(lower, 0.1), np.append(upper, np.inf)),
    )


def chain(n):
    """Rigid links hang between two hooks."""
    t = np.linspace(0, 1, n // 2)
    link = 1.6 / (t.size - 1)

    def links(xp, x, p):
        squares = (x[2::2] - x[:-2:2]) ** 2 + (x[3::2] - x[1:-2:2]) ** 2
        return [squares / link**2 - 1, x[:2], x[-2] - 1, x[-1] - 0.3]

    sagging = np.stack([t, 0.3 * t + 2 * t * (t - 1)], axis=1)
    return Large(sagging.ravel(), lambda xp, x, p: link * xp.sum(x[1::2]), links)


def mesh(n):
    """A minimal surface on a square, stretched over a bump."""
    side = round(n**0.5)
    u, v = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    corner = np.arange(side * side).reshape(side, side)[:-1, :-1].ravel()
    edge, h = (np.maximum(abs(u), abs(v)) == 1).ravel(), 2 / (side - 1)
    rim, bump = 0.2 * (u * v).ravel(), (0.4 - 2 * (u - 0.1) ** 2 - v**2).ravel()

    def area(xp, x, p):
        a, b, c, d = (x[corner + offset] for offset in (0, 1, side, side + 1))
        halves = (b - a) ** 2 + (c - a) ** 2, (b - d) ** 2 + (c - d) ** 2
        return sum(xp.sum(h * xp.sqrt(h * h + rise)) for rise in halves) / 2

    lower, upper = np.where(edge, rim, bump), np.where(edge, rim, np.inf)
    return Large(np.maximum(lower, np.where(edge, rim, 0)), area, bounds=(lower, upper))


def fit(n):
    """A robust, smooth and non-negative fit to noisy peaks, with a given total."""
    t = np.linspace(0, n / 100, n)
    data = np.maximum(np.sin(2 * t), 0) + 0.3 * np.random.default_rng(0).standard_t(3, n)

    def misfit(xp, x, p):
        bends = x[2:] - 2 * x[1:-1] + x[:-2]
        return xp.sum(xp.sqrt(0.1 + (x - data) ** 2)) + 50 * xp.sum(bends**2)

    bounds = np.zeros(n), np.full(n, np.inf)
    return Large(np.full(n, 0.5), misfit, lambda xp, x, p: [xp.sum(x) - 0.3 * n], bounds=bounds)


def pursuit(n):
    """A path follows a target with limited speed and acceleration, inside a disc."""
    t = 0.1 * np.arange(n // 2)
    target = np.stack([2 * np.sin(0.7 * t) + np.sin(1.9 * t), 2 * np.cos(0.4 * t)], axis=1).ravel()

    def limits(xp, x, p):
        speed = x[2:] - x[:-2]
        vectors = (x, 2.5), (speed, 0.2), (speed[2:] - speed[:-2], 0.03)
        return [(v[::2] ** 2 + v[1::2] ** 2) / most**2 - 1 for v, most in vectors]

    return Large(np.zeros(target.size), lambda xp, x, p: xp.sum((x - target) ** 2), None, limits)


def oscillator(n):
    """Van der Pol's, brought to rest from the position 1 + p by a bounded force."""
    stages = n // 3
    h = 10 / stages

    def defects(xp, x, p):
        place, speed, force = (x[i : 3 * stages : 3] for i in range(3))
        push = (1 - place**2) * speed - place + force
        return [
            place[1:] - place[:-1] - h * speed[:-1], speed[1:] - speed[:-1] - h * push[:-1],
            place[0] - 1 - p, speed[0],
        ]  # fmt: skip

    limit = np.tile([np.inf, np.inf, 0.75], stages)
    return Large(
        np.zeros(3 * stages), lambda xp, x, p: h * xp.sum(x**2), defects, bounds=(-limit, limit)
    )


def battery(n):
    """A leaky store trades on a daily price. Its losses grow as the square of its flow."""
    hours = n // 2
    price = 2 + np.sin(np.arange(hours) * np.pi / 12)

    def balance(xp, x, p):
        level, flow = x[::2], x[1::2]
        return [level[1:] - 0.99 * level[:-1] - flow[:-1] + 0.1 * flow[:-1] ** 2, level[0] - 2]

    return Large(
        np.zeros(2 * hours), lambda xp, x, p: xp.sum(price * x[1::2] + 0.2 * x[1::2] ** 2), balance,
        bounds=(np.tile([0.0, -1], hours), np.tile([4.0, 1], hours)),
    )  # fmt: skip


def road(n):
    """A road follows the hills as nearly as a limit on its gradient allows."""
    ground = 2 * np.sin(np.arange(n) / 15) + np.sin(np.arange(n) / 4)
    return Large(
        np.zeros(n), lambda xp, x, p: xp.sum(xp.cosh(x - ground)), None,
        lambda xp, x, p: [x[1:] - x[:-1] - 0.2, x[:-1] - x[1:] - 0.2],
    )  # fmt: skip


def vehicle(n):
    """A car steers round an obstacle to a goal, with limits on its thrust and its turning."""
    stages = n // 6
    h, t = 10 / stages, np.linspace(0, 1, stages)

    def defects(xp, x, p):
        east, north, heading, speed, turn, thrust = (x[i::6] for i in range(6))
        rates = speed * xp.cos(heading), speed * xp.sin(heading), speed * turn, thrust
        pairs = zip((east, north, heading, speed), rates, strict=True)
        return [*(s[1:] - s[:-1] - h * r[:-1] for s, r in pairs), x[:4], x[-6] - 10, x[-5], x[-3]]

    limit = np.tile([np.inf, np.inf, np.inf, 2, 0.5, 1], stages)
    return Large(
        np.stack([10 * t, 0 * t, 0 * t, 1 + 0 * t, 0 * t, 0 * t], axis=1).ravel(),
        lambda xp, x, p: h * xp.sum(x[4::6] ** 2 + x[5::6] ** 2), defects,
        lambda xp, x, p: [1 - (x[::6] - 5) ** 2 - (x[1::6] + 0.3) ** 2], (-limit, limit),
    )  # fmt: skip


def drone(n):
    """A point mass with drag flies between two pillars, with a limit on the size of its thrust."""
    stages = n // 6
    h, t = 8 / stages, np.linspace(0, 1, stages)

    def defects(xp, x, p):
        east, north, u, v, a, b = (x[i::6] for i in range(6))
        drag = 0.1 * xp.sqrt(0.01 + u**2 + v**2)
        pairs = zip((east, north, u, v), (u, v, a - drag * u, b - drag * v), strict=True)
        ends = x[:4], x[-6:-2] - np.array([8, 4, 0, 0])
        return [*(s[1:] - s[:-1] - h * (r[1:] + r[:-1]) / 2 for s, r in pairs), *ends]

    def limits(xp, x, p):
        pillars = [1 - (x[::6] - a) ** 2 - (x[1::6] - b) ** 2 for a, b in ((2.5, 2), (5.5, 2))]
        return [*pillars, x[4::6] ** 2 + x[5::6] ** 2 - 1]

    guess = np.outer(t, [8, 4, 0, 0, 0, 0]).ravel()
    return Large(guess, lambda xp, x, p: h * xp.sum(x[4::6] ** 2 + x[5::6] ** 2), defects, limits)


def neighbours(*shape):
    """The two ends of each edge of a grid."""
    nodes = np.arange(np.prod(shape)).reshape(shape)
    ends = ([np.delete(nodes, end, axis) for axis in range(len(shape))] for end in (-1, 0))
    return [np.concatenate([part.ravel() for part in parts]) for parts in ends]


def solid(n):
    """A field in a cube, with a source and a quartic loss, under a ceiling."""
    side = round(n ** (1 / 3))
    (a, b), h = neighbours(side, side, side), 2 / (side - 1)
    place = np.stack(np.meshgrid(*[np.linspace(-1, 1, side)] * 3)).reshape(3, -1)
    wall, ceiling = np.abs(place).max(0) == 1, 0.5 + 0.3 * np.sum(place**2, axis=0)
    return Large(
        np.zeros(side**3),
        lambda xp, x, p: h * xp.sum((x[a] - x[b]) ** 2) / 2 + h**3 * xp.sum(x**4 - 10 * x),
        bounds=(np.where(wall, 0, -np.inf), np.where(wall, 0, ceiling)),
    )


def times(xp, matrix, x):
    """A product with one of SciPy's sparse matrices."""
    if xp is not jnp:
        return xp.matrix(sparse.csc_matrix(matrix)) @ x
    entries = matrix.tocoo()
    return jnp.zeros(matrix.shape[0], x.dtype).at[entries.row].add(entries.data * x[entries.col])


def incidence(a, b):
    """(nodes, edges) with 1 where an edge begins, and -1 where it ends."""
    edges = np.arange(a.size)
    return sparse.csr_array((np.repeat([1.0, -1], a.size), (np.r_[a, b], np.r_[edges, edges])))


def network(n):
    """Water flows through a town's pipes, of limited size, with the least loss."""
    rng = np.random.default_rng(0)
    corners = spatial.Delaunay(rng.uniform(size=(n // 3, 2))).simplices
    a, b = np.unique(np.sort(corners[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0).T
    balance, friction, demand = (
        incidence(a, b)[1:],
        rng.uniform(1, 3, a.size),
        rng.normal(size=n // 3),
    )
    demand = (demand - demand.mean())[1:].clip(-2.5, 2.5)
    return Large(
        np.zeros(a.size), lambda xp, x, p: xp.sum(friction * (0.1 + x**2) ** 1.5),
        lambda xp, x, p: [times(xp, balance, x) - demand],
        bounds=(np.full(a.size, -0.9), np.full(a.size, 0.9)),
    )  # fmt: skip


TUNED = (
    collocation, shooting, chain, mesh, fit, pursuit, oscillator, battery, road, vehicle, solid,
    network, drone,
)  # fmt: skip
STRUCTURES = {f.__name__: f for f in TUNED}
