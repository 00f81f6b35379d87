"""Run the worked examples, and write docs/examples.md: `python scripts/examples_page.py`."""

import ast
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PREFACE = """# Worked examples

Each is a short file in `experiments/examples/`. Run one from a checkout with
`python -m experiments.examples.NAME`, after `pip install ".[dev]"`. `scripts/examples_page.py`
writes this page from their output."""
DREW = re.compile(r"Drew docs/(.*)\n")


def entry(path):
    summary = ast.get_docstring(ast.parse(path.read_text()))
    command = sys.executable, "-m", f"experiments.examples.{path.stem}"
    output = subprocess.check_output(command, cwd=ROOT, text=True)
    parts = [f"## `{path.stem}`", summary, f"```text\n{DREW.sub('', output)}```"]
    return "\n\n".join(parts + [f"![{summary}]({picture})" for picture in DREW.findall(output)])


if __name__ == "__main__":
    entries = map(entry, sorted((ROOT / "experiments" / "examples").glob("[a-z]*.py")))
    (ROOT / "docs" / "examples.md").write_text("\n\n".join([PREFACE, *entries]) + "\n")
