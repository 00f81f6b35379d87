"""A method for `scipy.optimize.minimize`."""

import contextlib
import functools
import inspect
import itertools
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from fsqpjax.interop.host import on_host
from fsqpjax.interop.scipy_forms import HostFunction, Rows, read_box, read_rows, read_steps
from fsqpjax.model.bounds import check_sides
from fsqpjax.model.build import as_list
from fsqpjax.model.statements import Inequality, Linear
from fsqpjax.results.messages import Advice
from fsqpjax.results.solution import explained
from fsqpjax.results.status import Status
from fsqpjax.runtime.options import MAX_ITER
from fsqpjax.runtime.programs import MAX_PROGRAMS
from fsqpjax.runtime.stepping import init, step_on_host

SLSQP_ONLY = ("iprint", "workers")  # accepted, and not needed
JUDGED_BY_GRADIENTS = (Status.CONVERGED, Status.INFEASIBLE, Status.LINE_SEARCH_FAILED)
ADVICE = Advice(
    go_on="Raise maxiter, or call again from this x.",
    equality="one equality",
    noise="If a function is noisy, pass jac or a larger option eps. If jac is given, check it.",
)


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
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    **options: Any,
) -> Any:
    """Feasible SQP on plain NumPy functions, as a `method=` for `scipy.optimize.minimize`.

    It works in float64, and returns an `OptimizeResult` whose `status` is an `fq.Status`.

    Args:
        fun, x0, args, jac, bounds, constraints, callback: in SciPy's forms, and with its signs.
        hess, hessp: not used.
        tol, ftol: either sets the `tol` of `fq.minimize`.
        maxiter: the most steps to take.
        disp: print the outcome.
        eps, finite_diff_rel_step: the absolute or the relative step for a missing gradient. With
            neither, it is one that rises above any noise.
        options: any others are not used, and those that SLSQP lacks draw a warning.

    >>> from scipy.optimize import minimize, rosen
    >>> print(minimize(rosen, [0, 0], method=fq.scipy_method).x.round(3))
    [1. 1.]
    """
    from scipy import optimize  # here, since it is slow to import

    if unknown := sorted(set(options) - set(SLSQP_ONLY)):
        warnings.warn(f"Unknown solver options: {unknown}", optimize.OptimizeWarning, stacklevel=3)
    box = read_box(bounds, np.size(x0))
    check_sides(*box, "bounds")  # type: ignore[arg-type]
    x = np.clip(np.array(x0, float).ravel(), *box)
    steps = read_steps(eps, finite_diff_rel_step, x.size)
    objective = HostFunction(fun, jac, args, box, steps)
    rows = [
        read_rows(constraint, f"constraints[{i}]", x, box, steps)
        for i, constraint in enumerate(as_list(constraints))
    ]
    functions = [objective, *(row.function for row in rows)]
    tol, report = (ftol if ftol is not None else tol) or None, _reporter(callback, optimize)

    host = jax.default_device(jax.local_devices(backend="cpu")[0])  # where the functions run
    with jax.enable_x64(True), host, _free_bridge(x.size, rows, functions) as bridge:
        statements = list(map(_statement, rows, bridge.traced[1:]))
        iterations, again = 0, True
        while again:
            state = init(
                bridge.traced[0], x, constraints=statements, bounds=box, tol=tol,
                max_iter=int(maxiter) - iterations,
            )  # fmt: skip
            solution, stopped = _iterate(state, bridge, report)
            x, iterations = np.array(solution.x), iterations + int(solution.iterations)
            # Differences that noise drowns prove nothing, whichever way the solve ended.
            judged = not stopped and int(solution.status) in JUDGED_BY_GRADIENTS
            again = judged and sum(f.rises_above_noise(x) for f in bridge.on_host) > 0

    status = Status.STOPPED if stopped else Status(int(solution.status))
    result = optimize.OptimizeResult(
        x=x,
        fun=float(solution.fun),
        jac=objective.jacobian(x)[0] if np.isfinite(solution.fun) else np.full(x.size, np.nan),
        success=status == Status.CONVERGED,
        status=status,
        message=status.message if stopped else explained(solution, ADVICE),
        nit=iterations,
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
        self.in_use = threading.Lock()
        self.functions: list[Any] = []
        self.error: BaseException | None = None
        self.traced = [
            _scalar(self._function(0, 1)),
            *(self._function(i + 1, size) for i, size in enumerate(shapes)),
        ]

    @property
    def on_host(self) -> list[HostFunction]:
        return [function for function in self.functions if isinstance(function, HostFunction)]

    def resolution(self, x: np.ndarray) -> np.ndarray:
        """(n,) that of the coarsest gradient."""
        return np.max([function.resolution(x) for function in self.on_host], axis=0)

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


@contextlib.contextmanager
def _free_bridge(n: int, rows: list[Rows], functions: list[Any]) -> Iterator[_Bridge]:
    """Another thread, or a solve inside a user's function, may be using the first."""
    shapes = tuple(row.lower.size for row in rows)
    bridges = (_bridge(n, shapes, number) for number in itertools.count())
    bridge = next(bridge for bridge in bridges if bridge.in_use.acquire(blocking=False))
    try:
        bridge.functions = functions
        yield bridge
    finally:
        bridge.functions, bridge.error = [], None
        bridge.in_use.release()


@functools.lru_cache(maxsize=MAX_PROGRAMS)
def _bridge(n: int, shapes: tuple[int, ...], number: int) -> _Bridge:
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
        state = step_on_host(state, bridge.resolution)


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
    """Equalities, then each constraint's lower and upper sides, signed for c >= 0.

    SciPy splits a constraint that has both kinds, and puts its inequalities last.
    """
    equalities, inequalities, split_off = [np.zeros(0)], list[Any](), list[Any]()
    for row, values in zip(rows, multipliers, strict=True):
        equal = row.lower == row.upper
        equalities.append(-values[equal])
        sides = split_off if equal.any() else inequalities
        sides.append(np.maximum(-values, 0)[~equal & np.isfinite(row.lower)])
        sides.append(np.maximum(values, 0)[~equal & np.isfinite(row.upper)])
    return np.concatenate(equalities + inequalities + split_off)
