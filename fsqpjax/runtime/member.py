"""One member of a solve: its traced program, and that program as functions for a CPU.

Where it can be, the solver is traced on outlines, and written apart from the user's functions. So
it is traced and compiled once for all the problems of its form, in this process and in later ones.
"""

import functools
import logging
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import jax
from jax.extend import core

from fsqpjax.codegen import disk
from fsqpjax.codegen.builder import TYPES
from fsqpjax.codegen.cpu import CPU
from fsqpjax.codegen.graph import Unsupported
from fsqpjax.codegen.linking import Program
from fsqpjax.codegen.writer import Function, Target, written
from fsqpjax.functions.boundary import HOLE, Filling, Hole, is_crossing
from fsqpjax.functions.digest import digest
from fsqpjax.functions.jaxprs import equations, without_tracers
from fsqpjax.functions.sharding import no_mesh, unplaced
from fsqpjax.functions.signature import Identity
from fsqpjax.functions.tracing import settings
from fsqpjax.kernels.numerics import full_precision
from fsqpjax.model.problem import Problem
from fsqpjax.runtime.callback import effects_of_asking
from fsqpjax.runtime.driver import Driver

MAX_MEMBERS = 64
LONG_CALL, LARGE_ARRAY = 8, 128  # equations, and entries
SMALL = 1 << 14  # numbers that a solve holds; with more, an accelerator's lanes serve it better


class Stage:
    """`function(driver, task, *others)`, for arguments of one structure and these types."""

    def __init__(self, function: Callable[..., Any], driver: Driver, structure: Any, types: Any):
        self.function, self.driver, self.structure, self.types = function, driver, structure, types
        self.x64 = jax.enable_x64.value

    @property
    def problem(self) -> Problem:
        return self.structure.unflatten(self.types)[0].problem

    @property
    def target(self) -> Target:
        """A black box's runs take most of a solve's time, and its solver is long."""
        return CPU.compact if self.problem.boxes else CPU

    @functools.cached_property
    def traced(self) -> tuple[core.ClosedJaxpr, Any]:
        """The program, and the structure of its results."""

        def solve(*leaves: Any) -> Any:
            return self.function(self.driver, *self.structure.unflatten(leaves))

        closed, shapes = self.trace(solve, *self.types)
        return closed, jax.tree.structure(shapes)

    @full_precision
    def trace(self, function: Callable[..., Any], *types: Any) -> Any:
        with jax.enable_x64(self.x64), no_mesh():
            return jax.make_jaxpr(function, return_shape=True)(*types)

    def key(self, *more: Any) -> str | None:
        types = [(x.shape, x.dtype.name, x.weak_type) for x in self.types]
        return digest((self.function, self.driver, self.structure, types, self.x64, more))


class Form(Stage):
    """A stage on outlines. It is traced only if no earlier process has stored its code."""

    def __init__(self, *stage: Any):
        super().__init__(*stage)
        self._key = self.key()
        stored: Any = disk.read(self._key) or (None, *self._shapes())
        self._main, self.tree, self.results = stored

    def _shapes(self) -> tuple[Any, list[Any]]:
        closed, tree = self.traced
        return tree, [(x.shape, x.dtype, x.weak_type) for x in list[Any](closed.out_avals)]

    @property
    def main(self) -> Function:
        if self._main is None:
            self._main = written(self.traced[0], self.target, _hole_in)
            disk.write(self._key, (self._main, self.tree, self.results))
        return self._main


class Member:
    """A program that is traced whole. It takes any `captured` tracers before its arguments."""

    captured: list[Any] = []

    def __init__(self, stage: Stage):
        self.stage, self.compiler = stage, stage.driver.method.compiler
        self.problem = stage.problem
        self.inputs, self.tree, self.results, self.effects = self._described()

    def __repr__(self) -> str:
        return self.stage.function.__name__

    @property
    def is_small(self) -> bool:
        return self.problem.numbers <= SMALL

    @functools.cached_property
    def program(self) -> core.ClosedJaxpr:
        program, self.captured = without_tracers(self.stage.traced[0])
        return program

    def _described(self) -> tuple[Any, ...]:
        program = self.program
        return program.in_avals, self.stage.traced[1], program.out_avals, program.effects

    def for_cpu(self) -> Program:
        repeated, target = _repeated_calls(self.program), self.stage.target
        try:
            main = written(self.program, target, functools.partial(_call_in, repeated, False))
        except Unsupported:
            main = written(self.program, target, functools.partial(_call_in, repeated, True))
        callees = [_callee(call.value) for call in list[Any](main.callees)]
        return Program(main, range(len(self.inputs)), self.results, callees)


class OutlinedMember(Member):
    def _described(self) -> tuple[Any, ...]:
        stage, callback = self.stage, self.stage.driver.callback
        task, *others = stage.structure.unflatten(range(len(stage.types)))
        outline = task._replace(problem=task.problem.outlined()), *others
        self._places, structure = jax.tree.flatten(outline)
        asks: Any = None if callback is None else True
        driver = replace(stage.driver, callback=asks, boxes=())
        types = tuple(stage.types[i] for i in self._places)
        self._form = form = _form(settings(), stage.function, driver, structure, types)
        effects = {effect for block in self.problem.numbered for effect in block.code.effects}
        effects |= effects_of_asking() if callback is not None else set()
        results = [jax.core.ShapedArray(*kind) for kind in form.results]
        return stage.types, form.tree, results, effects

    def for_cpu(self) -> Program:
        holes: list[Any] = self._form.main.callees
        if (callees := disk.read(key := self.stage.key("callees"))) is None:
            callees = [_callee(self._filled(hole)) for hole in holes]
            if all(isinstance(callee, Function) for callee in callees):
                disk.write(key, callees)
        return Program(self._form.main, self._places, self.results, callees, len(self.inputs))

    def _filled(self, hole: Hole) -> core.ClosedJaxpr:
        stage = self.stage

        def across_the_boundary(shared: Any, own: Any) -> list[Any]:
            problem = stage.structure.unflatten(shared)[0].problem
            return hole.filled(Filling(problem, stage.driver.callback), *own)

        own = [jax.ShapeDtypeStruct(*kind) for kind in hole.inputs]
        return stage.trace(across_the_boundary, stage.types, own)[0]


def member_for(function: Callable[..., Any], driver: Driver, *arguments: Any) -> Member:
    """The first of the `arguments` is a task."""
    leaves, structure = jax.tree.flatten(arguments)
    # The types of a function that was traced on a mesh hold only while that mesh is set.
    outlined = arguments[0].problem.has_outline and jax.sharding.get_abstract_mesh().empty
    kind = OutlinedMember if outlined and driver.method.compiler != "xla" else Member
    return _member(settings(), kind, function, driver, structure, tuple(map(unplaced, leaves)))


@functools.lru_cache(maxsize=MAX_MEMBERS)
def _member(_: Hashable, kind: type[Member], *stage: Any) -> Member:
    return kind(Stage(*stage))


@functools.lru_cache(maxsize=MAX_MEMBERS)
def _form(_: Hashable, *stage: Any) -> Form:
    return Form(*stage)


def _hole_in(equation: core.JaxprEqn) -> Hole | None:
    return equation.params["hole"] if equation.primitive is HOLE else None


def _call_in(repeated: set[Identity], crossings: bool, equation: core.JaxprEqn) -> Identity | None:
    if equation.primitive.name != "jit":
        return None
    program = Identity(equation.params["jaxpr"])
    return program if program in repeated or (crossings and is_crossing(equation)) else None


def _repeated_calls(program: core.ClosedJaxpr) -> set[Identity]:
    """Long programs on large arrays, which are better written once than at each of their calls."""
    calls = Counter(
        Identity(e.params["jaxpr"]) for e in equations(program.jaxpr) if e.primitive.name == "jit"
    )
    return {
        call for call, count in calls.items()
        if count > 1 and len(call.value.eqns) >= LONG_CALL and not call.value.effects
        and all(x.dtype in TYPES for x in (*call.value.in_avals, *call.value.out_avals))
        and any(x.size >= LARGE_ARRAY for x in call.value.in_avals)
    }  # fmt: skip


def _callee(program: core.ClosedJaxpr) -> Function | core.ClosedJaxpr:
    try:
        return written(program, CPU)
    except Unsupported as reason:
        logging.getLogger("fsqpjax").info("XLA compiles a part of this solve, since %s.", reason)
        return program
