"""Flows between compartments."""

from collections.abc import Mapping

import equinox as eqx

from jaxepi.contacts.calls import as_call
from jaxepi.quantities.quantity import (
    Quantity,
    QuantityLike,
    Slot,
    as_quantity,
    check_constants,
    same_quantity,
)


class Flow(eqx.Module):
    source: str = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    rate: Quantity

    def __check_init__(self) -> None:
        for name in (self.source,) if isinstance(self, Death) else (self.source, self.target):
            _check_compartment_name(name)
        if self.source == self.target:
            raise ValueError(f"{self.label} leads nowhere; give it a target other than its source.")
        check_constants(self.slots())

    def __repr__(self) -> str:
        return as_call(self, *filter(None, (self.source, self.target)), rate=self.rate)

    @property
    def label(self) -> str:
        target = "" if self.target is None else f" -> {self.target}"
        return f"{type(self).__name__} {self.source}{target}"

    def slots(self) -> list[Slot]:
        return [Slot(self.rate, f"The rate of {self.label}")]


class Transition(Flow):
    """Each person in `source` moves to `target` at `rate`."""

    def __init__(self, source: str, target: str, rate: QuantityLike) -> None:
        self.source, self.target = source, target
        self.rate = as_quantity(rate, f"The rate of {self.label}")


class Death(Flow):
    """Each person in `source` dies at `rate`, on top of the network's own death rate."""

    def __init__(self, source: str, rate: QuantityLike) -> None:
        self.source, self.target = source, None
        self.rate = as_quantity(rate, f"The rate of {self.label}")


class Infection(Flow):
    """Each person of degree k in `source` moves to `target` at `rate * susceptibility(k) * Θ`.

    Under random mixing, Θ = ⟨infectivity(k) * (weighted sum of `by`)⟩ / ⟨k⟩: with the defaults,
    the chance that a link leads to someone infectious.

    Args:
        source: The compartment at risk.
        target: Where the newly infected go.
        by: The infectious compartment, or a dict of several with a weight for each.
        rate: The rate of transmission along one link.
        susceptibility: How exposure depends on degree.
        infectivity: How spreading depends on degree.
    """

    by: tuple[str, ...] = eqx.field(static=True)
    by_weights: tuple[Quantity, ...]
    susceptibility: Quantity
    infectivity: Quantity

    def __init__(
        self,
        source: str,
        target: str,
        by: str | Mapping[str, QuantityLike],
        rate: QuantityLike,
        susceptibility: QuantityLike = "k",
        infectivity: QuantityLike = "k",
    ) -> None:
        self.source, self.target = source, target
        weights = self._weights(by)
        self.by = tuple(weights)
        self.by_weights = tuple(
            as_quantity(weight, f"The weight of {name} in {self.label}")
            for name, weight in weights.items()
        )
        self.rate = as_quantity(rate, f"The rate of {self.label}")
        self.susceptibility = as_quantity(susceptibility, f"The susceptibility of {self.label}")
        self.infectivity = as_quantity(infectivity, f"The infectivity of {self.label}")

    def __repr__(self) -> str:
        weights = dict(zip(self.by, self.by_weights, strict=True))
        by = self.by[0] if [*map(str, self.by_weights)] == ["1"] else weights
        by_degree = {"susceptibility": self.susceptibility, "infectivity": self.infectivity}
        unusual = {name: quantity for name, quantity in by_degree.items() if str(quantity) != "k"}
        return as_call(self, self.source, self.target, by=by, rate=self.rate, **unusual)

    def slots(self) -> list[Slot]:
        weights = zip(self.by, self.by_weights, strict=True)
        return [
            *super().slots(),
            Slot(self.susceptibility, f"The susceptibility of {self.label}"),
            Slot(self.infectivity, f"The infectivity of {self.label}"),
            *(Slot(weight, f"The weight of {name} in {self.label}") for name, weight in weights),
        ]

    def shares_pressure_with(self, other: "Infection") -> bool:
        """Whether both have the same Θ."""
        mine, theirs = (self.infectivity, *self.by_weights), (other.infectivity, *other.by_weights)
        return self.by == other.by and all(map(same_quantity, mine, theirs))

    def _weights(self, by: object) -> Mapping[str, QuantityLike]:
        if isinstance(by, str | list | tuple):
            by = dict.fromkeys([by] if isinstance(by, str) else by, 1.0)
        if not isinstance(by, Mapping) or not by:
            raise ValueError(
                f"{self.label} has by={by!r}; give the infectious compartment's name, or a dict "
                "of names and weights."
            )
        return by


def _check_compartment_name(name: object) -> None:
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"{name!r} is not a compartment's name; give a string such as 'S'.")
