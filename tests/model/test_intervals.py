"""Limits that hold at every point of an interval, against closed forms and dense sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy import optimize, signal

import fsqpjax as fq
from tests.helpers import narrow_peaks


def resonance(t, damping):
    r = t / 37.3
    return 1 / jnp.sqrt((1 - r**2) ** 2 + (2 * damping * r) ** 2)


def transient(t, _):
    return 1 - jnp.exp(-t) * jnp.cos(10 * t)


def spike(t, _):
    return 1 + jnp.exp(-(((t - 0.31234) / 2e-5) ** 2)) + 0.1 * t


CREST = (np.pi - np.arctan(0.1)) / 10
HARD = [
    (resonance, 0.001, 1e4, 0.002 * np.sqrt(1 - 0.001**2)),
    (resonance, 0.01, 1e6, 0.02 * np.sqrt(1 - 0.01**2)),
    (transient, 0.0, 1e4, 1 / (1 - np.exp(-CREST) * np.cos(10 * CREST))),
    (spike, 0.0, 1.0, 1 / 2.031234),
]


def under_one(response, end):
    return fq.Inequality(lambda x, t, p: x * response(t, p), upper=1, over=fq.Interval(0, end))


def largest_gain(response, p, end, x0=0.0, **options):
    limit = under_one(response, end)
    return fq.minimize(lambda x, _: -x, x0, (p,), constraints=limit, **options)


def unseen(response):
    """The same function, behind an operation that has no rule."""

    def hidden(t, p):
        return response(
            lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1]), (0 * t, t))[1], p
        )

    return hidden


@pytest.mark.parametrize("dtype, rtol", [(np.float64, 1e-9), (np.float32, 1e-5)])
@pytest.mark.parametrize("response, p, end, best", HARD)
def test_a_narrow_peak_is_found_and_certified(response, p, end, best, dtype, rtol):
    solution = largest_gain(response, dtype(p), end, dtype(0))
    assert solution.success and solution.certified and "Certified" in solution.message
    assert_allclose(solution.x, best, rtol)


@pytest.mark.parametrize("response, p, end, best", HARD[1:3])
def test_with_no_rule_samples_follow_the_tails_of_a_peak(response, p, end, best):
    solution = largest_gain(unseen(response), p, end)
    assert solution.success and not solution.certified and "no rule" in solution.message
    assert_allclose(solution.x, best, 1e-9)


def test_a_proof_that_runs_out_of_digits_gives_way_to_samples():
    def chebyshev(t, _):  # its recurrence widens an enclosure by 1 + √2 at each step
        u = 2 * t - 1
        return lax.fori_loop(0, 59, lambda _, c: (c[1], 2 * u * c[1] - c[0]), (1 + 0 * u, u))[1] * t

    solution = largest_gain(lambda t, p: -chebyshev(t, p), 0.0, 1.0)
    t = np.linspace(0.99, 1, 1_000_001)
    assert solution.success and not solution.certified and "ran out" in solution.message
    assert_allclose(1 / solution.x, np.max(-t * np.cos(60 * np.arccos(2 * t - 1))), 1e-9)


def test_every_iterate_holds_and_a_violation_is_true():
    response, p, end, best = HARD[3]
    solution = largest_gain(response, p, end, history=True)
    assert np.nanmax(solution.history.x) <= best * (1 + 1e-9)
    stopped = largest_gain(response, p, end, 0.9, max_iter=0)
    assert not stopped.feasible and not stopped.certified
    assert_allclose(stopped.violation, 0.9 / best - 1, 1e-8)


def test_a_gap_in_the_domain_is_not_certified():
    solution = largest_gain(lambda t, p: jnp.sqrt(1.9 - spike(t, p)), 0.0, 1.0)
    assert solution.status == fq.Status.NONFINITE and not solution.certified


def test_certified_under_jit_and_vmap_with_derivatives():
    def solve(damping):
        solution = largest_gain(resonance, damping, 1e5)
        return solution.x, solution.certified

    damping = np.logspace(-6, -1, 6)
    (x, certified), slope = jax.jit(jax.vmap(jax.value_and_grad(solve, has_aux=True)))(damping)
    assert certified.all()
    assert_allclose(x, 2 * damping * np.sqrt(1 - damping**2), 1e-9)
    assert_allclose(slope, (2 - 4 * damping**2) / np.sqrt(1 - damping**2), 1e-6)


@pytest.mark.parametrize("method", [fq.FSQP(), fq.SQP()], ids=["FSQP", "SQP"])
def test_equal_peaks_in_one_cell_get_cells_of_their_own(method):
    def spikes(x, t):
        return x @ jnp.exp(-(((t - np.array([3.0, 5, 6, 11])) / 0.01) ** 2))

    limit = fq.Inequality(spikes, upper=1, over=fq.Interval(0, 1e5))
    solution = fq.minimize(lambda x: -x.sum(), np.full(4, 0.5), constraints=limit, method=method)
    assert solution.success and solution.certified
    assert_allclose(solution.x, 1)
    assert_allclose(solution.multipliers.constraints[0], 4 * (np.arange(251) == 0), atol=1e-8)
    assert_allclose(fq.peaks(limit, solution).t, [3, 5, 6, 11])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_peak_that_slides_is_not_held_back_by_its_flanks(dtype):
    limit = fq.Inequality(
        lambda x, t: x[0] / (1 + ((t - x[1]) / 2e-3) ** 2), upper=1, over=fq.Interval(0, 1)
    )
    for start in np.linspace(0.1, 0.3, 12):
        x0 = np.array([0, start], dtype)
        solution = fq.minimize(lambda x: (x[1] - 0.7) ** 2 - x[0], x0, constraints=limit)
        assert solution.success and solution.iterations < 30
        assert_allclose(solution.x, [1, 0.7], atol=1e-3)


@pytest.mark.parametrize(
    "kind, form, dtype",
    [
        ("resonance", "minimax", np.float64), ("transient", "minimax", np.float32),
        *(pytest.param(kind, form, dtype, marks=pytest.mark.slow) for kind, form, dtype in [
            ("spike", "mix", np.float32), ("transient", "mix", np.float64),
            ("spike", "tuned", np.float64),
        ]),
    ],
)  # fmt: skip
def test_generated_peaks(kind, form, dtype):
    solve, tol = (
        jax.jit(lambda data: narrow_peaks.solve(kind, form, data)),
        np.finfo(dtype).eps ** 0.5,
    )
    for seed in [63, 79, 163, 363, 509, *range(20)]:
        solution = solve(data := narrow_peaks.draw(seed, dtype))
        assert solution.success and solution.certified and solution.iterations < 50
        assert max(narrow_peaks.judged(kind, form, solution.x, solution.fun, data)) < tol


def test_a_filter_of_101_taps_beats_remez_and_alternates():
    def error(a, f):
        return a @ jnp.cos(2 * np.pi * f * np.arange(51)) - jnp.where(f < 0.21, 1, 0)

    worst = fq.Max(error, over=[fq.Interval(0, 0.2), fq.Interval(0.22, 0.5)], abs=True)
    solution = fq.minimize(worst, np.zeros(51))
    a = np.array(solution.x)
    f = np.append(np.linspace(0, 0.2, 50_000), np.linspace(0.22, 0.5, 50_000))
    ours, theirs = (
        np.max(np.abs(np.abs(signal.freqz(taps, worN=f, fs=1)[1]) - (f < 0.21)))
        for taps in (
            np.r_[a[:0:-1] / 2, a[0], a[1:] / 2],
            signal.remez(101, [0, 0.2, 0.22, 0.5], [1, 0], grid_density=256),
        )
    )
    assert solution.success and solution.certified and ours <= solution.fun * (1 + 1e-9)
    assert theirs * (1 - 1e-3) <= ours <= theirs
    t, values = fq.peaks(worst, solution)
    assert len(t) >= 52 and np.all(np.diff(t) > 0) and np.all(values[1:] * values[:-1] < 0)
    assert_allclose(np.abs(values), solution.fun, 1e-7)
    assert solution.multipliers.objective.shape == (502,)


def test_the_modulus_of_a_complex_response():
    def response(x, r):  # Den Hartog's absorber, with a twentieth of the mass
        own = x[0] ** 2 + 2j * x[1] * x[0] * r
        return (own - r**2) / ((1 - r**2) * (own - r**2) - 0.05 * r**2 * own)

    worst = fq.Max(response, over=fq.Interval(0, 100), abs=True)
    solution = fq.minimize(worst, [1, 0.1], bounds=(0.01, 2))
    r = np.linspace(0.8, 1.2, 20_001)
    peer = optimize.minimize(
        lambda x: abs(response(x, r)).max(), [0.95, 0.13], method="Nelder-Mead"
    )
    assert solution.success and solution.certified
    assert_allclose(solution.fun, peer.fun, 1e-4)
    assert abs(response(np.array(solution.x), r)).max() <= solution.fun * (1 + 1e-12)
    t, values = fq.peaks(worst, solution)
    assert len(t) == 2 and np.iscomplexobj(values)


@pytest.mark.parametrize("weight", [None, 2.0])
def test_the_smallest_circle_round_complex_points(weight):
    radius = fq.Max(lambda z: z - np.array([0, 2, 1j, 1 + 0.5j]), abs=True)
    solution = fq.minimize(radius if weight is None else weight * radius + (lambda z: 0.0), 0j)
    assert solution.success and not solution.certified
    assert_allclose([solution.x, solution.fun / (weight or 1)], [1 + 0.5j, 1.25**0.5], 1e-7)


def test_a_picture_shows_a_narrow_peak_and_leaves_out_a_gap():
    bands = [fq.Interval(0, 0.4), fq.Interval(0.6, 1)]
    limit = fq.Inequality(lambda x, t: x * spike(t, 0), upper=1, over=bands)
    solution = fq.minimize(lambda x: (x - 0.3) ** 2, 0.0, constraints=limit)
    t, values = fq.plot.family(limit, solution).lines[0].get_xydata().T
    assert_allclose(np.nanmax(values), 0.3 * 2.031234, 1e-6)
    assert np.isnan(t).sum() == 1 and not np.any((t > 0.4) & (t < 0.6))
    assert fq.peaks(limit, solution).t.size == 0


def test_peaks_on_grids():
    def error(c, t, power):
        return t**power - c[0] - c[1] * t

    for points in (3, 100_001):
        line = fq.Max(error, over=np.linspace(0, 1, points), abs=True)
        t, values = fq.peaks(line, fq.minimize(line, [0, 0], (2.0,)), (2.0,))
        assert_allclose([t, values], [[0, 0.5, 1], [1 / 8, -1 / 8, 1 / 8]], atol=1e-5)
    cases = fq.Inequality(lambda x, i: x[i] - 1, over=np.arange(3))
    solution = fq.minimize(lambda x: -x.sum(), np.zeros(3), constraints=cases)
    assert fq.peaks(cases, solution).t.tolist() == [0, 1, 2]


def test_a_warm_start_follows_new_ends():
    first = largest_gain(resonance, 0.01, 30.0)
    second = largest_gain(resonance, 0.01, 1e3, first.x, warm_start=first)
    assert_allclose([1 / first.x, second.x], [resonance(30.0, 0.01), HARD[1][3]], 1e-9)


def test_a_list_holds_only_intervals():
    with pytest.raises(TypeError, match="mixes intervals"):
        fq.minimize(fq.Max(lambda x, t: x * t, over=[fq.Interval(0, 1), 2.0]), 0.0)


@pytest.mark.parametrize("dtype, least", [(np.float32, 1e-9), (np.float64, 1e-12)])
def test_a_limit_in_decibels_does_not_hold_a_gain_at_its_tiny_bound(dtype, least):
    limit = fq.Inequality(lambda x: 20 * jnp.log10(500 * x))
    solution = fq.minimize(lambda x: -x, dtype(1), bounds=(least, None), constraints=limit)
    assert solution.success
    assert_allclose(solution.x, 0.002, 1e-5)
