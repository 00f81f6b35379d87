"""From a traced program to an LLVM function that runs it."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax.extend import core

from fsqpjax.codegen.arrays import COMPACT, FREE, SCRATCH
from fsqpjax.codegen.blocks import Writer
from fsqpjax.codegen.builder import TYPES, Builder
from fsqpjax.codegen.graph import Block, Callee, Unsupported, Var, flattened
from fsqpjax.codegen.rules import (
    control,
    elementwise,
    indexing,
    library,
    movement,
    reductions,
    sharing,
)

RULES = elementwise.RULES | movement.RULES | reductions.RULES | indexing.RULES | control.RULES
RULES_ON: dict[str, Any] = {
    "cpu": RULES | library.RULES | {"in_parts": sharing.in_parts},
    "cuda": RULES,
}
MOST_INSTRUCTIONS = 250_000  # quick code takes about 12 bytes of a thread's stack for each
MOST_LITERALS = 512  # entries; a larger constant is passed as an input


@dataclass(frozen=True)
class Target:
    platform: str
    vector_bytes: int  # 0 for no vectors
    unrolled: int  # vectors, or numbers, that one operation may write out with no loop
    prefix: str = ""  # of the C library's names

    @property
    def compact(self) -> "Target":
        """For slower code of about half the length."""
        return replace(self, unrolled=COMPACT)


@dataclass(frozen=True)
class Function:
    """It takes `%arrays`, to pass on; its scratch memory; and pointers to row-major arrays.

    Those are the inputs that it `reads`, its `tables`, and its results.
    """

    body: str  # all that follows its name
    declarations: dict[str, str]
    inputs: int
    reads: list[int]
    tables: list[np.ndarray]
    results: int
    scratch: int  # bytes, less those of its `callees`
    callees: list[Hashable]

    def definition(self, name: str, linkage: str = "") -> str:
        return f"define {linkage} void @{name}{self.body}"


def checked(
    closed: core.ClosedJaxpr, platform: str, callee: Callee | None = None
) -> tuple[Block, list[Var]]:
    """The program and its variables, if each of its operations and dtypes has a rule."""
    main = flattened(closed, platform, callee)
    ops = list(main.every_op())
    variables = [*main.results, *(v for op in ops for v in (*op.inputs, *op.results))]
    variables += [var for op in ops for block in op.blocks for var in block.results]
    for op in ops:
        if op.name not in RULES_ON[platform]:
            raise Unsupported(f"the operation {op.name} has no rule")
    if (odd := next((v.dtype for v in variables if v.dtype not in TYPES), None)) is not None:
        users = (op.name for op in ops if any(v.dtype == odd for v in (*op.inputs, *op.results)))
        raise Unsupported(f"the operation {next(users, 'copy')} has no rule for {odd}")
    return main, list(dict.fromkeys(variables))


def written(closed: core.ClosedJaxpr, target: Target, callee: Callee | None = None) -> Function:
    main, variables = checked(closed, target.platform, callee)
    reads = [i for i, var in enumerate(main.inputs) if var not in main.unread]
    main.inputs, main.unread = [main.inputs[i] for i in reads], []
    tables = [var for var in variables if var.constant is not None and var.size > MOST_LITERALS]
    pointers = [f"%array.{i}" for i in range(len(reads) + len(tables) + len(main.results))]
    widest = 8 if any(var.dtype == np.float64 and var.shape for var in variables) else 4
    b = Builder(max(1, target.vector_bytes // widest), target.prefix)
    in_parts = functools.partial(sharing.in_parts, functools.partial(written, target=target))
    writer = Writer(b, target.unrolled, RULES_ON[target.platform] | {"in_parts": in_parts})
    with np.errstate(all="ignore"):
        writer.function(main, [*main.inputs, *tables], pointers)
    parameters = ", ".join(f"ptr noalias {pointer}" for pointer in (SCRATCH, *pointers))
    body = "\n".join([
        f"(ptr %arrays, {parameters}) nounwind {{",
        f"{FREE} = getelementptr i8, ptr {SCRATCH}, i64 {writer.scratch.size}",
        b.body(), "ret void\n}",
    ])  # fmt: skip
    if body.count("\n") > MOST_INSTRUCTIONS:
        if target != target.compact:
            return written(closed, target.compact, callee)
        raise Unsupported(f"it would take over {MOST_INSTRUCTIONS} instructions")
    return Function(
        body=body, declarations=b.declarations, inputs=len(closed.in_avals), reads=reads,
        tables=[np.asarray(var.constant, var.dtype) for var in tables], results=len(main.results),
        scratch=writer.scratch.size, callees=list(writer.callees),
    )  # fmt: skip
