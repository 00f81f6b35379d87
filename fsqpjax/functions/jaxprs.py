"""Looking inside traced programs."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

ELEMENTWISE = frozenset({
    "abs", "acos", "acosh", "add", "add_any", "and", "asin", "asinh", "atan", "atan2", "atanh",
    "cbrt", "ceil", "clamp", "convert_element_type", "copy", "cos", "cosh", "div", "eq", "erf",
    "erfc", "exp", "exp2", "expm1", "floor", "ge", "gt", "integer_pow", "is_finite", "le", "log",
    "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "rem", "rsqrt",
    "select_n", "shift_right_arithmetic", "shift_right_logical", "sign", "sin", "sinh", "sqrt",
    "square", "stop_gradient", "sub", "tan", "tanh", "xor",
})  # fmt: skip
# Those that only move entries, and which operands hold them. Any others say where to.
MOVED = dict.fromkeys([
    "broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "split", "squeeze",
    "stack", "stop_gradient", "tile", "transpose", "unstack",
], slice(None)) | {
    "dynamic_slice": slice(1), "dynamic_update_slice": slice(2), "gather": slice(1),
    "scatter": slice(0, 3, 2),
}  # fmt: skip
CALLS = {
    "jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr",
}  # fmt: skip
ALL_CALLS = CALLS | {"custom_vmap_call": "call"}  # the solver's own too
SOLVE = "solve"  # the primitive: a `member`, with its `program`, under some `levels` of `vmap`
MOST_PLACES = 1 << 24  # that float32 can number
USER_CALL = "user_function"  # JAX keeps the name of a call through derivatives and `vmap`
UNIT_VECTORS = "along_unit_vectors"  # a scope, in which a constant 0 stands for no term at all
AMONG_CORES = "among_cores"  # a scope, whose `lax.map` is long enough for several threads
KINKED = {"abs": "abs", "eig": "spectrum", "eigh": "spectrum", "svd": "spectrum"} | dict.fromkeys(
    ["clamp", "cummax", "cummin", "max", "min", "reduce_max", "reduce_min", "sort", "top_k"], "max"
)


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation, those of nested programs included."""
    for equation in jaxpr.eqns:
        yield equation
        if equation.primitive.name == SOLVE:
            yield from equations(equation.params["member"].program.jaxpr)
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def is_user_call(equation: core.JaxprEqn) -> bool:
    """Whether it calls one of the user's functions, or a derivative of one."""
    return equation.primitive.name == "jit" and equation.params["name"] == USER_CALL


def is_in_scope(equation: core.JaxprEqn, name: str) -> bool:
    return any(part.name == name for part in equation.source_info.name_stack.stack)


def is_matrix_product(equation: core.JaxprEqn) -> bool:
    """Whether it multiplies two matrices, either of which may be transposed."""
    if equation.primitive.name != "dot_general":
        return False
    (inner, _), (batch, _) = equation.params["dimension_numbers"]
    left, right = shapes_of(equation.invars)
    return left.ndim == right.ndim == 2 and len(inner) == 1 and not batch


def called(equation: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """The program that gives the equation's values, if it only calls one on its operands."""
    if equation.primitive.name == SOLVE:
        member, levels = equation.params["member"].program, equation.params["levels"]
        each = functools.partial(in_turn, core.jaxpr_as_fun(member), levels)
        return jax.make_jaxpr(each)(*shapes_of(equation.invars)) if levels else member
    if (where := ALL_CALLS.get(equation.primitive.name)) is None:
        return None
    program = equation.params[where]
    return program if hasattr(program, "consts") else core.ClosedJaxpr(program, ())


def in_turn(member: Callable[..., Any], levels: Sequence[Sequence[bool]], *leaves: Any) -> Any:
    """Nested `vmap`s as loops. Each level, the outermost first, says which `leaves` it maps."""
    if not levels:
        return member(*leaves)

    def one(own: list[Any]) -> list[Any]:
        inputs = (shared if o is None else o for o, shared in zip(own, leaves, strict=True))
        return in_turn(member, levels[1:], *inputs)

    return lax.map(one, [x if has else None for x, has in zip(leaves, levels[0], strict=True)])


def bound(equation: core.JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """The equation's results for these operands, in JAX."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def walked(
    closed: core.ClosedJaxpr, apply: Callable[[core.JaxprEqn, list[Any]], list[Any]], *inputs: Any
) -> list[Any]:
    """The program's results, with `apply` in the place of `bound` for each equation."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def inside(equation: core.JaxprEqn) -> list[core.JaxprEqn]:
    """Every equation of the programs that it calls."""
    return [e for j in core.jaxprs_in_params(equation.params) for e in equations(j)]


def length_of(equation: core.JaxprEqn) -> int:
    return 1 + len(inside(equation))


def scan_parts(equation: core.JaxprEqn, inputs: Sequence[Any]) -> tuple[list[Any], ...]:
    """A scan's constants, its carry and its sequences."""
    if "ft_in" in equation.params:  # as newer JAX says it
        fixed, carried, _ = map(len, equation.params["ft_in"].unpack())
    else:
        fixed, carried = equation.params["num_consts"], equation.params["num_carry"]
    cuts = (0, fixed), (fixed, fixed + carried), (fixed + carried, None)
    return tuple(list(inputs[start:stop]) for start, stop in cuts)


def while_parts(equation: core.JaxprEqn, inputs: Sequence[Any]) -> tuple[Any, ...]:
    """The constants of a while loop's test, those of its body, and its carry."""
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    return inputs[:first], inputs[first:second], inputs[second:]


def scatter_places(params: Any, shape: Any, where: Any, updates: tuple[int, ...]) -> jax.Array:
    """(*updates) the entry that each of a scatter's updates goes to: from 1, or 0 for none.

    The scatter's own transpose says so, if it too drops the indices that are out of range.
    """
    mode = "clip" if params["mode"] == lax.GatherScatterMode.CLIP else "drop"

    def spread(marks: jax.Array) -> jax.Array:
        zeros = jnp.zeros(shape, marks.dtype)
        return lax.scatter_add(zeros, where, marks, params["dimension_numbers"], mode=mode)

    numbered = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.float32).reshape(shape)
    transposed = jax.linear_transpose(spread, jax.ShapeDtypeStruct(updates, jnp.float32))
    return transposed(numbered)[0].astype(jnp.int32)


def part_of(whole: core.Jaxpr, run: list[core.JaxprEqn], later: list[core.JaxprEqn]) -> core.Jaxpr:
    """A `run` of equations as a program, giving what the `later` ones and the `whole` need."""
    made = dict.fromkeys(v for equation in run for v in equation.outvars)
    read = (v for equation in run for v in equation.invars if not isinstance(v, core.Literal))
    inputs: list[Any] = list(dict.fromkeys(v for v in read if v not in made))
    wanted = {id(v) for equation in later for v in equation.invars} | set(map(id, whole.outvars))
    outputs = [v for v in made if id(v) in wanted]
    return core.Jaxpr([], inputs, outputs, run, debug_info=whole.debug_info.with_unknown_names())


def without_tracers(closed: core.ClosedJaxpr) -> tuple[core.ClosedJaxpr, list[Any]]:
    """The program with its traced constants as its first inputs, and those constants."""
    traced = [c for c in closed.consts if isinstance(c, jax.core.Tracer)]

    def program(*inputs: Any) -> list[Any]:
        given = iter(inputs)
        consts = [next(given) if isinstance(c, jax.core.Tracer) else c for c in closed.consts]
        return jax.core.eval_jaxpr(closed.jaxpr, consts, *given)

    return jax.make_jaxpr(program)(*traced, *closed.in_avals) if traced else closed, traced


Rewrite = Callable[[core.JaxprEqn], core.JaxprEqn]


def rewritten(value: Any, rewrite: Rewrite) -> Any:
    """`value`, with `rewrite` applied to the equations of any programs in it.

    What does not change stays the same object, so that JAX still shares its lowering.
    """
    if isinstance(value, core.Jaxpr):
        eqns = [rewrite(equation) for equation in value.eqns]
        return value if _same(eqns, value.eqns) else value.replace(eqns=eqns)
    if isinstance(value, core.ClosedJaxpr):
        jaxpr = rewritten(value.jaxpr, rewrite)
        return value if jaxpr is value.jaxpr else value.replace(jaxpr=jaxpr)
    if type(value) is tuple:
        items = tuple(rewritten(item, rewrite) for item in value)
        return value if _same(items, value) else items
    return value


def with_params(equation: core.JaxprEqn, change: Callable[[Any], Any]) -> core.JaxprEqn:
    params = {name: change(value) for name, value in equation.params.items()}
    unchanged = _same(params.values(), equation.params.values())
    return equation if unchanged else equation.replace(params=params)


def descended(equation: core.JaxprEqn, rewrite: Rewrite) -> core.JaxprEqn:
    """`equation`, with `rewrite` applied to those of the programs that it calls."""
    return with_params(equation, lambda value: rewritten(value, rewrite))


def replaced(equation: core.JaxprEqn, function: Callable[..., Any]) -> core.JaxprEqn:
    """An equation with the same inputs and outputs that calls `function`."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*shapes_of(equation.invars)).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def _same(these: Any, those: Any) -> bool:
    return all(a is b for a, b in zip(these, those, strict=True))


def shapes_of(variables: Any) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables]


def vary_by_device(variables: Any) -> bool:
    """Inside a user's function, `shard_map` may check such types, which a new call would lose."""
    return any(v.aval.mat.varying for v in variables if hasattr(v.aval, "mat"))


def kinks(jaxpr: core.Jaxpr, varying: set[Any]) -> set[str]:
    """The operations with a kink that act on the `varying` variables, or on what they lead to."""
    found, varying = set(), set(varying)
    logged = {id(eqn.invars[0]) for eqn in jaxpr.eqns if eqn.primitive.name == "log"}
    for equation in differentiated(jaxpr):
        name = equation.primitive.name
        moves = [not isinstance(v, core.Literal) and v in varying for v in equation.invars]
        if not any(moves):
            continue
        varying.update(equation.outvars)
        inner = list(core.jaxprs_in_params(equation.params))
        if name == "abs" and id(equation.outvars[0]) in logged:
            continue  # log|v| is smooth wherever it is finite, as in logsumexp
        if name in KINKED:
            found.add(KINKED[name])
        elif name.startswith("custom_"):  # such rules mostly smooth a kink over, as in softplus
            found |= {"max" for j in inner if "relu" in j.debug_info.func_src_info}
        else:
            for program in inner:
                own = moves if name == "jit" else [True] * len(program.invars)
                found |= kinks(program, set(itertools.compress(program.invars, own)))
    return found


def differentiated(jaxpr: core.Jaxpr, through_stops: bool = False) -> list[core.JaxprEqn]:
    """The equations through which a derivative, or `through_stops` a value, reaches the outputs."""
    wanted, kept = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        passes = through_stops or equation.primitive.name != "stop_gradient"
        if passes and wanted & set(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]
