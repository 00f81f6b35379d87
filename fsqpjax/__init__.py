from fsqpjax.solve.minimize import minimize
from fsqpjax.model.statements import *
from fsqpjax.model.status import Status
from fsqpjax.fsqp.method import FSQP
__version__ = "0.1.0"
