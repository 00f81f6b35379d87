"""Asking the installed XLA what it can fuse. That changes between releases."""

import functools
import logging
import re
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from fsqpjax.functions.jaxprs import shapes_of
from fsqpjax.functions.signature import operation_key
from fsqpjax.runtime.fusion.marking import MARK, marked
from fsqpjax.runtime.fusion.reductions import LIBRARY_SIZE, reduction

# What XLA's text shows of an operation that it hands to a library, or runs in its runtime.
HANDED_OVER = re.compile(
    r"kind=kCustom|\b(custom-call|sort|scatter|fft|convolution|dot|rng[-\w]*|infeed|outfeed|all-\w+"
    r"|reduce-window|select-and-scatter|partition-id|replica-id|triangular-solve|cholesky|topk)\("
)


@functools.cache
def marks_work() -> bool:
    """Whether a marked loop of the operations most at risk compiles to one kernel, and is right."""

    def loop(matrix: Array) -> list[Array]:
        def body(_: Any, vector: Array) -> Array:
            return matrix @ vector / reduction("reduce_sum", (0, 1), matrix * matrix)

        return [lax.fori_loop(0, 2, body, jnp.sqrt(matrix[0]))]

    def works() -> bool:
        side = int(LIBRARY_SIZE**0.5)
        ones = np.ones((side, side), np.float32)
        compiled = _compiled(marked(loop), ones)
        return MARK in compiled.as_text() and np.allclose(compiled(ones), side**-2.0)

    if not (answer := _asked(works)):
        warnings.warn(
            f"fsqpjax cannot fuse its loops with JAX {jax.__version__}. Answers are the same, but "
            "small problems will be several times slower. FSQPJAX_FUSE=0 silences this.",
            RuntimeWarning,
            stacklevel=2,
        )
    return answer


def is_kept(equation: core.JaxprEqn) -> bool:
    """Whether XLA makes its own code for an operation that we do not know."""
    shapes, verdicts = shapes_of(equation.invars), _verdicts(equation.primitive)
    if (key := operation_key(equation)) not in verdicts:
        alone = functools.partial(equation.primitive.bind, **equation.params)
        verdicts[key] = _asked(lambda: not HANDED_OVER.search(_compiled(alone, *shapes).as_text()))
        if not verdicts[key]:
            logging.getLogger("fsqpjax").info("Loops round %s are not fused.", equation.primitive)
    return verdicts[key]


@functools.lru_cache(maxsize=64)
def _verdicts(primitive: core.Primitive) -> dict[Any, bool]:
    return {}


def _compiled(function: Callable[..., Any], *inputs: Any) -> Any:
    cheap = jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})
    return cheap.lower(*inputs).compile()


def _asked(question: Callable[[], Any]) -> bool:
    """On a new thread, which is outside the caller's trace and mesh. An error means no."""

    def ask() -> bool:
        try:
            with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
                return bool(question())
        except Exception:
            return False

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(ask).result()
