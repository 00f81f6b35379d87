"""Between the user's pytrees and flat vectors."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fsqpjax.model.statements import PyTree


@dataclass(frozen=True)
class Layout:
    """The structure and shapes of a pytree. Unlike `ravel_pytree`'s closure, it can key a cache."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return Layout(structure, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure) and len(self.shapes) == 1

    def unflatten(self, vector: Array | np.ndarray) -> PyTree:
        """The pytree held in the last axis of `vector` (..., size); leading axes are kept."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(vector[..., start:stop].reshape((*vector.shape[:-1], *shape)))
            start = stop
        return self.structure.unflatten(leaves)


def namespace(*trees: PyTree) -> Any:
    """NumPy for host data, so that checking a problem compiles nothing and sees its values."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
    return jnp if traced else np


def flatten(tree: PyTree, dtype: Any) -> Array:
    """All the leaves in one vector."""
    xp = namespace(tree)
    leaves = [xp.ravel(xp.asarray(leaf, dtype)) for leaf in jax.tree.leaves(tree)]
    return xp.concatenate(leaves) if leaves else xp.zeros(0, dtype)


def real_array(value: Any, name: str, dtype: Any = None) -> Array:
    """`value` as a real array, or an error that names it."""
    try:
        array = namespace(value).asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from error
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Split it into real and imaginary parts.")
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must hold real numbers, got {value!r}.")
    return array.astype(dtype or jax.dtypes.canonicalize_dtype(array.dtype))


def is_plain(value: Any) -> bool:
    """Whether `value` is a Python or NumPy number, or what `jit` makes of a Python one."""
    weak = getattr(value, "weak_type", False) and np.ndim(value) == 0
    return isinstance(value, numbers.Number) or weak


def join_lists(tree: PyTree, name: str) -> PyTree:
    """Turn each list of plain numbers into one array."""

    def is_vector(node: Any) -> bool:
        return isinstance(node, list) and bool(node) and all(map(is_entry, node))

    def is_entry(node: Any) -> bool:
        return is_plain(node) or is_vector(node)

    return jax.tree.map(
        lambda node: real_array(node, name) if is_vector(node) else node, tree, is_leaf=is_vector
    )


def read_variables(x0: PyTree, name: str = "x0") -> tuple[Array, Layout]:
    """The start as a float vector (n,), and its layout."""
    x0 = join_lists(x0, name)
    leaves = jax.tree.leaves(x0)
    arrays = [real_array(leaf, name) for leaf in leaves]
    floats = [
        array.dtype
        for array, leaf in zip(arrays, leaves, strict=True)
        if jnp.issubdtype(array.dtype, jnp.floating) and type(leaf) is not float
    ]
    dtype = jnp.result_type(*floats) if floats else jnp.result_type(float)
    if dtype.itemsize < 4:
        raise TypeError(f"{name} is {dtype}, too coarse to optimise in. Use float32 or float64.")
    layout = Layout.of(x0)
    if layout.size == 0:
        raise ValueError(f"{name} holds no variables.")
    return flatten(arrays, dtype), layout
