"""What the manual describes in words alone, used as a program would."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import fsqpjax as fq

PROBLEMS = (
    "cw2 cw3 cw5 dav hs12 hs29 hs30 hs31 hs33 hs34 hs43 hs66 hs71 hs84 hs93 hs100 hs113 hs117 "
    "kiwi1 oet1 oet2 oet3 oet4 oet5 oet6 oet7 p43m p84m p113m p117m polk1 polk2 polk3 polk4"
)
STATUSES = (
    "CONVERGED MAX_ITER INFEASIBLE INFEASIBLE_LINEAR UNBOUNDED NONFINITE LINE_SEARCH_FAILED "
    "QP_FAILED STOPPED RUNNING"
)
OPTIONS = {
    fq.FSQP: {
        "working_set": ["exchange", "maximisers", "epsilon_active", "full"],
        "correction": ["least_squares", "qp"],
        "hessian": ["auto", "exact", "bfgs"],
        "unit_free": [True, False],
    },
    fq.SQP: {
        "hessian": ["auto", "exact", "sr1", "bfgs"],
        "acceptance": ["l1", "filter", "augmented_lagrangian"],
        "subproblem": ["convex", "indefinite"],
    },
}
DISC = fq.Inequality(lambda x, *_: x @ x, upper=1)


def gap(x, target=2.0):
    return jnp.sum((x - target) ** 2)


def has(thing, names):
    return all(hasattr(thing, name) for name in names.split())


def test_statuses_keep_their_numbers():
    assert [fq.Status[name] for name in STATUSES.split()] == list(range(10))
    assert all(status.message for status in fq.Status)


def test_ready_made_problems():
    for name in PROBLEMS.split():
        assert has(getattr(fq.problems, name)(), "objective x0 optimum constraints bounds solve")
    assert fq.problems.oet1(points=11, constrained=True).constraints
    assert has(fq.problems.signal_set(), "search solve") and fq.__version__


def test_every_option_value_is_taken_and_kept():
    for method, options in OPTIONS.items():
        for option, values in options.items():
            for value in values:
                chosen = dataclasses.replace(method(), **{option: value})
                assert getattr(chosen, option) == value
                assert {chosen} == {method(**{option: value})}


@pytest.mark.parametrize(
    "method",
    [
        fq.FSQP(working_set="maximisers", correction="qp", hessian="exact"),
        fq.FSQP(working_set="epsilon_active", hessian="exact", unit_free=False),
        fq.SQP(hessian="sr1", acceptance="filter"),
    ],
    ids=["qp", "unit_free", "sr1"],
)
def test_options_that_no_preset_combines_solve_a_problem(method):
    fence = fq.Inequality(
        lambda x, t: x[0] * jnp.cos(t) + x[1] * jnp.sin(t) - 1, over=np.linspace(0, np.pi / 2, 101)
    )
    solution = fq.minimize(gap, [0, 0], constraints=fence, method=method)
    assert solution.success and solution.fun == pytest.approx((8**0.5 - 1) ** 2, rel=1e-5)


def test_every_field_of_a_solution():
    seen = []
    solution = fq.minimize(
        gap, [0, 0], (2.0,), constraints=[DISC, fq.Linear([1, -1], -1, 1)],
        bounds=(-1, 0.6), method=fq.FSQP(), tol=1e-9, max_iter=20, callback=seen.append,
        history=True,
    )  # fmt: skip
    assert isinstance(solution, fq.Solution) and "CONVERGED" in repr(solution)
    assert solution.success and solution.feasible and solution.status == fq.Status.CONVERGED
    assert_allclose([*solution.x, solution.fun], [0.6, 0.6, 3.92])
    assert solution.violation == 0 and list(solution.violations) == [0, 0]
    assert solution.optimality <= 1e-8 and solution.message and solution.memory is not None
    objective, constraints, bounds = solution.multipliers
    assert has(solution.multipliers, "objective constraints bounds")
    assert_allclose([objective, *constraints, *bounds], [1, 0, 0, 2.8, 2.8])
    assert solution.stats._fields[:6] == (
        "objective_evaluations", "constraint_evaluations", "gradients", "qp_steps", "working_set",
        "working_set_total",
    )  # fmt: skip
    assert solution.history._fields[:5] == ("iteration", "x", "fun", "violation", "optimality")
    assert solution.history.x.shape == (21, 2) and len(seen) == solution.iterations + 1
    assert seen[-1].fun == solution.history.fun[solution.iterations] == solution.fun


def test_batches_steps_and_warm_starts():
    targets = np.array([2.0, -2.0])
    batch = fq.minimize_batch(gap, np.zeros(2), (targets,), in_axes=(None, 0), constraints=DISC)
    assert_allclose(batch.x[:, 0], targets / 8**0.5, atol=1e-7)
    first = jax.tree.map(lambda leaf: leaf[0], batch)
    state = fq.init(gap, first.x, (3.0,), constraints=DISC, warm_start=first)
    while not state.done:
        state = fq.step(state)
    assert state.solution.success
    assert_allclose(state.solution.x, first.x, atol=1e-7)


def test_every_field_of_a_search():
    result = fq.mlsl(gap, jax.random.key(0), bounds=(np.zeros(2), 3), max_solves=8)
    assert has(result, "state solution status solves complete message")
    assert result.success and result.fun == pytest.approx(0, abs=1e-12)
    x, fun, hits = result.minima
    assert has(result.minima, "x fun hits") and list(hits) == [result.solves]
    assert_allclose([x[0], result.x], 2, atol=1e-6)


def test_every_field_of_a_trade_off():
    specs = [fq.Spec(lambda x: x, 5, 4, kind="soft", name="a"), fq.Spec(abs, 4, 6, kind="hard")]
    design = fq.trade_off(specs, 1.0)
    assert has(design, "status good bad kinds") and design.names[0] == "a"
    assert design.success and design.phase == 2
    assert_allclose([design.x, *design.values, *design.scaled], [4, 4, 4, 1, 0], atol=1e-6)


def test_optax_and_scipy_adapters():
    keep, params = fq.keep_feasible(DISC, bounds=(0, 2), tol=1e-8, max_iter=20), jnp.zeros(2)
    updates, state = keep.update(jnp.array([3.0, 4.0]), keep.init(params), params, args=())
    assert state.feasible and state.status == fq.Status.CONVERGED
    assert_allclose(optax.apply_updates(params, updates), [0.6, 0.8], atol=1e-6)
    options = {"maxiter": 50, "ftol": 1e-8, "disp": False, "iprint": 0}
    result = optimize.minimize(
        lambda x: (x[0] - 1) ** 2, [0], method=fq.scipy_method, options=options
    )
    assert has(result, "fun jac status message nit nfev njev maxcv multipliers")
    assert result.success and result.x[0] == pytest.approx(1)
