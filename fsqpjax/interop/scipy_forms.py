"""Reading SciPy's ways of stating bounds, functions and constraints."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fsqpjax.interop.differences import Box, Steps, finite_differences, step_for_noise


def read_box(bounds: Any, n: int) -> Box:
    if bounds is None:
        return np.full(n, -np.inf), np.full(n, np.inf)
    if hasattr(bounds, "lb"):
        sides = [bounds.lb, bounds.ub]
    else:
        pairs = [(_side(a, -np.inf), _side(b, np.inf)) for a, b in bounds]
        if not pairs:
            return read_box(None, n)
        sides = list(np.array(pairs, float).reshape(-1, 2).T)
    if any(np.size(side) not in (1, n) for side in sides):
        raise ValueError(f"bounds must have one entry for each of the {n} variables.")
    lower, upper = (np.broadcast_to(np.array(side, float).ravel(), n) for side in sides)
    return lower, upper


def _side(side: Any, missing: float) -> float:
    return missing if side is None else np.asarray(side, float).item()


def read_steps(eps: Any, finite_diff_rel_step: Any, n: int) -> Steps:
    def read(name: str, value: Any) -> np.ndarray | None:
        if value is None:
            return None
        step = np.abs(np.array(value, float)).ravel()
        if step.size not in (1, n) or not np.all((step > 0) & np.isfinite(step)):
            raise ValueError(f"{name} must be one positive number, or {n}, got {value!r}.")
        return step

    return Steps(read("eps", eps), read("finite_diff_rel_step", finite_diff_rel_step))


@dataclass
class HostFunction:
    """A user's function with its Jacobian, counted, and remembered at the last point."""

    fun: Callable[..., Any]
    jac: Any  # anything but a function means finite differences
    args: tuple[Any, ...]
    box: Box
    steps: Steps
    size: Any = None  # (k,) of the first values
    calls: int = 0
    jacobians: int = 0
    _last: dict[str, tuple[bytes, np.ndarray]] = field(default_factory=dict)

    def values(self, x: np.ndarray) -> np.ndarray:
        """(k,)"""
        return self._remembered("values", x, self._values)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """(k, n)"""
        return self._remembered("jacobian", x, self._jacobian)

    def resolution(self, x: np.ndarray) -> np.ndarray:
        """(n,) how finely the Jacobian can place a minimiser."""
        return np.zeros(x.size) if callable(self.jac) else self.steps.resolution(x, self.box)

    def rises_above_noise(self, x: np.ndarray) -> bool:
        """Lengthen the usual steps if noise at `x` drowns them, and say whether it did."""
        if callable(self.jac) or self.steps.are_given or self.size is None:
            return False
        if step := step_for_noise(self._values, x, self.box, self.size):
            self.steps, self._last = Steps(relative=np.array(step)), {}
        return step is not None

    def _remembered(self, name: str, x: np.ndarray, compute: Callable[..., Any]) -> np.ndarray:
        if name not in self._last or self._last[name][0] != x.tobytes():
            self._last[name] = x.tobytes(), compute(x)
        return self._last[name][1]

    def _values(self, x: np.ndarray) -> np.ndarray:
        self.calls += 1
        values = np.asarray(self.fun(x.copy(), *self.args))
        if values.dtype.kind not in "iuf":
            raise TypeError(f"A function must return real numbers, got {values!r}.")
        values = values.astype(float).ravel()
        self.size = np.abs(values) if self.size is None else self.size
        return values

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        self.jacobians += 1
        if callable(self.jac):
            rows = dense(self.jac(x.copy(), *self.args))
            # A lone gradient may be a row or a column. Any other matrix keeps its shape.
            return rows if rows.ndim == 2 and min(rows.shape) > 1 else rows.reshape(-1, x.size)
        centre = self.values(x)
        steps = self.steps.at(x, self.box)
        return finite_differences(
            lambda y: centre if y is x else self._values(y), x, self.box, steps
        )


@dataclass
class Rows:
    """`lower <= function <= upper`, where the function is a matrix if the rows are affine."""

    function: HostFunction | np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def read_rows(constraint: Any, name: str, x: np.ndarray, box: Box, steps: Steps) -> Rows:
    function: HostFunction | np.ndarray
    if isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
            raise ValueError(f"{name} needs a 'type' of 'eq' or 'ineq', and a function as 'fun'.")
        args = tuple(constraint.get("args", ()))
        function = HostFunction(constraint["fun"], constraint.get("jac"), args, box, steps)
        sides = 0.0, 0.0 if kind == "eq" else np.inf
    elif hasattr(constraint, "A"):
        function, sides = np.atleast_2d(dense(constraint.A)), (constraint.lb, constraint.ub)
    elif hasattr(constraint, "fun"):
        if (own := getattr(constraint, "finite_diff_rel_step", None)) is not None:
            steps = read_steps(None, own, x.size)
        function = HostFunction(constraint.fun, constraint.jac, (), box, steps)
        sides = constraint.lb, constraint.ub
    else:
        raise TypeError(f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint.")
    size = len(function) if isinstance(function, np.ndarray) else function.values(x).size
    lower, upper = (np.broadcast_to(np.array(side, float), size) for side in sides)
    return Rows(function, lower, upper)


def dense(matrix: Any) -> np.ndarray:
    return np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)
