"""The examples that work with other libraries, each against an independent answer."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from experiments.examples import inverse_kinematics as arm
from experiments.examples import monotone_network as net
from experiments.examples import ode_fit as ode

pytestmark = pytest.mark.slow


def test_an_ode_fit_and_its_derivative_match_slsqp_on_the_closed_form():
    def fit(data):
        return optimize.minimize(
            lambda rates: np.sum((ode.closed_form(rates) - data) ** 2), [1.2, 0.6], jac="3-point",
            constraints={"type": "ineq", "fun": lambda rates: ode.LIMIT - ode.closed_form(rates)},
            tol=1e-15,
        ).x  # fmt: skip

    data, rates, by_data = ode.main()
    assert_allclose(rates, fit(data), rtol=1e-6)
    assert_allclose(ode.closed_form(rates).max(), ode.LIMIT, rtol=1e-6)
    differences = [(fit(data + step) - fit(data - step)) / 2e-3 for step in 1e-3 * np.eye(16)]
    assert_allclose(by_data.T, differences, atol=1e-3)


def test_a_monotone_network_comes_near_isotonic_regression_and_slsqp_cannot_better_it():
    solution = net.main()
    layers = solution.x.layers
    found = np.concatenate([np.ravel(w) for layer in layers for w in (layer.weight, layer.bias)])

    def loss(w):
        outputs = np.tanh(np.outer(net.INPUTS, w[:4]) + w[4:8]) @ w[8:12] + w[12]
        return np.mean((outputs - net.TARGETS) ** 2) + net.WEIGHT_DECAY * w @ w

    def slopes(w):
        return np.cosh(np.outer(net.GRID, w[:4]) + w[4:8]) ** -2 @ (w[:4] * w[8:12])

    assert solution.success and -1e-14 <= slopes(found).min() < 1e-8
    peer = optimize.minimize(loss, found, constraints={"type": "ineq", "fun": slopes}, tol=1e-14)
    assert_allclose(solution.fun, peer.fun, rtol=1e-6)
    least = np.mean((optimize.isotonic_regression(net.TARGETS).x - net.TARGETS) ** 2)
    assert least < solution.fun < 2 * least  # four units cannot follow every corner


def test_an_arm_takes_the_best_of_the_poses_that_the_law_of_cosines_gives():
    with jax.enable_x64(False):
        targets, solutions = jax.device_get(arm.main())
    assert solutions.x.dtype == np.float32 and solutions.success.all()
    assert_allclose(arm.tip(solutions.x.astype(float), np), targets, atol=1e-5)

    # The last joint's angle makes one link of the last two, and then two links have one pose.
    (a, b, c), last = arm.LINKS.astype(float), np.linspace(0.1, 2, 400)[:, None]
    joined, point = b + c * np.exp(1j * last), targets @ [1, 1j]
    with np.errstate(invalid="ignore"):
        elbow = np.arccos((abs(point) ** 2 - a**2 - abs(joined) ** 2) / (2 * a * abs(joined)))
        first = np.angle(point / (a + abs(joined) * np.exp(1j * elbow)))
    poses = np.stack(np.broadcast_arrays(first, elbow - np.angle(joined), last), axis=-1)
    allowed = np.all((poses >= arm.LOWER) & (poses <= arm.UPPER), axis=-1)
    best = np.where(allowed, np.sum((poses - arm.REST) ** 2, axis=-1), np.inf).min(axis=0)
    assert np.all(solutions.fun <= best + 1e-3) and np.median(best - solutions.fun) < 1e-4
