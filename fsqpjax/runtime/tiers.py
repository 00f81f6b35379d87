"""Cheaply compiled code first, and optimised code once the time spent running has paid for it."""

import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

CHEAP: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}
if jax.__version_info__ < (0, 11):
    CHEAP["xla_cpu_use_fusion_emitters"] = False

# Optimising takes about so many times as long as the cheap compilation. Waiting that long before
# paying for it is never more than twice as slow as knowing the future.
PRICE = 3.0
REHEARSAL = 2  # units of work in a first run, whose time says how many more can be afforded


class Tiers:
    """One function, for plain calls with one signature. Threads may share it."""

    def __init__(self, function: Callable[..., Any], optimised: Any, announce: Callable[[], None]):
        self._announce = announce
        self._cheap: Any = jax.jit(function, compiler_options=CHEAP)
        self._optimised, self._compiling = optimised, threading.Lock()
        self._credit: float | None = None  # seconds that the cheap code may still run
        self._pace = 0.0  # its seconds for a unit of work

    def __call__(self, *arrays: Any) -> Any:
        return self._timed(*arrays)[0]

    def rationed(
        self, limited: Callable[[int], tuple[Any, ...]], limit: int, used: Callable[[T], int],
        repeats: float = 1,
    ) -> T:  # fmt: skip
        """The result for `limited(limit)`, such that one long run is not left on cheap code.

        A compiled loop cannot be interrupted, so its work is capped at what the credit buys, for
        this call and its `repeats`. If it has `used` all that, it starts again.
        """
        cap = 0
        while self._cheap is not None:
            last, credit = cap, self._credit
            cap = int(credit / (self._pace * repeats)) if credit and self._pace else REHEARSAL
            if cap < min(max(2 * last, REHEARSAL), limit):
                self._optimise(limited(limit))
                break
            result, seconds = self._timed(*limited(min(cap, limit)))
            self._pace = seconds / (used(result) + 1)
            if cap >= limit or used(result) < cap:
                return result
        return self._optimised(*limited(limit))

    def _timed(self, *arrays: Any) -> tuple[Any, float]:
        if self._credit is None:
            with self._compiling:
                if self._credit is None:
                    self._credit = PRICE * self._compile(self._cheap, arrays)
        elif self._credit <= 0:
            self._optimise(arrays)
        if (cheap := self._cheap) is None:
            return self._optimised(*arrays), 0.0
        start = time.perf_counter()
        result = jax.block_until_ready(cheap(*arrays))
        seconds = time.perf_counter() - start
        self._credit -= seconds
        return result, seconds

    def _optimise(self, arrays: tuple[Any, ...]) -> None:
        with self._compiling:
            if self._cheap is not None:
                self._compile(self._optimised, arrays)
                self._cheap = None

    def _compile(self, jitted: Any, arrays: tuple[Any, ...]) -> float:
        """The seconds that XLA took. JAX keeps the code for the call that follows."""
        self._announce()
        lowered, start = jitted.lower(*arrays), time.perf_counter()
        lowered.compile()
        return time.perf_counter() - start
