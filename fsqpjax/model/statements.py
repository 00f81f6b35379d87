"""The pieces with which a problem is stated."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

PyTree = Any
Function = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Interval:
    """Every `t` in `[a, b]`, for `over=`.

    The interval is cut into `cells`. At each point that the solver visits, every cell is sampled
    16 times and its worst sample is refined to a local maximiser by Newton's method.
    """

    a: Any
    b: Any
    _: KW_ONLY
    cells: int = 251  # a prime, so that symmetric problems do not peak on a cell's edge


@dataclass(frozen=True, eq=False)
class Max:
    """The objective `max(f(x, *args))`, or with `over` the largest `f(x, t, *args)` of all `t`.

    With `abs`, the largest absolute value, as the two smooth families `f` and `-f`.
    """

    f: Function
    _: KW_ONLY
    over: Any = None
    abs: bool = False


@dataclass(frozen=True, eq=False)
class Inequality:
    """`g(x, *args) <= 0`, or with `over` `g(x, t, *args) <= 0` for all `t`, entry by entry.

    If `lower` or `upper` is given it reads `lower <= g <= upper`, with a missing side open.
    `linear=True` declares `g` affine in `x`.
    """

    g: Function
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    over: Any = None
    linear: bool = False


@dataclass(frozen=True, eq=False)
class Equality:
    """`h(x, *args) = 0`. With `linear=True`, `h` is affine in `x` and holds at every iterate."""

    h: Function
    _: KW_ONLY
    linear: bool = False


@dataclass(frozen=True, eq=False)
class Linear:
    """`lower <= A @ x <= upper` on the flattened `x`. Equal sides make an equality."""

    A: Any
    lower: Any = -math.inf
    upper: Any = math.inf


Objective = Function | Max | Sequence[Function | Max]
Constraint = Inequality | Equality | Linear
Constraints = Constraint | Sequence[Constraint]
