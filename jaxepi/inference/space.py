"""The free parameters, and coordinates in which none can leave its range."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxepi.inference.predictions import Layout

Range = tuple[float, float]

# Beyond this, a share can no longer be told from its bound.
_FARTHEST_LOGIT = 34.0
_FARTHEST_LOG = 200.0


@dataclass(frozen=True, eq=False)
class Space:
    """Coordinates are logits between two bounds, logarithms beside one, and else values / unit."""

    layout: Layout
    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """A name for each coordinate. The entries of an array are `name[0]`, `name[1]`, ..."""
        return tuple(
            f"{name}[{', '.join(map(str, index))}]" if shape else name
            for name, shape in self.layout
            for index in np.ndindex(shape)
        )

    @cached_property
    def has_low(self) -> np.ndarray:
        return self.low > -np.inf

    @cached_property
    def has_high(self) -> np.ndarray:
        return self.high < np.inf

    @cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        return np.where(self.has_low, self.low, 0), np.where(self.has_high, self.high, 0)

    @cached_property
    def _limits(self) -> np.ndarray:
        return np.array([np.inf, _FARTHEST_LOG, _FARTHEST_LOGIT])[1 * self.has_low + self.has_high]

    def values(self, point: Any, numpy: Any = np) -> Any:
        (low, high), rising = self._ends, _exp(point, numpy)
        above = numpy.where(self.has_high, (high - low) / (1 + 1 / rising), rising) + low
        below = numpy.where(self.has_high, high - 1 / rising, point * self.unit)
        return numpy.where(self.has_low, above, below)

    def point(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            above = np.where(self.has_low, np.log(values - self.low), 0)
            below = np.where(self.has_high, np.log(self.high - values), 0)
        return self.held(np.where(self.has_low | self.has_high, above - below, values / self.unit))

    def held(self, point: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(point, -self._limits), self._limits)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """The derivative of each value in its coordinate."""
        has_low, has_high = self.has_low, self.has_high
        rising = _exp(point, np)
        above = np.where(has_high, (self.high - self.low) / (2 + rising + 1 / rising), rising)
        return np.where(has_low, above, np.where(has_high, 1 / rising, self.unit))

    def bends(self, point: np.ndarray) -> np.ndarray:
        """The second derivative over the first. Its sign points away from the nearer bound."""
        one_sided = 1.0 * self.has_low - self.has_high
        return np.where(self.has_low & self.has_high, -np.tanh(point / 2), one_sided)

    def inside(self, values: np.ndarray) -> np.ndarray:
        """Values moved off their bounds, from where no search could leave."""
        margin = 0.01 * np.where(self.has_low & self.has_high, self.high - self.low, 1)
        values = np.where(values <= self.low, self.low + margin, values)
        return np.where(values >= self.high, self.high - margin, values)


def read_free(free: Any) -> dict[str, Range | None]:
    """The names to fit, each with the bounds that the user gave."""
    if isinstance(free, Mapping):
        bounds = {name: _read_bounds(name, given) for name, given in free.items()}
    elif isinstance(free, Iterable):
        names = [free] if isinstance(free, str) else list(free)
        bounds = {name if isinstance(name, str) else repr(name): None for name in names}
    else:
        bounds = {}
    if not bounds:
        raise ValueError(
            f"free is {free!r}; name the parameters to fit, as a list such as ['transmission'] "
            "or as bounds such as {'transmission': (0, 5)}."
        )
    return bounds


def narrowed(name: str, allowed: Range, bounds: Range | None, guess: np.ndarray) -> Range:
    low, high = (max(allowed[0], bounds[0]), min(allowed[1], bounds[1])) if bounds else allowed
    if low >= high:
        raise ValueError(
            f"The bounds of {name} are {bounds}, but it must lie between {allowed[0]:g} and "
            f"{allowed[1]:g}. Give bounds that overlap that range."
        )
    for value in guess[~(np.isfinite(guess) & (guess >= low) & (guess <= high))][:1]:
        raise ValueError(
            f"The first guess for {name} is {value:g}; give params a finite value between "
            f"{low:g} and {high:g}{', or widen its bounds' if bounds else ''}."
        )
    return low, high


def _exp(point: Any, numpy: Any) -> Any:
    """Finite, with a finite derivative, even for a coordinate that has no use for it."""
    limit = _FARTHEST_LOG if numpy is np else 40.0
    return numpy.exp(numpy.minimum(numpy.maximum(point, -limit), limit))


def _read_bounds(name: str, given: Any) -> Range | None:
    if given is None:
        return None
    try:
        low, high = given
        low, high = (
            float(-math.inf if low is None else low),
            float(math.inf if high is None else high),
        )
        if low < high and not isinstance(given, str):
            return low, high
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"The bounds of {name} are {given!r}; give (low, high) with low below high, and None for "
        "an open end. To fix a parameter, leave it out of free."
    )
