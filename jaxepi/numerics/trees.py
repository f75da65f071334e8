"""Arithmetic on pytrees, and buffers that hold a pytree in each row."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree


def add(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, left, right)


def zeros_like(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


def repeated(tree: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), tree)


def entry(array: Array, index: Int[Array, ""]) -> Array:
    """`array[index]`, clamped to the ends."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def fetch(buffers: PyTree, index: Int[Array, ""]) -> PyTree:
    return jax.tree.map(lambda buffer: entry(buffer, index), buffers)


def store(buffers: PyTree, index: Int[Array, ""], values: PyTree) -> PyTree:
    def update(buffer: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            buffer, value, index, 0, allow_negative_indices=False
        )

    return jax.tree.map(update, buffers, values)
