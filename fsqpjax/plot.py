"""Pictures of a solve. Each function draws on `ax`, or on new axes, and returns them."""

from typing import Any

import jax
import numpy as np

from fsqpjax.extras import require
from fsqpjax.families import family_at
from fsqpjax.fitting.result import Fit
from fsqpjax.model.statements import Inequality, Max
from fsqpjax.results.solution import Solution
from fsqpjax.search.trade_off import TradeOff

__all__ = ["convergence", "family", "residuals", "trade_off"]


def convergence(solution: Solution, ax: Any = None) -> Any:
    """Draw the optimality, the violation, and the objective's distance from its last value.

    Args:
        solution: of one solve with `history=True`.
        ax: the Matplotlib axes to draw on, or None for new ones. They are returned.

    >>> ax = fq.plot.convergence(fq.minimize(jnp.cosh, 1.0, history=True))
    """
    if solution.history is None or np.ndim(solution.status):
        raise ValueError("solution must come from one solve with history=True.")
    history = jax.tree.map(lambda rows: np.array(rows)[: solution.iterations + 1], solution.history)
    curves = {
        "|objective - last|": np.abs(history.fun - history.fun[-1]),
        "optimality": history.optimality,
        "violation": history.violation,
    }
    ax = _axes(ax)
    for label, curve in curves.items():
        shown = np.isfinite(curve) & (curve > 0)
        if shown.any():
            ax.semilogy(history.iteration, np.where(shown, curve, np.nan), "o-", ms=4, label=label)
    ax.set_xlabel("iteration")
    ax.xaxis.get_major_locator().set_params(integer=True)
    if ax.lines:
        ax.legend()
    return ax


def family(statement: Max | Inequality, solution: Solution, args: Any = (), ax: Any = None) -> Any:
    """Draw a statement over its grid or intervals, and mark where it reaches its limit.

    On an interval the points adapt to the function, so that a narrow peak shows.

    Args:
        statement: an `fq.Max` or an `fq.Inequality` with `over`.
        solution: of one solve.
        args: those of that solve.
        ax: as for `convergence`.

    >>> error = fq.Max(lambda c, t: t**2 - c * t, over=jnp.linspace(0, 1, 21), abs=True)
    >>> ax = fq.plot.family(error, fq.minimize(error, 0.0))
    """
    t, values, limits, reached = family_at(statement, solution, args)
    axis, ax = t if t.ndim == 1 else np.arange(len(t)), _axes(ax)
    ax.plot(axis, values, lw=1.2)
    for limit, at in zip(limits.swapaxes(0, 1), reached.swapaxes(0, 1), strict=True):
        points, entries = np.nonzero(at)
        ax.plot(axis, limit, "--", color="grey", lw=0.8)
        label = None if ax.get_legend_handles_labels()[1] else "active"
        ax.plot(axis[points], limit[points, entries], "o", color="crimson", ms=5, label=label)
    ax.set_xlabel("t" if np.ndim(t) == 1 else "grid point")
    ax.legend()
    return ax


def residuals(fit: Fit, t: Any = None, ax: Any = None) -> Any:
    """Draw the residuals of a fit, over a band as wide as ±√(fun / dof).

    Args:
        fit: from one call of `fq.fit`.
        t: where each residual was measured, or None to count them.
        ax: as for `convergence`.

    >>> ax = fq.plot.residuals(fq.fit(lambda level, y: level - y, 0.0, ([1, 3, 4],)), [0, 5, 10])
    """
    if not isinstance(fit, Fit) or np.ndim(fit.status):
        raise ValueError("fit must come from one call of fq.fit. Of a batch, pass fits[i].")
    series = {}
    for path, leaf in jax.tree.leaves_with_path(fit.residuals):
        name, values = jax.tree_util.keystr(path), np.atleast_1d(leaf)
        if t is not None and len(t) not in values.shape:
            raise ValueError(f"t has {len(t)} points, but the residuals have shape {values.shape}.")
        values = values.ravel() if t is None else np.moveaxis(values, values.shape.index(len(t)), 0)
        parts = {" real": values.real, " imaginary": values.imag}
        for part, entries in (parts if np.iscomplexobj(values) else {"": values}).items():
            series[(name + part).strip()] = entries.reshape(len(values), -1)

    ax = _axes(ax)
    for label, values in series.items():
        places = np.arange(len(values)) if t is None else np.asarray(t)
        ax.plot(np.repeat(places, values.shape[1]), values.ravel(), "o", ms=3, label=label or None)
    ax.axhline(0, color="grey", lw=0.8)
    if fit.dof > 0:
        deviation = np.sqrt(float(fit.fun) / int(fit.dof))
        ax.axhspan(-deviation, deviation, color="grey", alpha=0.15, lw=0)
    ax.set(
        xlabel="residual number" if t is None else getattr(t, "name", None) or "t",
        ylabel="residual",
    )
    if len(series) > 1:
        ax.legend()
    return ax


def trade_off(result: TradeOff, between: tuple[int, int] = (0, 1), ax: Any = None) -> Any:
    """Draw one design as a bar for each specification, or a batch of designs as a curve.

    Args:
        result: from `fq.trade_off`.
        between: the numbers of the two specifications on the curve's axes.
        ax: as for `convergence`.

    >>> cost = fq.Spec(lambda x: x, good=2, bad=4, name="cost")
    >>> strength = fq.Spec(lambda x: x, good=5, bad=4, kind="soft", name="strength")
    >>> ax = fq.plot.trade_off(fq.trade_off([cost, strength], 0.0))
    """
    ax = _axes(ax)
    if np.ndim(result.phase):
        values = np.array(result.values)[np.array(result.success)]
        first, second = values[np.argsort(values[:, between[0]])][:, list(between)].T
        ax.plot(first, second, "o-", ms=4)
        ax.set(xlabel=result.names[between[0]], ylabel=result.names[between[1]])
        return ax
    labels = [f"{name} ({kind})" for name, kind in zip(result.names, result.kinds, strict=True)]
    ax.barh(labels, np.array(result.scaled), height=0.5)
    ax.axvline(0, color="green", label="good")
    ax.axvline(1, color="crimson", label="bad")
    ax.invert_yaxis()
    ax.set_xlabel("scaled value")
    ax.legend()
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(figsize=(6, 3.6), layout="constrained")[1]
