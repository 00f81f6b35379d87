"""What the filter and the augmented Lagrangian share."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.iteration.merit import Judgement, Merit
from fsqpjax.iteration.types import Direction, LocalModel
from fsqpjax.kernels.control import choose
from fsqpjax.kernels.numerics import where
from fsqpjax.model.problem import Point, Problem
from fsqpjax.parts.acceptance.penalty import ExactPenalty, stays_near

SUFFICIENT = 1e-4
OUTGROWN = 1e3  # once the scales have changed by this factor, what was learnt in them is dropped

Judge = Callable[[Point, Array], Judgement]


class Units(NamedTuple):
    """The scales in which a rule keeps its records."""

    row: Array  # (m,)
    objective: Array


class RuleState(NamedTuple):
    penalty: Array  # (m,) of the ℓ1 merit function
    units: Units
    own: Any


@dataclass(frozen=True)
class OrdinaryStepRule(ExactPenalty, abc.ABC):
    """A rule for plain SQP steps. Others lower the ℓ1 merit function, so that is their judge."""

    @abc.abstractmethod
    def first(self, problem: Problem) -> Any:
        """The rule's own state."""

    @abc.abstractmethod
    def judge(
        self, own: Any, fresh: Array, units: Units, model: LocalModel, direction: Direction,
        noise: Array,
    ) -> Judge: ...  # fmt: skip

    def init(self, problem: Problem) -> RuleState:
        penalty = super().init(problem)
        return RuleState(penalty, Units(penalty, penalty[0]), self.first(problem))

    def merit(self, state: Any, model: LocalModel, direction: Direction) -> Merit:
        merit = super().merit(state.penalty, model, direction)
        now = Units(model.scales.row, model.scales.objective)
        drift = where(model.phase.soft, now.row / state.units.row, 1.0)
        fresh = model.restart | jnp.any(jnp.maximum(drift, 1 / drift) > OUTGROWN)
        units, own = choose(fresh, (now, self.first(model.problem)), (state.units, state.own))
        by_rule = self.judge(own, fresh, units, model, direction, merit.noise)
        ordinary = model.phase.optimising & ~direction.elastic
        ordinary &= jnp.all(direction.d == direction.solution.d)

        def judge(trial: Point, t: Array) -> Judgement:
            by_penalty, (passed, change, after) = merit.judge(trial, t), by_rule(trial, t)
            passed &= stays_near(model, trial)
            return Judgement(
                where(ordinary, passed, by_penalty.passed),
                where(ordinary & passed, change, by_penalty.change),
                RuleState(by_penalty.state, units, choose(ordinary & (t > 0), after, own)),
            )

        return merit._replace(judge=judge)
