"""The form that every ready-made problem takes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fsqpjax.model.statements import Constraint, Objective
from fsqpjax.results.solution import Solution
from fsqpjax.runtime.minimize import minimize


@dataclass(frozen=True)
class Benchmark:
    """A problem with its standard start and its best known value."""

    objective: Objective
    x0: Any
    optimum: float
    constraints: tuple[Constraint, ...] = ()
    bounds: Any = None

    def solve(self, x0: Any = None, **options: Any) -> Solution:
        """`fq.minimize` on this problem, from the standard start unless another is given."""
        start = np.array(self.x0, float) if x0 is None else x0
        return minimize(
            self.objective, start, constraints=self.constraints, bounds=self.bounds, **options
        )
