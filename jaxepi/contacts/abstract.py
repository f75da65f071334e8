"""What every pattern of contacts provides: its degree classes, and how they mix."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.numerics.small import ratio
from jaxepi.numerics.verdict import Verdict, all_of
from jaxepi.quantities.parameters import Params, select
from jaxepi.quantities.quantity import Scope, Slot, names_in

ByDegree = Float[Array, " degree"]


class Classes(NamedTuple):
    """The degree classes of a population, and how they mix.

    A link of a person in class k leads to a given link of a person in class j with chance
    `sum over r of exposure[r, k] * reach[r, j]`. No `exposure` means random mixing.
    """

    degrees: ByDegree
    weights: ByDegree
    reach: Float[Array, "rank degree"]
    exposure: Float[Array, "rank degree"] | None = None

    @classmethod
    def at_random(cls, degrees: ByDegree, weights: ByDegree) -> "Classes":
        return cls(degrees, weights, ratio(weights, jnp.sum(degrees * weights))[None])


class Contacts(eqx.Module):
    """A degree distribution, with or without a pattern of mixing."""

    @property
    @abc.abstractmethod
    def class_count(self) -> int: ...

    @property
    def class_groups(self) -> tuple[str, ...] | None:
        """The group of each class, if the population has groups."""
        return None

    @property
    def fixed_degrees(self) -> Sequence[int | None]:
        """The degree of each class, where no parameter can change it."""
        return [None] * self.class_count

    @abc.abstractmethod
    def slots(self) -> list[Slot]: ...

    @abc.abstractmethod
    def classes(self, scope: Scope) -> Classes: ...

    def verdict(self, scope: Scope) -> Verdict:
        return all_of(slot.verdict(slot.quantity(scope)) for slot in self.slots())

    def degrees(self, params: Params | None = None) -> ByDegree:
        """The degree of each class."""
        return self._checked_classes(params).degrees

    def probabilities(self, params: Params | None = None) -> ByDegree:
        """The share of people in each class. `params` is needed if an argument names one."""
        return self._checked_classes(params).weights

    def _checked_classes(self, params: Params | None) -> Classes:
        params = {} if params is None else dict(params)
        names = [name for name in names_in(self.slots()) if name != "k"]
        scope = Scope(jax.tree.map(jnp.asarray, select(params, names)))
        self.verdict(scope).throw(scope.values)
        return self.classes(scope)
