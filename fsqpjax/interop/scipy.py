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

from fsqpjax.functions.black_box import BlackBox, black_box
from fsqpjax.interop.scipy_forms import HostFunction, Rows, read_box, read_rows, read_steps
from fsqpjax.model.bounds import check_sides
from fsqpjax.model.build import as_list
from fsqpjax.model.statements import Inequality, Linear
from fsqpjax.results.messages import Advice
from fsqpjax.results.solution import explained
from fsqpjax.results.status import Status
from fsqpjax.runtime.options import MAX_ITER
from fsqpjax.runtime.programs import MAX_PROGRAMS
from fsqpjax.runtime.stepping import SolverState, gradient_at, init, step

SLSQP_ONLY = ("iprint",)  # accepted, and not needed
ADVICE = Advice(
    go_on="Raise maxiter, or call again from this x.",
    equality="one equality",
    noise="Look for a jump or a kink in a function. If jac is given, check it.",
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
    workers: Any = None,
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
        eps, finite_diff_rel_step: the absolute or the relative step of forward differences. Of
            both, `eps` counts. With neither, or with 0, it is one that suits the noise.
        workers: a number of threads, or a `map`, to run the differences at once.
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
    objective = HostFunction("fun", fun, jac, args, steps)
    constraints = constraints.tolist() if isinstance(constraints, np.ndarray) else constraints
    rows = [
        read_rows(constraint, f"constraints[{i}]", x, steps)
        for i, constraint in enumerate(as_list(constraints))
    ]
    tol, report = (ftol if ftol is not None else tol) or None, _reporter(callback, optimize)

    host = jax.default_device(jax.local_devices(backend="cpu")[0])  # where the functions run
    with jax.enable_x64(True), host, contextlib.ExitStack() as stack:

        def boxed(function: HostFunction, size: int) -> BlackBox:
            return stack.enter_context(_lent_box(function, size, workers))

        scalar, statements = boxed(objective, 1), [_statement(row, boxed) for row in rows]
        state = init(
            scalar, x, constraints=statements, bounds=box, tol=tol, max_iter=int(maxiter)
        )  # fmt: skip
        state, stopped = _iterate(state, report)
        solution, gradient = jax.device_get((state.solution, gradient_at(state)))

    status = Status.STOPPED if stopped else Status(int(solution.status))
    result = optimize.OptimizeResult(
        x=np.array(solution.x),
        fun=float(solution.fun),
        jac=np.array(gradient) if np.isfinite(solution.fun) else np.full(x.size, np.nan),
        success=status == Status.CONVERGED,
        status=status,
        message=status.message if stopped else explained(solution, ADVICE),
        nit=int(solution.iterations),
        nfev=len(objective.calls),
        njev=len(objective.jacobians) or int(solution.iterations) + 1,
        maxcv=float(solution.violation),
        multipliers=_as_slsqp_multipliers(rows, solution.multipliers.constraints),
    )
    if disp:
        print(f"{result.message}\n  fun {result.fun}, nit {result.nit}, nfev {result.nfev}")
    return result


@contextlib.contextmanager
def _lent_box(function: HostFunction, size: int, workers: Any) -> Iterator[BlackBox]:
    """Boxes outlive a solve, so that the next of the same shapes compiles nothing.

    Another statement, another thread or a solve inside a user's function may be using the first.
    """
    spares = (_spare(size, callable(function.jac), number) for number in itertools.count())
    lock, box = next(spare for spare in spares if spare[0].acquire(blocking=False))
    try:
        box.name, box.f, box.jac = function.name, function.values, function.slopes
        (box.step, box.relative_step), box.runner.workers = function.steps, workers or 1
        yield box
    finally:
        box.f, box.jac, box.runner.workers = np.asarray, None, 1
        box.runner.forget()
        lock.release()


@functools.lru_cache(maxsize=4 * MAX_PROGRAMS)
def _spare(size: int, has_jac: bool, number: int) -> tuple[threading.Lock, BlackBox]:
    return threading.Lock(), black_box(np.asarray, result=np.zeros(size))


def _statement(rows: Rows, boxed: Callable[[HostFunction, int], BlackBox]) -> Inequality | Linear:
    if isinstance(rows.function, np.ndarray):
        return Linear(rows.function, rows.lower, rows.upper)
    return Inequality(boxed(rows.function, rows.lower.size), lower=rows.lower, upper=rows.upper)


def _iterate(state: SolverState, report: Callable[[Any], None] | None) -> tuple[SolverState, bool]:
    """The last state, and whether the callback stopped it. Each step calls the host anyway."""
    reported = 0
    while not state.done:
        state = step(state)
        if report is not None and int((solution := state.solution).iterations) > reported:
            reported += 1
            try:
                report(solution)
            except StopIteration:
                return state, True
    return state, False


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
