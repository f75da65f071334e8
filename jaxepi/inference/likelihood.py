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

    The slopes are those of `loss`, and the information is its expected curvature.
    """

    loss: Any
    spread: Any
    residual: Any
    slope_m: Any
    slope_s: Any
    information_m: Any
    information_s: Any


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
    def of(
        cls, parts: Sequence[Measurements], names: Sequence[str], least_noise: Sequence[float]
    ) -> "Likelihood":
        columns = np.concatenate([[*part.row, part.factor] for part in parts], axis=1)
        owner = np.concatenate([np.where(part.used, i, -1) for i, part in enumerate(parts)])
        columns = padded(np.where(owner >= 0, columns, 1).T, 1).T
        return cls(columns, padded(owner, -1).astype(np.int32), np.array(least_noise), tuple(names))  # type: ignore[arg-type]

    def loss(self, predicted: ByRow, spreads: BySeries) -> ByRow:
        """Minus the log-likelihood of each row."""
        return self._loss(predicted, self._log_spreads(predicted, spreads))

    def terms(self, predicted: ByRow, spreads: BySeries) -> Terms:
        def parts(mean: ByRow, log_spread: ByRow) -> tuple[ByRow, ...]:
            return tuple(f(mean, log_spread) for f in (self._loss, self._error, self._variance))

        point = predicted, self._log_spreads(predicted, spreads)
        (loss, error, variance), (slopes, by_error, by_variance) = _differentiate(parts, *point)
        return Terms(
            loss=loss,
            spread=jnp.exp(point[1]),
            residual=error / jnp.sqrt(variance),
            slope_m=slopes[0],
            slope_s=slopes[1],
            information_m=by_error[0] ** 2 / variance,
            information_s=(by_variance[1] / variance) ** 2 / 2,
        )

    def curvatures(self, predicted: ByRow, spreads: BySeries) -> Float[Array, "2 2 row"]:
        """The second derivatives of each row's loss, in m and s."""
        point = predicted, self._log_spreads(predicted, spreads)
        return _differentiate(lambda *own: _differentiate(self._loss, *own)[1], *point)[1]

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
        if any(FAMILIES[name].spread == "noise" for name in self.names):
            squares = members * self._error(predicted, jnp.zeros_like(predicted)) ** 2
            best = jnp.sum(squares, axis=1) / jnp.sum(members, axis=1) + self.least_noise**2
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


def curvatures_at(likelihood: Likelihood, predicted: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(_curvatures(likelihood, predicted, spreads))


_curvatures = jax.jit(Likelihood.curvatures)


@jax.jit
def _stacked_terms(likelihood: Likelihood, predicted: ByRow, spreads: BySeries) -> Array:
    return jnp.stack(likelihood.terms(predicted, spreads))


def _differentiate(function: Callable, mean: ByRow, log_spread: ByRow) -> tuple[Any, Any]:
    """Values, and derivatives in the two arguments. Rows do not interact, so move all at once."""

    def along(direction: Array) -> tuple[Any, Any]:
        tangents = tuple(jnp.full_like(mean, entry) for entry in direction)
        return jax.jvp(function, (mean, log_spread), tangents)

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(2))
