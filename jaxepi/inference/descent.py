"""Descending from one start to the nearest minimum of the loss.

A descent is a generator: it yields a point and is sent the evaluation there. So one fit can be
run by itself, and many in step, with their solves in one batch.
"""

from collections.abc import Generator
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from jaxepi.inference.problem import Evaluation, Problem

# Gains in log-likelihood. A gain of g is left when the estimates are √(2g) standard errors short.
TOLERANCE = 2e-7
_TOLERANCE_AT_A_KINK = 0.05
_MEMORY = 4
_NEAR = 0.2  # Across a step that changes the loss by more, the curvature changes too.
_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 1.0, 4.0, 1e-7


class Descent(NamedTuple):
    end: Evaluation
    converged: bool
    steps: int


Descending = Generator[np.ndarray, Evaluation, Descent]


class _Bowl:
    """The quadratic that the gradient and the information give, over the moving coordinates.

    `gain` is what a step of up to one unit promises. Towards a bound it dwindles, as it should.
    """

    def __init__(self, at: Evaluation, moving: np.ndarray) -> None:
        self.at, self.moving, self.gradient = at, moving, at.gradient[moving]
        curvatures, self.axes = np.linalg.eigh(at.information[moving][:, moving])
        self.curvatures = np.maximum(curvatures, 0) + (1e-14 * curvatures[-1] + 1e-100)
        self.slopes = self.gradient @ self.axes
        self.gain = self.promise(self.axes @ (-self.slopes / self.damped(1.0)))

    def promise(self, step: np.ndarray) -> float:
        step = step @ self.axes
        return -float(step @ (self.slopes + self.curvatures * step / 2))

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


def is_settled(problem: Problem, at: Evaluation, moving: np.ndarray, tolerance: float) -> bool:
    """The stopping rule: nothing is left to gain, and nothing is stranded beside a bound."""
    return (
        _Bowl(at, moving).gain < tolerance + at.resolution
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
    here, other, radius = _Bowl(start, moving), start, _FIRST_RADIUS
    memory: list[tuple[np.ndarray, np.ndarray]] = []
    for steps in range(most_steps):
        at, step = here.at, np.zeros(len(moving))
        if is_level := here.gain < tolerance + at.resolution:
            if not (stranded := _stranded(problem, at, moving)).any():
                return Descent(at, True, steps)
            straight = -np.sign(here.gradient) * radius * stranded[moving]
            step[moving] = straight
        else:
            curvatures = here.damped(radius)
            straight = _direction(here, curvatures, memory, radius)
            step[moving] = straight + _bend(here, curvatures, other, straight)
        if radius < _SMALLEST_RADIUS:
            return Descent(at, here.gain < _TOLERANCE_AT_A_KINK + at.roughness, steps)
        trial = yield problem.space.held(at.point + step)
        length, fall = float(np.linalg.norm(straight)), at.loss - trial.loss
        if trial.loss == np.inf or (length > 0.02 and _falls_off(at, trial)):
            radius = length / 4
            continue
        there = _Bowl(trial, moving)
        change = step[moving], there.gradient - here.gradient
        is_near = abs(fall) < _NEAR and change[0] @ change[1] > 0
        memory = [*memory, change][-_MEMORY:] if is_near else []
        # Where the solver's error hides the fall, the gradient still shows progress.
        is_hidden = abs(fall) <= at.roughness and (is_level or there.gain < 0.9 * here.gain)
        radius = _next_radius(radius, length, np.inf if is_hidden else fall, here.promise(straight))
        here, other = (there, at) if fall > 0 or is_hidden else (here, trial)
    return Descent(here.at, is_settled(problem, here.at, moving, tolerance), most_steps)


def _stranded(problem: Problem, at: Evaluation, moving: np.ndarray) -> np.ndarray:
    """Coordinates so near a bound that their gradient vanishes, though the data pull them away."""
    pulled_away = at.gradient * problem.space.bends(at.point) < 0
    curvature = np.diag(at.information)
    is_far = (np.abs(at.gradient) > curvature) & (at.gradient**2 > 0.01 * curvature)
    return moving & pulled_away & is_far & (curvature > 1e-60)


def _falls_off(at: Evaluation, trial: Evaluation) -> bool:
    """Whether a step passes an equilibrium's threshold, from where no gradient leads back."""
    return bool(np.any((np.diag(trial.information) == 0) & (np.diag(at.information) > 1e-3)))


def _next_radius(radius: float, length: float, fall: float, promised: float) -> float:
    if fall > max(0.7 * promised, 0):
        return min(max(radius, 2 * length), _LARGEST_RADIUS)
    return radius if fall > max(0.1 * promised, 0) else length / (2 if fall > 0 else 3)


def _bend(bowl: _Bowl, curvatures: np.ndarray, other: Evaluation, step: np.ndarray) -> np.ndarray:
    """The correction that makes a step follow a curved valley: its geodesic acceleration.

    The change in the Jacobian since the last point gives the predictions' second derivative in
    that direction, at no further cost.
    """
    at, moving = bowl.at, bowl.moving
    last, change = (at.point - other.point)[moving], (at.jacobian - other.jacobian)[:, moving]
    share = step @ last / (last @ last + 1e-30)
    curve = change @ (2 * share * step - share**2 * last)
    pull = ((curve * at.terms.information_m) @ at.jacobian)[moving]
    bend = -bowl.axes @ (pull @ bowl.axes / curvatures) / 2
    return bend if np.abs(bend).max() < np.abs(step).max() / 2 else np.zeros_like(bend)


def _direction(bowl: _Bowl, curvatures: np.ndarray, memory: list, radius: float) -> np.ndarray:
    if not memory:  # L-BFGS then follows the whitened gradient, which needs no call.
        return -bowl.axes @ (bowl.slopes / curvatures)
    scales = np.sqrt(curvatures)
    history = np.zeros((_MEMORY + 1, 2, len(scales)))
    for age, (step, change) in enumerate(reversed(memory)):
        # The damping belongs to the curvature that is remembered, too.
        step = step @ bowl.axes
        change = change @ bowl.axes + (curvatures - bowl.curvatures) * step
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
