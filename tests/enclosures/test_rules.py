"""Each rule, and random programs of them, against dense sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from fsqpjax.enclosures import taylor
from fsqpjax.enclosures.program import NoRule, enclosed

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

C = np.random.default_rng(0).normal(size=12).astype(np.float32)
M = C.reshape(3, 4)


def _clenshaw(t):
    return lax.scan(lambda b, c: ((c + t * b[0] - b[1], b[0]), b[0]), (0 * t, 0 * t), C[:6])[1][-1]


def _moved(t):
    v = jnp.pad(jnp.concatenate([C[:3] * t, jnp.sin(C[3:6] * t)]), 1, constant_values=2)[::-1]
    v = v.at[2].set(t * t).at[np.array([1, 1, 4])].add(v[:3])
    return jnp.stack(jnp.split(v, 2)).T[np.array([2, 0]), 1] @ jnp.tile(v, 2)[5:7]


def _counted(t):
    return lax.fori_loop(0, 4, lambda i, y: (y[0] + i * t, y[1] * y[0]), (0 * t + 1, 0 * t + 1))[1]


NAMES = "abs cos cosh exp expm1 log log1p reciprocal sin sinh sqrt square tan tanh"
REAL_NAMES = (
    "arccos arccosh arcsin arcsinh arctan arctanh cbrt ceil exp2 floor log10 log2 round sign"
)
# Each is smooth, but for a few points, between -2 and 2 or on a part of that.
REAL = {
    name: getattr(jnp, name) for name in NAMES.split() + REAL_NAMES.split()
} | {
    "erf": special.erf, "erfc": special.erfc, "rsqrt": lax.rsqrt, "sigmoid": jax.nn.sigmoid,
    "softplus": jax.nn.softplus, "relu": jax.nn.relu, "sinc": jnp.sinc,
    "seventh": lambda t: t**7, "inverse square": lambda t: t**-2, "power": lambda t: t**2.5,
    "decades": lambda t: 10**t, "self power": lambda t: t**t,
    "monomials": lambda t: C[:8] @ t ** jnp.arange(8),
    "negative powers": lambda t: jnp.sum(t ** -jnp.arange(4.0)),
    "quotient": lambda t: (1 - t) / (3 + t * t) / 7,
    "where": lambda t: jnp.where((t > 0.3) & ~(t >= 1) | (t < -1), jnp.log(t * t), t),
    "step": lambda t: jnp.where(t <= 0.5, 1, 0) * 2 + t * (t != 0),
    "cond": lambda t: lax.cond(t < 0.1, jnp.cos, jnp.exp, t),
    "clip": lambda t: jnp.clip(t**3, -0.5, t + 1) + lax.clamp(0 * t, t, 1 + 0 * t),
    "parity": lambda t: jnp.where(2 * jnp.round(0.5 * jnp.round(t)) == jnp.round(t), t, -t),
    "remainder": lambda t: t % 0.7, "hypot": lambda t: jnp.hypot(t, 0.3),
    "arctan2": lambda t: jnp.arctan2(jnp.sin(3 * t), t - 0.5),
    "extremes": lambda t: jnp.max(C[:5] * t + C[5:10]) - jnp.min(C[:3] * t),
    "cosines": lambda t: C @ jnp.cos(jnp.arange(12) * t),
    "matrices": lambda t: jnp.trace((M * t) @ jnp.exp(M.T * t) @ M[:, :3]),
    "norm": lambda t: jnp.linalg.norm(M[0] * t - M[1]),
    "products": lambda t: jnp.prod(t - C[:5]) + jnp.cumprod(t * C[:3]) @ jnp.cumsum(t + C[:3]),
    "polyval": lambda t: jnp.polyval(C[:7], t), "clenshaw": _clenshaw, "moved": _moved,
    "counted": _counted,
}  # fmt: skip
COMPLEX = {
    name: getattr(jnp, name) for name in [*NAMES.split(), "angle", "conj"]
} | {
    "cube": lambda z: z**3, "power": lambda z: z**0.7,
    "powers": lambda z: C[:5] @ z ** -np.arange(5),
    "parts": lambda z: lax.complex(z.imag, z.real * z.imag),
    "polyval": lambda z: jnp.polyval(C[:5] * (1 + 1j), z) / jnp.polyval(C[5:8], z),
    "delays": lambda z: jnp.exp(-1j * z.real * jnp.arange(12)) @ C,
    "zeros": lambda z: jnp.prod(z - (C[:3] + 1j * C[3:6])),
}  # fmt: skip


def _on_a_curve(function):
    return lambda t: function(t - 0.3 + 1j * jnp.sin(2 * t - 0.5))


RULES = REAL | {f"complex {name}": _on_a_curve(function) for name, function in COMPLEX.items()}


def _check(function, dtype, seed=0):
    """The errors of the models on pieces of many widths, once they are seen to hold; and those."""
    random = np.random.default_rng(seed)
    widths = 10 ** random.uniform(-5, 0.5, 400)
    low = np.where(np.arange(400) % 4, random.uniform(-2, 2, 400), random.integers(-2, 2, 400))
    low, high = low.astype(dtype), (low + widths).astype(dtype)
    t = np.linspace(low, high, 65, dtype=dtype).clip(low, high)

    def both(low, high, t):
        piece = taylor.variable(low, high)
        return piece.terms, enclosed(function, piece), jax.vmap(function)(t)

    with jax.enable_x64(dtype == np.float64):
        found = jax.jit(jax.vmap(both, (0, 0, 1), -1))(low, high, t)
    (centre, radius), model, rounded = jax.tree.map(np.array, found)
    s = (t.astype(np.longdouble) - centre) / radius
    polynomial = sum(term * s**k for k, term in enumerate(model.terms))
    own_rounding = 4 * np.finfo(s.dtype).eps * sum(map(np.abs, model.terms))
    # Float64 stands for the exact value in a test of float32.
    exact = [np.array(jax.jit(jax.vmap(jax.vmap(function)))(t.astype(float)))] * (
        dtype is np.float32
    )
    for values in (rounded, *exact):
        assert not np.any(np.abs(values - polynomial) > model.error + own_rounding)
        size = np.abs(values) if np.iscomplexobj(values) else values
        assert not np.any((size < model.low) | (size > model.high))
    may_be_undefined = ~np.isfinite(model.low + model.high + model.error)
    assert not np.any(np.isnan(rounded) & ~may_be_undefined)
    defined = np.isfinite(rounded).all(axis=0)
    return (model.error / (1 + np.abs(model.terms[0])))[defined], widths[defined]


@pytest.mark.parametrize("name", RULES)
def test_a_rule_encloses_its_function_to_a_high_order(name):
    errors, widths = _check(RULES[name], np.float64)
    assert np.median(np.nan_to_num(errors[widths < 1e-3], nan=np.inf)) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_a_rule_allows_for_rounding(name):
    errors, widths = _check(RULES[name], np.float32, seed=1)
    assert np.median(np.nan_to_num(errors[widths < 1e-3], nan=np.inf)) < 1e-3


def _random_program(seed):
    random = np.random.default_rng(seed)
    functions = [RULES[name] for name in random.choice(list(RULES), 3)]
    joins = random.choice([jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.maximum], 3)
    gains, shifts = random.choice([-3, -1, 0.01, 0.5, 1, 40], (2, 3)).tolist()
    sources = [random.integers(i + 1, size=2) for i in range(3)]

    def program(t):
        values = [t]
        for function, join, gain, shift, (i, j) in zip(
            functions, joins, gains, shifts, sources, strict=True
        ):
            inner = values[i] * np.float32(gain) + np.float32(shift)
            values.append(join(function(inner).real.astype(t.dtype), values[j]))
        return sum(values[1:])

    return program


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 30))]
)
def test_a_random_program_is_enclosed(seed):
    _check(_random_program(seed), (np.float32, np.float64)[seed % 2], seed)


def test_rotations_do_not_widen_the_error():
    taps = np.random.default_rng(0).normal(size=101)
    piece = taylor.variable(jnp.array(1.0), jnp.array(1.00001))
    assert enclosed(lambda w: jnp.polyval(taps, jnp.exp(-1j * w)), piece).error < 1e-10


@pytest.mark.parametrize(
    "function",
    [
        lambda t: jnp.interp(t, np.arange(12), C),
        lambda t: lax.while_loop(lambda y: y < 1, lambda y: y + 0.1, t),
        lambda t: jnp.linalg.solve(M[:, :3] + t, C[:3])[0],
        special.gammaln,
        lambda t: t.astype(jnp.bfloat16),
    ],
)
def test_an_operation_with_no_rule_is_refused(function):
    with pytest.raises(NoRule):
        enclosed(function, taylor.variable(jnp.array(0.0), jnp.array(1.0)))
