"""The examples of the manual, and of the last release's, run in float32 and print what they say."""

import ast
import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
RELEASED = sorted((ROOT / "tests/released").glob("*.md"))
NUMBER = r" *-?\d[\d.]*(?:e[-+]\d+)?"


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def promised(page):
    """A pattern for each line: a comment after `print` exactly, and `output` but for its digits."""
    found = re.findall(
        r"print\([^\n]*\)  # ([^\n]*)|```output\n(.*?)```", page.read_text(), re.DOTALL
    )
    for comment, block in found:
        for line in block.splitlines():
            yield NUMBER.join(map(re.escape, re.split(NUMBER, line)))
        if comment:
            yield re.escape(comment)


# A released page that has not changed since is run once.
EXAMPLES = {(code_of(page), *promised(page)): page for page in [*RELEASED, *PAGES] if code_of(page)}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page,
            id=str(page.relative_to(ROOT)),
            marks=[pytest.mark.slow] * (page.stem == "recipes"),
        )
        for page in EXAMPLES.values()
    ],
)
def test_examples(page, capsys):
    with jax.enable_x64(False):
        exec(code_of(page), {})
    for line, pattern in zip(capsys.readouterr().out.splitlines(), promised(page), strict=True):
        assert re.fullmatch(pattern, line)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_imports_point_down_the_table_of_the_architecture_page():
    table = (ROOT / "docs/architecture.md").read_text().split("\n\n")[2].splitlines()[2:]
    layers = [re.findall(r"`(\w+)", row.split("|")[1]) for row in reversed(table)]
    level = {name: i for i, names in enumerate(layers) for name in names}
    for path in (ROOT / "fsqpjax").rglob("*.py"):
        own = path.relative_to(ROOT / "fsqpjax").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if own != "__init__" and isinstance(node, ast.ImportFrom) and "fsqpjax." in node.module:
                other = node.module.split(".")[1]
                assert other == own or level[other] < level[own], f"{path.name} imports {other}"


def test_only_the_choice_of_parts_asks_whether_a_problem_is_sparse():
    asking = {
        path.relative_to(ROOT / "fsqpjax").parts[0]
        for path in (ROOT / "fsqpjax").rglob("*.py")
        if re.search(r"fsqpjax\.sparse|problem\.structure", path.read_text())
    }
    assert asking == {"methods", "sparse"}
