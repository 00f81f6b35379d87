import functools
import jax, jax.numpy as jnp, numpy as np
from fsqpjax.model.build import build
from fsqpjax.solve.driver import *
from fsqpjax.solve.schedule import scheduled
from fsqpjax.fsqp.method import FSQP
from fsqpjax.kernels.numerics import full_precision
@functools.partial(jax.jit, static_argnames=("method","callback","history"))
@full_precision
def _solve(problem,x,limits,warm,method,callback,history):
    problem=problem.with_working_sets(method.working_set)
    state,rec=scheduled(functools.partial(run,method=method,callback=callback,history=history))(problem,x,limits,warm)
    return solution_of(problem,method,state,limits,rec)
def minimize(objective,x0,args=(),*,constraints=(),bounds=None,method=None,tol=None,max_iter=500,warm_start=None,callback=None,history=False):
    method=method or FSQP()
    p,x=build(objective,x0,args,constraints,bounds)
    tol=tol or method.default_tol(epsilon(x))
    return _solve(p,x,Limits(jnp.asarray(tol,x.dtype),jnp.int32(max_iter)),None,method,callback,max_iter+1 if history else None)
