"""From a traced program to a Python function on NumPy's arrays."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from fsqpjax.functions.boundary import HOLE, is_crossing
from fsqpjax.functions.jaxprs import bound, called
from fsqpjax.functions.signature import Hashed, operation_key
from fsqpjax.runtime.interpreted.loops import Scan, While
from fsqpjax.runtime.interpreted.operations import is_plain_type, operation
from fsqpjax.runtime.interpreted.run import Run

SMALL = 4096  # entries; larger arrays are not kept as constants, nor beyond their last use


class Translation:
    """A function of a `Run` and the program's inputs. A branch never taken is never translated."""

    def __init__(self, closed: core.ClosedJaxpr, enclosing: int | None = None):
        self.closed, self._enclosing = closed, enclosing

    def __call__(self, run: Run, *inputs: Any) -> list[Any]:
        return self._function(run, *inputs)

    @functools.cached_property
    def _function(self) -> Callable[..., list[Any]]:
        return _Writer(self._enclosing).function(self.closed)


def as_input(value: Any, kind: Any) -> Any:
    """`value`, as NumPy holds one of this type. Keys stay with JAX."""
    return np.asarray(value, kind.dtype)[()] if isinstance(kind.dtype, np.dtype) else value


class _Line(NamedTuple):
    results: list[str]
    text: str
    operands: list[str]
    has_effects: bool


class _Writer:
    """Calls are written out in place, and what constants alone decide is computed here."""

    def __init__(self, enclosing: int | None):
        self.enclosing, self.count = enclosing, itertools.count()
        self.scope: dict[str, Any] = {}  # constants and functions
        self.lines: list[_Line] = []
        self.large: set[str] = set()

    def function(self, closed: core.ClosedJaxpr) -> Callable[..., list[Any]]:
        inputs = [self.variable(kind) for kind in closed.in_avals]
        outputs = self.program(closed, inputs)
        body, wanted = [f"return [{', '.join(outputs)}]"], set(outputs)
        for line in reversed(self.lines):
            if line.has_effects or not wanted.isdisjoint(line.results):
                body += [f"del {name}" for name in self.large.intersection(line.operands) - wanted]
                body.append(line.text)
                wanted.update(line.operands)
        source = "\n ".join([f"def program(run, {', '.join(inputs)}):", *reversed(body)])
        exec(compile(source, "<fsqpjax, interpreted>", "exec"), self.scope)
        return self.scope["program"]

    def program(self, closed: core.ClosedJaxpr, inputs: Sequence[str]) -> list[str]:
        jaxpr = closed.jaxpr
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            names[variable] = self.constant(as_input(value, variable.aval))

        def read(atoms: Any) -> list[str]:
            return [
                self.constant(as_input(a.val, a.aval)) if type(a) is core.Literal else names[a]
                for a in atoms
            ]

        for equation in jaxpr.eqns:
            results = self.equation(equation, read(equation.invars))
            names.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def equation(self, equation: core.JaxprEqn, operands: list[str]) -> list[str]:
        if not is_crossing(equation) and (program := called(equation)):
            return self.program(program, operands)
        if equation.primitive.name == "custom_linear_solve":
            _, start, stop, end = itertools.accumulate(equation.params["const_lengths"])
            inputs = operands[start:stop] + operands[end:]
            return self.program(equation.params["jaxprs"].solve, inputs)
        if (form := operation(equation)) is None:
            call = f"{self.constant(self.otherwise(equation))}(run, {', '.join(operands)})"
            return self.line(equation, call, operands, several=True)
        if form == "{0}":
            return operands
        if isinstance(form, str):
            text = form.format(*operands)
        else:
            text = f"{self.constant(form)}({', '.join(operands)})"
        several = equation.primitive.multiple_results
        if (
            several
            or _is_large(equation.outvars[0].aval)
            or not all(o in self.scope for o in operands)
        ):
            return self.line(equation, text, operands, several=several)
        known = [self.scope[operand] for operand in operands]
        return [self.constant(eval(text, self.scope) if isinstance(form, str) else form(*known))]

    def otherwise(self, equation: core.JaxprEqn) -> Callable[..., list[Any]]:
        """For control flow, and for what is left to XLA: a function of a `Run` and the operands."""
        name, params = equation.primitive.name, equation.params
        types: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        if equation.primitive is HOLE:
            return lambda run, *inputs: run.through(equation, *inputs)
        if name == "cond":
            branches = [Translation(branch, self.enclosing) for branch in params["branches"]]
            return lambda run, which, *inputs: branches[which](run, *inputs)
        if name == "io_callback" and all(map(is_plain_type, types)):
            return functools.partial(_call_back, equation)
        # A batch of tests, or a stack of keys, is left to XLA.
        plain_while = name == "while" and not params["cond_jaxpr"].out_avals[0].shape
        if plain_while or (name == "scan" and all(isinstance(t.dtype, np.dtype) for t in types)):
            loop = (While if plain_while else Scan)(equation, self.enclosing, Translation)
            return lambda run, *inputs: run.loop(loop, *inputs)
        return functools.partial(_natively, equation, Hashed(operation_key(equation)))

    def line(
        self, equation: core.JaxprEqn, text: str, operands: list[str], several: bool
    ) -> list[str]:
        results = [self.variable(variable.aval) for variable in equation.outvars]
        target = f"[{', '.join(results)}]" if several else results[0]
        self.lines.append(_Line(results, f"{target} = {text}", operands, bool(equation.effects)))
        return results

    def variable(self, kind: Any) -> str:
        name = f"v{next(self.count)}"
        if _is_large(kind):
            self.large.add(name)
        return name

    def constant(self, value: Any) -> str:
        self.scope[name := f"c{next(self.count)}"] = value
        return name


def _is_large(kind: Any) -> bool:
    return kind.size > SMALL


def _natively(equation: core.JaxprEqn, key: Hashed, run: Run, *inputs: Any) -> list[Any]:
    results = run.natively(key, lambda *inputs: bound(equation, inputs), *inputs)
    if equation.effects:
        jax.effects_barrier()
    return results


def _call_back(equation: core.JaxprEqn, run: Run, *inputs: Any) -> list[Any]:
    """Straight from Python, so that an exception keeps its own traceback."""
    with np.errstate(**run.errors):
        results = equation.params["callback"](*map(np.array, inputs))
    return [
        as_input(v, variable.aval) for v, variable in zip(results, equation.outvars, strict=True)
    ]
