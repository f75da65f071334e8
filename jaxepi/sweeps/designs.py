"""Space-filling designs: tables of points for `sweep`."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxepi.arguments import whole_number

Ranges = Mapping[str, Any]


def latin_hypercube(ranges: Ranges, samples: int, *, seed: int | None = 0) -> pd.DataFrame:
    """Points that fall once in each of `samples` equally likely slices of every range.

    Args:
        ranges: By name, `(low, high)` for an even spread, or a SciPy distribution such as
            `scipy.stats.loguniform(0.001, 0.1)`.
        samples: The number of points.
        seed: The same seed gives the same points, as resuming a stored sweep needs.

    Returns:
        A row for each point, ready for `sweep(points=...)`.
    """
    distributions = read_ranges(ranges)
    design = stats.qmc.LatinHypercube(len(distributions), rng=seed)
    return scaled(distributions, design.random(whole_number(samples, "samples")))


def sobol_points(ranges: Ranges, samples: int, *, seed: int | None = 0) -> pd.DataFrame:
    """A scrambled Sobol sequence, which is most even when `samples` is a power of 2.

    The arguments and the result are those of `latin_hypercube`.
    """
    distributions = read_ranges(ranges)
    return scaled(distributions, unit_sobol(len(distributions), samples, seed))


def unit_sobol(dimensions: int, samples: int, seed: int | None) -> np.ndarray:
    design = stats.qmc.Sobol(dimensions, rng=seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        # Points lie on a lattice that includes 0, where an unbounded distribution has no value.
        return design.random(whole_number(samples, "samples")) + 0.5 ** (design.bits + 1)


def scaled(distributions: Ranges, unit: np.ndarray) -> pd.DataFrame:
    """Points of the unit cube, as quantiles of each distribution."""
    columns = zip(distributions.items(), unit.T, strict=True)
    return pd.DataFrame({name: spread.ppf(column) for (name, spread), column in columns})


def read_ranges(ranges: Ranges) -> dict[str, Any]:
    if not isinstance(ranges, Mapping) or not ranges:
        raise ValueError(f"ranges is {ranges!r}; give a dict such as {{'death': (0.01, 0.03)}}.")
    return {name: _distribution(name, given) for name, given in ranges.items()}


def _distribution(name: str, given: Any) -> Any:
    try:
        if hasattr(given, "ppf"):
            if np.isfinite(float(given.ppf(0.5))):
                return given
        else:
            low, high = map(float, () if isinstance(given, str) else given)
            if -np.inf < low < high < np.inf:
                return stats.uniform(low, high - low)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"The range of {name} is {given!r}; give finite (low, high) with low below high, or a "
        "SciPy distribution with valid arguments. A fixed value belongs in params."
    )
