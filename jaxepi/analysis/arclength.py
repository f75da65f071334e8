"""Pseudo-arclength continuation of a curve of roots, on the host.

A point is a few logarithmic unknowns and then a position, which runs from 0 to 1 over the range of
a parameter. The number of points is not known beforehand, so the loop is in NumPy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxepi.numerics.settings import machine_epsilon

_LARGEST_LOG_STEP = 0.5
_LARGEST_TURN = 0.15  # Radians between neighbouring tangents.
_MOST_CORRECTIONS = 10
_MOST_POINTS_OUTSIDE = 150


class Local(NamedTuple):
    """The equations at a point. `height` gets plotted, and so should move in small steps."""

    residual: np.ndarray
    jacobian: np.ndarray
    floor: np.ndarray
    height: np.ndarray
    r0: np.ndarray
    ok: np.ndarray


class Node(NamedTuple):
    point: np.ndarray
    tangent: np.ndarray
    local: Local
    is_fold: bool = False
    is_stall: bool = False  # The curve goes on from here, but could not be followed.

    @property
    def position(self) -> float:
        return float(self.point[-1])

    @property
    def is_inside(self) -> bool:
        return 0 <= self.position <= 1


class _Lost(Exception):
    """Newton's method did not return to the curve."""


class Follower(NamedTuple):
    """Steps move the position by at most `spacing`, and the height by about `rise` at most."""

    evaluate: Callable[[np.ndarray], Local]
    spacing: float
    rise: float

    def curve_through(self, point: np.ndarray) -> list[Node]:
        """The whole curve through a root, in order. It may leave the range and come back."""
        local = self.evaluate(point)
        tangent = np.linalg.svd(local.jacobian)[2][-1]
        onwards, is_loop = self._follow(Node(point, tangent, local))
        if is_loop:
            return onwards
        backwards, _ = self._follow(Node(point, -tangent, local))
        first = onwards[0]._replace(is_stall=onwards[0].is_stall or backwards[0].is_stall)
        return [*backwards[:0:-1], first, *onwards[1:]]

    def _follow(self, first: Node) -> tuple[list[Node], bool]:
        nodes, length, outside = [first], self.spacing, 0
        highest = first.point[:-1]
        while not _is_finished(last := nodes[-1], highest) and outside < _MOST_POINTS_OUTSIDE:
            length = min(length, self._longest_step(last))
            if length < machine_epsilon() ** 0.6 or len(nodes) > 100 / self.spacing + 1000:
                return [*nodes[:-1], last._replace(is_stall=0 < last.position < 1)], False
            try:
                new = self._step(last, length)
            except (_Lost, np.linalg.LinAlgError):
                length /= 2
                continue
            if len(nodes) > 8 and passes_through([last, *new], first.point):
                return [*nodes, *(node for node in new if node.is_fold), first], True
            nodes += new
            highest = np.maximum(highest, new[-1].point[:-1])
            length, outside = 1.5 * length, 0 if new[-1].is_inside else outside + 1
        return nodes, False

    def _longest_step(self, node: Node) -> float:
        beyond = max(-node.position, node.position - 1, 0)
        sideways = abs(node.tangent[-1]) / (self.spacing + beyond / 2)
        return 1 / max(sideways, np.abs(node.tangent[:-1]).max() / _LARGEST_LOG_STEP)

    def _step(self, last: Node, length: float) -> list[Node]:
        """The next node, after the fold if one lies on the way. A step stops at the range's end."""
        guess = last.point + length * last.tangent
        ends = [end for end in (0, 1) if (last.position - end) * (guess[-1] - end) < 0]
        node = self._land(last, ends[0]) if ends else self._along(last, length)
        has_leapt = any((last.position - end) * (node.position - end) < 0 for end in (0, 1))
        is_steep = node.is_inside and abs(node.local.height - last.local.height) > self.rise
        if has_leapt or is_steep or node.tangent @ last.tangent < np.cos(_LARGEST_TURN):
            raise _Lost
        slopes = last.tangent[-1], node.tangent[-1]
        if slopes[0] * slopes[1] >= 0 or max(map(abs, slopes)) < machine_epsilon() ** 0.7:
            return [node]
        return [self._fold(last, node), node]

    def _fold(self, before: Node, after: Node) -> Node:
        reach = (after.point - before.point) @ before.tangent
        known = {0.0: before, reach: after}

        def slope(length: float) -> float:
            return (known.get(length) or self._along(before, length)).tangent[-1]

        length = brentq(slope, 0.0, reach, xtol=machine_epsilon() ** 0.75)
        return self._along(before, length)._replace(is_fold=True)

    def _along(self, last: Node, length: float) -> Node:
        return self._correct(last, last.point + length * last.tangent, last.tangent)

    def _land(self, last: Node, end: float) -> Node:
        guess = last.point + (end - last.position) / last.tangent[-1] * last.tangent
        return self._correct(last, np.append(guess[:-1], end), None)

    def _correct(self, last: Node, point: np.ndarray, normal: np.ndarray | None) -> Node:
        """Newton's method across `normal`, or at a fixed position if there is none."""
        epsilon, size, error = machine_epsilon(), np.inf, np.inf
        for _ in range(_MOST_CORRECTIONS):
            local = self.evaluate(point)
            if not local.ok:
                break
            previous, error = error, np.abs(local.residual).max()
            is_rounding = size < epsilon**0.5 and error > previous / 4
            if error < epsilon**0.85 or is_rounding:
                bordered = np.vstack([local.jacobian, last.tangent])
                tangent = np.linalg.solve(bordered, np.eye(len(point))[-1])
                return Node(point, tangent / np.linalg.norm(tangent), local)
            if normal is None:
                step = np.append(np.linalg.solve(local.jacobian[:, :-1], local.residual), 0)
            else:
                bordered = np.vstack([local.jacobian, normal])
                step = np.linalg.solve(bordered, np.append(local.residual, 0))
            point, size = point - step, np.abs(step).max()
            if not size < _LARGEST_LOG_STEP:
                break
        raise _Lost


def passes_through(nodes: list[Node], point: np.ndarray) -> bool:
    """Whether a point lies within the box of some pair of neighbours."""
    points = np.array([node.point for node in nodes])
    pairs = np.stack([points, np.vstack([points[1:], points[-1:]])])
    slack = np.append(np.full(len(point) - 1, 0.02), machine_epsilon() ** 0.5)
    return bool(((pairs.min(0) - slack <= point) & (point <= pairs.max(0) + slack)).all(1).any())


def _is_finished(node: Node, highest: np.ndarray) -> bool:
    """Whether the curve has left the range for good, or an amount is vanishing.

    A curve that leaves with R0 below 1 is followed further: it must turn somewhere, and may return
    as the unstable states that divide extinction from persistence.
    """
    position, slope = node.position, node.tangent[-1]
    is_leaving = (position <= 0 and slope < 0) or (position >= 1 and slope > 0)
    if is_leaving and node.local.r0 > 1:
        return True
    # The logarithm of a vanishing amount falls without end, while the position stands still.
    unknowns, epsilon = node.point[:-1], machine_epsilon()
    is_tiny = (unknowns < highest + 0.35 * np.log(epsilon)) | (unknowns < node.local.floor + 4)
    return bool(np.any(is_tiny & (node.tangent[:-1] < -abs(slope) / epsilon**0.25 - epsilon**0.5)))
