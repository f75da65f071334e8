"""The six distributions of an observation about its mean. Each function acts row by row."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logit
from jaxtyping import Array
from scipy import special


class Row(NamedTuple):
    """`se` is on the family's own scale, and is 0 where the data give none."""

    value: Any
    trials: Any
    se: Any


class Family(NamedTuple):
    """A likelihood. Its `spread` is the noise or the overdispersion.

    Attributes:
        expects: What its mean is: a "measurement", a "share" of trials, or a "count".
        spread: The name of its own parameter, if it has one.
        log_density: Of a row, given the mean and the spread.
        error: The observation's distance from the mean, on the scale of `variance`.
        variance: The variance of `error`.
        draw: Random observations, in the units of the mean.
    """

    expects: str
    spread: str | None
    log_density: Callable[[Row, Array, Array], Array]
    error: Callable[[Row, Array], Array]
    variance: Callable[[Row, Array, Array], Array]
    draw: Callable[[np.random.Generator, Row, np.ndarray, np.ndarray], np.ndarray]


def admissible(family: Family, mean: Array) -> Array:
    """A mean at which the density and its derivatives are finite, even with nobody infected."""
    if family.expects == "measurement":
        return mean
    precision = jnp.finfo(mean.dtype)
    mean = mean + float(precision.tiny) ** 0.25
    return jnp.minimum(mean, 1 - precision.eps) if family.expects == "share" else mean


def _difference(row: Row, mean: Array) -> Array:
    return row.value - mean


def _logit_difference(row: Row, mean: Array) -> Array:
    return logit(row.value) - logit(mean)


def _share_difference(row: Row, mean: Array) -> Array:
    return row.value / row.trials - mean


def _normal_variance(row: Row, mean: Array, noise: Array) -> Array:
    return row.se**2 + noise**2


def _gaussian(error: Array, variance: Array) -> Array:
    return -(error**2 / variance + jnp.log(2 * jnp.pi * variance)) / 2


def _normal(row: Row, mean: Array, noise: Array) -> Array:
    return _gaussian(_difference(row, mean), _normal_variance(row, mean, noise))


def _logit_normal(row: Row, mean: Array, noise: Array) -> Array:
    """A density of the proportion itself, so that its AIC compares with the normal's."""
    on_logits = _gaussian(_logit_difference(row, mean), _normal_variance(row, mean, noise))
    return on_logits - jnp.log(row.value * (1 - row.value))


def _binomial(row: Row, mean: Array, _: Array) -> Array:
    negative = row.trials - row.value
    ways = gammaln(row.trials + 1) - gammaln(row.value + 1) - gammaln(negative + 1)
    return ways + row.value * jnp.log(mean) + negative * jnp.log1p(-mean)


def _beta_binomial(row: Row, mean: Array, correlation: Array) -> Array:
    odds = correlation / (1 - correlation)
    return (
        _binomial(row, mean, correlation)
        + _log_rising(row.value, odds / mean)
        + _log_rising(row.trials - row.value, odds / (1 - mean))
        - _log_rising(row.trials, odds)
    )


def _poisson(row: Row, mean: Array, _: Array) -> Array:
    return row.value * jnp.log(mean) - mean - gammaln(row.value + 1)


def _negative_binomial(row: Row, mean: Array, overdispersion: Array) -> Array:
    return (
        row.value * jnp.log(mean)
        - (row.value + 1 / overdispersion) * jnp.log1p(overdispersion * mean)
        - gammaln(row.value + 1)
        + _log_rising(row.value, overdispersion)
    )


def _log_rising(count: Array, step: Array) -> Array:
    """The sum of log(1 + j step) over j below `count`.

    As overdispersion vanishes, two log-gammas would cancel to nothing, so Stirling's series takes
    over.
    """

    def remainder(inverse: Array) -> Array:
        return inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))

    is_small = step < 0.02
    small, large = jnp.where(is_small, step, 0.02), jnp.where(is_small, 0.02, step)
    series = (1 / small + count - 0.5) * jnp.log1p(count * small) - count
    series += remainder(small / (1 + count * small)) - remainder(small)
    exact = gammaln(count + 1 / large) - gammaln(1 / large) + count * jnp.log(large)
    return jnp.where(is_small, series, exact)


def _draw_normal(random: np.random.Generator, row: Row, mean: Any, noise: Any) -> Any:
    return random.normal(mean, np.hypot(row.se, noise))


def _draw_logit_normal(random: np.random.Generator, row: Row, mean: Any, noise: Any) -> Any:
    return special.expit(_draw_normal(random, row, special.logit(mean), noise))


def _draw_binomial(random: np.random.Generator, row: Row, mean: Any, _: Any) -> Any:
    trials = np.ceil(row.trials).astype(np.int64)
    return random.binomial(trials, np.clip(mean, 0, 1)) / trials


def _draw_beta_binomial(random: np.random.Generator, row: Row, mean: Any, correlation: Any) -> Any:
    size, mean = 1 / np.maximum(correlation, 1e-15) - 1, np.clip(mean, 1e-15, 1 - 1e-15)
    return _draw_binomial(random, row, random.beta(size * mean, size * (1 - mean)), None)


def _draw_poisson(random: np.random.Generator, row: Row, mean: Any, _: Any) -> Any:
    return random.poisson(np.minimum(mean, 1e18))


def _draw_negative_binomial(random: np.random.Generator, row: Row, mean: Any, spread: Any) -> Any:
    spread = np.maximum(spread, 1e-15)
    return _draw_poisson(random, row, random.gamma(1 / spread, spread * mean), None)


FAMILIES = {
    "normal": Family("measurement", "noise", _normal, _difference, _normal_variance, _draw_normal),
    "logit_normal": Family(
        "share", "noise", _logit_normal, _logit_difference, _normal_variance, _draw_logit_normal
    ),
    "binomial": Family(
        "share",
        None,
        _binomial,
        _share_difference,
        lambda row, mean, _: mean * (1 - mean) / row.trials,
        _draw_binomial,
    ),
    "beta_binomial": Family(
        "share",
        "overdispersion",
        _beta_binomial,
        _share_difference,
        lambda row, mean, spread: mean * (1 - mean) * (1 + (row.trials - 1) * spread) / row.trials,
        _draw_beta_binomial,
    ),
    "poisson": Family(
        "count", None, _poisson, _difference, lambda _, mean, __: mean, _draw_poisson
    ),
    "negative_binomial": Family(
        "count",
        "overdispersion",
        _negative_binomial,
        _difference,
        lambda _, mean, spread: mean + spread * mean**2,
        _draw_negative_binomial,
    ),
}
