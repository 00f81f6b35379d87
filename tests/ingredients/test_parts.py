"""Each part on its own, at one point of a small problem, against closed forms."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fsqpjax as fq
from fsqpjax.ingredients import hessian, phase
from fsqpjax.ingredients.iteration import local_model
from fsqpjax.ingredients.start import first_state
from fsqpjax.ingredients.termination import termination_test
from fsqpjax.ingredients.types import Phase
from fsqpjax.solve.options import prepare

MATRIX = np.array([[4.0, 1.0], [1.0, 3.0]])


def bowl(x):
    return x @ MATRIX @ x / 2


def at_start(read, objective, x0, **options):
    """`read` of the first local model and its QP, with the parts that made them."""
    driver, task = prepare(objective, x0, **options)

    @jax.jit
    def run(task):
        parts, limits = driver.method.parts(task.problem), task.limits
        state = first_state(parts, task.problem, task.x0, None)
        state, model, seen = local_model(parts, task.problem, state, task.x0, None)
        _, quadratic = parts.hessian.quadratic(state.memory.hessian, model, seen)
        model, direction = parts.subproblem.solve(state.memory.subproblem, model, quadratic, limits)
        merit = parts.acceptance.merit(state.memory.acceptance, model, direction)
        return read(SimpleNamespace(**locals()))

    return run(task)


def test_the_exact_model_sees_the_hessian_and_hands_on_a_convex_one():
    indefinite = MATRIX - 3.5 * np.eye(2)
    matrix, factor = at_start(
        lambda at: at.quadratic[1::-1], lambda x: x @ indefinite @ x / 2, [1, 2]
    )
    assert_allclose(matrix, indefinite)
    assert np.linalg.eigvalsh(np.linalg.inv(factor @ factor.T) - indefinite).min() > 0


def test_the_secant_models_meet_the_secant_equation():
    s = np.array([1.0, -2.0])
    secant = hessian.Secant(s, MATRIX @ s, s @ s, jnp.ones(()), jnp.bool_(False), np.ones(2))
    bfgs, sr1 = (m.update(m.init(2, float), secant) for m in (hessian.BFGS(), hessian.SR1()))
    assert_allclose(bfgs @ bfgs.T @ secant.y, s)
    assert_allclose(sr1[0] @ s, secant.y)


def test_the_elastic_qp_gives_up_a_row_that_holds_if_three_others_gain():
    rows = fq.Equality(lambda x: x - jnp.array([0, 1, 1, 1]))
    direction = at_start(
        lambda at: at.direction, lambda x: 0 * x, 0.0, constraints=rows, method=fq.SQP()
    )
    assert direction.elastic and direction.solved
    assert_allclose(direction.d, 1)


def test_feasible_descent_allows_no_rise_and_the_penalty_trades_one_for_feasibility():
    def passes(at):
        trials = [
            at.model.problem.evaluate(np.array([x]), (None, None), np.full(2, np.inf))
            for x in (0.9, 2.0)
        ]
        return [at.merit.judge(trial, 0.1).passed for trial in trials]

    row = fq.Inequality(lambda x: x, lower=1)
    assert at_start(passes, lambda x: x, 0.5, constraints=row, method=fq.SQP()) == [True, False]
    assert at_start(passes, lambda x: x, 1.5, constraints=row) == [True, False]


def test_the_arc_search_corrects_a_full_step_back_into_the_disc():
    def searched(at):
        yes = jnp.bool_(True)
        step = at.parts.globalisation.search(at.model, at.direction, at.merit, yes, ~yes)
        return step, at.model.point.x + at.direction.d

    x0 = (1 - 1e-12) * np.array([np.cos(0.1), np.sin(0.1)])
    step, straight = at_start(
        searched,
        lambda x: (x[0] - 1.2) ** 2 + x[1] ** 2,
        x0,
        constraints=fq.Inequality(lambda x: x @ x - 1),
    )
    assert straight @ straight > 1 >= step.point.x @ step.point.x
    assert step.accepted and step.t == 1 and step.change < 0


@pytest.mark.parametrize("kind", ["exact", "bfgs"])
def test_the_termination_test_finds_the_newton_step_whatever_the_hessian_model(kind):
    def tested(at):
        return termination_test(at.model._replace(stalls=1), at.direction, at.seen, at.limits)

    test = at_start(tested, lambda x: 1 + bowl(x), [1e-4, -2e-4], method=fq.FSQP(hessian=kind))
    assert not test.stationary
    assert (
        test.optimality >= 1e-8 * np.sqrt(bowl(np.array([1e-4, -2e-4])) / test.resolution) * 0.999
    )
    assert test.resolution == pytest.approx(4 * np.finfo(float).eps + 1e-16, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("now", "happened", "following"),
    [
        (Phase.PROJECT, "on_affine", Phase.FEASIBILITY),
        (Phase.PROJECT, "qp_failed stalled", fq.Status.QP_FAILED),
        (Phase.FEASIBILITY, "feasible", Phase.OPTIMISE),
        (Phase.FEASIBILITY, "on_affine stationary may_perturb", Phase.PERTURB),
        (Phase.FEASIBILITY, "on_affine stationary", fq.Status.INFEASIBLE),
        (Phase.FEASIBILITY, "on_affine stationary flat", fq.Status.LINE_SEARCH_FAILED),
        (Phase.OPTIMISE, "stationary out_of_iterations", fq.Status.CONVERGED),
        (Phase.OPTIMISE, "violated blocked", Phase.RESTORE),
        (Phase.OPTIMISE, "drifted", Phase.PROJECT),
        (Phase.RESTORE, "stationary", Phase.OPTIMISE),
        (Phase.RESTORE, "violated stalled", fq.Status.LINE_SEARCH_FAILED),
        (Phase.PERTURB, "feasible violated", Phase.RESTORE),
    ],
)
def test_phase_transitions(now, happened, following):
    events = phase.Events(*(jnp.bool_(name in happened.split()) for name in phase.Events._fields))
    ends = isinstance(following, fq.Status)
    expected = (now, following) if ends else (following, fq.Status.RUNNING)
    assert phase.transition(jnp.int32(now), events) == expected
