"""A traced program as blocks of operations, with its calls opened and its dead code gone."""

import math
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax.extend import core

from fsqpjax.codegen.complexes import on_parts, repacking
from fsqpjax.codegen.expansions import expansion
from fsqpjax.functions.jaxprs import (
    AMONG_CORES,
    UNIT_VECTORS,
    called,
    is_in_scope,
    scan_parts,
    while_parts,
)

IDENTITIES = {"copy", "optimization_barrier", "pvary", "retype", "stage", "stop_gradient", "name"}
CONTROL = "cond", "while", "scan"

# The name of the other function that an equation is to call, or None to write it out in place.
Callee = Callable[[core.JaxprEqn], Hashable | None]


class Unsupported(NotImplementedError):
    """There can be no kernel for this program. The message says why."""


@dataclass(eq=False, slots=True)
class Var:
    shape: tuple[int, ...]
    dtype: Any
    constant: Any = None
    needs: Sequence["Var"] = ()
    live: bool = False
    readers: int = 0  # an inner block counts as several
    indexed: bool = False  # some operation reads it at a place that is not known yet

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(eq=False, slots=True)
class Block:
    """It may read any variable of the blocks round it."""

    inputs: list[Var]
    ops: list["Op"] = field(default_factory=list)
    results: list[Var] = field(default_factory=list)
    unread: list[Var] = field(default_factory=list)  # of its inputs

    def every_op(self) -> Iterator["Op"]:
        for op in self.ops:
            yield op
            for block in op.blocks:
                yield from block.every_op()


@dataclass(eq=False, slots=True)
class Op:
    """A loop's `inputs` are its first carry, and for a scan then its sequences."""

    name: str
    params: dict[str, Any]
    inputs: list[Var]
    results: list[Var]
    blocks: Sequence[Block] = ()
    structural: bool = False  # a constant 0 here stands for no term at all
    has_effects: bool = False
    last_reads: list[Var] = field(default_factory=list)
    captures: Collection[Var] = ()  # what its blocks read from outside


def flattened(closed: core.ClosedJaxpr, platform: str, callee: Callee | None = None) -> Block:
    reader = _Reader(platform, callee)
    main = reader.block(closed, [], closed.in_avals, False)
    _mark([*main.results, *reader.observed])
    _sweep(main)
    return main


def _var(aval: Any) -> Var:
    if not all(isinstance(length, int) for length in getattr(aval, "shape", [None])):
        raise Unsupported(f"a value of type {aval} has no fixed shape")
    if _is_complex(aval):  # as it lies in memory
        return Var((*aval.shape, 2), np.finfo(aval.dtype).dtype)
    return Var(aval.shape, aval.dtype)


def _is_complex(aval: Any) -> bool:
    return getattr(getattr(aval, "dtype", None), "kind", None) == "c"


class _Reader:
    def __init__(self, platform: str, callee: Callee | None):
        self.platform, self.callee = platform, callee
        self.observed: list[Var] = []  # by effects
        self.ops: list[Op] = []
        self.known: dict[Any, list[Var]] = {}  # results that the current block can reuse
        self.constants: dict[Any, Var] = {}
        self.on_parts: dict[Any, Any] = {}  # programs, by what they were made from

    def block(self, closed: Any, outer: list[Var], avals: Any, structural: bool) -> Block:
        """`closed` on the `outer` variables, and then on new inputs of these types."""
        block, before = Block(list(map(_var, avals))), (self.ops, self.known)
        self.ops, self.known = block.ops, dict(self.known)
        block.results = self.opened(closed, [*outer, *block.inputs], structural)
        self.ops, self.known = before
        return block

    def constant(self, value: Any, aval: Any) -> Var:
        is_number = not aval.shape and isinstance(aval.dtype, np.dtype)
        key = np.asarray(value, aval.dtype).tobytes() if is_number else id(value), aval.dtype
        if (var := self.constants.get(key)) is None:
            var = self.constants[key] = _var(aval)
            var.constant = value
            if _is_complex(aval):
                number = np.asarray(value, aval.dtype)
                var.constant = np.stack([number.real, number.imag], axis=-1)
        return var

    def opened(self, closed: Any, inputs: list[Var], structural: bool) -> list[Var]:
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            known[variable] = self.constant(value, variable.aval)

        def read(atoms: Any) -> list[Var]:
            return [
                self.constant(a.val, a.aval) if isinstance(a, core.Literal) else known[a]
                for a in atoms
            ]

        for equation in jaxpr.eqns:
            inside = structural or is_in_scope(equation, UNIT_VECTORS)
            results = self.equation(equation, read(equation.invars), inside)
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def equation(self, equation: Any, inputs: list[Var], structural: bool) -> list[Var]:
        name, params = equation.primitive.name, equation.params
        if name in IDENTITIES:
            return inputs
        if choices := params.get("branches_platforms"):
            place = next(
                i for i, names in enumerate(choices) if not names or self.platform in names
            )
            return self.opened(params["branches"][place], inputs[1:], structural)
        has_effects = bool(equation.effects or params.get("has_effects"))
        if self.callee and (other := self.callee(equation)) is not None:
            name, params = "call", {"callee": other}
        elif name == "scan" and (parted := self._in_parts(equation, inputs)):
            name, params = "in_parts", parted
        elif (program := called(equation) or expansion(equation)) is not None:
            return self.opened(program, inputs, structural)
        elif name not in CONTROL and any(_is_complex(v.aval) for v in _variables(equation)):
            return self._complex(equation, inputs, structural)
        results = [_var(variable.aval) for variable in equation.outvars]
        op = Op(name, params, inputs, results, structural=structural)
        if name in CONTROL:
            results = getattr(self, f"_{name}")(op, equation)
            op.has_effects = any(inner.has_effects for block in op.blocks for inner in block.ops)
            if op.has_effects and name != "scan":
                self.observed += op.inputs if name == "cond" else op.blocks[0].results
        elif has_effects:
            if name != "call":
                raise Unsupported(f"the operation {name} has an effect")
            op.has_effects = True
            self.observed += inputs
        else:
            key = name, _key_of(params), *inputs
            if (found := self.known.setdefault((structural, key), results)) is not results:
                return found
            for result in results:
                result.needs = inputs
        self.ops.append(op)
        return results

    def _complex(self, equation: Any, inputs: list[Var], structural: bool) -> list[Var]:
        """On the parts. They are packed into one array only if something reads that."""
        name, types = equation.primitive.name, [v.aval for v in _variables(equation)]
        if (key := (name, _key_of(equation.params), *types)) not in self.on_parts:
            self.on_parts[key] = on_parts(equation)
        if self.on_parts[key] is None:
            raise Unsupported(f"the operation {name} has no rule for complex numbers")
        given, results = list[Var](), list[Var]()
        for var, kind in zip(inputs, types, strict=False):
            if _is_complex(kind) and ("parts", var) not in self.known:
                unpacking = repacking(kind.shape, var.dtype)[1]
                self.known["parts", var] = self.opened(unpacking, [var], structural)
            given += self.known["parts", var] if _is_complex(kind) else [var]
        found = iter(self.opened(self.on_parts[key], given, structural))
        for kind in types[len(inputs) :]:
            results.append(next(found))
            if _is_complex(kind):
                parts = [results.pop(), next(found)]
                results += self.opened(repacking(kind.shape, parts[0].dtype)[0], parts, structural)
                self.known["parts", results[-1]] = parts
        return results

    def _in_parts(self, equation: Any, inputs: list[Var]) -> dict[str, Any] | None:
        """The parameters of a map that a CPU's threads may share."""
        if self.platform != "cpu" or not is_in_scope(equation, AMONG_CORES) or equation.effects:
            return None
        fixed, carry, _ = scan_parts(equation, inputs)
        body, count = equation.params["jaxpr"], equation.params["length"]
        return None if carry else {"body": body, "count": count, "fixed": len(fixed)}

    def _cond(self, op: Op, equation: Any) -> list[Var]:
        op.inputs, operands = op.inputs[:1], op.inputs[1:]
        op.blocks = [self.block(b, operands, (), op.structural) for b in op.params["branches"]]
        results = []
        for result, *cases in zip(op.results, *(b.results for b in op.blocks), strict=True):
            result.needs = [*op.inputs, *cases]
            is_same = all(case is cases[0] for case in cases) and len(cases) > 1
            results.append(cases[0] if is_same else result)
        return results

    def _while(self, op: Op, equation: Any) -> list[Var]:
        of_test, of_body, op.inputs = while_parts(equation, op.inputs)
        avals = [variable.aval for variable in equation.outvars]
        test = self.block(op.params["cond_jaxpr"], of_test, avals, op.structural)
        body = self.block(op.params["body_jaxpr"], of_body, avals, op.structural)
        if test.results[0].shape:
            raise Unsupported("a while loop has a test for each member of a vmap")
        op.blocks = test, body
        for i, result in enumerate(op.results):
            result.needs = [op.inputs[i], body.results[i], *test.results]
            test.inputs[i].needs = body.inputs[i].needs = [result]
        return op.results

    def _scan(self, op: Op, equation: Any) -> list[Var]:
        fixed, carry, sequences = scan_parts(equation, op.inputs)
        closed = op.params["jaxpr"]
        body = self.block(closed, fixed, closed.in_avals[len(fixed) :], op.structural)
        op.inputs, op.blocks = [*carry, *sequences], [body]
        op.params = {"carried": len(carry)} | {k: op.params[k] for k in ("length", "reverse")}
        for i, result in enumerate(op.results):
            result.needs = [body.results[i], *carry[i : i + 1]]
        for own, source in zip(body.inputs, op.results[: len(carry)] + sequences, strict=True):
            own.needs = [source]
        return op.results


def _key_of(params: dict[str, Any]) -> Hashable:
    has_lists = any(isinstance(value, list | dict | np.ndarray) for value in params.values())
    return repr(params) if has_lists else tuple(params.values())


def _variables(equation: core.JaxprEqn) -> list[Any]:
    return [*equation.invars, *equation.outvars]


def _mark(wanted: Sequence[Var]) -> None:
    stack = list(wanted)
    while stack:
        if not (var := stack.pop()).live:
            var.live = True
            stack.extend(var.needs)


def _sweep(block: Block, may_end: Callable[[Var], bool] = lambda _: False) -> dict[Var, None]:
    """Drop what is dead, and note each variable's last reader. Returns those from outside.

    One of those `may_end` in a branch, if nothing after the branch reads it.
    """
    block.ops = [op for op in block.ops if op.has_effects or any(var.live for var in op.results)]
    own = {*block.inputs, *(result for op in block.ops for result in op.results)}
    later = dict.fromkeys(block.results)

    def ends(var: Var) -> bool:
        return var not in later and (var in own or may_end(var))

    for var in block.results:
        var.readers += 1 if var in own else 2
    for op in reversed(block.ops):
        _narrow(op)
        read = dict.fromkeys(op.inputs)
        for var in read:
            var.readers += 1 if var in own else 2
        if op.name in ("dynamic_slice", "gather") and op.inputs[0] not in own:
            op.inputs[0].indexed = True
        for inner in op.blocks:
            op.captures = {*op.captures, *(found := _sweep(inner, *[ends] * (op.name == "cond")))}
            read |= found
        op.last_reads = list(filter(ends, (*read, *op.results)))
        later.update(read)
    block.unread = [var for var in block.inputs if var not in later]
    return {var: None for var in later if var not in own}


def _narrow(op: Op) -> None:
    """A branch or a loop keeps only its live results."""
    if op.name not in CONTROL:
        return
    live = [result.live for result in op.results]

    def kept(items: Any, flags: list[bool] = live) -> list[Var]:
        return [item for item, flag in zip(items, flags, strict=True) if flag]

    op.results = kept(op.results)
    for block in op.blocks[op.name == "while" :]:
        block.results = kept(block.results)
    if op.name != "cond":
        carried = op.params.get("carried", len(live))
        read = live[:carried] + [var.live for var in op.blocks[-1].inputs[carried:]]
        op.inputs, op.params = kept(op.inputs, read), op.params | {"carried": sum(live[:carried])}
        for block in op.blocks:
            block.inputs = kept(block.inputs, read)
