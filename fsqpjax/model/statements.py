"""The pieces with which a problem is stated."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from fsqpjax.functions.layout import Function
from fsqpjax.model.terms import Term


@dataclass(frozen=True, eq=False)
class Interval:
    """Every `t` in an interval, for `over=`. A list of intervals is their union.

    At each point that the solver tries, the function's highest values are found and proven by
    interval arithmetic on its program. `Solution.certified` says whether that held at the answer.

    Args:
        a, b: the ends.
        cells: how many equal parts it is first cut into, and its multipliers are given for. The
            cells adapt to the function, so there is no need to set it.

    >>> below = fq.Inequality(lambda x, t: x[0] * jnp.sin(t) - 1, over=fq.Interval(0, 3))
    """

    a: Any
    b: Any
    _: KW_ONLY
    cells: int = 251  # a prime, so that symmetric problems do not peak on a cell's edge


def intervals_in(over: Any) -> tuple[Interval, ...]:
    """Those that `over` is made of, or none if it is a grid."""
    parts = tuple(over) if isinstance(over, list | tuple) else (over,)
    found = tuple(part for part in parts if isinstance(part, Interval))
    if found and len(found) < len(parts):
        raise TypeError(
            "over mixes intervals with other things. For a single point t, write fq.Interval(t, t)."
        )
    return found


@dataclass(frozen=True, eq=False)
class Max(Term):
    """The largest of many smooth functions: an objective, or a term of a sum.

    Args:
        f: `f(x, *args)`, or with `over` `f(x, t, *args)`. Every entry of its result counts.
        over: an array whose first axis lists the points `t` in order, an `fq.Interval`, or a list
            of intervals.
        abs: take the largest absolute value, as the two smooth families `f` and `-f`; or of a
            complex `f`, the largest modulus.

    >>> worst_error = fq.Max(lambda x, t: t**2 - x[0] * t, over=jnp.linspace(0, 1, 99), abs=True)
    """

    f: Function
    _: KW_ONLY
    over: Any = None
    abs: bool = False


@dataclass(frozen=True, eq=False)
class Inequality:
    """The constraint `g <= 0`, entry by entry.

    Args:
        g: `g(x, *args)`, or with `over` `g(x, t, *args)`. A term or a sum takes no `lower`.
        lower, upper: if either is given it reads `lower <= g <= upper`, with a missing side open.
        over: an array whose first axis lists the points `t` in order, an `fq.Interval`, or a list
            of intervals.
        linear: declares that `g` is affine in `x`, which saves time.

    >>> ring = fq.Inequality(lambda x: x @ x, lower=1, upper=4)
    """

    g: Function | Term
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    over: Any = None
    linear: bool = False


@dataclass(frozen=True, eq=False)
class Equality:
    """The constraint `h = 0`, entry by entry.

    Args:
        h: `h(x, *args)`. A complex entry must vanish in both parts.
        linear: declares that `h` is affine in `x`. It then holds at every iterate.

    >>> circle = fq.Equality(lambda x: x @ x - 1)
    """

    h: Function
    _: KW_ONLY
    linear: bool = False


@dataclass(frozen=True, eq=False)
class Linear:
    """The constraint `lower <= A @ x <= upper`, on the flattened `x`.

    Args:
        A: a vector, or a dense or sparse matrix (SciPy's, `BCOO` or `BCSR`).
        lower, upper: scalars or vectors. Equal sides make an equality, which may be complex.

    >>> budget = fq.Linear([1, 1, 1], 1, 1)
    """

    A: Any
    lower: Any = -math.inf
    upper: Any = math.inf


Objective = Function | Term | Sequence[Function | Term]
Constraint = Inequality | Equality | Linear
Constraints = Constraint | Sequence[Constraint]
