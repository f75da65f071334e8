"""The likelihood of every row of every series, and its derivatives in the predictions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxepi.inference.families import FAMILIES, Family, Row, admissible
from jaxepi.inference.measurements import Measurements
from jaxepi.inference.predictions import padded

ByRow = Float[Array, " row"]
BySeries = Float[Array, " series"]

_HARMLESS = Row(0.5, 1.0, 1.0)


class Terms(NamedTuple):
    """For each row, with m the prediction and s the logarithm of the spread.

    The slopes and curvatures are those of `loss`, and the information is their expected value.
    """

    loss: Any
    spread: Any
    residual: Any
    slope_m: Any
    slope_s: Any
    information_m: Any
    information_s: Any
    curvature_mm: Any
    curvature_ms: Any
    curvature_ss: Any


class Likelihood(eqx.Module):
    """Rows of all series end to end, padded so that data of similar length share a compilation.

    Where a series has a `least_noise` above 0, its noise is not taken as given: it is set to its
    best value, which has a closed form. The floor keeps a perfect fit finite.
    """

    columns: Float[Array, "4 row"]  # A `Row`, then the factor.
    owner: Int[Array, " row"]  # The series of each row, or -1 if the row is not used.
    least_noise: BySeries
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, parts: Sequence[Measurements], names: Sequence[str]) -> "Likelihood":
        columns = np.concatenate([[*part.row, part.factor] for part in parts], axis=1)
        owner = np.concatenate([np.where(part.used, i, -1) for i, part in enumerate(parts)])
        columns = padded(np.where(owner >= 0, columns, 1).T, 1).T
        return cls(columns, padded(owner, -1).astype(np.int32), np.zeros(len(parts)), tuple(names))  # type: ignore[arg-type]

    def loss(self, predicted: ByRow, spreads: BySeries) -> ByRow:
        """Minus the log-likelihood of each row."""
        return self._loss(predicted, self._log_spreads(predicted, spreads))

    def terms(self, predicted: ByRow, spreads: BySeries) -> Terms:
        point = predicted, self._log_spreads(predicted, spreads)
        along_m, along_s = _derivative(0), _derivative(1)
        error, variance = self._error(*point), self._variance(*point)
        return Terms(
            loss=self._loss(*point),
            spread=jnp.exp(point[1]),
            residual=error / jnp.sqrt(variance),
            slope_m=along_m(self._loss)(*point),
            slope_s=along_s(self._loss)(*point),
            information_m=along_m(self._error)(*point) ** 2 / variance,
            information_s=(along_s(self._variance)(*point) / variance) ** 2 / 2,
            curvature_mm=along_m(along_m(self._loss))(*point),
            curvature_ms=along_m(along_s(self._loss))(*point),
            curvature_ss=along_s(along_s(self._loss))(*point),
        )

    def _loss(self, predicted: ByRow, log_spread: ByRow) -> ByRow:
        density = self._by_family(lambda f, *rest: f.log_density(*rest), predicted, log_spread)
        floor = jnp.sum(self._members() * self.least_noise[:, None], axis=0)
        return (floor / jnp.exp(log_spread)) ** 2 / 2 - density

    def _error(self, predicted: ByRow, log_spread: ByRow) -> ByRow:
        return self._by_family(lambda f, row, mean, _: f.error(row, mean), predicted, log_spread)

    def _variance(self, predicted: ByRow, log_spread: ByRow) -> ByRow:
        variance = self._by_family(lambda f, *rest: f.variance(*rest), predicted, log_spread)
        return jnp.where(self.owner >= 0, variance, 1)

    def _members(self) -> Bool[Array, "series row"]:
        return self.owner == jnp.arange(len(self.names), dtype=jnp.int32)[:, None]

    def _log_spreads(self, predicted: ByRow, spreads: BySeries) -> ByRow:
        members = self._members()
        squares = jnp.sum(members * self._error(predicted, jnp.zeros_like(predicted)) ** 2, axis=1)
        best = squares / jnp.sum(members, axis=1) + self.least_noise**2
        is_best = self.least_noise > 0
        spreads = jnp.where(is_best, jnp.sqrt(jnp.where(is_best, best, 1)), spreads)
        logarithms = jnp.log(spreads + float(jnp.finfo(spreads.dtype).tiny) ** 0.2)
        return jnp.sum(members * logarithms[:, None], axis=0)

    def _by_family(
        self,
        compute: Callable[[Family, Row, Array, Array], Array],
        predicted: ByRow,
        log_spread: ByRow,
    ) -> ByRow:
        """Each family sees harmless values in the others' rows, so that no NaN is masked."""
        result = jnp.zeros_like(predicted)
        for name in dict.fromkeys(self.names):
            family = FAMILIES[name]
            own = jnp.any(self._members() & (np.array(self.names) == name)[:, None], axis=0)
            row = Row(*(jnp.where(own, self.columns[i], x) for i, x in enumerate(_HARMLESS)))
            mean = admissible(family, jnp.where(own, predicted * self.columns[3], 0.5))
            spread = jnp.exp(jnp.where(own, log_spread, -1))
            result = jnp.where(own, compute(family, row, mean, spread), result)
        return result


def terms_at(likelihood: Likelihood, predicted: np.ndarray, spreads: np.ndarray) -> Terms:
    """Always in float64: large counts would leave a float32 likelihood with no digits."""
    with jax.enable_x64(True):
        return Terms(*np.asarray(_stacked_terms(likelihood, predicted, spreads)))


@jax.jit
def _stacked_terms(likelihood: Likelihood, predicted: ByRow, spreads: BySeries) -> Array:
    return jnp.stack(likelihood.terms(predicted, spreads))


def _derivative(argument: int) -> Callable[[Callable], Callable]:
    """Rows do not interact, so one direction differentiates them all."""

    def differentiate(function: Callable) -> Callable:
        def derivative(*point: Array) -> Array:
            def along(value: Array) -> Array:
                return function(*point[:argument], value, *point[argument + 1 :])

            return jax.jvp(along, (point[argument],), (jnp.ones_like(point[argument]),))[1]

        return derivative

    return differentiate
