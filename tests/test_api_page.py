"""The docstrings name every argument, their examples run, and the API page is made from them."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import pytest

import fsqpjax as fq
from scripts import api_page

PUBLIC = api_page.public()


def test_the_page_is_current_and_has_every_name():
    assert api_page.PAGE.read_text() == api_page.page(), "Run scripts/api_page.py."
    assert {name.partition(".")[0] for name in PUBLIC} == set(fq.__all__)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_described(name):
    thing = PUBLIC[name]
    described = ", ".join(api_page.ARGUMENTS.findall(inspect.getdoc(thing))).split(", ")
    signature = api_page.parameters(thing)
    wanted = thing.__annotations__ if thing is fq.Solution else getattr(signature, "parameters", ())
    assert set(wanted) <= set(described)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PUBLIC if name != "Solution"])
def test_the_example_runs(name):
    names = {"fq": fq, "jax": jax, "jnp": jnp}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    with jax.enable_x64(False):
        result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert result.attempted and not result.failed
