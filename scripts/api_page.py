"""Write docs/api.md from the docstrings: `python scripts/api_page.py`."""

import inspect
import re
import textwrap
from operator import attrgetter
from pathlib import Path
from typing import Any

import fsqpjax as fq
from fsqpjax.model.statements import Constraints, Objective

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
SECTIONS = {
    "Solving": "minimize minimize_batch init step Solution Status",
    "Fitting": "fit Fit",
    "Stating a problem": "Max SumSquares SumAbs SumPositive Inequality Equality Linear Interval",
    "Simulations": "black_box",
    "Methods": "FSQP SQP",
    "Searching and designing": "multistart mlsl trade_off Spec",
    "Other libraries": "keep_feasible scipy_method",
    "Watching": "log peaks plot.convergence plot.family plot.residuals plot.trade_off",
    "Test problems": "problems problems.signal_set",
}
PREFACE = """# API

Every public name is here, and modules below these are internal. `scripts/api_page.py` writes this
page from the docstrings. The examples assume `import jax, jax.numpy as jnp, fsqpjax as fq`.

| type | stands for |
|---|---|
| `Objective` | a function, a `Term`, or a list of those |
| `Term` | `fq.Max`, `fq.SumSquares`, `fq.SumAbs`, `fq.SumPositive`, or a sum with one in it |
| `Constraints` | an `fq.Inequality`, an `fq.Equality`, an `fq.Linear`, or a sequence of them |
| `ArrayLike`, `Scalar` | a number, or an array or list of that shape. It may be traced |"""
# What the source leaves as `Any`, since it is checked when it is read.
TYPES = {
    "PyTree": "x0 starts in_axes", "tuple": "args", "tuple[PyTree, PyTree] | None": "bounds",
    "Scalar | None": "tol target ftol max_evaluations",
    "Scalar": "max_iter a b good bad f_scale",
    "ArrayLike | None": "lower upper t step eps finite_diff_rel_step",
    "ArrayLike | sparse matrix": "A", "Axes | None": "ax",
    "ArrayLike | Interval | list[Interval] | None": "over",
}  # fmt: skip
LOOSE = {name: kind for kind, names in TYPES.items() for name in names.split()}
ARGUMENTS = re.compile(r"^    (\w[\w, ]*): ", re.MULTILINE)


def public():
    """Each name with its object."""
    names = " ".join(SECTIONS.values()).split()
    return {name: attrgetter(name)(fq) for name in names}


def parameters(thing):
    """The signature without annotations, or None where nobody calls it."""
    if not callable(thing) or thing in (fq.Solution, fq.Fit, fq.Status):
        return None
    bare = inspect.signature(thing).parameters.values()
    return inspect.Signature([one.replace(annotation=one.empty) for one in bare])


def declared(name, thing):
    """The signature with its types and defaults, an argument to a line if it is long."""
    parts = []
    for one in inspect.signature(thing).parameters.values():
        if one.kind == one.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        kind = type_of(one, LOOSE if thing is not fq.scipy_method else {})
        default = "" if one.default is one.empty else f" = {one.default!r}"
        parts.append(
            f"**{one.name}" if one.kind == one.VAR_KEYWORD else f"{one.name}: {kind}{default}"
        )
    line = f"fq.{name}({', '.join(parts)})"
    return (
        line
        if len(line) <= 80
        else "".join([f"fq.{name}(\n", *(f"    {p},\n" for p in parts), ")"])
    )


def type_of(parameter, loose):
    known = {Objective: "Objective", Constraints: "Constraints"}
    if parameter.annotation is Any and parameter.name in loose:
        kind = loose[parameter.name]
        return kind if parameter.default is None else kind.removesuffix(" | None")
    text = known.get(parameter.annotation) or inspect.formatannotation(parameter.annotation)
    return re.sub(r"(\w+\.)+(?=\w)", "", text).replace("Callable[..., Any]", "Callable")


def paragraph(text):
    if text.startswith(">>>"):
        return f"```pycon\n{text}\n```"
    if not text.startswith(("Args:", "Attributes:")):
        return text
    items = ARGUMENTS.sub(lambda match: f"- `{match[1].replace(', ', '`, `')}`: ", text)
    return items.partition("\n")[2].replace("\n        ", "\n  ")


def entry(name, thing):
    parts = [f"### `fq.{name}`"]
    if parameters(thing) is not None:
        parts.append(f"```text\n{declared(name, thing)}\n```")
    parts += map(paragraph, inspect.getdoc(thing).split("\n\n"))
    if thing in (fq.FSQP, fq.SQP):
        presets = [
            getattr(thing, key)
            for key, value in vars(thing).items()
            if isinstance(value, classmethod) and not key.startswith("_")
        ]
        rows = [f"| `fq.{name}.{f.__name__}{parameters(f)}` | {f.__doc__} |" for f in presets]
        parts.append("\n".join(["| preset | method |", "|---|---|", *rows]))
    if inspect.ismodule(thing):
        parts.append(textwrap.fill(", ".join(f"`{key}`" for key in thing.__all__), 100))
    return "\n\n".join(parts)


def page():
    parts, things = [PREFACE], public()
    for title, names in SECTIONS.items():
        parts += [f"## {title}", *(entry(name, things[name]) for name in names.split())]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
