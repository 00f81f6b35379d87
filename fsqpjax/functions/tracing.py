"""User functions as programs, with everything that they close over lifted out as data.

Lifting is what lets closed-over values be batched and differentiated. Comparing programs, not
Python objects, lets a new lambda or a new closed-over array reuse the compiled solver, while a
function whose globals have changed is never answered from a stale one.
"""

import enum
import functools
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fsqpjax.functions.code import HIGHEST_ORDER, Code
from fsqpjax.functions.fingerprint import fingerprint
from fsqpjax.functions.jaxprs import equations, rewritten
from fsqpjax.functions.layout import (
    Function,
    Layout,
    PyTree,
    as_real,
    is_complex,
    is_plain_tree,
    is_tracing,
    number_array,
)
from fsqpjax.functions.modulus import with_smooth_moduli
from fsqpjax.functions.sharding import (
    checked_axes,
    kept_local,
    no_mesh,
    replicated,
    retyped,
    unplaced,
)
from fsqpjax.functions.signature import Identity, is_host_array, snapshot
from fsqpjax.kernels.numerics import full_precision

UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
MAX_TRACES = 128
REAL, COMPLEX, ANYTHING = "real", "complex", "anything"  # that a function may return


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """A user function: its program, and the arrays that it closed over."""

    constants: tuple[Any, ...]
    code: Code = field(metadata={"static": True})

    def __call__(self, x: Array, t: PyTree, data: tuple[Array, ...]) -> Array:
        """The flat values (k,) at the flat point `x` (n,); `t` is None without `over`."""
        return self.code.at(self.constants, x, t, data)


class Arguments:
    """`args`, split into arrays that are traced and other things that are passed as they are."""

    def __init__(self, args: Any, *, trace_integers: bool = True, simulation: Code | None = None):
        """If the arrays begin with the outputs of a `simulation`, they vary with x."""
        args = args if isinstance(args, tuple) else (args,)
        self._args, self._trace_integers, self.simulation = args, trace_integers, simulation
        self._leaves, self._structure = jax.tree.flatten(args)
        self.is_traced = [_is_data(leaf, trace_integers) for leaf in self._leaves]
        self.data = tuple(
            replicated(leaf)
            for leaf, traced in zip(self._leaves, self.is_traced, strict=True)
            if traced
        )

    def after(self, leading: tuple[Any, ...], simulation: Traced | None) -> "Arguments":
        """With one more in front, which holds these `leading` arrays."""
        code = None if simulation is None else simulation.code
        return Arguments(
            (leading, *self._args), trace_integers=self._trace_integers, simulation=code
        )

    def rebuild(self, data: Iterable[Any]) -> tuple[Any, ...]:
        values = iter(data)
        pairs = zip(self._leaves, self.is_traced, strict=True)
        return jax.tree.unflatten(
            self._structure, [next(values) if new else old for old, new in pairs]
        )

    @functools.cached_property
    def types(self) -> tuple[Any, ...] | object:
        """`args` with only the type of each array. A class of pytree may check its leaves."""
        shapes = [unplaced(leaf) for leaf in self.data]
        return self.rebuild(shapes) if is_plain_tree(self._args) else object()

    @functools.cached_property
    def context(self) -> Hashable | None:
        """JAX's `settings`; or None inside a transformation."""
        return None if is_tracing(self.data) else settings()

    @property
    def tables(self) -> set[str]:
        """The types of the leaves that hold an array but are none, as a DataFrame does."""
        pairs = zip(self._leaves, self.is_traced, strict=True)
        return {type(v).__name__ for v, traced in pairs if not traced and hasattr(v, "to_numpy")}


def _is_data(leaf: Any, trace_integers: bool) -> bool:
    """A flag or a member of an enumeration is none, since a function may test it with `is`."""
    if isinstance(leaf, enum.Enum | bool):
        return False
    if isinstance(leaf, int | np.integer):
        return trace_integers
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, Array | float | complex)


def trace(
    function: Function, name: str, x: Array, layout: Layout, t: Any, arguments: Arguments,
    order: int = HIGHEST_ORDER, returns: str = REAL,
) -> Traced:  # fmt: skip
    """`function` as a program. `t` is the shape and dtype of one point of `over`, or None."""
    stated = function, name, x.dtype, layout, t, arguments.types, order, returns
    return remembered(
        lambda: (found := fingerprint(stated)) and (found, arguments.simulation),
        arguments,
        lambda: _traced(function, name, x, layout, t, arguments, order, returns),
    )


def remembered(
    key: Callable[[], Hashable | None], arguments: Arguments, traced: Callable[[], Traced]
) -> Traced:
    """`traced()`; or outside any transformation, what it last gave for this `key`, if any."""
    if arguments.context is None or (before := key()) is None:
        return traced()
    if known := _known(arguments.context, before):
        return known[0]
    found = traced()
    # A function may change what it reads. A callback holds its own objects, not just equal ones.
    if key() == before and not _calls_the_host(found.code):
        known.append(found)
    return found


def _calls_the_host(code: Code) -> bool:
    return bool(code.jaxpr.effects) or any("callback" in e.params for e in equations(code.jaxpr))


@functools.lru_cache(maxsize=MAX_TRACES)
def _known(context: Hashable, fingerprint: Hashable) -> list[Traced]:
    return []


def settings() -> Hashable:
    """JAX's, by the trace that it caches for them. So they also change with `jax.clear_caches`."""
    return Identity(_nothing.trace().jaxpr)


@jax.jit
def _nothing() -> None:
    pass


@full_precision
def _traced(
    function: Function, name: str, x: Array, layout: Layout, t: Any, arguments: Arguments,
    order: int, returns: str,
) -> Traced:  # fmt: skip
    outputs = []

    def flat(x: Array, t: PyTree, data: tuple[Array, ...]) -> list[Array]:
        x, t, data = retyped((x, t, data), checked_axes())
        point = () if t is None else (t,)
        variables = layout.restored(layout.unflatten(x))
        value = function(variables, *point, *arguments.rebuild(data))
        value = (
            jax.tree.map(jnp.asarray, value)
            if returns == ANYTHING
            else _checked(value, name, returns)
        )
        outputs.append(Layout.of(value))
        leaves, whole = list(map(replicated, jax.tree.leaves(value))), []
        if returns == ANYTHING:  # the vector only serves to key the derivatives
            leaves, whole = (
                [x[:0], *(v for v in leaves if jnp.issubdtype(v.dtype, jnp.inexact))],
                leaves,
            )
        vector = jnp.concatenate([jnp.ravel(as_real(leaf)).astype(x.dtype) for leaf in leaves])
        return retyped([vector, *whole])

    flat.__name__ = flat.__qualname__ = name
    tracer = _explained(jax.make_jaxpr(flat), name, t is not None, arguments)
    inputs = jax.ShapeDtypeStruct(x.shape, x.dtype), t, tuple(map(unplaced, arguments.data))
    try:
        with no_mesh():
            closed = tracer(*inputs)
    except ValueError:  # the function may name the axes of the mesh that is set
        if jax.sharding.get_abstract_mesh().empty:
            raise
        closed = tracer(*inputs)
    constants = tuple(np.array(c) if is_host_array(c) else c for c in closed.consts)
    manual, jaxpr = jax.sharding.get_abstract_mesh().manual_axes, rewritten(closed.jaxpr, snapshot)
    jaxpr = with_smooth_moduli(jaxpr)
    jaxpr = rewritten(jaxpr, kept_local) if manual else jaxpr
    code = Code(jaxpr, outputs[0], t is not None, order, arguments.simulation)
    if manual and not code.is_local:
        raise ValueError(
            f"{name}, or its derivative, sums over the axes of jax.shard_map, but each device "
            "solves its own problem. Take the sum outside, and pass what the devices share in args."
        )
    return Traced(constants, code)


def _checked(value: PyTree, name: str, returns: str) -> PyTree:
    leaves = jax.tree.leaves(value)
    if not leaves:
        raise TypeError(f"{name} returned {value!r}. It must return real numbers.")
    if any(number_array(leaf, f"The value of {name}").dtype == bool for leaf in leaves):
        raise TypeError(f"{name} returned booleans. For `a <= b`, return the number `a - b`.")
    if returns == REAL and any(map(is_complex, leaves)):
        raise TypeError(
            f"The value of {name} is complex, as only that of an fq.Equality, an fq.SumSquares or "
            "an fq.Max with abs=True may be. Return its real part, or for its size, which has a "
            "kink at 0, jnp.abs(z) ** 2."
        )
    scalars = isinstance(value, list | tuple) and all(
        jax.tree_util.all_leaves([entry]) and np.ndim(entry) == 0 for entry in value
    )
    return jnp.stack(value) if scalars else value


def _explained(
    tracer: Callable[..., Any], name: str, has_point: bool, arguments: Arguments
) -> Callable[..., Any]:
    tables = "".join(
        f" args holds a {kind}, which JAX cannot compute with: pass its .to_numpy()."
        for kind in sorted(arguments.tables)
    )

    def run(*inputs: Any) -> Any:
        try:
            return tracer(*inputs)
        except UNTRACEABLE as error:
            raise UntraceableError(
                f"{name} cannot be traced by JAX.{tables} Write it with jax.numpy, and jnp.where "
                "in place of `if`; or keep NumPy code and wrap it in fq.black_box. JAX said: "
                f"{str(error).splitlines()[0]}"
            ) from error
        except Exception as error:
            form = f"f(x, {'y, ' * bool(arguments.simulation)}{'t, ' * has_point}*args)"
            error.add_note(f"Raised while tracing {name}, which is called as {form}.{tables}")
            raise

    return run


class UntraceableError(TypeError):
    """A user function needed the value of something that is traced."""
