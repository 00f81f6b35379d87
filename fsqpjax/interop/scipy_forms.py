"""Reading SciPy's ways of stating bounds, functions and constraints."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Box = tuple[np.ndarray, np.ndarray]
Steps = tuple[np.ndarray | None, np.ndarray | None]  # absolute and relative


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
    """As in SLSQP, `eps` comes first, and a step of 0 is left to the solver."""

    def read(name: str, value: Any) -> np.ndarray | None:
        step = None if value is None else np.abs(np.array(value, float)).ravel()
        if step is not None and (step.size not in (1, n) or not np.isfinite(step).all()):
            raise ValueError(f"{name} must be one finite number, or {n}, got {value!r}.")
        return step

    absolute, relative = read("eps", eps), read("finite_diff_rel_step", finite_diff_rel_step)
    return absolute, relative if absolute is None else None


@dataclass
class HostFunction:
    """A user's function and its Jacobian, with their arguments, and counted from any thread."""

    name: str
    fun: Callable[..., Any]
    jac: Any  # anything but a function means differences
    args: tuple[Any, ...]
    steps: Steps
    calls: list[None] = field(default_factory=list)
    jacobians: list[None] = field(default_factory=list)

    def values(self, x: np.ndarray) -> np.ndarray:
        """(k,)"""
        self.calls.append(None)
        return np.ravel(_numbers(self.fun(x, *self.args)))

    @property
    def slopes(self) -> Callable[[np.ndarray], Any] | None:
        return self._slopes if callable(self.jac) else None

    def _slopes(self, x: np.ndarray) -> Any:
        self.jacobians.append(None)
        slopes = _numbers(self.jac(x, *self.args))
        # SLSQP's own gradient has a spare entry, and so it takes one that does too.
        return slopes[:-1] if self.name == "fun" and slopes.shape == (x.size + 1,) else slopes


def _numbers(value: Any) -> Any:
    """An array of objects, such as SymPy's numbers, becomes one of floats."""
    array = value if hasattr(value, "toarray") else np.asarray(value)
    return array.astype(float) if array.dtype == object and value is not None else array


@dataclass
class Rows:
    """`lower <= function <= upper`, where the function is a matrix if the rows are affine."""

    function: HostFunction | np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def read_rows(constraint: Any, name: str, x: np.ndarray, steps: Steps) -> Rows:
    function: HostFunction | np.ndarray
    if isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
            raise ValueError(f"{name} needs a 'type' of 'eq' or 'ineq', and a function as 'fun'.")
        args = tuple(constraint.get("args", ()))
        function = HostFunction(name, constraint["fun"], constraint.get("jac"), args, steps)
        sides = 0.0, 0.0 if kind == "eq" else np.inf
    elif hasattr(constraint, "A"):
        function, sides = np.atleast_2d(dense(constraint.A)), (constraint.lb, constraint.ub)
    elif hasattr(constraint, "fun"):
        if (own := getattr(constraint, "finite_diff_rel_step", None)) is not None:
            steps = read_steps(None, own, x.size)
        function = HostFunction(name, constraint.fun, constraint.jac, (), steps)
        sides = constraint.lb, constraint.ub
    else:
        raise TypeError(f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint.")
    size = len(function) if isinstance(function, np.ndarray) else function.values(x.copy()).size
    lower, upper = (np.broadcast_to(np.array(side, float), size) for side in sides)
    return Rows(function, lower, upper)


def dense(matrix: Any) -> np.ndarray:
    return np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)
