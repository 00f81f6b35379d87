"""Plain calls run on the kernel, which problems of one form share."""

import logging
import math
import threading
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fsqpjax as fq

START, DISC = np.array([-1.2, 1.0]), fq.Inequality(lambda x, *_: x @ x - 3)


def valley(x, level=1.0):
    return (level - x[0]) ** 2 + 99 * (x[1] - x[0] ** 2) ** 2


@pytest.fixture
def left_to_xla(caplog):
    with caplog.at_level(logging.INFO, "fsqpjax"):
        yield lambda: [text for text in caplog.messages if text.startswith("XLA compiles")]


def test_no_call_after_the_first_compiles_anything(caplog, left_to_xla):
    first = fq.minimize(valley, START, constraints=DISC)
    assert first.success and isinstance(first.x, jax.Array) and not left_to_xla()
    assert_allclose(first.x, 1)
    with jax.log_compiles():
        for _ in range(300):
            assert_array_equal(fq.minimize(valley, START, constraints=DISC).x, first.x)
    assert "ompiling" not in caplog.text


def test_hundreds_of_dense_variables_take_newtons_few_steps(left_to_xla):
    rng = np.random.default_rng(0)
    factor, cost = rng.normal(size=(600, 300)), rng.normal(size=300)
    shape = factor.T @ factor / 300
    ellipsoid = fq.Inequality(lambda x: x @ shape @ x - 1)
    found = fq.minimize(lambda x: cost @ x, np.zeros(300), constraints=ellipsoid)
    assert found.success and found.iterations < 30 and not left_to_xla()
    direction = -np.linalg.solve(shape, cost)
    assert_allclose(found.x, direction / np.sqrt(-cost @ direction), atol=1e-7)


def test_only_an_objective_of_another_form_adds_a_solver_to_the_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("FSQPJAX_CACHE", str(tmp_path))
    wide = fq.Inequality(lambda x: x @ x - 30)

    def added_by(objective, answer):
        before = set(tmp_path.rglob("*"))
        assert_allclose(fq.minimize(objective, np.zeros(13), constraints=wide).x, answer)
        return sum(path.stat().st_size for path in set(tmp_path.rglob("*")) - before)

    first = added_by(lambda x: jnp.cosh(x - 0.5).sum(), 0.5)
    assert added_by(lambda x: jnp.sum(jnp.exp(x) - 2 * x), np.log(2)) < first / 5
    assert added_by(lambda x: x @ x - 2 * x.sum(), 1) > first / 2


def test_derivatives_of_a_plain_call_are_kernels(left_to_xla):
    def nearest(target):
        return fq.minimize(lambda x: (x - target) @ (x - target), START, constraints=DISC).x

    def closed_form(target):
        return 3**0.5 * target / jnp.linalg.norm(target)

    target = np.array([3.0, 4.0])
    for derivative in (jax.jacrev, jax.jacfwd, jax.hessian):
        assert_allclose(derivative(nearest)(target), derivative(closed_form)(target), atol=1e-9)
    pull_back = jax.jit(jax.vjp(nearest, target)[1])
    assert_allclose(pull_back(np.ones(2))[0], jax.jacrev(closed_form)(target).sum(0))
    assert not left_to_xla()


def test_members_add_up_their_shares_of_a_common_parameter():
    def total(solve, weight, targets):
        return jax.vmap(solve, (None, 0))(weight, targets).sum()

    def solved(weight, target):
        return fq.minimize(lambda x: jnp.sum((x - target) ** 2 + weight * x**2), START).x

    def slopes(solve):
        return jax.jit(jax.grad(lambda *p: total(solve, *p), (0, 1)))(0.5, np.eye(3, 2) + 1)

    jax.tree.map(assert_allclose, slopes(solved), slopes(lambda w, target: target / (1 + w)))


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_arrives_as_it_was_raised(kind):
    def interrupting(iterate):
        assert threading.current_thread() is threading.main_thread()
        raise kind

    with pytest.raises(kind) as raised:
        fq.minimize(valley, START, callback=interrupting)
    assert traceback.extract_tb(raised.tb)[-1].name == "interrupting"


def test_what_a_functions_own_callback_raises_reaches_the_caller():
    def broken(x):
        raise ZeroDivisionError("in the model")

    def objective(x):
        return valley(x) + jax.pure_callback(broken, START[0], jax.lax.stop_gradient(x))

    with pytest.raises(jax.errors.JaxRuntimeError, match="ZeroDivisionError: in the model"):
        fq.minimize(objective, START).x.block_until_ready()


def test_a_callback_may_solve_a_problem_of_its_own():
    inner = []

    def solving(iterate):
        inner.append(fq.minimize(valley, iterate.x).success)
        return len(inner) == 2

    assert fq.minimize(valley, START, callback=solving).status == fq.Status.STOPPED and all(inner)


def test_effects_in_a_function_happen_at_each_evaluation_and_in_order(left_to_xla):
    seen = []

    def watched(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x, ordered=True)
        return valley(x)

    solution = fq.minimize(watched, START, history=True, max_iter=40)
    jax.effects_barrier()
    assert solution.success and all("a part of" in text for text in left_to_xla())
    places = [
        next(i for i, x in enumerate(seen) if np.array_equal(x, iterate))
        for iterate in np.array(solution.history.x)[: int(solution.iterations) + 1]
    ]
    assert places == sorted(places) and len(seen) >= solution.stats.objective_evaluations


def test_a_function_with_no_rule_gives_the_answer_of_one_with():
    def turned(z, target):
        return (jnp.sum(jnp.abs(jnp.fft.fft(z - target)) ** 2) / 2) ** 2

    def plain(z, target):
        return jnp.sum((z - target) ** 2) ** 2

    targets = 3 + np.random.default_rng(0).normal(size=(9, 2))
    options = {"in_axes": (None, 0), "constraints": DISC}
    found = [fq.minimize_batch(f, START, (targets,), **options) for f in (turned, plain)]
    assert_allclose(found[0].x, found[1].x, rtol=1e-9)
    assert_allclose(found[0].x, 3**0.5 * targets / np.hypot(*targets.T)[:, None], rtol=1e-7)


def test_a_sparse_solve_reports_its_iterates_from_the_kernel(left_to_xla):
    seen, method = [], fq.SQP(linear_algebra="sparse")
    solution = fq.minimize(valley, START, method=method, callback=seen.append)
    assert solution.success and len(seen) == solution.iterations + 1
    assert all("a part of" in text for text in left_to_xla())


def test_an_answer_does_not_share_memory_with_the_start():
    x0 = np.ones(2)
    solution = fq.minimize(valley, x0)
    x0[:] = 5
    assert_array_equal(solution.x, 1)


def test_a_log_says_that_it_is_compiling_only_when_it_is(capsys):
    for is_first in True, False:
        fq.minimize(valley, START, callback=fq.log)
        assert ("Compiling" in capsys.readouterr().err) == is_first


def test_a_state_does_not_share_memory_with_its_data():
    target, scale, upper = np.array([0.5, 3.0]), np.ones(2), np.full(2, 2.0)
    state = fq.init(lambda x, t: scale @ jnp.cosh(x - t), START, (target,), bounds=(None, upper))
    target[:] = scale[:] = upper[:] = np.nan
    while not state.done:
        state = fq.step(state)
    assert_allclose(state.solution.x, [0.5, 2])


@pytest.mark.parametrize("module", [math, np, jnp, jnp.linalg, logging])
def test_a_changed_attribute_of_an_installed_module_is_seen(module, monkeypatch):
    def read(holder):
        return holder.my_level

    def objective(x):
        return jnp.sum(jnp.cosh(x - read(module)))

    for level in (1.0, 2.0, np.array(3.0), np.array(4.0)):
        monkeypatch.setattr(module, "my_level", level, raising=False)
        assert_allclose(fq.minimize(objective, START).x, level)
