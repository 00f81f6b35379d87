"""Cheap code first, then optimised code. The clock is a stand-in that the tests move."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fsqpjax as fq
from fsqpjax.runtime import tiers


@pytest.fixture
def counting(monkeypatch):
    """Tiers of a function that needs so many units of work, at a second each on cheap code."""
    clock, calls = SimpleNamespace(now=0.0), []
    monkeypatch.setattr(tiers, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(tiers.Tiers, "_compile", lambda *_: 30 / tiers.PRICE)

    def code(name, pace):
        def run(needed, cap=10**6):
            calls.append((name, min(needed, cap)))
            clock.now += pace * min(needed, cap)
            return min(needed, cap)

        return run

    both = tiers.Tiers(abs, code("optimised", 0.1), print)
    both._cheap = code("cheap", 1.0)
    return both, calls


def test_a_loop_of_calls_moves_on_once_it_has_paid(counting):
    both, calls = counting
    assert [both(4) for _ in range(12)] == [4] * 12
    assert [name for name, _ in calls] == ["cheap"] * 8 + ["optimised"] * 4


@pytest.mark.parametrize(
    ("needed", "repeats", "last"), [(9, 1, "cheap"), (900, 1, "optimised"), (9, 100, "optimised")]
)
def test_one_long_call_or_a_long_batch_is_not_left_on_cheap_code(counting, needed, repeats, last):
    both, calls = counting
    assert both.rationed(lambda cap: (needed, cap), 1000, int, repeats) == needed
    assert calls[-1] == (last, needed)
    assert sum(work for name, work in calls if name == "cheap") < 50 / min(repeats, 10)


def test_a_solve_that_starts_again_gives_the_same_answer_and_compiles_each_tier_once(
    monkeypatch, caplog
):
    monkeypatch.setattr(tiers, "PRICE", 1e-9)
    with jax.log_compiles():
        solution = fq.minimize(lambda x: (1 - x[0]) ** 2 + 99 * (x[1] - x[0] ** 2) ** 2, [-1.2, 1])
    assert solution.success and solution.iterations > tiers.REHEARSAL
    assert_allclose(solution.x, 1)
    assert caplog.text.count("Finished XLA compilation of jit(solve)") == 2


def test_a_second_process_hits_the_persistent_cache(tmp_path):
    def run():
        program = (
            "import jax, fsqpjax as fq\n"
            f"jax.config.update('jax_compilation_cache_dir', {str(tmp_path)!r})\n"
            "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)\n"
            "assert fq.minimize(lambda x: (x - 3) ** 2, 0.0).success"
        )
        environment = os.environ | {"JAX_LOG_COMPILES": "1"}
        command = [sys.executable, "-c", program]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)

    hit = "cache hit for 'jit_solve'"
    assert hit not in run().stderr and hit in run().stderr


def test_a_log_says_that_it_is_compiling_only_when_it_is(capsys):
    for said in (True, False):
        fq.minimize(lambda x: x @ x * 7, np.ones(1), callback=fq.log)
        assert ("Compiling" in capsys.readouterr().err) == said
