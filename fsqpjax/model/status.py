"""Why a solve stopped."""

import enum


class Status(enum.IntEnum):
    """`solution.status` is an integer array that compares equal to one of these."""

    CONVERGED = 0
    MAX_ITER = 1
    INFEASIBLE = 2
    INFEASIBLE_LINEAR = 3
    UNBOUNDED = 4
    NONFINITE = 5
    LINE_SEARCH_FAILED = 6
    QP_FAILED = 7
    STOPPED = 8
    RUNNING = 9

    @property
    def message(self) -> str:
        """What happened, the likely cause, and what to try."""
        return _MESSAGES[self]


_NO_INTERIOR = "If two inequalities leave no room between them, state them as one fq.Equality."

_MESSAGES = {
    Status.CONVERGED: "Converged: the point is feasible and passes the termination test.",
    Status.MAX_ITER: (
        "Reached max_iter before converging. Raise max_iter, or go on from this x with "
        f"warm_start. If progress is slow, check that the functions are smooth. {_NO_INTERIOR}"
    ),
    Status.INFEASIBLE: (
        "No feasible point was found: the violation is at a local minimum. Relax the violated "
        f"constraints, or try another start or fq.mlsl. {_NO_INTERIOR}"
    ),
    Status.INFEASIBLE_LINEAR: (
        "The bounds and affine constraints contradict each other. Check their sides and signs, "
        "and that every function declared linear=True is affine."
    ),
    Status.UNBOUNDED: (
        "The objective appears to fall without limit. Add the missing bound or constraint, or "
        "check the objective's sign."
    ),
    Status.NONFINITE: (
        "The start, the data, a function or a gradient is NaN or infinite. Start where the "
        "functions are smooth, and add bounds that keep x there."
    ),
    Status.LINE_SEARCH_FAILED: (
        "No step makes progress, yet the point is not shown to be a solution. A function may be "
        "non-smooth (state max and abs with fq.Max), noisy or wrongly differentiated; in float32, "
        "try float64. A violated constraint may be flat here: start nearer to where it holds. "
        f"{_NO_INTERIOR}"
    ),
    Status.QP_FAILED: (
        "The quadratic subproblem failed even with a fresh Hessian estimate. The constraints are "
        f"probably nearly dependent: remove redundant ones, or use float64. {_NO_INTERIOR}"
    ),
    Status.STOPPED: "The callback stopped the solve. Go on from this x with warm_start.",
    Status.RUNNING: "The solve has not ended. Call step again.",
}
