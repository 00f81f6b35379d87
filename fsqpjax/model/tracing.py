"""User functions as programs, with everything that they close over lifted out as data.

Lifting is what lets closed-over values be batched and differentiated. Comparing programs, not
Python objects, lets a new lambda or a new closed-over array reuse the compiled solver, while a
function whose globals have changed is never answered from a stale one.
"""

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from fsqpjax.kernels.numerics import full_precision
from fsqpjax.model.jaxprs import equations, shapes_of, signature
from fsqpjax.model.layout import Layout, real_array
from fsqpjax.model.statements import Function, PyTree

UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


class Code:
    """A program from (x, t, *data) to a flat vector, and which derivatives JAX can take of it."""

    def __init__(self, jaxpr: core.Jaxpr, output: Layout):
        self.jaxpr, self.output = jaxpr, output
        self._key = (signature(jaxpr), output)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key == other._key

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        return frozenset(equation.primitive.name for equation in equations(self.jaxpr))

    @functools.cached_property
    def work(self) -> float:
        """The numbers that one evaluation reads, or infinity if it loops."""
        if self.primitives & {"while", "scan"}:
            return math.inf
        operands = (v.aval for equation in equations(self.jaxpr) for v in equation.invars)
        return sum(getattr(operand, "size", 1) for operand in operands)

    @property
    def has_forward_mode(self) -> bool:
        return not any(name.startswith("custom_vjp") for name in self.primitives)

    @property
    def has_reverse_mode(self) -> bool:
        return "while" not in self.primitives

    @functools.cached_property
    def has_second_derivatives(self) -> bool:
        """A derivative rule of the user's own may itself have none."""
        if not self.has_forward_mode or any("callback" in name for name in self.primitives):
            return False
        if "custom_jvp_call" not in self.primitives:
            return True
        constants, (x, *rest) = shapes_of(self.jaxpr.constvars), shapes_of(self.jaxpr.invars)

        def value(x: Array, constants: Any, rest: Any) -> Array:
            return jax.core.eval_jaxpr(self.jaxpr, constants, x, *rest)[0]

        try:
            jax.eval_shape(jax.jacfwd(jax.jacfwd(value)), x, constants, rest)
        except (NotImplementedError, TypeError, ValueError):
            return False
        return True


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """A user function: its program, and the arrays that it closed over."""

    constants: tuple[Any, ...]
    code: Code = field(metadata={"static": True})

    def __call__(self, x: Array, t: PyTree, data: tuple[Array, ...]) -> Array:
        """The flat values (k,) at the flat point `x` (n,); `t` is None without `over`."""
        inputs = jax.tree.leaves((x, t, data))
        return jax.core.eval_jaxpr(self.code.jaxpr, self.constants, *inputs)[0]


class Arguments:
    """`args`, split into arrays that are traced and other things that are passed as they are."""

    def __init__(self, args: Any, *, trace_integers: bool = True):
        args = args if isinstance(args, tuple) else (args,)
        self._leaves, self._structure = jax.tree.flatten(args)
        self.is_traced = [_is_data(leaf, trace_integers) for leaf in self._leaves]
        self.data = tuple(
            leaf for leaf, traced in zip(self._leaves, self.is_traced, strict=True) if traced
        )

    def rebuild(self, data: tuple[Array, ...]) -> tuple[Any, ...]:
        values = iter(data)
        pairs = zip(self._leaves, self.is_traced, strict=True)
        return jax.tree.unflatten(
            self._structure, [next(values) if new else old for old, new in pairs]
        )


def _is_data(leaf: Any, trace_integers: bool) -> bool:
    if isinstance(leaf, numbers.Integral):
        return trace_integers
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, Array | float | complex)


@full_precision
def trace(
    function: Function, name: str, x: Array, layout: Layout, t: Any, arguments: Arguments
) -> Traced:
    """Trace `function` once. `t` is the shape and dtype of one point of `over`, or None."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}.")
    outputs = []

    def flat(x: Array, t: PyTree, data: tuple[Array, ...]) -> Array:
        point = () if t is None else (t,)
        value = _checked(function(layout.unflatten(x), *point, *arguments.rebuild(data)), name)
        outputs.append(Layout.of(value))
        leaves = [jnp.ravel(leaf).astype(x.dtype) for leaf in jax.tree.leaves(value)]
        return jnp.concatenate(leaves)

    closed = _explained(jax.make_jaxpr(flat), name, t is not None)(
        jax.ShapeDtypeStruct(x.shape, x.dtype), t, arguments.data
    )
    constants = tuple(np.asarray(c) if _is_host_array(c) else c for c in closed.consts)
    return Traced(constants, Code(closed.jaxpr, outputs[0]))


def _is_host_array(constant: Any) -> bool:
    return not isinstance(constant, Array) and hasattr(constant, "__array__")


def _checked(value: PyTree, name: str) -> PyTree:
    leaves = jax.tree.leaves(value)
    if not leaves:
        raise TypeError(f"{name} returned {value!r}. It must return real numbers.")
    if any(real_array(leaf, f"The value of {name}").dtype == bool for leaf in leaves):
        raise TypeError(f"{name} returned booleans. For `a <= b`, return the number `a - b`.")
    scalars = isinstance(value, list | tuple) and all(
        jax.tree_util.all_leaves([entry]) and np.ndim(entry) == 0 for entry in value
    )
    return jnp.stack(value) if scalars else value


def _explained(tracer: Callable[..., Any], name: str, has_point: bool) -> Callable[..., Any]:
    def run(*inputs: Any) -> Any:
        try:
            return tracer(*inputs)
        except UNTRACEABLE as error:
            raise UntraceableError(
                f"{name} cannot be traced by JAX. Write it with jax.numpy, and jnp.where in place "
                "of `if`; or keep NumPy code and call scipy.optimize.minimize(..., "
                f"method=fq.scipy_method). JAX said: {str(error).splitlines()[0]}"
            ) from error
        except Exception as error:
            form = "f(x, t, *args)" if has_point else "f(x, *args)"
            error.add_note(f"Raised while tracing {name}, which is called as {form}.")
            raise

    return run


class UntraceableError(TypeError):
    """A user function needed the value of something that is traced."""
