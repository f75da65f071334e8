"""The free parameters, and coordinates in which none can leave its range."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxepi.inference.predictions import Layout

Range = tuple[float, float]

# Beyond this, a share can no longer be told from its bound.
_FARTHEST_LOGIT = 34.0
_FARTHEST_LOG = 200.0


class Space(NamedTuple):
    """Coordinates are logits between two bounds, logarithms beside one, and else values / unit."""

    layout: Layout
    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each coordinate. The entries of an array are `name[0]`, `name[1]`, ..."""
        return tuple(
            f"{name}[{', '.join(map(str, index))}]" if shape else name
            for name, shape in self.layout
            for index in np.ndindex(shape)
        )

    @property
    def has_low(self) -> np.ndarray:
        return self.low > -np.inf

    @property
    def has_high(self) -> np.ndarray:
        return self.high < np.inf

    def values(self, point: Any, numpy: Any = np) -> Any:
        has_low, has_high = self.has_low, self.has_high
        low, high = np.where(has_low, self.low, 0), np.where(has_high, self.high, 0)
        held = numpy.clip(point, -_FARTHEST_LOG, _FARTHEST_LOG)
        rising, falling = numpy.exp(held), numpy.exp(-held)
        above = numpy.where(has_high, low + (high - low) / (1 + falling), low + rising)
        return numpy.where(has_low, above, numpy.where(has_high, high - falling, point * self.unit))

    def point(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            above = np.where(self.has_low, np.log(values - self.low), 0)
            below = np.where(self.has_high, np.log(self.high - values), 0)
        return self.held(np.where(self.has_low | self.has_high, above - below, values / self.unit))

    def held(self, point: np.ndarray) -> np.ndarray:
        limit = np.where(self.has_low | self.has_high, _FARTHEST_LOG, np.inf)
        limit = np.where(self.has_low & self.has_high, _FARTHEST_LOGIT, limit)
        return np.clip(point, -limit, limit)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """The derivative of each value in its coordinate."""
        has_low, has_high = self.has_low, self.has_high
        rising = np.exp(np.clip(point, -_FARTHEST_LOG, _FARTHEST_LOG))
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
