"""A method for `scipy.optimize.minimize`."""

import functools
import inspect
import threading
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fsqpjax.extras import require
from fsqpjax.interop.host import on_host
from fsqpjax.interop.scipy_forms import HostFunction, Rows, read_box, read_rows
from fsqpjax.model.bounds import check_sides
from fsqpjax.model.build import as_list
from fsqpjax.model.statements import Inequality, Linear
from fsqpjax.model.status import Status
from fsqpjax.solve.options import MAX_ITER
from fsqpjax.solve.stepping import init, step, with_resolution

SLSQP_ONLY = ("eps", "iprint", "finite_diff_rel_step", "workers")  # accepted, and not needed


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    ftol: float | None = None,
    maxiter: int = MAX_ITER,
    disp: bool = False,
    **options: Any,
) -> Any:
    """Feasible SQP on plain NumPy functions: `scipy.optimize.minimize(..., method=scipy_method)`.

    It takes SciPy's forms and signs, works in float64, and returns an `OptimizeResult` whose
    `status` is an `fq.Status`. Missing gradients are taken by differences inside the bounds.
    """
    optimize = require("scipy.optimize", "scipy")
    if unknown := sorted(set(options) - set(SLSQP_ONLY)):
        warnings.warn(f"Unknown solver options: {unknown}", optimize.OptimizeWarning, stacklevel=3)
    box = read_box(bounds, np.size(x0))
    check_sides(*box, "bounds")  # type: ignore[arg-type]
    x = np.clip(np.array(x0, float).ravel(), *box)
    objective = HostFunction(fun, jac, args, box)
    rows = [read_rows(c, f"constraints[{i}]", x, box) for i, c in enumerate(as_list(constraints))]
    shapes = tuple(row.lower.size for row in rows)
    bridge = _bridge(threading.get_ident(), x.size, shapes)
    bridge = _Bridge(shapes) if bridge.functions else bridge  # a solve inside a user's function

    with jax.enable_x64(True):
        try:
            bridge.functions = [objective, *(row.function for row in rows)]
            state = init(
                bridge.traced[0], x, constraints=list(map(_statement, rows, bridge.traced[1:])),
                bounds=box, tol=(ftol if ftol is not None else tol) or None, max_iter=int(maxiter),
            )  # fmt: skip
            solution, stopped = _iterate(state, bridge, _reporter(callback, optimize))
        finally:
            bridge.functions, bridge.error = [], None

    status = Status.STOPPED if stopped else Status(int(solution.status))
    x, has_value = np.array(solution.x), np.isfinite(solution.fun)
    result = optimize.OptimizeResult(
        x=x,
        fun=float(solution.fun),
        jac=objective.jacobian(x)[0] if has_value else np.full(x.size, np.nan),
        success=status == Status.CONVERGED,
        status=status,
        message=status.message if stopped else solution.message,
        nit=int(solution.iterations),
        nfev=objective.calls,
        njev=objective.jacobians,
        maxcv=float(solution.violation),
        multipliers=_as_slsqp_multipliers(rows, solution.multipliers.constraints),
    )
    if disp:
        print(f"{result.message}\n  fun {result.fun}, nit {result.nit}, nfev {result.nfev}")
    return result


class _Bridge:
    """Callbacks that outlive a solve, so that the next of the same shapes compiles nothing."""

    def __init__(self, shapes: tuple[int, ...]):
        self.functions: list[Any] = []
        self.error: BaseException | None = None
        self.traced = [
            _scalar(self._function(0, 1)),
            *(self._function(i + 1, size) for i, size in enumerate(shapes)),
        ]

    def resolution(self, x: np.ndarray) -> np.ndarray:
        """(n,) that of the coarsest gradient."""
        host = [f for f in self.functions if isinstance(f, HostFunction)]
        return np.max([function.resolution(x) for function in host], axis=0)

    def _function(self, index: int, size: int) -> Callable[..., Any]:
        def call(what: str, x: np.ndarray) -> np.ndarray:
            """An exception cannot cross the compiled loop, so it waits here while NaN ends that."""
            shape = (size,) if what == "values" else (size, x.size)
            try:
                if self.error is None:
                    result = getattr(self.functions[index], what)(x)
                    if result.shape == shape:
                        return result
                    name = f"constraints[{index - 1}]" if index else "fun"
                    raise ValueError(
                        f"The {what} of {name}: expected shape {shape}, got {result.shape}."
                    )
            except BaseException as error:
                self.error = error
            return np.full(shape, np.nan)

        return on_host(functools.partial(call, "values"), functools.partial(call, "jacobian"), size)


@functools.lru_cache(maxsize=32)
def _bridge(thread: int, n: int, shapes: tuple[int, ...]) -> _Bridge:
    return _Bridge(shapes)


def _scalar(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: function(x)[0]


def _statement(rows: Rows, function: Callable[..., Any]) -> Inequality | Linear:
    if isinstance(rows.function, np.ndarray):
        return Linear(rows.function, rows.lower, rows.upper)
    return Inequality(function, lower=rows.lower, upper=rows.upper)


def _iterate(state: Any, bridge: _Bridge, report: Callable[[Any], None] | None) -> tuple[Any, bool]:
    """The solution, and whether the callback stopped it. Each step calls the host anyway."""
    reported = 0
    while True:
        done = bool(state.done)
        if bridge.error is not None:
            raise bridge.error
        if report is not None and int((solution := state.solution).iterations) > reported:
            reported += 1
            try:
                report(solution)
            except StopIteration:
                return jax.device_get(solution), True
        if done:
            return jax.device_get(state.solution), False
        state = step(with_resolution(state, bridge.resolution))


def _reporter(callback: Any, optimize: Any) -> Callable[[Any], None] | None:
    """SciPy passes the point, or a result if the one parameter is named `intermediate_result`."""
    if callback is None:
        return None
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        wants_result = False

    def report(solution: Any) -> None:
        x = np.array(solution.x)
        if wants_result:
            callback(intermediate_result=optimize.OptimizeResult(x=x, fun=float(solution.fun)))
        else:
            callback(x)

    return report


def _as_slsqp_multipliers(rows: list[Rows], multipliers: Any) -> np.ndarray:
    """Equalities, then each constraint's lower and upper sides, signed for c >= 0."""
    equalities, inequalities = [np.zeros(0)], []
    for row, values in zip(rows, multipliers, strict=True):
        equal = row.lower == row.upper
        equalities.append(-values[equal])
        inequalities.append(np.maximum(-values, 0)[~equal & np.isfinite(row.lower)])
        inequalities.append(np.maximum(values, 0)[~equal & np.isfinite(row.upper)])
    return np.concatenate(equalities + inequalities)
