"""A stiff diffrax solver that takes its linear algebra from the caller."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxepi.numerics.small import combine, ratio

# Rodas5P: Steinebach (2023), "Construction of Rosenbrock-Wanner method Rodas5P and numerical
# benchmarks within the Julia Differential Equations package". Row s belongs to stage s.
GAMMA = 0.21193756319429014
# fmt: off
_LAST = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
         0.030198172008377946]
_POINTS = [
    [],
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _LAST,
    [*_LAST, 1.0],
    [*_LAST, 1.0, 1.0],
]
_SOLUTION = [*_LAST, 1.0, 1.0, 1.0]
_COUPLINGS = [
    [],
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627],
]
_NODES = [0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
          1.0, 1.0, 1.0]
_DRIFTS = [GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
           2.325825639765069, 0.0, 0.0, 0.0]
_DENSE = [
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722],
]
# fmt: on
_STAGES = 8


def _padded(rows: list[list[float]]) -> np.ndarray:
    return np.array([[*row, *[0.0] * (_STAGES - len(row))] for row in rows])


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
        stages, y1 = self._stages(terms, jnp.asarray(t0), t1 - t0, y0, args)

        def weighted(weights: Any) -> PyTree:
            return jax.tree.map(lambda k: combine(np.asarray(weights, k.dtype), k), stages)

        bulges = jax.tree.map(lambda *rows: jnp.stack(rows), *map(weighted, _DENSE))
        error = jax.tree.map(lambda k: k[-1], stages)
        return y1, error, dict(y0=y0, y1=y1, bulges=bulges), None, diffrax.RESULTS.successful

    def _stages(self, terms: Any, t0: Array, size: Array, y0: PyTree, args: PyTree) -> tuple:
        """Scaled by the step size, never divided by it, so a step of size 0 has derivatives."""
        solve = self.resolvent(t0, y0, args, GAMMA * size)
        drift = None
        if not self.is_autonomous:
            _, drift = jax.jvp(lambda t: terms.vf(t, y0, args), (t0,), (jnp.ones_like(t0),))

        def add_stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
            (stages, y, coupled), (index, node, drift_weight, points, couplings) = carry, row
            slope = terms.vf(t0 + node * size, y, args)
            if drift is not None:
                slope = jax.tree.map(lambda f, d: f + size * drift_weight * d, slope, drift)
            stage = solve(jax.tree.map(lambda f, c: GAMMA * (size * f + c), slope, coupled))
            store = lambda k, new: lax.dynamic_update_index_in_dim(k, new, index, 0)  # noqa: E731
            stages = jax.tree.map(store, stages, stage)
            # Carrying the next stage's sums stops XLA from redoing them for each of their uses.
            y = jax.tree.map(lambda y, k: y + combine(points, k), y0, stages)
            return (stages, y, jax.tree.map(lambda k: combine(couplings, k), stages)), None

        # A loop over stages, not eight copies, keeps compilation short.
        following = _padded([*_POINTS[1:], _SOLUTION]), _padded([*_COUPLINGS[1:], []])
        table = np.arange(_STAGES, dtype=np.uint32), np.array(_NODES), np.array(_DRIFTS), *following
        empty = jax.tree.map(lambda y: jnp.zeros((_STAGES, *y.shape), y.dtype), y0)
        start = empty, y0, jax.tree.map(jnp.zeros_like, y0)
        return lax.scan(add_stage, start, table)[0][:2]
