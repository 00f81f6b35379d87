"""Merit functions: how an acceptance rule judges the trial points along one direction."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from fsqpjax.model.problem import Point


class Judgement(NamedTuple):
    passed: Array
    change: Array  # in the merit function
    state: Any  # the rule's own, should the trial be taken


class Merit(NamedTuple):
    """A merit function along one direction."""

    slope: Array  # the change over a full step, to first order
    curvature: Array  # negative along a direction of negative curvature, else 0
    noise: Array  # a change within this is rounding
    judge: Callable[[Point, Array], Judgement]  # takes a trial, and the fraction t that led to it

    def predicted(self, t: Array) -> Array:
        return t * (self.slope + t * self.curvature / 2)
