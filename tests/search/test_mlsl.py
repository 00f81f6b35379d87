import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fsqpjax as fq
from fsqpjax import problems
from fsqpjax.search.pool import ZETA, Pool, critical_distance
from fsqpjax.search.sampling import Samples

KEY, BOX = jax.random.key(0), (np.array([-3.0, -2.0]), np.array([3.0, 2.0]))


def camel(x):
    return (
        (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2
        + x[0] * x[1]
        + 4 * (x[1] ** 2 - 1) * x[1] ** 2
    )


def test_six_hump_camel_is_deterministic_and_can_be_continued():
    first, again = (fq.mlsl(camel, KEY, bounds=BOX, max_solves=8) for _ in range(2))
    assert first.solves == 8 and not first.complete and np.array_equal(first.x, again.x)
    result = fq.mlsl(camel, KEY, bounds=BOX, state=first.state)
    assert result.success and result.complete and result.minima.hits.sum() == result.solves
    assert_allclose(result.minima.fun[:4], [-1.0316285] * 2 + [-0.2154638] * 2, atol=1e-6)


def test_equalities_under_jit_and_an_empty_feasible_set():
    @jax.jit
    def on_circle(squared_radius):
        rows = fq.Equality(lambda x: x @ x - squared_radius)
        return fq.mlsl(lambda x: x[0] * x[1], KEY, bounds=BOX, constraints=rows, max_solves=16)

    found, empty = on_circle(2.0), on_circle(-1.0)
    assert_allclose(found.minima.fun, [-1, -1], atol=1e-7)
    assert empty.status == fq.Status.INFEASIBLE and "found a feasible point" in empty.message
    assert len(empty.minima.fun) == 0


def test_pytree_bounds_on_a_mesh_with_progress(capsys):
    result = fq.mlsl(
        lambda x: camel(jnp.stack([x["a"], x["b"]])), KEY, max_solves=32, progress=True,
        bounds=({"a": -3, "b": -2}, {"a": 3, "b": 2}), mesh=jax.make_mesh((4,), ("all",)),
    )  # fmt: skip
    assert result.fun == pytest.approx(-1.0316285) and abs(result.x["b"]) == pytest.approx(
        0.7126564
    )
    jax.effects_barrier()
    assert "32/32" in capsys.readouterr().err


def test_signal_set_reaches_the_published_value():
    problem = problems.signal_set(8, "laplacian", "sine_cosine")
    assert_allclose(problem.bounds[1][0], [16.62507751, 15.81138830], rtol=1e-8)
    assert problem.search(KEY, max_solves=8).fun == pytest.approx(-84.46336986, rel=1e-7)
    x = problem.sample(KEY)
    assert np.abs(x @ problem.basis).max() ** 2 <= 10 and problem.distance(x, x[::-1]) == 0


def test_pool_knows_each_nearest_better_point_and_uses_no_start_twice():
    rng = np.random.default_rng(0)
    x, fun = rng.normal(size=(90, 2)), rng.normal(size=90)
    problem = fq.init(jnp.sum, np.zeros(2), bounds=BOX)._task.problem
    pool = Pool.empty(problem).with_room(problem, 90)
    add = jax.jit(lambda pool, new: pool.add(new, lambda a, b: jnp.linalg.norm(a - b)))
    for part in np.split(np.arange(90), 3):
        pool = add(pool, Samples(x[part], np.zeros(30), fun[part]))
    gaps = np.linalg.norm(x[:, None] - x, axis=2)
    assert_allclose(pool.isolation[:90], np.min(np.where(fun < fun[:, None], gaps, np.inf), axis=1))
    pool, first = pool.take(45)
    assert len(np.unique(np.vstack([first, pool.take(45)[1]]), axis=0)) == 90


def test_critical_distance_in_the_plane():
    radius = critical_distance(jnp.array([2.0, 0.0, 3.0]), *jnp.array([100, 400, 100]))
    assert np.pi * radius**2 == pytest.approx(6 / 4 * ZETA * np.log(100) / 100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (BOX[0], np.inf)}, "finite"),
        ({"bounds": (BOX[0], None)}, "finite"),
        ({"bounds": [(0, 1), (2, 3)]}, "SciPy"),
        ({"key": 0}, "key must be"),
        ({"max_solves": 0}, "max_solves"),
        ({"sampler": lambda key: jnp.zeros(3)}, "sampler"),
        ({"distance": lambda x, y: x - y}, "distance"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fq.mlsl(camel, **{"key": KEY, "bounds": BOX, **options})
