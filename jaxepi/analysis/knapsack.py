"""Minimising a smooth function of shares between 0 and 1 whose weighted sum is fixed."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxepi.numerics.settings import machine_epsilon

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_MOST_ITERATIONS = 500
_MOST_HALVINGS = 30
_MOST_EXCHANGES = 20
_MOST_CLASSES_EXCHANGED = 32


class Trial(NamedTuple):
    """`slopes` are per unit of budget, so that rare and common classes compare."""

    shares: np.ndarray
    value: float
    slopes: np.ndarray


class Knapsack(NamedTuple):
    """`objective` gives a value and its gradient. `costs` sum to 1."""

    objective: Objective
    costs: np.ndarray
    budget: float

    def attempt(self, shares: np.ndarray) -> Trial:
        value, gradient = self.objective(shares)
        slopes = np.where(self.costs > 0, gradient, 0) / np.where(self.costs > 0, self.costs, 1)
        return Trial(shares, value if np.isfinite(slopes).all() else np.nan, slopes)

    def greedy(self, ranks: np.ndarray) -> np.ndarray:
        """Fill the classes in order, from the lowest rank, until the budget is spent."""
        order = np.argsort(ranks, kind="stable")
        costs, shares = self.costs[order], np.empty_like(self.costs)
        left = self.budget - np.append(0, np.cumsum(costs)[:-1])
        shares[order] = np.clip(left, 0, costs) / np.where(costs > 0, costs, 1)
        return shares

    def best_from(self, starts: Iterable[np.ndarray]) -> Trial:
        """The lowest of the minima below `starts`, improved by exchanges. Ties go to the first."""
        best = _lowest(self.descend(self.attempt(shares)) for shares in starts)
        for _ in range(_MOST_EXCHANGES):
            rival = _lowest(map(self.attempt, self._exchanges(best)))
            if not rival.value < best.value * (1 - machine_epsilon() ** 0.6):
                break
            best = self.descend(rival)
        return best

    def descend(self, best: Trial) -> Trial:
        """Projected gradient descent with Barzilai-Borwein steps. The value never rises.

        Each round also tries the corner that the slopes favour. That is the answer at once for a
        linear objective, and it bounds what is left to gain.
        """
        step = None
        for _ in range(_MOST_ITERATIONS):
            corner = self.greedy(best.slopes)
            gain = self.costs @ (best.slopes * (best.shares - corner))
            if not gain > machine_epsilon() ** 0.6 * best.value:
                break
            step = step or self.costs @ (best.shares - corner) ** 2 / gain
            better = self.attempt(corner)
            if not better.value <= best.value - gain / 2:
                better = self._backtrack(best, step)
            if not better.value < best.value:
                break
            moved = better.shares - best.shares
            curvature = self.costs @ (moved * (better.slopes - best.slopes))
            step = self.costs @ moved**2 / curvature if curvature > 0 else 4 * step
            best = better
        return best

    def _exchanges(self, best: Trial) -> Iterator[np.ndarray]:
        """Corners in which one large class has moved to the front of the queue, or to the back.

        Where the objective is concave, every corner is a local minimum that descent cannot leave.
        """
        ranks = np.lexsort((best.slopes, -best.shares)).argsort()
        for index in np.argsort(-self.costs)[:_MOST_CLASSES_EXCHANGED]:
            for place in (-1, len(ranks)):
                yield self.greedy(np.where(np.arange(len(ranks)) == index, place, ranks))

    def _backtrack(self, best: Trial, step: float) -> Trial:
        for halvings in range(_MOST_HALVINGS):
            trial = self.attempt(self._project(best.shares - step / 2**halvings * best.slopes))
            promised = self.costs @ (best.slopes * (best.shares - trial.shares))
            if trial.value < best.value - 1e-4 * promised:
                return trial
        return best

    def _project(self, shares: np.ndarray) -> np.ndarray:
        """The nearest shares within the budget: all shifted by one amount, and clipped."""
        low, high = shares.min() - 1, shares.max()
        for _ in range(100):
            middle = (low + high) / 2
            overspends = self.costs @ np.clip(shares - middle, 0, 1) > self.budget
            low, high = (middle, high) if overspends else (low, middle)
        return np.clip(shares - high, 0, 1)


def _lowest(trials: Iterable[Trial]) -> Trial:
    return min(trials, key=lambda trial: np.inf if np.isnan(trial.value) else trial.value)
