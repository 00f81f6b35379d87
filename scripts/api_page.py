"""Write docs/api.md from the docstrings: `python scripts/api_page.py`."""

import inspect
import re
import textwrap
from operator import attrgetter
from pathlib import Path

import fsqpjax as fq

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
SECTIONS = {
    "Solving": "minimize minimize_batch init step Solution Status",
    "Stating a problem": "Max SumSquares SumAbs Inequality Equality Linear Interval",
    "Methods": "FSQP SQP",
    "Searching and designing": "mlsl trade_off Spec",
    "Other libraries": "keep_feasible scipy_method",
    "Watching": "log plot.convergence plot.family plot.trade_off",
    "Test problems": "problems problems.signal_set",
}
PREFACE = """# API

Every public name is here, and modules below these are internal. `scripts/api_page.py` writes this
page from the docstrings. The examples assume `import jax, jax.numpy as jnp, fsqpjax as fq`."""
ARGUMENTS = re.compile(r"^    (\w[\w, ]*): ", re.MULTILINE)


def public():
    """Each name with its object."""
    names = " ".join(SECTIONS.values()).split()
    return {name: attrgetter(name)(fq) for name in names}


def parameters(thing):
    """The signature without annotations, or None where nobody calls it."""
    if not callable(thing) or thing in (fq.Solution, fq.Status):
        return None
    bare = inspect.signature(thing).parameters.values()
    return inspect.Signature([one.replace(annotation=one.empty) for one in bare])


def paragraph(text):
    if text.startswith(">>>"):
        return f"```pycon\n{text}\n```"
    if not text.startswith(("Args:", "Attributes:")):
        return text
    items = ARGUMENTS.sub(lambda match: f"- `{match[1].replace(', ', '`, `')}`: ", text)
    return items.partition("\n")[2].replace("\n        ", "\n  ")


def entry(name, thing):
    parts = [f"### `fq.{name}`"]
    if (signature := parameters(thing)) is not None:
        call = textwrap.fill(f"fq.{name}{signature}", 96, subsequent_indent="    ")
        parts.append(f"```text\n{call}\n```")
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
