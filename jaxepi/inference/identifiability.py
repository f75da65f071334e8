"""What the data leave undetermined, judged from the Fisher information at the best fit.

The information is exactly singular along a direction that changes no prediction, wherever the
search stopped. The Hessian is so only at the very minimum.
"""

from typing import NamedTuple

import numpy as np

from jaxepi.inference.problem import Evaluation, Problem

_LEAST_LOADING = 1e-3


class Diagnosis(NamedTuple):
    """Masks over the coordinates, and the directions in which the likelihood is flat or curved.

    Attributes:
        at_bound: Ran to an end of its range.
        inert: Changes no prediction.
        confounded: Can be offset by others.
        scales: The root of each coordinate's information. Directions are in these units.
    """

    at_bound: np.ndarray
    inert: np.ndarray
    confounded: np.ndarray
    scales: np.ndarray
    flat: np.ndarray
    curved: np.ndarray

    @property
    def undetermined(self) -> np.ndarray:
        return self.at_bound | self.inert | self.confounded

    def leaves_open(self, gradients: np.ndarray) -> np.ndarray:
        """Whether a flat direction changes each quantity, given the gradient of its logarithm."""
        scaled = np.where(self.inert, 0, gradients / self.scales)
        drift = np.linalg.norm(scaled @ self.flat, axis=-1)
        moves = np.any(np.abs(gradients[..., self.inert]) > _LEAST_LOADING, axis=-1)
        return moves | (drift > _LEAST_LOADING * np.linalg.norm(scaled, axis=-1))


def diagnose(problem: Problem, at: Evaluation) -> Diagnosis:
    own = np.diag(at.information)
    at_bound = _is_at_bound(problem, at)
    inert = lacks_effect(at) & ~at_bound
    active = ~inert & (own > 1e-200)
    scales = np.sqrt(np.where(active, own, 1))
    correlation = (at.information / scales / scales[:, None])[active][:, active]
    curvatures, axes = np.linalg.eigh(correlation)
    directions = np.eye(len(own))[:, active] @ axes
    is_flat = curvatures < (10 * max(problem.accuracy, 1e-6)) ** 2
    flat = directions[:, is_flat]
    confounded = np.linalg.norm(flat, axis=1) > _LEAST_LOADING
    return Diagnosis(at_bound, inert, confounded, scales, flat, directions[:, ~is_flat])


def lacks_effect(at: Evaluation) -> np.ndarray:
    return np.diag(at.information) < 1e-8


def _is_at_bound(problem: Problem, at: Evaluation) -> np.ndarray:
    """Halving the distance to the bound would go unnoticed, and the search was drawn there."""
    own, space = np.diag(at.information), problem.space
    is_pressed = at.gradient * space.bends(at.point) > np.maximum(own, 1e-11)
    has_run = np.abs(at.point - problem.guess) > 6
    is_at_end = space.has_low & space.has_high & (np.abs(at.point) > 9)
    return (own > 0) & (own < 1e-3) & (is_pressed | has_run | is_at_end)
