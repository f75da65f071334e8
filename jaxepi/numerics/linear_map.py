"""A linear map with a hand-written transpose, for use inside `custom_jvp` rules.

JAX cannot transpose a `while_loop`, and `custom_vjp` rules out forward mode. A primitive that
knows both directions gives one function `grad`, `jacfwd` and `hessian` alike.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, PyTree

Map = Callable[[PyTree, PyTree], PyTree]


class _Rule(NamedTuple):
    forward: Map  # Both take and return flat lists.
    transpose: Map
    constant_count: int
    shapes: tuple[tuple[tuple[int, ...], Any], ...]


def linear_map(
    forward: Map, transpose: Map, constants: PyTree, tangents: PyTree, like: PyTree
) -> PyTree:
    """`forward(constants, tangents)`, shaped as `like`. Neither map may close over a tracer."""
    constant_leaves, constant_tree = jax.tree.flatten(constants)
    tangent_leaves, tangent_tree = jax.tree.flatten(tangents)
    like_leaves, like_tree = jax.tree.flatten(like)

    def on_leaves(function: Map, tree: Any) -> Map:
        return lambda fixed, linear: jax.tree.leaves(
            function(jax.tree.unflatten(constant_tree, fixed), tree.unflatten(linear))
        )

    shapes = tuple((leaf.shape, leaf.dtype) for leaf in like_leaves)
    rule = _Rule(
        on_leaves(forward, tangent_tree),
        on_leaves(transpose, like_tree),
        len(constant_leaves),
        shapes,
    )
    results = _linear_map.bind(*constant_leaves, *tangent_leaves, rule=rule)
    return jax.tree.unflatten(like_tree, results)


@jax.custom_jvp
def nan_unless(ok: Bool[Array, ""], value: Array) -> Array:
    """`value`, or NaN with NaN derivatives.

    A failed member that the caller masks out of a batch leaves the shared gradient clean.
    """
    return jnp.where(ok, value, jnp.nan)


@nan_unless.defjvp
def _nan_unless_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def forward(ok: Array, tangent: Array) -> Array:
        return jnp.where(ok, tangent, jnp.nan)

    def transpose(ok: Array, cotangent: Array) -> Array:
        return jnp.where(ok | (cotangent == 0), cotangent, jnp.nan)

    ok, value = primals
    return nan_unless(ok, value), linear_map(forward, transpose, ok, tangents[1], value)


def _evaluate(*operands: Array, rule: _Rule) -> list[Array]:
    split = rule.constant_count
    return rule.forward(list(operands[:split]), list(operands[split:]))


def _abstract(*_: Any, rule: _Rule) -> list[Any]:
    return [jax.core.ShapedArray(shape, dtype) for shape, dtype in rule.shapes]


def _differentiate(primals: list, tangents: list, *, rule: _Rule) -> tuple[list, list]:
    tangents = [ad.instantiate_zeros(tangent) for tangent in tangents]
    return jax.jvp(partial(_evaluate, rule=rule), list(primals), tangents)


def _transpose(cotangents: list, *operands: Any, rule: _Rule) -> list[Array | None]:
    split = rule.constant_count
    pulled = rule.transpose(list(operands[:split]), [ad.instantiate_zeros(c) for c in cotangents])
    pairs = zip(operands[split:], pulled, strict=True)
    wanted = [value if ad.is_undefined_primal(x) else None for x, value in pairs]
    return [*[None] * split, *wanted]


def _batch(operands: list, axes: list, *, rule: _Rule) -> tuple[list[Array], list[int]]:
    split = rule.constant_count
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    tangents = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands[split:], axes[split:], strict=True)
    ]
    batched = partial(jax.vmap, in_axes=(list(axes[:split]), 0), axis_size=size)
    shapes = tuple(((size, *shape), dtype) for shape, dtype in rule.shapes)
    rule = _Rule(batched(rule.forward), batched(rule.transpose), split, shapes)
    return _linear_map.bind(*operands[:split], *tangents, rule=rule), [0] * len(shapes)


_linear_map = Primitive("jaxepi_linear_map")
_linear_map.multiple_results = True
_linear_map.def_impl(_evaluate)
_linear_map.def_abstract_eval(_abstract)
mlir.register_lowering(_linear_map, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_linear_map] = _differentiate
ad.primitive_transposes[_linear_map] = _transpose
batching.primitive_batchers[_linear_map] = _batch
