"""The manual's examples run in float32, and print what their comments say."""

import ast
import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    {"kernels", "extras"}, {"model"}, {"ingredients"}, {"fsqp", "sqp", "fusion", "lockstep"},
    {"solve"},
    {"search"}, {"interop", "problems", "plot"},
]  # fmt: skip


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_examples(page, capsys):
    with jax.enable_x64(False):
        exec(code_of(page), {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", code_of(page))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_imports_point_down():
    level = {name: i for i, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "fsqpjax").rglob("*.py"):
        own = path.relative_to(ROOT / "fsqpjax").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if own in level and isinstance(node, ast.ImportFrom) and "fsqpjax." in node.module:
                other = node.module.split(".")[1]
                assert other == own or level[other] < level[own], f"{path.name} imports {other}"
