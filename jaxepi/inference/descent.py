"""Descending from one start to the nearest minimum of the loss.

A descent is a generator: it yields a point and is sent the evaluation there. So one fit can be
run by itself, and many in step, with their solves in one batch.
"""

from collections.abc import Generator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from jaxepi.inference.problem import Evaluation, Problem
from jaxepi.numerics.settings import float_type

# Gains in log-likelihood. A gain of g is left when the estimates are √(2g) standard errors short.
TOLERANCE = 5e-8
_TOLERANCE_AT_A_KINK = 0.05
_MEMORY = 4
_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 1.0, 4.0, 1e-7


class Descent(NamedTuple):
    end: Evaluation
    converged: bool
    steps: int


Descending = Generator[np.ndarray, Evaluation, Descent]


class _Bowl:
    """The quadratic that the gradient and the information give, over the moving coordinates."""

    def __init__(self, at: Evaluation, moving: np.ndarray) -> None:
        self.gradient, self.information = at.gradient[moving], at.information[moving][:, moving]
        curvatures, self.axes = np.linalg.eigh(self.information)
        self.curvatures = np.maximum(curvatures, 0) + 1e-14 * curvatures[-1] + 1e-100
        self.slopes = self.gradient @ self.axes

    def damped(self, radius: float) -> np.ndarray:
        """The curvatures, raised until the step to the bottom is no longer than `radius`."""
        curvatures = self.curvatures + max(
            0, np.max(np.abs(self.slopes) / radius - self.curvatures)
        )
        for _ in range(20):
            step = self.slopes / curvatures
            length = np.sqrt(step @ step)
            if length <= 1.05 * radius:
                break
            curvatures = curvatures + (length / radius - 1) * length**2 / (
                step @ (step / curvatures)
            )
        return curvatures

    def gain(self) -> float:
        """What a step of up to one unit promises. Towards a bound that dwindles, as it should."""
        step = self.slopes / self.damped(1.0)
        return float(step @ (self.slopes - self.curvatures * step / 2))


def is_settled(problem: Problem, at: Evaluation, moving: np.ndarray, tolerance: float) -> bool:
    """The stopping rule: nothing is left to gain, and nothing is stranded beside a bound."""
    return (
        _Bowl(at, moving).gain() < tolerance + at.resolution
        and not _stranded(problem, at, moving).any()
    )


def lbfgs(
    problem: Problem,
    start: Evaluation,
    moving: np.ndarray,
    most_steps: int,
    tolerance: float = TOLERANCE,
) -> Descending:
    """optax's L-BFGS, in coordinates that the Fisher information whitens afresh at each step.

    Far from the minimum the information, damped to a trust radius, is the better guide, so only
    nearby steps are remembered. They supply the curvature that it lacks when the fit is imperfect.
    """
    here, radius, memory = start, _FIRST_RADIUS, []  # type: ignore[var-annotated]
    bowl = _Bowl(here, moving)
    gain = bowl.gain()
    for steps in range(most_steps):
        stranded = _stranded(problem, here, moving)
        is_level = gain < tolerance + here.resolution
        if is_level and not stranded.any():
            return Descent(here, True, steps)
        if radius < _SMALLEST_RADIUS:
            return Descent(here, gain < _TOLERANCE_AT_A_KINK + here.roughness, steps)
        step = np.zeros(len(moving))
        if is_level:
            step[stranded] = -np.sign(here.gradient[stranded]) * radius
        else:
            step[moving] = _direction(bowl, memory, radius)
        trial = yield problem.space.held(here.point + step)
        length, fall = float(np.linalg.norm(step)), here.loss - trial.loss
        if not np.isfinite(fall):
            radius = length / 4
            continue
        change = step[moving], (trial.gradient - here.gradient)[moving]
        is_near = abs(fall) < 0.2 and change[0] @ change[1] > 0
        memory = [*memory, change][-_MEMORY:] if is_near else []
        next_bowl = _Bowl(trial, moving)
        next_gain = next_bowl.gain()
        # Where the solver's error hides the fall, the gradient still shows progress.
        is_hidden = abs(fall) <= here.roughness and (is_level or next_gain < 0.9 * gain)
        promised = -step @ (here.gradient + here.information @ step / 2)
        if is_hidden or fall > 0.7 * promised > 0:
            radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
        elif fall <= max(0.1 * promised, 0):
            radius = length / (2 if fall > 0 else 3)
        if fall > 0 or is_hidden:
            here, bowl, gain = trial, next_bowl, next_gain
    return Descent(here, is_settled(problem, here, moving, tolerance), most_steps)


def with_optimiser(problem: Problem, optimiser: optax.GradientTransformation) -> Any:
    """A descent like `lbfgs` by any optax optimiser, which sees the plain coordinates."""
    optimiser = optax.with_extra_args_support(optimiser)

    def loss(point: Array) -> Array:
        total = jnp.sum(problem.traced_loss(problem.space.values(point, jnp))[0])
        return jnp.where(jnp.isnan(total), jnp.inf, total)

    @jax.jit
    def update(gradient: Array, state: Any, point: Array, value: Array) -> tuple[Array, Any]:
        return optimiser.update(gradient, state, point, value=value, grad=gradient, value_fn=loss)

    def descend(
        problem: Problem, start: Evaluation, moving: np.ndarray, most_steps: int
    ) -> Descending:
        here = best = start
        state = optimiser.init(jnp.asarray(start.point, float_type()))
        for steps in range(most_steps):
            if is_settled(problem, here, moving, TOLERANCE):
                return Descent(here, True, steps)
            step, state = update(here.gradient * moving, state, here.point, np.asarray(here.loss))
            for shrinkage in 0.25 ** np.arange(8):
                trial = yield problem.space.held(here.point + shrinkage * np.asarray(step) * moving)
                if trial.loss < np.inf:
                    break
            else:
                break
            here, best = trial, min(best, trial, key=lambda at: at.loss)
        # A first-order method hovers about the minimum: a twentieth of a standard error will do.
        return Descent(best, is_settled(problem, best, moving, 1e-3), steps + 1)

    return descend


def _stranded(problem: Problem, at: Evaluation, moving: np.ndarray) -> np.ndarray:
    """Coordinates so near a bound that their gradient vanishes, though the data pull them away."""
    pulled_away = at.gradient * problem.space.bends(at.point) < 0
    curvature = np.diag(at.information)
    is_far = (np.abs(at.gradient) > curvature) & (at.gradient**2 > 0.01 * curvature)
    return moving & pulled_away & is_far & (curvature > 1e-60)


def _direction(bowl: _Bowl, memory: list, radius: float) -> np.ndarray:
    scales = np.sqrt(bowl.damped(radius))
    history = np.zeros((_MEMORY + 1, 2, len(scales)))
    for age, (step, change) in enumerate(reversed(memory)):
        # The damping belongs to the curvature that is remembered, too.
        step = step @ bowl.axes
        change = change @ bowl.axes + (scales**2 - bowl.curvatures) * step
        history[: _MEMORY - age] -= step * scales, change / scales
    history[:, 1] += bowl.slopes / scales
    step = -bowl.axes @ (np.asarray(_replay(history), float) / scales)
    return step / max(1, np.linalg.norm(step) / (1.05 * radius))


@jax.jit
def _replay(history: Float[Array, "point 2 free"]) -> Float[Array, " free"]:
    """L-BFGS's direction after a run of points, each with its gradient."""
    optimiser = optax.scale_by_lbfgs(_MEMORY, scale_init_precond=False)

    def remember(state: Any, visit: Array) -> tuple[Any, Array]:
        return optimiser.update(visit[1], state, visit[0])[::-1]

    return lax.scan(remember, optimiser.init(history[0, 0]), history)[1][-1]
