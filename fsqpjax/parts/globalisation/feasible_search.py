"""The arc search, as the thesis's working-set rule needs it (section 5.2)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from fsqpjax.iteration.types import Direction, LocalModel
from fsqpjax.model.problem import Point, Problem
from fsqpjax.model.working_set import SampledBlock
from fsqpjax.parts.globalisation.arc_search import Arc, ArcSearch


@dataclass(frozen=True)
class FeasibleArcSearch(ArcSearch):
    maximisers: bool = False  # the grid point that cut the step joins the next working set

    def init(self, model: LocalModel, direction: Direction, run: Array, first_trial: Array) -> Arc:
        arc = super().init(model, direction, run, first_trial)
        point = self.blamed(model.problem, arc.step.point, jnp.int32(-1))
        return arc._replace(step=arc.step._replace(point=point))

    def blamed(self, problem: Problem, trial: Point, culprit: Array) -> Point:
        if not self.maximisers:
            return trial
        index_set = tuple(
            block.blame(at, at, culprit - span.start)
            if isinstance(block, SampledBlock) and at is not None
            else at
            for (block, span), at in zip(problem.spans(), trial.index_set, strict=True)
        )
        return trial._replace(index_set=index_set)
