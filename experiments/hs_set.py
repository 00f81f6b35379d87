"""82 Hock-Schittkowski problems, as encoded by sif2jax, and a KKT check that uses only SciPy."""

import csv
import importlib
import importlib.util
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

import fsqpjax as fq
from experiments import peers

with open(Path(__file__).with_name("hock_schittkowski.csv")) as file:
    TABLE = {row["name"]: row for row in csv.DictReader(file)}


class Units(NamedTuple):
    """The solver sees `objective·f + offset`, `equalities·h`, `inequalities·g`, `variables·x`."""

    objective: float
    offset: float
    equalities: np.ndarray
    inequalities: np.ndarray
    variables: np.ndarray


@dataclass
class Case:
    name: str
    source: object
    optimum: float
    x0: np.ndarray
    bounds: tuple

    def f(self, x):
        return self.source.objective(x, self.source.args)

    def rows(self, x):
        """The equalities, and the inequalities as g <= 0."""
        h, g = self.source.constraint(x) if hasattr(self.source, "constraint") else (None, None)
        return ravel_pytree(h)[0].astype(float), -ravel_pytree(g)[0].astype(float)

    @cached_property
    def plain_units(self):
        h, g = jax.eval_shape(self.rows, self.x0)
        return Units(1.0, 0.0, np.ones(h.size), np.ones(g.size), np.ones(self.x0.size))

    def random_units(self, rng):
        _, _, h, g, x = self.plain_units
        scale = 10 ** rng.uniform(-8, 8)
        spread = (10 ** rng.uniform(-p, p, v.size) for p, v in ((6, h), (6, g), (3, x)))
        return Units(scale, scale * rng.normal(0, 100), *spread)

    def perturbed_start(self, rng):
        return self.x0 + 0.1 * np.maximum(1, np.abs(self.x0)) * rng.standard_normal(self.x0.size)

    def scaled(self, y, units):
        x = y / units.variables
        h, g = self.rows(x)
        f = units.objective * self.f(x) + units.offset
        return f, units.equalities * h, units.inequalities * g

    def solve(self, x0, units, **options):
        """With default options, and no row marked as affine."""
        constraints = []
        if units.equalities.size:
            constraints.append(fq.Equality(lambda y: self.scaled(y, units)[1]))
        if units.inequalities.size:
            constraints.append(fq.Inequality(lambda y: self.scaled(y, units)[2]))
        bounded = np.isfinite(self.bounds).any()
        return fq.minimize(
            lambda y: self.f(y / units.variables) * units.objective + units.offset,
            x0 * units.variables,
            constraints=constraints,
            bounds=tuple(side * units.variables for side in self.bounds) if bounded else None,
            **options,
        )

    @cached_property
    def _evaluate(self):
        return jax.jit(lambda y, units: (self.scaled(y, units), jax.jacfwd(self.scaled)(y, units)))

    def slsqp(self, x0, units):
        """SciPy's result, with exact gradients."""

        def at(y):
            return [[np.array(rows) for rows in (f, g, h)] for f, h, g in self._evaluate(y, units)]

        start, box = x0 * units.variables, tuple(side * units.variables for side in self.bounds)
        return peers.slsqp(peers.Plain.of(at, start, box), start, ftol=1e-10, maxiter=500)

    def judge(self, x, dtype="float64"):
        """Whether `x` reaches the known optimum, and whether it is a KKT point at all.

        A float32 answer is allowed 100 times the error, and the rounding of each row.
        """
        (f, h, g), (df, dh, dg) = jax.tree.map(np.array, self._evaluate(x, self.plain_units))
        (lower, upper), single = self.bounds, dtype == "float32"
        loose, rounding = (100, 16 * np.finfo(dtype).eps * np.abs(x)) if single else (1, 0 * x)
        excess = np.abs(h) - np.abs(dh) @ rounding, g - np.abs(dg) @ rounding
        violation = np.max(np.concatenate([*excess, lower - x - rounding, x - upper - rounding]))
        if not (violation <= 1e-6 * loose and np.isfinite(f)):
            return False, False
        solved = f <= self.optimum + 1e-5 * loose * max(1, abs(self.optimum))
        size, identity = np.maximum(1, np.abs(x)), np.eye(x.size)
        normals = np.vstack([
            dh, -dh, dg[g >= -1e-5 * np.maximum(1, np.abs(dg) @ size)],
            identity[upper - x <= 1e-5 * size], -identity[x - lower <= 1e-5 * size], 0 * size,
        ])  # fmt: skip
        if not (np.isfinite(normals).all() and np.isfinite(df).all()):
            return solved, solved
        residual = optimize.nnls((normals * size).T, -df * size, maxiter=1000)[1]
        return solved, residual <= 1e-4 * loose * max(1, abs(f), np.linalg.norm(df * size))


def load(name):
    """One problem. Its parent packages are left unrun, since they import thousands of others."""
    row = TABLE[name]
    module = f"sif2jax.cutest.{row['module']}"
    if "sif2jax" not in sys.modules:
        sys.modules["sif2jax"] = importlib.util.module_from_spec(
            importlib.util.find_spec("sif2jax")
        )
    for package in ("sif2jax.cutest", module.rpartition(".")[0]):
        if package not in sys.modules:
            sys.modules[package] = importlib.util.module_from_spec(
                importlib.util.find_spec(package)
            )
    source = getattr(importlib.import_module(module), name)()
    x0 = np.array(source.y0, float)
    sides = source.bounds or (-np.inf, np.inf)
    bounds = tuple(np.broadcast_to(np.array(side, float), x0.shape) for side in sides)
    return Case(name, source, float(row["optimum"]), x0, bounds)
