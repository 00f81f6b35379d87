"""Reading the text of a compiled program."""

import collections
import math
import re
from typing import NamedTuple

FREE = {
    "parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all",
    "async-done", "copy-done",
}  # fmt: skip
PARTIAL_READS, IN_PLACE = {"slice", "dynamic-slice", "gather"}, {"dynamic-update-slice", "scatter"}
INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:, (.*))?$")


class Instruction(NamedTuple):
    name: str
    size: int  # bytes of its result
    opcode: str
    operands: list
    line: str

    def called(self, *fields):
        found = (re.search(rf"\b{field}=(\{{[^}}]*|%[^,\s]+)", self.line) for field in fields)
        return [name for match in found if match for name in re.findall(r"%([^,\s]+)", match[1])]

    @property
    def site(self):
        match = re.search(r'op_name="[^"]*site(\d+)/(?:while|cond)"', self.line)
        return match and int(match[1])


class Module:
    def __init__(self, text):
        self.computations = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
                current = self.computations[header[2]] = {}
                self.entry = header[2] if header[1] else getattr(self, "entry", None)
            elif self.computations and (match := INSTRUCTION.match(line)):
                operands = re.findall(r"%([^,\s)]+)", match[4])
                current[match[1]] = Instruction(
                    match[1], _bytes(match[2]), match[3], operands, line
                )
        self.instructions = [i for c in self.computations.values() for i in c.values()]
        self.loops = [i for i in self.instructions if i.opcode == "while"]

    def bound(self, loop):
        """The largest integer that a loop's test mentions."""
        lines = " ".join(i.line for i in self._test(loop))
        return max(map(int, re.findall(r"s32\[\]\S* constant\((\d+)\)", lines)), default=0)

    def loops_over_members(self, lanes):
        counted = (loop for loop in self.loops if self._is_counted(loop))
        return [loop for loop in counted if self.bound(loop) >= lanes]

    def rounded_products(self):
        def is_product(i):
            return i.opcode in ("dot", "convolution") or re.search(
                r'target="__cublas.(gemm|lt)', i.line
            )

        floats = (i for i in self.instructions if is_product(i) and "f32[" in i.line)
        return [i for i in floats if "highest" not in i.line.lower()]

    def totals(self, trips=None):
        """Launches, host waits and bytes, given each site's `trips`; or each thing counted once."""
        total = collections.Counter()

        def runs(instruction, branch, otherwise):
            known = trips is not None and instruction.site is not None
            return 1 if trips is None else trips[instruction.site, branch] if known else otherwise

        def visit(name, count):
            computation = self.computations[name]
            for i in computation.values():
                if i.opcode == "while":
                    body = runs(i, 0, count * self.bound(i))
                    visit(*i.called("body"), body)
                    if "known_trip_count" not in i.line:
                        visit(*i.called("condition"), body + count if trips else 1)
                        total["waits"] += body + count
                elif i.opcode == "conditional":
                    total["waits"] += count
                    fields = "branch_computations", "false_computation", "true_computation"
                    for number, branch in enumerate(i.called(*fields)):
                        visit(branch, runs(i, number, count))
                elif i.opcode in ("call", "async-start"):
                    visit(*i.called("to_apply", "calls"), count)
                elif i.opcode not in FREE:
                    total.update(launches=count, bytes=count * self._moved(i, computation))

        visit(self.entry, 1)
        return total

    def _is_counted(self, loop):
        """A scan, or a loop of XLA's own making, whose test compares a counter with a bound."""
        return not {i.opcode for i in self._test(loop)} & {"and", "or", "reduce"}

    def _test(self, loop):
        test = self.computations[loop.called("condition")[0]].values()
        inner = (self.computations[name].values() for i in test for name in i.called("calls"))
        return [i for group in (test, *inner) for i in group]

    def _moved(self, kernel, computation):
        """Bytes read and written. A slice or an update moves only its own part."""
        if kernel.opcode != "fusion":
            sizes = [computation[name].size for name in kernel.operands]
            if kernel.opcode in IN_PLACE:
                return 2 * sum(sizes[1:])
            return kernel.size + (kernel.size if kernel.opcode in PARTIAL_READS else sum(sizes))
        inside = self.computations[kernel.called("calls")[0]]

        def read(source):
            users = [i for i in inside.values() if source.name in i.operands]
            return min(source.size, sum(read_by(user, source) for user in users))

        def read_by(user, source):
            if user.opcode == "bitcast":
                return read(user) or source.size * (user is root)
            if user.operands[0] == source.name and user.opcode in PARTIAL_READS | IN_PLACE:
                return user.size * (user.opcode in PARTIAL_READS)
            return source.size

        root = last = list(inside.values())[-1]
        while last.opcode == "bitcast":
            last = inside[last.operands[0]]
        updates = sum(inside[name].size for name in last.operands[1:])
        written = updates if last.opcode in IN_PLACE else kernel.size
        return written + sum(read(i) for i in inside.values() if i.opcode == "parameter")


def _bytes(shape):
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    sizes = (math.prod(map(int, filter(None, dims.split(",")))) for _, dims in arrays)
    return sum(int(bits or 8) // 8 * size for (bits, _), size in zip(arrays, sizes, strict=True))
