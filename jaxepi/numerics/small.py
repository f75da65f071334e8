"""Algebra on small matrices, unrolled so that it fuses and needs no LAPACK call.

A small matrix is a list of rows. Its entries may be arrays of one shape, which makes it a batch.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact

Rows = Sequence[Sequence[Array]]

# Above this size, unrolling costs more to compile than it saves.
LARGEST_UNROLLED = 6


def total(terms: Any) -> Array:
    return reduce(add, terms)


def as_rows(matrix: Array) -> Rows:
    return [list(row) for row in matrix]


def transposed(rows: Rows) -> Rows:
    return [list(column) for column in zip(*rows, strict=True)]


def times_vector(rows: Rows, vector: Sequence[Array]) -> list[Array]:
    return [total(a * b for a, b in zip(row, vector, strict=True)) for row in rows]


def eliminate(rows: Rows) -> tuple[Rows, Array]:
    """The inverse and the determinant, by Gauss-Jordan elimination.

    There is no pivoting. Compartmental matrices need none, and exchanging rows would mix the
    rounding error of full compartments into nearly empty ones.
    """
    work = [list(row) for row in rows]
    pivots = []
    for p in range(len(work)):
        pivots.append(work[p][p])
        scale = 1 / work[p][p]
        work[p] = [scale if j == p else entry * scale for j, entry in enumerate(work[p])]
        for i, row in enumerate(work):
            if i != p:
                work[i] = [
                    -row[p] * scale if j == p else entry - row[p] * work[p][j]
                    for j, entry in enumerate(row)
                ]
    return work, reduce(jnp.multiply, pivots)


def invert(matrix: Inexact[Array, "n n"]) -> tuple[Inexact[Array, "n n"], Inexact[Array, ""]]:
    """The inverse of one matrix of any size, and its determinant's sign (or complex phase)."""
    if len(matrix) > LARGEST_UNROLLED:
        return jnp.linalg.inv(matrix), jnp.linalg.slogdet(matrix).sign
    inverse, determinant = eliminate(as_rows(matrix))
    return jnp.array(inverse), determinant / jnp.abs(determinant)


def combine(weights: Inexact[Array, " n"], arrays: Inexact[Array, "n ..."]) -> Array:
    """The sum of `weights[i] * arrays[i]`."""
    if len(weights) > 8:
        return jnp.tensordot(weights, arrays, 1)
    return total(weight * array for weight, array in zip(weights, arrays, strict=True))


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """A quotient that is 0, with finite derivatives, where the denominator is 0."""
    empty = jnp.equal(denominator, 0)
    return numerator * jnp.where(empty, 0, 1 / jnp.where(empty, 1, denominator))
