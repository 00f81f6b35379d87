from fsqpjax.solve.minimize import minimize
from fsqpjax.solve.batch import minimize_batch
from fsqpjax.solve.stepping import init, step
from fsqpjax.solve.progress import log
from fsqpjax.model.statements import *
from fsqpjax.model.status import Status
from fsqpjax.fsqp.method import FSQP
__version__ = "0.1.0"
from fsqpjax.sqp.method import SQP
