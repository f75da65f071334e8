"""A closure as a pytree, so that derivative rules can see the arrays that it captures."""

from collections.abc import Callable
from typing import Any

import jax


def hoisted(function: Callable[..., Any], *example: Any) -> jax.tree_util.Partial:
    """`function`, traced once for arguments like `example`. Its leaves are arrays only."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    program, results = closed.jaxpr, jax.tree.structure(shapes)

    def evaluate(captured: list, *arguments: Any) -> Any:
        leaves = jax.core.eval_jaxpr(program, captured, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(results, leaves)

    return jax.tree_util.Partial(evaluate, [jax.numpy.asarray(c) for c in closed.consts])
