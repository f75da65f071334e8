"""A stiff diffrax solver that takes its linear algebra from the caller."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxepi.numerics.small import combine, ratio
from jaxepi.numerics.trees import repeated, store, zeros_like
from jaxepi.solving.tableau import COUPLINGS, DENSE, DRIFTS, GAMMA, NODES, POINTS, SOLUTION, STAGES

DenseStep = dict[str, PyTree]  # The arguments of `Quartic`, less its times.


class Stages(NamedTuple):
    """A step's working. `changes` and `points`, at which slopes were taken, have a row a stage."""

    y0: PyTree
    y1: PyTree
    changes: PyTree
    points: PyTree
    solve: Callable[[PyTree], PyTree]

    def dense(self) -> DenseStep:
        def bulges(changes: Array) -> Array:
            return jnp.stack([combine(np.asarray(row, changes.dtype), changes) for row in DENSE])

        return dict(y0=self.y0, y1=self.y1, bulges=jax.tree.map(bulges, self.changes))


class Quartic(diffrax.AbstractLocalInterpolation):
    """The solution within a step, to fourth order."""

    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    y0: PyTree
    y1: PyTree
    bulges: PyTree

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        share = ratio(t0 - self.t0, self.t1 - self.t0)

        def between(y0: Array, y1: Array, bulge: Array) -> Array:
            curve = bulge[0] + share * (bulge[1] + share * bulge[2])
            return (1 - share) * y0 + share * (y1 + (1 - share) * curve)

        return jax.tree.map(between, self.y0, self.y1, self.bulges)


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """Rodas5P: L-stable, of order 5, with one factorisation a step and no Newton iteration.

    Attributes:
        resolvent: `resolvent(t, y, args, c)` returns a function that solves (I - c J) x = r.
    """

    resolvent: Callable[..., Callable[[PyTree], PyTree]]
    is_autonomous: bool = False

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = Quartic

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: Any,
        made_jump: Any,
    ) -> tuple:
        stages = self.stages(terms, jnp.asarray(t0), t1 - t0, y0, args)
        error = jax.tree.map(lambda k: k[-1], stages.changes)
        return stages.y1, error, stages.dense(), None, diffrax.RESULTS.successful

    def stages(self, terms: Any, t0: Array, size: Array, y0: PyTree, args: PyTree) -> Stages:
        """Scaled by the step size, never divided by it, so a step of size 0 has derivatives."""
        solve = self.resolvent(t0, y0, args, GAMMA * size)
        drift = None
        if not self.is_autonomous:
            _, drift = jax.jvp(lambda t: terms.vf(t, y0, args), (t0,), (jnp.ones_like(t0),))

        def add_stage(carry: tuple, row: tuple) -> tuple[tuple, PyTree]:
            (changes, y, coupled), (index, node, drift_weight, points, couplings) = carry, row
            slope = terms.vf(t0 + node * size, y, args)
            if drift is not None:
                slope = jax.tree.map(lambda f, d: f + size * drift_weight * d, slope, drift)
            change = solve(jax.tree.map(lambda f, c: GAMMA * (size * f + c), slope, coupled))
            changes = store(changes, index, change)
            # Carrying the next stage's sums stops XLA from redoing them for each of their uses.
            ahead = jax.tree.map(lambda y, k: y + combine(points, k), y0, changes)
            return (changes, ahead, jax.tree.map(partial(combine, couplings), changes)), y

        # A loop over stages, not eight copies, keeps compilation short.
        following = np.vstack([POINTS[1:], SOLUTION]), np.roll(COUPLINGS, -1, axis=0)
        table = np.arange(STAGES, dtype=np.uint32), np.array(NODES), np.array(DRIFTS), *following
        start = repeated(zeros_like(y0), STAGES), y0, zeros_like(y0)
        (changes, y1, _), points = lax.scan(add_stage, start, table)
        return Stages(y0, y1, changes, points, solve)
