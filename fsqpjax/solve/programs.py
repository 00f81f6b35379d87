"""The cache of compiled programs. JAX's own would keep thousands, of tens of megabytes each."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import jax

from fsqpjax.kernels.numerics import full_precision
from fsqpjax.model.sharding import unchecked

T = TypeVar("T")

MAX_PROGRAMS = 64

# Optimising the code takes seconds, and would save one tiny solve less than its Python costs.
HASTE: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}
if jax.__version_info__ < (0, 11):
    HASTE["xla_cpu_use_fusion_emitters"] = False


@dataclass(frozen=True)
class Program(Generic[T]):
    """Like `jax.jit` with a static first argument, but only the latest programs are kept."""

    function: Callable[..., T]
    unoptimised: bool = False

    def __call__(self, static: Hashable, *arrays: Any) -> T:
        with jax.disable_jit(False):
            return self.jitted(static, *arrays)(*arrays)

    def jitted(self, static: Hashable, *arrays: Any) -> Any:
        leaves, structure = jax.tree.flatten(arrays)
        return _jitted(self, static, structure, tuple(map(jax.typeof, leaves)))

    def in_haste(self, unoptimised: bool) -> "Program[T]":
        return replace(self, unoptimised=unoptimised)


@functools.lru_cache(maxsize=MAX_PROGRAMS)
def _jitted(program: Program[Any], static: Hashable, *types: Hashable) -> Any:
    """A new function for each key, since JAX frees a function's programs along with it."""

    def call(*arrays: Any) -> Any:
        return unchecked(functools.partial(full_precision(program.function), static))(*arrays)

    call.__name__ = call.__qualname__ = program.function.__name__.lstrip("_")
    return jax.jit(call, compiler_options=HASTE if program.unoptimised else None)
