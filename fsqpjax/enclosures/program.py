"""Running a traced program on Taylor models, with a rule for each operation.

What does not depend on t stays a plain array. Truth values and integers that do are modelled as
floats.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from fsqpjax.enclosures import elementary, formulas, taylor
from fsqpjax.enclosures.taylor import DEGREE, Model, tight
from fsqpjax.functions.jaxprs import CALLS, MOVED, bound, called, scan_parts, walked

Rule = Callable[..., Any]  # of the equation and its operands


class NoRule(NotImplementedError):
    """Some operation on t has none."""


def enclosed(function: Callable[..., Array], *models: Any) -> Model:
    """The model of a function of those `models` or arrays."""
    like = [a.centre if isinstance(a, Model) else a for a in models]
    return _lifted(_run(jax.make_jaxpr(function)(*like), *models)[0])


def _run(closed: core.ClosedJaxpr, *inputs: Any) -> list[Any]:
    return walked(closed, _apply, *inputs)


def _apply(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    if not equation.outvars:  # it only prints
        return []
    if not any(isinstance(a, Model) for a in operands):
        return bound(equation, operands)
    name, kinds = equation.primitive.name, [v.aval for v in list[Any](equation.outvars)]
    if name in CALLS:
        return _run(called(equation), *operands)  # type: ignore[arg-type]
    if name in CONTROL:
        return CONTROL[name](equation, *operands)
    dtype = kinds[0].dtype
    is_complex = any(_is_complex(a) for a in operands)
    rule: Any = (COMPLEX if is_complex else REAL).get(name)
    if dtype not in TYPES or (dtype.kind == "i" and name not in ON_INTEGERS):
        rule = None
    if rule is None or (name in LOGIC and dtype.kind != "b"):
        raise NoRule(name)
    made = rule(equation, *operands)
    results = [made] if isinstance(made, Model) else made
    return [_typed(a, kind) for a, kind in zip(results, kinds, strict=True)]


def _is_complex(a: Any) -> bool:
    return a.is_complex if isinstance(a, Model) else bool(jnp.iscomplexobj(a))


def _typed(a: Model, kind: Any) -> Model:
    if kind.dtype.kind == "i":
        a = taylor.step(jnp.round(a.centre), jnp.ceil(a.low), jnp.floor(a.high))
    return jax.tree.map(lambda v: jnp.broadcast_to(v, kind.shape), a)


def _floats(value: Any) -> Array:
    value = jnp.asarray(value)
    return value.astype(value.dtype if jnp.issubdtype(value.dtype, jnp.inexact) else float)


def _lifted(a: Any) -> Model:
    return a if isinstance(a, Model) else taylor.constant(_floats(a))


def _on_models(function: Callable[..., Model]) -> Rule:
    return lambda _, *operands: function(*map(_lifted, operands))


def _by_formula(formula: Callable[..., Array]) -> Rule:
    """Constants are lifted too, so that the rounding of what is made from them counts."""

    def rule(equation: core.JaxprEqn, *operands: Any) -> Model:
        options = {name: equation.params[name] for name in formula.__kwdefaults__ or ()}
        return enclosed(functools.partial(formula, **options), *map(_lifted, operands))

    return rule


def _moving(places: slice) -> Rule:
    """It only moves the entries of the operands in these `places`. Any others say where to."""

    def rule(equation: core.JaxprEqn, *operands: Any) -> list[Model]:
        others = list(operands)
        del others[places]
        if any(isinstance(a, Model) for a in others) or equation.params.get("update_jaxpr"):
            raise NoRule(equation.primitive.name)

        def moved(*parts: Array) -> list[Array]:
            inputs = list(operands)
            inputs[places] = parts
            return bound(equation, inputs)

        models = taylor.alike(list(map(_lifted, operands[places])))
        leaves, structure = zip(*map(jax.tree.flatten, models), strict=True)
        return list(map(structure[0].unflatten, zip(*map(moved, *leaves), strict=True)))

    return rule


def _select(equation: core.JaxprEqn, which: Any, *cases: Any) -> Any:
    if not isinstance(which, Model):
        return _moving(slice(1, None))(equation, which, *cases)
    return _chosen(which, cases)


def _chosen(which: Model, cases: Sequence[Any]) -> Model:
    made = _lifted(cases[0])
    for i, case in enumerate(cases[1:], 1):
        reached = _truth(which.centre >= i, which.low >= i, ~(which.high < i))
        made = taylor.either(reached, made, _lifted(case))
    return made


def _truth(centre: Array, surely: Array, possibly: Array) -> Model:
    return taylor.step(*(flag.astype(float) for flag in (centre, surely, possibly)))


def _not(a: Model) -> Model:
    return taylor.step(1 - a.centre, 1 - a.high, 1 - a.low)


def _less(a: Model, b: Model) -> Model:
    lead = tight(taylor.subtract(b, a))
    return _truth(a.centre < b.centre, lead.low > 0, ~(lead.high <= 0))


def _at_most(a: Model, b: Model) -> Model:
    lead = tight(taylor.subtract(b, a))
    return _truth(a.centre <= b.centre, lead.low >= 0, ~(lead.high < 0))


def _equal(equation: core.JaxprEqn, *operands: Any) -> Model:
    a, b = map(_lifted, operands)
    if operands[0] is operands[1]:  # a test for NaN
        return _truth(a.centre == a.centre, a.low <= a.high, jnp.bool_(True))
    gap = tight(taylor.subtract(a, b))
    same = (a.low == b.high) & (a.high == b.low) & (not a.is_complex)
    apart = (taylor.least(gap) > 0) | (a.high < b.low) | (b.high < a.low)
    return _truth(a.centre == b.centre, same | (gap.largest == 0), ~apart)


def _is_finite(a: Model) -> Model:
    return _truth(jnp.isfinite(a.centre), jnp.isfinite(a.largest), jnp.bool_(True))


def _rising_step(function: Callable[..., Array]) -> Callable[..., Model]:
    def rule(*models: Model) -> Model:
        fields = zip(*((a.centre, a.low, a.high) for a in map(tight, models)), strict=True)
        return taylor.step(*(function(*values) for values in fields))

    return rule


def _stepping(equation: core.JaxprEqn, a: Model) -> Model:
    return _rising_step(lambda v: bound(equation, [v])[0])(a)


def _convert(equation: core.JaxprEqn, a: Model) -> Model:
    dtype = np.dtype(equation.params["new_dtype"])
    if dtype.kind in "fc":
        return taylor.converted(a, dtype)
    if dtype.kind == "b":
        return _not(_equal(equation, a, jnp.zeros_like(a.centre)))
    return _rising_step(jnp.trunc)(taylor.converted(a, jnp.result_type(float)))


def _multiply(_: Any, a: Any, b: Any) -> Model:
    if a is b:
        return taylor.square(a)
    if isinstance(a, Model) and isinstance(b, Model):
        return taylor.multiply(a, b)
    model, factor = (a, b) if isinstance(a, Model) else (b, a)
    if _is_power_of_two(factor):  # it rounds nothing, so a test of a step's parity stays decided
        return jax.tree.map(lambda part: part * float(factor), model)
    return taylor.scaled(model, _floats(factor))


def _is_power_of_two(factor: Any) -> bool:
    known = not isinstance(factor, jax.core.Tracer) and np.ndim(factor) == 0
    return known and np.isrealobj(factor) and math.frexp(factor)[0] == 0.5


def _divide(equation: core.JaxprEqn, a: Any, b: Any) -> Model:
    if isinstance(b, Model):
        return _multiply(equation, a, elementary.reciprocal(b))
    return taylor.divided(a, _floats(b))


def _integer_power(a: Model, y: int) -> Model:
    if y < 0:
        return elementary.reciprocal(_integer_power(a, -y))
    if y < 2:
        return a if y else taylor.constant(jnp.ones_like(a.centre))
    even = taylor.square(_integer_power(a, y // 2))
    return taylor.multiply(even, a) if y % 2 else even


def _power(equation: core.JaxprEqn, a: Any, y: Any) -> Model:
    if isinstance(y, Model):
        base = _lifted(a)
        return enclosed(formulas.power, base, taylor.converted(y, base.centre.dtype))
    return elementary.power(a, jnp.asarray(y, a.centre.dtype))


def _complex_power(equation: core.JaxprEqn, a: Any, y: Any) -> Model:
    base = _lifted(a)
    if isinstance(y, Model):
        return enclosed(formulas.power, base, taylor.converted(y, base.centre.dtype))
    y = jnp.asarray(y, base.centre.dtype)
    # A whole power has no cut, so any branch of the logarithm will do.
    whole = (y == jnp.round(y.real)).astype(float)
    turned = enclosed(formulas.whole_power, base, base.centre, y)
    return _chosen(taylor.constant(whole), [enclosed(formulas.power, base, y), turned])


def _product(equation: core.JaxprEqn, *operands: Any) -> Model:
    dtype, dimensions = equation.outvars[0].aval.dtype, equation.params["dimension_numbers"]  # type: ignore[attr-defined]
    a, b = list[Any](
        taylor.converted(v, dtype) if isinstance(v, Model) else jnp.asarray(v, dtype)
        for v in operands
    )
    shape = list[Any](equation.invars)[0].aval.shape
    count = max(math.prod(shape[axis] for axis in dimensions[0][0]), 1)

    def dot(u: Array, v: Array) -> Array:
        return lax.dot_general(u, v, dimensions, precision="highest")

    if not isinstance(a, Model):
        return taylor.mapped(b, lambda v: dot(a, v), lambda v: dot(jnp.abs(a), v), count)
    if not isinstance(b, Model):
        return taylor.mapped(a, lambda u: dot(u, b), lambda u: dot(u, jnp.abs(b)), count)
    return taylor.bilinear(a, b, dot, count)


def _sum(equation: core.JaxprEqn, a: Model) -> Model:
    axes = equation.params["axes"] if "axes" in equation.params else [equation.params["axis"]]
    count = math.prod(a.centre.shape[axis] for axis in axes)
    return taylor.summed(a, lambda v: bound(equation, [v])[0], count)


def _scatter_add(equation: core.JaxprEqn, a: Any, places: Any, updates: Any) -> Model:
    if isinstance(places, Model):
        raise NoRule(equation.primitive.name)
    updates, shape = _lifted(updates), _lifted(a).centre.shape
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]

    def spread(v: Array) -> Array:
        return lax.scatter_add(jnp.zeros(shape, v.dtype), places, v, numbers, mode=mode)

    return taylor.add(_lifted(a), taylor.summed(updates, spread, updates.centre.size + 1))


def _integral(function: Any, slope: Callable[[Array], Array], *domain: float) -> Any:
    ends: Any = domain or (-math.inf, math.inf)
    rate = functools.partial(enclosed, slope)
    return jax.jit(functools.partial(elementary.integrated, function, rate, ends))


def _scan(equation: core.JaxprEqn, *operands: Any) -> list[Any]:
    fixed, first, sequences = scan_parts(equation, operands)
    options = {name: equation.params[name] for name in ("length", "reverse")}

    def full(a: Any) -> Model:
        return taylor.padded(_lifted(a), DEGREE + 1)

    def trip(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _run(equation.params["jaxpr"], *fixed, *carry, *rows)
        pairs = zip(results, carry, strict=False)
        new = [full(a) if isinstance(old, Model) else a for a, old in pairs]
        return new, results[len(carry) :]

    rows = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[1:], v.dtype), sequences)
    carry = [full(a) if isinstance(a, Model) else a for a in first]
    while True:  # until it is known which of the carry depend on t
        pairs = zip(carry, jax.eval_shape(trip, carry, rows)[0], strict=True)
        later = [full(a) if type(b) is Model and type(a) is not Model else a for a, b in pairs]
        if all(a is b for a, b in zip(carry, later, strict=True)):
            break
        carry = later
    last, stacks = lax.scan(trip, carry, sequences, **options)
    return [*last, *stacks]


def _cond(equation: core.JaxprEqn, which: Any, *operands: Any) -> list[Any]:
    branches = equation.params["branches"]
    if "branches_platforms" in equation.params:
        raise NoRule("cond")
    results = zip(*(_run(branch, *operands) for branch in branches), strict=True)
    return [_chosen(_lifted(which), cases) for cases in results]


TYPES = set(map(np.dtype, ("bool", "int32", "int64", "f4", "f8", "c8", "c16")))
CONTROL: dict[str, Rule] = {"scan": _scan, "cond": _cond}
MOVING = {name: _moving(places) for name, places in MOVED.items()}
LOGIC = {"and": _rising_step(jnp.minimum), "or": _rising_step(jnp.maximum), "not": _not}
ON_INTEGERS = {
    *MOVING, "abs", "add", "clamp", "convert_element_type", "max", "min", "mul", "neg",
    "reduce_sum", "select_n", "sub",
}  # fmt: skip
_atan = _integral(lax.atan, lambda v: 1 / (1 + v * v))


def _rules(on_models: dict[str, Any], by_formula: dict[str, Any]) -> dict[str, Rule]:
    rules = {name: _on_models(function) for name, function in on_models.items()}
    return rules | {name: _by_formula(formula) for name, formula in by_formula.items()}


EITHER = MOVING | _rules(
    {
        "abs": elementary.modulus, "add": taylor.add, "add_any": taylor.add, "exp": elementary.exp,
        "neg": taylor.negative, "square": taylor.square, "sub": taylor.subtract,
    },
    formulas.EITHER,
) | {
    "convert_element_type": _convert, "cumsum": _sum, "div": _divide, "dot_general": _product,
    "eq": _equal, "mul": _multiply, "reduce_sum": _sum, "scatter-add": _scatter_add,
    "select_n": _select, "ne": lambda *inputs: _not(_equal(*inputs)),
    "integer_pow": lambda equation, a: _integer_power(a, equation.params["y"]),
}  # fmt: skip
REAL = EITHER | dict.fromkeys(["ceil", "floor", "round", "sign"], _stepping) | _rules(
    LOGIC | {
        name: getattr(elementary, name) for name in (
            "cbrt", "cos", "cosh", "expm1", "log", "log1p", "logistic", "rsqrt", "sin", "sinh",
            "sqrt", "tanh",
        )
    } | {
        "acos": _integral(lax.acos, lambda v: -lax.rsqrt((1 - v) * (1 + v)), -1, 1),
        "acosh": _integral(lax.acosh, lambda v: lax.rsqrt((v - 1) * (v + 1)), 1, math.inf),
        "asin": _integral(lax.asin, lambda v: lax.rsqrt((1 - v) * (1 + v)), -1, 1),
        "asinh": _integral(lax.asinh, lambda v: lax.rsqrt(1 + v * v)),
        "atan": _atan,
        "atan2": jax.jit(functools.partial(elementary.angle, _atan)),
        "atanh": _integral(lax.atanh, lambda v: 1 / ((1 - v) * (1 + v)), -1, 1),
        "erf": _integral(lax.erf, lambda v: 2 / math.sqrt(math.pi) * jnp.exp(-(v * v))),
        "erfc": _integral(lax.erfc, lambda v: -2 / math.sqrt(math.pi) * jnp.exp(-(v * v))),
        "complex": taylor.from_parts, "is_finite": _is_finite, "max": taylor.maximum,
        "lt": _less, "le": _at_most,
        "gt": lambda a, b: _less(b, a), "ge": lambda a, b: _at_most(b, a),
    },
    formulas.REAL,
) | {"pow": _power}  # fmt: skip
COMPLEX = EITHER | _rules(
    {
        name: functools.partial(taylor.part, take=getattr(lax, name))
        for name in ("conj", "imag", "real")
    },
    formulas.COMPLEX,
) | {"pow": _complex_power}  # fmt: skip
