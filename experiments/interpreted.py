"""Solving a batch by plain calls that stay on NumPy, however long they take."""

import math
from unittest import mock

import jax
import numpy as np

from fsqpjax.runtime.interpreted import run


def interpreted(solve):
    """`solve` over the first axis of its arguments, as `jax.vmap` would."""

    def in_turn(*batch):
        members = range(len(jax.tree.leaves(batch)[0]))
        with mock.patch.object(run, "LEAST_PRICE", math.inf):
            found = [solve(*jax.tree.map(lambda leaf, i=i: leaf[i], batch)) for i in members]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)

    return in_turn
