"""The message of one solve: what happened in it, and a remedy that applies."""

from typing import Any, NamedTuple

from fsqpjax.results.status import Status

NOWHERE, START = -1, -2  # in place of a function's number
ABS, MAX, SPECTRUM = 1, 2, 3
CONSTANT, COLLINEAR, CANCELLING, PLATEAU, SATURATED, DROWNED = range(1, 7)  # why it cannot tell
NO_INTERVAL, PROVEN, NO_RULE, UNPROVEN = range(4)
PROOFS = {
    PROVEN: "Certified: the limits are proven at every point of their intervals.",
    NO_RULE: (
        "Not certified: an operation on t has no rule for a proof, so its interval was sampled, "
        "with refinement wherever a polynomial failed to predict fresh samples."
    ),
    UNPROVEN: (
        "Not certified: the proof on an interval ran out of work or of digits, so that limit rests "
        "on the points that were tried."
    ),
}


class Diagnosis(NamedTuple):
    """Functions are numbered from 0 for the objective. Exports store it, so add at the end."""

    kinked: Any = NOWHERE  # a function with a kink
    kink: Any = 0  # ABS, MAX or SPECTRUM
    no_value: Any = NOWHERE  # one that is not finite at the last point
    no_gradient: Any = NOWHERE
    seeking: Any = False  # the solve ended while it looked for a feasible point
    flat: Any = False  # where the violation has no slope
    no_room: Any = False  # between two inequalities
    no_slope: Any = NOWHERE  # a constraint that binds, and has no gradient to show its side
    hidden: Any = 0  # one of those reasons
    misread: Any = False  # the sparsity pattern lacks an entry of the Jacobian
    weighted: Any = False  # a sum has a traced weight, which is NaN if it is negative
    no_residual: Any = NOWHERE  # the first that is not finite, among the objective's
    noisy: Any = False  # a black box is, far beyond rounding
    proof: Any = NO_INTERVAL  # of the limits on intervals, at the last point


class Advice(NamedTuple):
    """The remedies that depend on how the solver was called."""

    go_on: str = "Raise max_iter, or go on from this x with warm_start."
    equality: str = "one fq.Equality"
    noise: str = "Look for noise in a function, or a wrong derivative rule."


def explain(status: Status, found: Diagnosis, single: bool, advice: Advice) -> str:
    """`single` says that the solve was in float32."""
    no_room = f"Two inequalities leave no room between them: state them as {advice.equality}."
    suspects = [no_room] * bool(found.no_room)
    suspects += [_rewrite(found)] * (found.kinked != NOWHERE)
    suspects += [
        f"The gradient of {_name(found.no_slope)} is zero where it binds, as at the apex of a "
        "cone. Start where it holds strictly."
    ] * (found.no_slope != NOWHERE)
    suspects += [
        "The objective is so large beside its changes that rounding hides them: take its constant "
        "part out."
    ] * (found.hidden == CONSTANT)
    suspects += [
        "The fit's columns are too nearly parallel for this precision: centre and scale the data"
        + (", or use float64." if single else ", or use an orthogonal basis.")
    ] * (found.hidden == COLLINEAR)
    suspects += [
        "Terms cancel inside the residuals, beyond this precision: rewrite them, as with jnp.expm1"
        + (", or use float64." if single else ".")
    ] * (found.hidden == CANCELLING)
    suspects += [
        "A parameter has gone where it has no effect in this precision: start nearer to the "
        "answer, or bound it."
    ] * (found.hidden == PLATEAU)
    suspects += [
        "Every residual is so far beyond f_scale that the loss ignores it in this precision: raise "
        "f_scale, or start nearer to the answer, as from a fit with no loss."
    ] * (found.hidden == SATURATED)
    suspects += [
        "No change of x shows in the objective, beside its noise: make it more accurate, or start "
        "with x at its usual size."
    ] * (found.hidden == DROWNED)
    float64 = ["Rounding may be the cause: try float64."] * single
    if found.misread:
        sentences = ['The sparsity pattern lacks a derivative. Pass linear_algebra="dense".']
    elif status == Status.MAX_ITER:
        goal = "finding a feasible point" if found.seeking else "converging"
        sentences = [f"Reached the iteration limit before {goal}.", *suspects, advice.go_on]
    elif status == Status.CONVERGED and found.noisy:
        sentences = [
            "Converged as far as the noise in the functions allows: no step gains more than that "
            "noise, and optimality is the relative accuracy of x."
        ]
    elif status == Status.NONFINITE:
        sentences = [_not_finite(found)]
    elif status == Status.LINE_SEARCH_FAILED and found.seeking and found.flat:
        sentences = ["A violated constraint is flat here. Start nearer to where it holds."]
    elif status == Status.LINE_SEARCH_FAILED:
        sentences = [status.message, *(suspects or [advice.noise, *float64])]
    elif status == Status.QP_FAILED:
        sentences = [status.message, *(suspects or float64)]
    else:
        sentences = [status.message, *(suspects if status == Status.INFEASIBLE else [])]
    if found.proof == PROVEN or (found.proof and status == Status.CONVERGED):
        sentences.append(PROOFS[found.proof])
    return " ".join(sentences)


def _name(number: int) -> str:
    return f"constraints[{number - 1}]" if number else "the objective"


def _rewrite(found: Diagnosis) -> str:
    if found.kink == SPECTRUM:
        return (
            f"There is a kink in {_name(found.kinked)}: eigenvalues and singular values are not "
            "smooth where two of them meet. To keep A's below c, add a triangle L of variables "
            "and state c·I - A = L @ L.T."
        )
    if found.kink == ABS:
        whole = "fq.Max(f, abs=True)" if found.kinked == 0 else "two sides, lower=-c and upper=c"
        remedy = f"state a sum of |f| as fq.SumAbs(f), and a largest |f| as {whole}"
    elif found.kinked == 0:
        remedy = (
            "return all the entries, and wrap the function in fq.Max, or in fq.SumPositive for a "
            "sum of max(g, 0); other terms add to that"
        )
    else:
        remedy = "return the whole vector, so that each entry is a row of its own"
    operation = "abs" if found.kink == ABS else "max or min"
    return f"There is a kink in {_name(found.kinked)}, which uses {operation}: {remedy}."


def _not_finite(found: Diagnosis) -> str:
    if found.no_value == START:
        return "x0 has an entry that is NaN or infinite."
    remedy = "start inside its domain, and add bounds that keep x there"
    if found.no_residual != NOWHERE:
        return (
            f"The value of the objective is not finite, since residual {found.no_residual} is not: "
            f"that is the first such, counting from 0. Check its data, or {remedy}."
        )
    if found.no_value != NOWHERE:
        data = "that no weight is negative; or its data" if found.weighted else "its data"
        return f"The value of {_name(found.no_value)} is not finite. Check {data}, or {remedy}."
    if found.no_gradient != NOWHERE:
        return (
            f"The gradient of {_name(found.no_gradient)} is NaN, though its value is finite. A "
            "norm or a root at zero does that, as does a NaN in the unused side of jnp.where: "
            "square the norm, mask the input, or start elsewhere."
        )
    return "Every step from here ends where a gradient is NaN. Add bounds that keep x off there."
