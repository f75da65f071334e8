"""Degree distributions: normalised, and differentiable in their arguments."""

import abc
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.arguments import whole_number
from jaxepi.contacts.abstract import ByDegree, Classes, Contacts
from jaxepi.contacts.calls import as_call
from jaxepi.contacts.graph import simple_graph
from jaxepi.numerics.settings import float_type
from jaxepi.numerics.small import ratio
from jaxepi.numerics.verdict import Verdict, is_traced, require
from jaxepi.quantities.quantity import (
    RESERVED,
    Constant,
    Quantity,
    QuantityLike,
    Scope,
    Slot,
    as_floats,
    as_quantity,
    check_constants,
)

_MOST_DEGREES = 10_000_000


class DegreeDistribution(Contacts):
    """A degree distribution under random mixing."""

    @abc.abstractmethod
    def tabulate(self, scope: Scope) -> tuple[ByDegree, ByDegree]:
        """The degrees, and their normalised weights."""

    def without_gaps(self) -> "DegreeDistribution":
        """The same distribution over consecutive degrees."""
        return self

    def classes(self, scope: Scope) -> Classes:
        return Classes.at_random(*self.tabulate(scope))


class _Family(DegreeDistribution):
    """A formula over a range of degrees."""

    support: range = eqx.field(static=True)

    def __check_init__(self) -> None:
        _check_arguments(self.slots())

    @property
    def class_count(self) -> int:
        return len(self.support)

    @property
    def fixed_degrees(self) -> Sequence[int | None]:
        return self.support

    @abc.abstractmethod
    def log_weights(self, degrees: ByDegree, scope: Scope) -> ByDegree: ...

    def tabulate(self, scope: Scope) -> tuple[ByDegree, ByDegree]:
        degrees = jnp.arange(self.support.start, self.support.stop, dtype=float_type())
        return degrees, jax.nn.softmax(self.log_weights(degrees, scope))

    def _range(self) -> dict[str, int | None]:
        first = self.support[0]
        return {"max_degree": self.support[-1], "min_degree": None if first == 1 else first}

    def _log_factorials(self) -> np.ndarray:
        return np.array([math.lgamma(k + 1) for k in self.support], float_type())


class PowerLaw(_Family):
    """P(k) ∝ k^-exponent, times exp(-k / cutoff) if there is a cutoff."""

    exponent: Quantity
    cutoff: Quantity | None

    def __init__(
        self,
        exponent: QuantityLike,
        max_degree: int,
        min_degree: int = 1,
        cutoff: QuantityLike | None = None,
    ) -> None:
        self.support = _degree_range(min_degree, max_degree, lowest=1)
        self.exponent = as_quantity(exponent, "The exponent of PowerLaw")
        self.cutoff = None if cutoff is None else as_quantity(cutoff, "The cutoff of PowerLaw")

    def __repr__(self) -> str:
        return as_call(self, self.exponent, **self._range(), cutoff=self.cutoff)

    def slots(self) -> list[Slot]:
        slots = [Slot(self.exponent, "The exponent of PowerLaw", low=-math.inf)]
        if self.cutoff is not None:
            slots.append(Slot(self.cutoff, "The cutoff of PowerLaw", excludes_low=True))
        return slots

    def log_weights(self, degrees: ByDegree, scope: Scope) -> ByDegree:
        tail = 0 if self.cutoff is None else degrees / self.cutoff(scope)
        return -self.exponent(scope) * jnp.log(degrees) - tail


class Poisson(_Family):
    """P(k) ∝ mean^k / k!. `mean` is the mean before the range of degrees cuts it."""

    mean: Quantity

    def __init__(self, mean: QuantityLike, max_degree: int, min_degree: int = 1) -> None:
        self.support = _degree_range(min_degree, max_degree)
        self.mean = as_quantity(mean, "The mean of Poisson")

    def __repr__(self) -> str:
        return as_call(self, self.mean, **self._range())

    def slots(self) -> list[Slot]:
        return [Slot(self.mean, "The mean of Poisson", excludes_low=self.support.start > 0)]

    def log_weights(self, degrees: ByDegree, scope: Scope) -> ByDegree:
        return degrees * _log_above_zero(self.mean(scope)) - self._log_factorials()


class NegativeBinomial(_Family):
    """Mean `mean` and variance `mean + mean² / size`, before the range of degrees cuts it."""

    mean: Quantity
    size: Quantity

    def __init__(
        self, mean: QuantityLike, size: QuantityLike, max_degree: int, min_degree: int = 1
    ) -> None:
        self.support = _degree_range(min_degree, max_degree)
        self.mean = as_quantity(mean, "The mean of NegativeBinomial")
        self.size = as_quantity(size, "The size of NegativeBinomial")

    def __repr__(self) -> str:
        return as_call(self, self.mean, self.size, **self._range())

    def slots(self) -> list[Slot]:
        return [
            Slot(self.mean, "The mean of NegativeBinomial", excludes_low=self.support.start > 0),
            Slot(self.size, "The size of NegativeBinomial", excludes_low=True),
        ]

    def log_weights(self, degrees: ByDegree, scope: Scope) -> ByDegree:
        mean, size = self.mean(scope), self.size(scope)
        # Summed term by term: a difference of log-gammas loses its digits when size is large.
        terms = jnp.log((size + degrees[:-1]) / (size + mean))
        rising = jnp.concatenate([jnp.zeros(1), jnp.cumsum(terms)])
        return rising + degrees * _log_above_zero(mean) - self._log_factorials()


class Regular(DegreeDistribution):
    """Everyone has `k` links. `Regular(1)` is a well-mixed population."""

    k: Quantity

    def __init__(self, k: QuantityLike) -> None:
        self.k = as_quantity(k, "The degree of Regular")
        _check_arguments(self.slots())

    @property
    def class_count(self) -> int:
        return 1

    def __repr__(self) -> str:
        return as_call(self, self.k)

    def slots(self) -> list[Slot]:
        return [Slot(self.k, "The degree of Regular")]

    def tabulate(self, scope: Scope) -> tuple[ByDegree, ByDegree]:
        return jnp.reshape(self.k(scope), 1), jnp.ones(1)


class Empirical(DegreeDistribution):
    """Given degrees with given weights, which may be counts. Classes are sorted by degree.

    Args:
        degrees: Whole numbers, in any order. The weights of a repeated degree are added.
        weights: One for each degree: numbers, the name of a parameter that holds them, or a
            function of `k`.
    """

    listed: tuple[int, ...] = eqx.field(static=True)
    support: tuple[int, ...] = eqx.field(static=True)
    weights: Quantity

    def __init__(self, degrees: ArrayLike | Sequence[int], weights: Any) -> None:
        self.listed = _whole_degrees(degrees)
        self.support = tuple(sorted(set(self.listed)))
        self.weights = as_quantity(weights, "The weights of Empirical")
        _check_arguments(self.slots(), allowed=("k", "t"))
        if isinstance(self.weights, Constant):
            self._check_length(self.weights.value)
            if not is_traced(self.weights) and np.sum(self.weights.value) == 0:
                raise ValueError(_NO_WEIGHT)

    @classmethod
    def from_graph(cls, graph: Any) -> "Empirical":
        """The degrees of a networkx graph.

        Direction and self-loops are dropped, repeated edges count once, and isolated nodes stay.
        """
        return cls(*np.unique(simple_graph(graph).degrees, return_counts=True))

    @property
    def class_count(self) -> int:
        return len(self.support)

    @property
    def fixed_degrees(self) -> Sequence[int | None]:
        return self.support

    def __repr__(self) -> str:
        return as_call(self, self.listed, self.weights)

    def slots(self) -> list[Slot]:
        return [Slot(self.weights, "A weight of Empirical")]

    def verdict(self, scope: Scope) -> Verdict:
        weights = self._listed_weights(scope)
        some = require(jnp.sum(weights) > 0, _NO_WEIGHT, names=self.weights.names)
        return self.slots()[0].verdict(weights) & some

    def without_gaps(self) -> "Empirical":
        filled = object.__new__(Empirical)
        support = tuple(_degree_range(self.support[0], self.support[-1]))
        filled.__dict__.update(listed=self.listed, support=support, weights=self.weights)
        return filled

    def tabulate(self, scope: Scope) -> tuple[ByDegree, ByDegree]:
        weights = self._listed_weights(scope)
        if self.listed != self.support:
            positions = np.searchsorted(self.support, self.listed)
            weights = jnp.zeros(self.class_count).at[positions].add(weights)
        return jnp.asarray(np.array(self.support, float_type())), ratio(weights, jnp.sum(weights))

    def _listed_weights(self, scope: Scope) -> Array:
        listed = jnp.asarray(np.array(self.listed, float_type()))
        return self._check_length(self.weights(scope.updated({"k": listed})))

    def _check_length(self, weights: Array) -> Array:
        if weights.shape != (len(self.listed),):
            raise ValueError(
                f"Empirical has {len(self.listed)} degrees and weights of shape {weights.shape}; "
                "give one weight for each degree."
            )
        return weights


_NO_WEIGHT = "The weights of Empirical sum to 0; give at least one degree a weight above 0."


def _log_above_zero(value: Array) -> Array:
    return jnp.log(jnp.maximum(value, np.finfo(float_type()).tiny ** 0.25))


def _check_arguments(slots: list[Slot], allowed: tuple[str, ...] = ("t",)) -> None:
    check_constants(slots)
    for slot in slots:
        for name in set(slot.quantity.names) & (set(RESERVED) - set(allowed)):
            raise ValueError(f"{slot.label} cannot use the reserved name {name!r}; rename it.")


def _degree_range(first: Any, last: Any, lowest: int = 0) -> range:
    first = whole_number(first, "min_degree", lowest)
    last = whole_number(last, "max_degree", lowest)
    if last < first:
        raise ValueError(f"max_degree is {last}, below min_degree {first}; raise it.")
    if last - first >= _MOST_DEGREES:
        raise ValueError(f"max_degree is {last}; at most {_MOST_DEGREES:,} degrees are supported.")
    return range(first, last + 1)


def _whole_degrees(degrees: Any) -> tuple[int, ...]:
    array = np.asarray(as_floats(degrees, "The degrees of Empirical", "a list of whole numbers"))
    if array.ndim != 1 or not array.size:
        raise ValueError(f"The degrees of Empirical are {degrees!r}; give a list of at least one.")
    for offender in array[~(np.isfinite(array) & (array >= 0) & (array == np.round(array)))][:1]:
        raise ValueError(f"Empirical has the degree {offender:g}; give whole numbers, 0 or more.")
    return tuple(array.astype(int).tolist())
