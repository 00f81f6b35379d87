"""Every entry point that stays on the device lowers for GPU and TPU, in float32."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fsqpjax as fq

ROWS = [
    fq.Inequality(
        lambda x, t: x[0] * jnp.cos(t) + x[1] * jnp.sin(t) - 1, over=np.linspace(0, 3, 500)
    ),
    fq.Equality(lambda x: x[0] ** 3 - x[1]),
]
BAND = fq.Max(lambda x, t: jnp.exp(t) - x[0] - x[1] * t, over=fq.Interval(0, 1), abs=True)


def solved(x, **options):
    return fq.minimize(
        lambda y: jnp.sum((y - x) ** 2), x, constraints=ROWS, bounds=(-2, 2), **options
    ).x


def traded(x):
    specs = [fq.Spec(lambda x: x[0] ** 2, 0, 1), fq.Spec(lambda x: x[1], 1, 0, kind="soft")]
    return fq.trade_off(specs, x).x


ENTRY_POINTS = {
    "minimize and its gradient": jax.vmap(jax.grad(lambda x: solved(x)[0])),
    "published": lambda x: solved(x[0], method=fq.FSQP.published()),
    "sqp": lambda x: solved(x[0], method=fq.SQP()),
    "idsqp": lambda x: solved(x[0], method=fq.SQP.idsqp()),
    "minimize_batch": lambda x: fq.minimize_batch(BAND, jnp.tile(x, (3000, 1))).x,
    "step": lambda x: fq.step(fq.init(jnp.sum, x, bounds=(0, 1))).solution.x,
    "mlsl": lambda x: fq.mlsl(jnp.sum, jax.random.key(0), bounds=(x[0], x[1])).x,
    "trade_off": lambda x: traded(x[0]),
    "keep_feasible": lambda x: fq.keep_feasible(ROWS[0]).update(x[0], None, x[1])[0],
}


def lowered(name):
    with jax.enable_x64(False):
        exporter = jax.export.export(jax.jit(ENTRY_POINTS[name]), platforms=["cuda", "tpu"])
        return exporter(jax.ShapeDtypeStruct((3, 2), np.float32))


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_lowers_without_a_host_callback(name, lockstep):
    text = lowered(name).mlir_module()
    assert "stablehlo.while" in text and not re.search(r"custom_call @\w*callback", text)
    assert "f64>" not in text and "xla_cpu" not in text


def test_the_cpu_schedule_lowers_too():
    assert lowered("minimize and its gradient").platforms == ("cuda", "tpu")
