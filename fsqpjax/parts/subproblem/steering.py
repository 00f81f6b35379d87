"""The subproblems of Sℓ1QP and Sℓ∞QP (survey, 3.3), with a penalty steered to feasibility (4.3).

The rule is that of Byrd, Nocedal and Waltz. If the linearised rows can be met inside the box, the
penalty rises until they are, which gives the plain QP's step. If not, it rises until the elastic
QP makes a fair share of the headway that is possible.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.iteration.curvature import Quadratic
from fsqpjax.iteration.phase import share_left
from fsqpjax.iteration.types import Direction, Limits, LocalModel, Steering, Step
from fsqpjax.kernels.control import choose, when
from fsqpjax.kernels.numerics import epsilon, where
from fsqpjax.model.problem import Problem
from fsqpjax.parts.subproblem.active_set import DualActiveSet
from fsqpjax.parts.subproblem.linear_program import flat, without_objective
from fsqpjax.parts.subproblem.nonconvex import with_true_hessian

FAIR_SHARE, RISE = 0.1, 10.0  # their values


@dataclass(frozen=True)
class Priced(DualActiveSet):
    """A solver that chooses the penalty. The state is the last price, which never falls."""

    def init(self, problem: Problem) -> Array:
        return jnp.ones((), problem.lower.dtype)

    def update(self, state: Any, model: LocalModel, direction: Direction, step: Step) -> Array:
        assert direction.steering is not None
        return direction.steering.price

    def solve(
        self, state: Any, model: LocalModel, quadratic: Quadratic, limits: Limits
    ) -> tuple[LocalModel, Direction]:
        """At the last price. Restoration is the limit of a high one, and has its own weights."""
        price = where(model.restart | ~model.phase.optimising, 1.0, state)
        return self.at_price(price, model, quadratic, limits)

    def at_price(
        self, price: Array, model: LocalModel, quadratic: Quadratic, limits: Limits
    ) -> tuple[LocalModel, Direction]:
        priced = model.phase._replace(elastic_weight=price * model.phase.elastic_weight)
        renewed, direction = super().solve((), model._replace(phase=priced), quadratic, limits)
        steering = Steering(price, share_left(renewed, direction.d))
        return renewed._replace(phase=model.phase), direction._replace(steering=steering)


def greatest_price(model: LocalModel) -> float:
    """Beyond it the objective would be lost in the rounding of the penalty."""
    return epsilon(model.level) ** -0.25


@dataclass(frozen=True)
class SteeredL1(Priced):
    def elastic(
        self, price: Array, model: LocalModel, quadratic: Quadratic, limits: Limits, near: Direction
    ) -> Direction:
        """The elastic QP's direction. The one `near` it is of the same shapes."""
        model = model._replace(phase=model.phase._replace(elastic=jnp.bool_(True)))
        return self.at_price(price, model, quadratic, limits)[1]

    def within(
        self, state: Any, model: LocalModel, quadratic: Quadratic, limits: Limits, free: Direction
    ) -> Direction:
        first = super().within(state, model, quadratic, limits, free)
        if self.may_be_elastic:
            wanted = first.elastic & model.phase.optimising
            first = when(wanted, lambda: self.steered(model, quadratic, limits, first), first)
        return self.finished(model, quadratic, first)

    def finished(self, model: LocalModel, quadratic: Quadratic, convex: Direction) -> Direction:
        return with_true_hessian(model, quadratic, convex, pinned=False)

    def steered(
        self, model: LocalModel, quadratic: Quadratic, limits: Limits, first: Direction
    ) -> Direction:
        """The first pass is a linear program, for the least violation that the box allows."""
        assert first.steering is not None
        seeking = without_objective(model)

        def attempt(carry: tuple[Array, Array, Array, Direction]) -> Any:
            _, price, least, _ = carry
            probing = least < 0
            at, factor = choose(probing, (seeking, flat(seeking).factor), (model, quadratic.factor))
            found = self.elastic(price, at, quadratic._replace(factor=factor), limits, first)
            assert found.steering is not None
            left = found.steering.left
            short = (1 - left < FAIR_SHARE * (1 - least)) & (RISE * price <= greatest_price(model))
            price = where(probing, price, RISE * price)
            return probing | short, price, where(probing, left, least), found

        start = jnp.bool_(True), first.steering.price, -jnp.ones_like(model.level), first
        return lax.while_loop(lambda carry: carry[0], attempt, start)[-1]
