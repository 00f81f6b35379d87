"""The cache of compiled programs. JAX's own would keep thousands, of tens of megabytes each."""

import functools
import sys
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import jax
from jax.sharding import Mesh

from fsqpjax.functions.layout import is_tracing
from fsqpjax.functions.sharding import unchecked
from fsqpjax.kernels.numerics import full_precision
from fsqpjax.runtime.tiers import Tiers

T = TypeVar("T")

MAX_PROGRAMS = 64


def on_cpu(arrays: Any = ()) -> bool:
    """Whether a plain call on these arrays runs on a CPU: where they were put, or by default."""
    placed = (leaf for leaf in jax.tree.leaves(arrays) if getattr(leaf, "committed", False))
    device = next((d for leaf in placed for d in leaf.devices()), jax.default_device.value)
    return getattr(device, "platform", device or jax.default_backend()) == "cpu"


def is_plain(arrays: Any, mesh: Mesh | None = None) -> bool:
    """Whether a call runs at once on a CPU. Under `jit` the platform is not yet known."""
    if is_tracing(arrays):
        return False
    return on_cpu(arrays) if mesh is None else mesh.devices.flat[0].platform == "cpu"


@dataclass(frozen=True)
class Program(Generic[T]):
    """Like `jax.jit` with a static first argument, but only the latest programs are kept.

    A plain call on a CPU starts on cheap code. If `static.watched`, compiling is announced.
    """

    function: Callable[..., T]

    def __call__(self, static: Hashable, *arrays: Any) -> T:
        entry = self.entry(static, *arrays)
        with jax.disable_jit(False):
            return entry.tiers(*arrays) if is_plain(arrays) else entry.jitted(*arrays)

    def rationed(
        self, static: Hashable, limited: Callable[[Any], tuple[Any, ...]], limit: Any,
        used: Callable[[T], int], repeats: float = 1,
    ) -> T:  # fmt: skip
        """The call on `limited(limit)`, for a function that may be run again: see `Tiers`."""
        arrays = limited(limit)
        if not is_plain(arrays):
            return self(static, *arrays)
        with jax.disable_jit(False):
            return self.entry(static, *arrays).tiers.rationed(limited, int(limit), used, repeats)

    def entry(self, static: Hashable, *arrays: Any) -> "Entry":
        leaves, structure = jax.tree.flatten(arrays)
        return _entry(self, static, structure, tuple(map(jax.typeof, leaves)))


class Entry(NamedTuple):
    jitted: Any
    tiers: Tiers


@functools.lru_cache(maxsize=MAX_PROGRAMS)
def _entry(program: Program[Any], static: Hashable, *types: Hashable) -> Entry:
    """A new function for each key, since JAX frees a function's programs along with it."""

    def call(*arrays: Any) -> Any:
        return unchecked(functools.partial(full_precision(program.function), static))(*arrays)

    def announce() -> None:
        if getattr(static, "watched", False):
            print("Compiling...", file=sys.stderr, flush=True)

    call.__name__ = call.__qualname__ = program.function.__name__.lstrip("_")
    jitted = jax.jit(call)
    return Entry(jitted, Tiers(call, jitted, announce))
