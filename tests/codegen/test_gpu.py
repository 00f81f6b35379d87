"""A GPU's kernel: assembled, run thread by thread on the CPU, and on a GPU if there is one."""

import re
import shutil
import subprocess
import sys
from importlib import metadata

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fsqpjax as fq
from fsqpjax.codegen import gpu
from fsqpjax.codegen.batch import Batch
from fsqpjax.codegen.elementary import FORMULAS, FROM_LIBRARY
from fsqpjax.functions.jaxprs import SOLVE, bound, called, walked
from tests.helpers.differential import graphs
from tests.helpers.differential.guarded import run_as_threads

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="NVIDIA's tools are for Linux")
KERNEL = fq.FSQP(compiler="kernel")


def nearest(target, radius):
    disc = fq.Inequality(lambda x: jnp.exp(x @ x - radius**2) - 1)
    objective = fq.SumSquares(lambda x: x - target)
    return fq.minimize(objective, jnp.zeros_like(target), constraints=disc, method=KERNEL).x


def nested(targets, radii):
    return jax.vmap(jax.vmap(nearest, (0, None)), (None, 0))(targets, radii)


def problems(dtype):
    targets = 3 + np.random.default_rng(0).normal(size=(35, 2))
    radii, directions = np.array([0.5, 1, 1.5]), targets / np.hypot(*targets.T)[:, None]
    return targets.astype(dtype), radii.astype(dtype), radii[:, None, None] * directions


def assembled(ptx, folder):
    (ptxas,) = (f.locate() for f in metadata.files("nvidia-cuda-nvcc-cu12") if f.stem == "ptxas")
    (folder / "kernel.ptx").write_text(ptx)
    command = [ptxas, "-O0", "-arch=sm_90", "kernel.ptx"]
    subprocess.run(command, cwd=folder, check=True)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_batch_is_one_launch_that_ptxas_accepts(dtype, tmp_path):
    lowered = jax.jit(nested).trace(*problems(dtype)[:2]).lower(lowering_platforms=("cuda",))
    text = lowered.as_text()
    assert text.count("__gpu$xla.gpu.ptx") == 1 and "stablehlo.while" not in text
    assert "grid_x = 2 : i32" in text and "block_x = 64 : i32" in text
    escaped = re.search(r'kernel_data = "([^"]*)"', text)[1]
    assembled(re.sub(r"\\([0-9A-F]{2})", lambda m: chr(int(m[1], 16)), escaped), tmp_path)


def test_every_operation_assembles(tmp_path):
    def program(*arrays):
        pairs = graphs.PAIRS + graphs.FLOAT_PAIRS + [jnp.nextafter]
        floats, integers = arrays[:2], arrays[2:]
        return (
            [f(x) for x in floats for f in graphs.ON_FLOATS + graphs.ON_NUMBERS],
            [f(x, x[::-1]) for x in floats for f in pairs],
            [f(x, x[::-1]) for x in integers for f in graphs.PAIRS + graphs.INTEGER_PAIRS],
            [x.astype(y.dtype) for x in arrays for y in arrays],
        )

    inputs = [np.ones(2, dtype) for dtype in graphs.FLOATS + graphs.INTEGERS]
    kernel = gpu.Kernel(jax.make_jaxpr(program)(*inputs))
    text = kernel.module(Batch((), ()))
    assert all(f"@__nv_{name}f(" in text for name in {*FROM_LIBRARY, *FORMULAS} - {"log2"})
    assembled(gpu.ptx(text), tmp_path)


def test_each_thread_solves_its_own_member_and_the_rest_touch_nothing():
    targets, radii, true = problems("float64")

    def apply(equation, operands):
        if equation.primitive.name == SOLVE:
            member, batch = equation.params["member"], Batch.of(equation.params["levels"], operands)
            return list(map(jnp.array, run_as_threads(member.program, batch, operands)))
        program = called(equation)
        return walked(program, apply, *operands) if program else bound(equation, operands)

    (found,) = walked(jax.make_jaxpr(nested)(targets, radii), apply, targets, radii)
    assert_allclose(found, true, rtol=1e-6)


@pytest.mark.skipif(not shutil.which("nvidia-smi"), reason="there is no NVIDIA GPU")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_on_a_gpu(dtype):
    if jax.default_backend() != "gpu":
        pytest.skip("JAX was installed without CUDA")
    targets, radii, true = problems(dtype)
    assert_allclose(jax.jit(nested)(targets, radii), true, atol=1e-3)
