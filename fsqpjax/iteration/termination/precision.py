"""When the dtype, or a remembered size, is too coarse for the termination test to be believed."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from fsqpjax.iteration.curvature import Curvature
from fsqpjax.iteration.rounding import ROUNDING
from fsqpjax.iteration.termination.first_order import FirstOrder
from fsqpjax.iteration.types import LocalModel
from fsqpjax.kernels.control import when
from fsqpjax.kernels.numerics import epsilon, safe_norm, where
from fsqpjax.kernels.orthogonal import is_resolved, unit_triangle
from fsqpjax.results.messages import CANCELLING, COLLINEAR, PLATEAU, SATURATED

FEW_DIGITS = 1e-2  # a relative error that leaves an answer useless


def outgrown_sizes(model: LocalModel, curvature: Curvature, step: Array, tol: Array) -> Array:
    """(n,) variables that are far below their remembered sizes, and must be measured afresh.

    Such a variable counts as zero. That is sound if its Newton `step` (n,) and its rounding affect
    the objective less than an error of `tol` does in the variables that are not vanishing.
    """
    x, remembered = model.point.x, jnp.minimum(model.local_size, model.sizes.typical)
    small = (x != 0) & (jnp.abs(x) < FEW_DIGITS * remembered) & model.phase.optimising
    doubt = small * (jnp.abs(step) + epsilon(x) * remembered)
    unsound = partial(_unsound, model, curvature, step, tol, small, doubt)
    return when(jnp.any(small), unsound, small)


def _unsound(
    model: LocalModel, curvature: Curvature, step: Array, tol: Array, small: Array, doubt: Array
) -> Array:
    """(n,) those of the `small` variables that matter, if the `doubt` (n,) in them does."""
    problem, x, eps = model.problem, model.point.x, epsilon(step)
    staying, slopes = x * step > -x * x / 10, jnp.zeros_like(x)
    if problem.is_fit and problem.is_unconstrained:
        columns = model.current.jacobian[:, : problem.layout.visible]
        slopes = problem.layout.padded(jnp.max(jnp.abs(columns), axis=0))
    in_rows = (problem.is_curved & ~problem.is_lifted) * jnp.abs(model.duals.rows)
    steepness = abs(model.current.jacobian)
    bends = jnp.abs(curvature.diagonal) * (in_rows @ steepness == 0)

    def effect(move: Array, share: Array | float = 1.0) -> Array:
        return slopes @ jnp.abs(move) + share * bends * move @ move

    # One that is bound for zero must matter by a wide margin: rounding would hide its last steps.
    share = where(staying, jnp.ones_like(x), eps**0.25)
    unsound = effect(doubt, share) > effect(tol * staying * x) + eps * jnp.abs(model.level)
    unsound &= effect(staying * x) > eps**0.5 * effect(x)
    if not (problem.is_unconstrained and (problem.is_fit or problem.squares)):
        unsound &= jnp.any(~small & (x != 0) & (bends > 0))  # or it is all bound for 0
    # A row such as log x <= c seems to bind only because it is steep so near to 0.
    slack = -model.point.values > ROUNDING * (steepness @ jnp.abs(x))
    yielding = (in_rows * slack) @ steepness > 0
    return small & (yielding | (unsound & ((slopes > 0) | (bends > 0))))


def cause_of_blindness(model: LocalModel, kkt: FirstOrder, curvature: Curvature) -> Array:
    """Why a fit's answer has no digits to speak of, or 0."""
    cause = where(is_on_plateau(model, curvature), PLATEAU, 0)
    collinear = partial(is_collinear, model, kkt, curvature)
    if (squares := curvature.squares) is not None:  # leaving columns out lowers no pivot
        weak = (squares.pivots < epsilon(kkt.gap) ** 0.5) & (squares.lengths > 0)
        collinear = partial(when, jnp.any(weak), collinear, jnp.bool_(False))
    cause = where(collinear(), COLLINEAR, cause)
    cause = where(has_lost_digits(model, curvature), CANCELLING, cause)
    if model.problem.reweighting:
        cause = where(is_saturated(model), SATURATED, cause)
    return cause.astype(jnp.int32)


def is_collinear(model: LocalModel, kkt: FirstOrder, curvature: Curvature) -> Array:
    """Whether a fit's linear parameters have columns too nearly parallel for the dtype.

    Parameters that are simply redundant leave a gap: their pivots vanish, and the rest are large.
    """
    problem, eps, v = model.problem, epsilon(kkt.gap), model.problem.layout.visible
    if (squares := curvature.squares) is not None:
        columns, misfit, own = squares.columns, squares.misfit, problem.is_objective
        if problem.reweighting:  # a few large weights would make any columns look redundant
            residuals, columns = problem.linearised_residuals(model.point, weighted=False)
            misfit = safe_norm(residuals)
    elif problem.is_fit:
        columns, misfit = model.current.jacobian[: problem.guarded_rows].T, jnp.abs(model.level)
        own = problem.is_guarded
    else:
        return jnp.bool_(False)
    straight = jnp.all(curvature.matrix == 0, axis=1) | bool(problem.reweighting)
    linear = straight & (kkt.duals.bounds == 0)
    linear &= squares is None or squares.rates == 0
    x, columns = model.point.x[:v], linear[:v, None] * columns[:v]
    found, sizes = unit_triangle(columns), jnp.abs(columns)
    pivots, lengths = found.pivots, found.lengths
    dependent = (lengths > 0) & ~is_resolved(pivots)
    weak = is_resolved(pivots) & (pivots < where(jnp.any(dependent), eps**0.5, eps / FEW_DIGITS))
    # Abscissae such as dates may have been rounded to one value before the fit saw them.
    least, most = jnp.min(where(sizes > 0, sizes, jnp.inf), axis=1), jnp.max(sizes, axis=1)
    merged = jnp.any(dependent) & (most > FEW_DIGITS / eps) & (most < (1 + eps**0.75) * least)
    exact = misfit + eps * safe_norm(jnp.abs(x) @ sizes) <= eps**0.5 * safe_norm(x @ columns)
    free = ~jnp.any(~own & (kkt.duals.rows != 0))
    return jnp.any(weak | merged) & ~exact & free


def is_on_plateau(model: LocalModel, curvature: Curvature) -> Array:
    """Whether a fit has moved a parameter to where it has no effect, as a peak off the data has.

    An amplitude that is held at 0 does that to the other parameters of its term, and rightly.
    """
    if (squares := curvature.squares) is None or model.problem.squares[0].is_flat:
        return jnp.bool_(False)
    x, misfit = model.point.x, squares.misfit
    way = model.sizes.way(x)
    effect = squares.lengths * way * misfit + jnp.abs(curvature.diagonal) * way * way
    idle = (way > FEW_DIGITS * model.sizes.first) & (effect < epsilon(x) * misfit**2)
    idle &= (squares.rates > 0) | (squares.felt & (squares.lengths == 0))
    held = jnp.any(model.problem.is_on_bound(x) | (x == 0)) | (model.problem.size > 1)
    return jnp.any(idle) & ~held


def is_saturated(model: LocalModel) -> Array:
    """Whether a robust loss gives next to no weight to any residual, so that all is level."""
    weighted, stated = (
        safe_norm(model.problem.linearised_residuals(model.point, weighted=choice)[1])
        for choice in (True, False)
    )
    return jnp.all(weighted <= epsilon(stated) ** 0.5 * stated) & jnp.any(stated > 0)


def has_lost_digits(model: LocalModel, curvature: Curvature) -> Array:
    """Whether a fit's model cancels about half its digits, as (1 - exp(-kt)) / k may.

    Its derivative cancels twice over, and so has none left.
    """
    if (squares := curvature.squares) is None or model.problem.squares[0].is_flat:
        return jnp.bool_(False)
    inner, largest = model.problem.residual_noise(model.point)
    eps = epsilon(inner)
    lost = ROUNDING * eps**0.5 * jnp.mean(inner) > squares.noise(model.point.x) + eps * largest
    return lost & (squares.misfit > safe_norm(inner))
