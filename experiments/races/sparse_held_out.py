"""Large problems that the sparse path was not tuned on."""

import numpy as np

from tests.helpers.sparse_problems import Large, incidence, neighbours, times


def boat(n):
    """A boat crosses a current, past an island, at a limited speed and with the least fuel."""
    stages = n // 4
    h, t = 6 / stages, np.linspace(0, 1, stages)

    def defects(xp, x, p):
        east, north, a, b = (x[i::4] for i in range(4))
        pairs = (east, a), (north, b + 0.4 * xp.sin(0.5 * east))
        return [*(s[1:] - s[:-1] - h * r[:-1] for s, r in pairs), x[:2], x[-4] - 6, x[-3] - 1]

    def limits(xp, x, p):
        return [1 - (x[::4] - 3) ** 2 - 2 * (x[1::4] - 0.2) ** 2, x[2::4] ** 2 + x[3::4] ** 2 - 1.1]

    guess = np.outer(t, [6, 1, 0, 0]).ravel()
    return Large(guess, lambda xp, x, p: h * xp.sum(x[2::4] ** 2 + x[3::4] ** 2), defects, limits)


def picture(n):
    """Noise is taken out of a picture by its smoothed total variation."""
    side = round(n**0.5)
    u, v = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    noisy = (u**2 + v**2 < 0.4).ravel() + np.random.default_rng(3).normal(0, 0.2, side * side)
    a, b = neighbours(side, side)

    def misfit(xp, x, p):
        return xp.sum((x - noisy) ** 2) + 0.3 * xp.sum(xp.sqrt(0.01 + (x[a] - x[b]) ** 2))

    return Large(np.full(side * side, 0.5), misfit, bounds=(0 * noisy, 0 * noisy + 1))


def tank(n):
    """A stirred reactor is steered to a new temperature by bounded cooling."""
    stages = n // 3
    h = 5 / stages

    def defects(xp, x, p):
        share, heat, cooling = (x[i : 3 * stages : 3] for i in range(3))
        reaction = 0.5 * share * xp.exp(heat / (1 + 0.1 * heat))
        pairs = (share, 1 - share - reaction), (heat, 2 * reaction - heat - cooling)
        return [*(s[1:] - s[:-1] - h * r[1:] for s, r in pairs), share[0] - 1, heat[0] - p]

    return Large(
        np.tile([1.0, 0, 0], stages),
        lambda xp, x, p: h * xp.sum((x[1::3] - 0.5) ** 2 + 0.05 * x[2::3] ** 2), defects,
        bounds=(np.tile([0, -2, 0.0], stages), np.tile([1.5, 3, 0.8], stages)),
    )  # fmt: skip


def _heated(*shape):
    """Bounded heaters bring a body that radiates near to a wanted temperature."""
    size, h = int(np.prod(shape)), 1 / shape[0]
    edges = incidence(*neighbours(*shape))
    conduction = edges @ edges.T
    place = np.stack(np.meshgrid(*(np.linspace(0, 1, side) for side in shape))).reshape(-1, size)
    wanted = 1 + 0.3 * np.prod(np.cos(np.pi * place), axis=0)

    def balance(xp, x, p):
        heat, source = x[:size], x[size:]
        return [times(xp, conduction, heat) + h * h * (heat**3 - source)]

    return Large(
        np.ones(2 * size),
        lambda xp, x, p: xp.sum((x[:size] - wanted) ** 2 + 1e-4 * x[size:] ** 2) / size, balance,
        bounds=(np.repeat([-np.inf, 0], size), np.repeat([np.inf, 4], size)),
    )  # fmt: skip


def plate(n):
    return _heated(*[round((n / 2) ** 0.5)] * 2)


def block(n):
    return _heated(*[round((n / 2) ** (1 / 3))] * 3)


def grid(n):
    """Generators meet a load over lines whose flows are the sines of the angles across them."""
    side, rng = round((n / 2) ** 0.5), np.random.default_rng(1)
    (a, b), size = neighbours(side, side), side * side
    lines, load, price = incidence(a, b), rng.uniform(0.1, 0.5, size), rng.uniform(1, 3, size)

    def balance(xp, x, p):
        return [times(xp, lines, xp.sin(x[a] - x[b])) + load - x[size:], x[0]]

    return Large(
        np.zeros(2 * size), lambda xp, x, p: xp.sum(price * x[size:] + x[size:] ** 2), balance,
        lambda xp, x, p: [(x[a] - x[b]) ** 2 - 0.15**2],
        (np.repeat([-np.inf, 0], size), np.repeat([np.inf, 1], size)),
    )  # fmt: skip


def spectrum(n):
    """A smooth, positive density is fitted to counts, with its first three moments given."""
    t = np.linspace(-1, 1, n)
    true = 1 + 20 * np.exp(-30 * (t - 0.2) ** 2) + 8 * np.exp(-80 * (t + 0.5) ** 2)
    counts = np.random.default_rng(2).poisson(true).astype(float)

    def misfit(xp, x, p):
        return xp.sum(x - counts * xp.log(x)) + 5 * xp.sum((x[1:] - x[:-1]) ** 2)

    return Large(
        np.full(n, 5.0), misfit, lambda xp, x, p: [xp.sum(t**k * (x - true)) / n for k in range(3)],
        bounds=(np.full(n, 0.9), np.full(n, np.inf)),
    )  # fmt: skip


STRUCTURES = {f.__name__: f for f in (boat, picture, tank, plate, block, grid, spectrum)}
