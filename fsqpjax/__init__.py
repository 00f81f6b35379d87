"""Constrained, minimax and semi-infinite optimisation in JAX."""

from fsqpjax import plot, problems
from fsqpjax.families import peaks
from fsqpjax.fitting.fit import fit
from fsqpjax.fitting.result import Fit
from fsqpjax.functions.black_box import black_box
from fsqpjax.interop.optax import keep_feasible
from fsqpjax.interop.scipy import scipy_method
from fsqpjax.methods.fsqp import FSQP
from fsqpjax.methods.sqp import SQP
from fsqpjax.model.statements import Equality, Inequality, Interval, Linear, Max
from fsqpjax.model.terms import SumAbs, SumPositive, SumSquares
from fsqpjax.results.solution import Solution
from fsqpjax.results.status import Status
from fsqpjax.runtime.batch import minimize_batch
from fsqpjax.runtime.minimize import minimize
from fsqpjax.runtime.progress import log
from fsqpjax.runtime.stepping import init, step
from fsqpjax.search.mlsl import mlsl
from fsqpjax.search.multistart import multistart
from fsqpjax.search.trade_off import Spec, trade_off

__version__ = "0.3.0"

__all__ = [
    "FSQP", "SQP", "Equality", "Fit", "Inequality", "Interval", "Linear", "Max", "Solution", "Spec",
    "Status", "SumAbs", "SumPositive", "SumSquares", "black_box", "fit", "init", "keep_feasible",
    "log", "minimize", "minimize_batch", "mlsl", "multistart", "peaks", "plot", "problems",
    "scipy_method", "step", "trade_off",
]  # fmt: skip
