"""Batches of real models, against SLSQP on jitted functions, and CasADi with no Python calls."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np

from experiments import peers
from experiments.measure import compiled, is_right, timed
from experiments.races.models import MODELS
from experiments.races.record import in_turn
from fsqpjax.extras import require

PEER_MEMBERS, OVERHEAD = 8, "our time, over that of the derivatives alone"
QUIET = {
    "ipopt": {"ipopt": {"print_level": 0, "sb": "yes"}},
    "sqpmethod": {
        "qpsol": "qrqp", "convexify_strategy": "regularize", "max_iter": 200,
        "qpsol_options": {"error_on_fail": False}
        | dict.fromkeys(["print_iter", "print_header", "print_info"], False),
    } | dict.fromkeys(["print_header", "print_iteration", "print_status"], False),
}  # fmt: skip


class Symbol:
    """One of CasADi's scalars, as an entry of a NumPy array."""

    def __init__(self, value):
        self.value = value

    def _with(self, operation, reflected, other):
        if isinstance(other, np.ndarray):
            return NotImplemented
        pair = self.value, other.value if isinstance(other, Symbol) else float(other)
        return Symbol(operation(*(pair[::-1] if reflected else pair)))

    def _applied(self, name):
        return Symbol(getattr(self.value, name)())


for _name in ("add", "sub", "mul", "truediv", "pow"):
    for _side in ("", "r"):
        _method = functools.partialmethod(Symbol._with, getattr(operator, _name), bool(_side))
        setattr(Symbol, f"__{_side}{_name}__", _method)
for _name in ("__neg__", "sin", "cos", "tan", "tanh", "exp"):
    setattr(Symbol, _name, functools.partialmethod(Symbol._applied, _name))


def casadi_solver(model, plugin):
    """A function from one member's data to the end point, with exact Hessians on `SX`."""
    casadi = require("casadi", "bench")
    x, p = casadi.SX.sym("x", model.x0.size), casadi.SX.sym("p", model.data.shape[1])
    inputs = [np.array(list(map(Symbol, casadi.vertsplit(vector)))) for vector in (x, p)]
    g, h = ([row.value for row in rows(*inputs)] if rows else [] for rows in (model.g, model.h))
    stated = {"x": x, "p": p, "f": model.f(*inputs).value, "g": casadi.vertcat(*g, *h)}
    solver = casadi.nlpsol("solver", plugin, stated, QUIET[plugin] | {"print_time": False})
    sides = {"lbx": model.bounds[0], "ubx": model.bounds[1], "ubg": 0}
    sides["lbg"] = [-np.inf] * len(g) + [0] * len(h)
    return lambda data: np.ravel(solver(x0=model.x0, p=data, **sides)["x"])


def jitted_functions(model):
    """A function from one member's data to its problem."""
    pairs = ((f, f and jax.jacobian(f)) for f in (model.f, model.g, model.h))
    calls = [f and jax.jit(f) for pair in pairs for f in pair]

    def plain(data):
        data = jnp.asarray(data)
        bound = (call and (lambda x, call=call: np.array(call(x, data))) for call in calls)
        return peers.Plain(*bound, model.bounds)

    return plain


def derivatives_alone(model, x):
    """Seconds for one member's values, Jacobian and Hessian, at the points `x`."""

    def rows(x, p):
        return jnp.hstack([f(x, p) for f in (model.f, model.g, model.h) if f])

    def at(member):
        hessian = jax.hessian(lambda x, p: rows(x, p).sum())
        return rows(*member), jax.jacrev(rows)(*member), hessian(*member)

    program = peers.faster_batch(at, (x, model.data))
    return timed(lambda: program((x, model.data)))[0] / len(x)


def race(name, known=MODELS):
    model = known[name]()
    plain, few = jitted_functions(model), model.data[:PEER_MEMBERS]
    batch, compiling = compiled(model.solve, model.data)
    solvers = {plugin: casadi_solver(model, plugin) for plugin in QUIET}
    solvers["SciPy"] = lambda data: peers.scipy_slsqp(plain(data), model.x0)
    sides = {side: lambda solve=solve: list(map(solve, few)) for side, solve in solvers.items()}
    ours = batch(model.data)

    def right(results):
        """A peer is right if it does as well as we do. We are if we report success."""
        counts = {"fsqpjax": int(np.sum(ours.success))}
        for side in solvers:
            ends = zip(map(plain, few), results[side], ours.fun, strict=False)
            counts[side] = sum(bool(is_right(p.f(x), p.violation(x), best)) for p, x, best in ends)
        return counts

    found = in_turn({"fsqpjax": lambda: batch(model.data)} | sides, right, compiling)
    needed = float(np.mean(ours.iterations + 1)) * derivatives_alone(model, ours.x)
    return found._replace(notes={OVERHEAD: found.medians()["fsqpjax"] / needed})
