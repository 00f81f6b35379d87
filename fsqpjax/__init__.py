"""Constrained, minimax and semi-infinite optimisation in JAX."""

from fsqpjax import plot, problems
from fsqpjax.fsqp.method import FSQP
from fsqpjax.interop.optax import keep_feasible
from fsqpjax.interop.scipy import scipy_method
from fsqpjax.model.solution import Solution
from fsqpjax.model.statements import Equality, Inequality, Interval, Linear, Max
from fsqpjax.model.status import Status
from fsqpjax.search.mlsl import mlsl
from fsqpjax.search.trade_off import Spec, trade_off
from fsqpjax.solve.batch import minimize_batch
from fsqpjax.solve.minimize import minimize
from fsqpjax.solve.progress import log
from fsqpjax.solve.stepping import init, step
from fsqpjax.sqp.method import SQP

__version__ = "0.1.0"

__all__ = [
    "FSQP", "SQP", "Equality", "Inequality", "Interval", "Linear", "Max", "Solution", "Spec",
    "Status", "init", "keep_feasible", "log", "minimize", "minimize_batch", "mlsl", "plot",
    "problems", "scipy_method", "step", "trade_off",
]  # fmt: skip
