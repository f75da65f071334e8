"""The reverse derivative of a Rosenbrock step, from the equations that define its stages.

With time in units of the step, f the field, and J and d its derivatives in y and t at the start,

    k[i] = GAMMA (f(node[i], Y[i]) + J k[i] + drift[i] d + sum of couplings[i, j] k[j]),
    Y[i] = y0 + sum of points[i, j] k[j].

So each stage takes one transposed solve, and one pull-back through f and its derivative along
k[i]. JAX's own pull-back would go through every entry of J, and takes nearly twice as long.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxepi.numerics.small import combine, total
from jaxepi.numerics.trees import add, store, zeros_like
from jaxepi.solving.rosenbrock import DenseStep, Stages
from jaxepi.solving.tableau import COUPLINGS, DENSE, DRIFTS, GAMMA, NODES, POINTS, SOLUTION, STAGES

Field = Callable[[PyTree, Array, PyTree], PyTree]

# Row s: the weight of stage s in each point, in each right-hand side, in y1 and in the bulges.
_USES = POINTS.T, COUPLINGS.T, np.array(SOLUTION), np.array(DENSE).T


def pull_back_step(
    field: Field, inputs: PyTree, stages: Stages, on_dense: DenseStep, is_autonomous: bool
) -> tuple[PyTree, PyTree]:
    """The cotangents of `inputs` and of y0, for a step of size 1 along `field(inputs, t, y)`."""
    solve_transposed = jax.linear_transpose(stages.solve, stages.y0)

    def gathered(uses: tuple, on_points: PyTree, on_rights: PyTree) -> PyTree:
        def gather(points: Array, rights: Array, y1: Array, bulges: Array) -> Array:
            through_later = combine(uses[0], points) + combine(uses[1], rights)
            return through_later + uses[2] * y1 + combine(uses[3], bulges)

        return jax.tree.map(gather, on_points, on_rights, on_dense["y1"], on_dense["bulges"])

    def through_stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
        on_change, on_points, on_rights, on_sources = carry
        index, node, drift, change, point, earlier_uses = row

        def right(sources: tuple, point: PyTree) -> PyTree:
            (inputs, y0), start = sources, jnp.zeros_like(node)
            if is_autonomous:
                _, linear = jax.jvp(lambda y: field(inputs, start, y), (y0,), (change,))
            else:
                _, linear = jax.jvp(lambda *at: field(inputs, *at), (start, y0), (drift, change))
            return add(field(inputs, node, point), linear)

        on_right = jax.tree.map(lambda x: GAMMA * x, solve_transposed(on_change)[0])
        more, on_point = jax.vjp(right, (inputs, stages.y0), point)[1](on_right)
        on_points, on_rights = store((on_points, on_rights), index, (on_point, on_right))
        on_earlier = gathered(earlier_uses, on_points, on_rights)
        return (on_earlier, on_points, on_rights, add(on_sources, more)), None

    empty = zeros_like(stages.changes)
    on_last = gathered(tuple(jnp.asarray(uses[-1]) for uses in _USES), empty, empty)
    start = on_last, empty, empty, (zeros_like(inputs), add(on_dense["y0"], on_dense["y1"]))
    table = np.arange(STAGES, dtype=np.uint32), np.array(NODES), np.array(DRIFTS)
    rows = *table, stages.changes, stages.points, tuple(np.roll(uses, 1, 0) for uses in _USES)
    _, on_points, _, (on_inputs, on_y0) = lax.scan(through_stage, start, rows, reverse=True)[0]
    return on_inputs, add(on_y0, jax.tree.map(total, on_points))
