"""Loops that can stop between two trips, and go on in NumPy or in compiled code."""

import abc
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from fsqpjax.functions.boundary import Filling
from fsqpjax.functions.jaxprs import length_of, scan_parts, while_parts
from fsqpjax.functions.signature import Hashed, operation_key
from fsqpjax.kernels.numerics import entry, with_entry
from fsqpjax.runtime.interpreted.holes import evaluated, has_holes

SHORT_LOOP = 100  # operations

Arrays = Sequence[Any]
Translate = Callable[[core.ClosedJaxpr, int], Callable[..., list[Any]]]


class Loop(abc.ABC):
    """Its `inputs` are those of its equation, and its `state` is a list of arrays."""

    def __init__(self, equation: core.JaxprEqn, enclosing: int | None):
        self.equation, self.length = equation, length_of(equation)
        self.enclosing = enclosing  # the length of the loop round it
        self.has_holes = has_holes(equation)
        self.trips = equation.params.get("length", 0)  # if that is known
        # A factorisation's loops stand in several places, which can share their code.
        self.key: Hashable = Hashed(operation_key(equation)) if self.length < SHORT_LOOP else self

    @abc.abstractmethod
    def start(self, inputs: Arrays) -> Arrays: ...

    @abc.abstractmethod
    def goes_on(self, run: Any, inputs: Arrays, state: Arrays) -> bool: ...

    @abc.abstractmethod
    def trip(self, run: Any, inputs: Arrays, state: Arrays) -> Arrays: ...

    @abc.abstractmethod
    def resumed(self, filling: Filling | None, most: Array, inputs: Arrays, state: Arrays) -> Any:
        """In JAX: the trips made, of at `most` so many; and then the state."""

    def left(self, state: Arrays) -> int:
        """The trips that are sure to follow."""
        return 0

    def results(self, state: Arrays) -> list[Any]:
        return list(state)


class While(Loop):
    def __init__(self, equation: core.JaxprEqn, enclosing: int | None, translate: Translate):
        super().__init__(equation, enclosing)
        self.programs = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        self.test, self.body = (translate(program, self.length) for program in self.programs)

    def start(self, inputs: Arrays) -> Arrays:
        return while_parts(self.equation, inputs)[2]

    def goes_on(self, run: Any, inputs: Arrays, state: Arrays) -> bool:
        return self.test(run, *while_parts(self.equation, inputs)[0], *state)[0]

    def trip(self, run: Any, inputs: Arrays, state: Arrays) -> Arrays:
        return self.body(run, *while_parts(self.equation, inputs)[1], *state)

    def resumed(self, filling: Filling | None, most: Array, inputs: Arrays, state: Arrays) -> Any:
        (test, body), (of_test, of_body, _) = self.programs, while_parts(self.equation, inputs)
        return lax.while_loop(
            lambda now: (now[0] < most) & evaluated(test, filling, *of_test, *now[1:])[0],
            lambda now: [now[0] + 1, *evaluated(body, filling, *of_body, *now[1:])],
            [jnp.int32(0), *state],
        )


class Scan(Loop):
    """Its state is the count of trips, the carry, and the results so far."""

    def __init__(self, equation: core.JaxprEqn, enclosing: int | None, translate: Translate):
        super().__init__(equation, enclosing)
        self.body = translate(equation.params["jaxpr"], self.length)
        self.carried = len(scan_parts(equation, equation.invars)[1])

    def start(self, inputs: Arrays) -> Arrays:
        types: list[Any] = [variable.aval for variable in self.equation.outvars[self.carried :]]
        stacks = (np.zeros(kind.shape, kind.dtype) for kind in types)
        return [np.int32(0), *scan_parts(self.equation, inputs)[1], *stacks]

    def goes_on(self, run: Any, inputs: Arrays, state: Arrays) -> bool:
        return state[0] < self.trips

    def trip(self, run: Any, inputs: Arrays, state: Arrays) -> Arrays:
        fixed, _, sequences = scan_parts(self.equation, inputs)
        place, carry, stacks = self._parts(state)
        results = self.body(run, *fixed, *carry, *(sequence[place] for sequence in sequences))
        for stack, result in zip(stacks, results[self.carried :], strict=True):
            stack[place] = result
        return [state[0] + 1, *results[: self.carried], *stacks]

    def resumed(self, filling: Filling | None, most: Array, inputs: Arrays, state: Arrays) -> Any:
        fixed, _, sequences = scan_parts(self.equation, inputs)
        body = self.equation.params["jaxpr"]
        trips = jnp.minimum(most, self.trips - state[0])

        def trip(now: list[Any]) -> list[Any]:
            place, carry, stacks = self._parts(now)
            results = evaluated(
                body, filling, *fixed, *carry, *(entry(s, place) for s in sequences)
            )
            pairs = zip(stacks, results[self.carried :], strict=True)
            return [
                now[0] + 1,
                *results[: self.carried],
                *(with_entry(s, place, r) for s, r in pairs),
            ]

        return [trips, *lax.while_loop(lambda now: now[0] < state[0] + trips, trip, list(state))]

    def left(self, state: Arrays) -> int:
        return self.trips - int(state[0])

    def results(self, state: Arrays) -> list[Any]:
        return list(state[1:])

    def _parts(self, state: Arrays) -> tuple[Any, Arrays, Arrays]:
        place = self.trips - 1 - state[0] if self.equation.params["reverse"] else state[0]
        return place, state[1 : 1 + self.carried], state[1 + self.carried :]
