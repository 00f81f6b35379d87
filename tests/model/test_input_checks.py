import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import fsqpjax as fq

GOOD = {"objective": lambda x: x @ x, "x0": np.ones(2)}
BAD = {
    "fq.Max": {"objective": lambda x: x},
    "objective must be a function": {"objective": 3.0},
    "objective is an empty list": {"objective": []},
    "objective cannot be traced": {"objective": lambda x: x[0] if x[0] > 0 else x[1]},
    r"constraints\[0\] cannot be traced": {"constraints": fq.Inequality(lambda x: np.sin(x))},
    "objective is complex": {"objective": lambda x: 1j * x[0]},
    "returned booleans": {"constraints": fq.Inequality(lambda x: x <= 1)},
    r"bounds\[0\] limits a complex leaf": {"x0": np.array([1j, 0]), "bounds": (0, None)},
    "x0 holds no variables": {"x0": np.zeros(0)},
    "the limit is 8": {"x0": np.zeros(10**6), "method": fq.FSQP(linear_algebra="dense")},
    "over=": {
        "method": fq.FSQP(linear_algebra="dense"),
        "x0": np.zeros(2000),
        "constraints": fq.Inequality(lambda x: jnp.tile(x, 100)),
    },
    r"\['b'\] limits a complex leaf": {"x0": {"a": 1.0, "b": 1j}, "bounds": (None, 1)},
    r"bounds\[1\]\['b'\] has shape": {"x0": {"b": np.ones(2)}, "bounds": (0, {"b": np.ones(3)})},
    "x0 must hold real numbers": {"x0": "one"},
    "bounds has crossed": {"bounds": (1, 0)},
    "bounds has a NaN": {"bounds": (np.nan, 0)},
    r"bounds\[0\] has shape": {"bounds": (np.zeros(3), None)},
    r"write bounds=\(\[0, 2\], \[1, None\]\)": {"bounds": [(0, 1), (2, None)]},
    "looks like SciPy's": {"bounds": ((0, 1), (2, 3))},
    "SciPy Bounds": {"bounds": optimize.Bounds(0, 1)},
    "lower=0": {"constraints": {"type": "ineq", "fun": lambda x: x[0]}},
    "SciPy constraint": {"constraints": optimize.LinearConstraint(np.ones(2), 0, 1)},
    r"write fq.Inequality\(g\)": {"constraints": [lambda x: x[0]]},
    r"constraints\[0\].A has shape": {"constraints": fq.Linear(np.ones((2, 3)), upper=1)},
    r"constraints\[0\] has crossed": {"constraints": fq.Inequality(lambda x: x, lower=2, upper=1)},
    "sides have shapes": {"constraints": fq.Inequality(lambda x: x, upper=np.ones(3))},
    "empty grid": {"objective": fq.Max(lambda x, t: t, over=np.zeros(0))},
    "a <= b": {"objective": fq.Max(lambda x, t: t, over=fq.Interval(1, 0))},
    "method must be": {"method": "SLSQP"},
    "tol must be": {"tol": -1},
    "max_iter must be an integer": {"max_iter": 2.5},
    "max_iter must not": {"max_iter": -1},
    "callback must be": {"callback": True},
    "warm_start must be": {"warm_start": np.ones(2)},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        fq.minimize(**{**GOOD, **BAD[message]})


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (fq.FSQP, {"working_set": "some"}),
        (fq.FSQP, {"correction": None}),
        (fq.SQP, {"acceptance": "luck"}),
        (fq.SQP, {"subproblem": "indefinite", "hessian": "bfgs"}),
    ],
)
def test_bad_option_is_named(method, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        method(**options)


def test_every_status_has_its_own_message():
    assert len({status.message for status in fq.Status}) == len(fq.Status)
