"""What a solution keeps for a warm start, in two arrays: each result of a call has its price."""

import hashlib
import math
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    reals: Array  # (k,)
    integers: Array  # (l,) flags too
    form: str = field(metadata={"static": True})  # a digest of the tree's structure and types

    @staticmethod
    def of(tree: Any) -> "Packed":
        leaves = jax.tree.leaves(tree)
        reals = [jnp.ravel(leaf) for leaf in leaves if _is_real(leaf)]
        integers = [jnp.ravel(leaf).astype(jnp.int32) for leaf in leaves if not _is_real(leaf)]
        return Packed(jnp.concatenate(reals), jnp.concatenate(integers), _form(tree))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.reals.shape[:-1]

    def fits(self, like: Any) -> bool:
        return self.form == _form(like) and not self.batch_shape

    def unpacked(self, like: T) -> T:
        """The tree, given one that is `like` it."""
        sources, taken = (self.integers, self.reals), [0, 0]

        def next_leaf(model: Array) -> Array:
            kind = _is_real(model)
            start, taken[kind] = taken[kind], taken[kind] + math.prod(model.shape)
            return sources[kind][start : taken[kind]].reshape(model.shape).astype(model.dtype)

        return jax.tree.map(next_leaf, like)


def _is_real(leaf: Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))


def _form(tree: Any) -> str:
    """Methods whose parts keep arrays of the same shapes can start each other."""

    def plain(node: Any) -> Any:
        if isinstance(node, tuple):
            return tuple(map(plain, node))
        return node if node is None else (node.shape, node.dtype.name)

    return hashlib.sha256(repr(plain(tree)).encode()).hexdigest()[:16]


jax.export.register_pytree_node_serialization(
    Packed,
    serialized_name="fsqpjax.Packed",
    serialize_auxdata=lambda form: form[0].encode(),
    deserialize_auxdata=lambda form: (form.decode(),),
    from_children=lambda form, children: Packed(*children, *form),  # type: ignore[call-arg]
)
