"""A declaration's quantities, evaluated for each degree class."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.contacts.abstract import Classes
from jaxepi.declaration.flows import Death, Flow, Infection
from jaxepi.declaration.networks import Demography
from jaxepi.quantities.quantity import Scope, Slot, names_in

if TYPE_CHECKING:
    from jaxepi.declaration.model import Model


class Rates(NamedTuple):
    """Each array is one number, or one for each class.

    Attributes:
        hazards: For each flow, the rate per person. For an infection, per unit of Θ.
        shedding: For each distinct Θ, what a person in each infectious row adds to it.
    """

    hazards: tuple[Array, ...]
    shedding: dict[int, dict[int, Array]]
    demography: Demography


def evaluate_rates(model: "Model", scope: Scope, classes: Classes, unprotected: Array) -> Rates:
    def value(slot: Slot) -> Array:
        return slot_value(slot, scope, model.class_count)

    def hazard(flow: Flow) -> Array:
        rate, *others = map(value, flow.slots()[:2])
        return rate * others[0] * unprotected if isinstance(flow, Infection) else rate

    def shedding(flow: Flow) -> dict[int, Array]:
        assert isinstance(flow, Infection)
        infectivity, *weights = map(value, flow.slots()[2:])
        return {row: w * infectivity for row, w in zip(model.rows(flow.by), weights, strict=True)}

    values = {name: value(slot) for name, slot in model.network.slots().items()}
    deaths_differ = values["death"].ndim > 0 or any(isinstance(f, Death) for f in model.flows)
    channels = sorted({channel for channel in model.channels if channel is not None})
    return Rates(
        tuple(hazard(flow) for flow in model.flows),
        {channel: shedding(model.flows[channel]) for channel in channels},
        Demography(classes, values, deaths_differ),
    )


def own_slots(model: "Model") -> list[Slot]:
    """The slots of the flows and the network, which may differ by class."""
    return [*(s for flow in model.flows for s in flow.slots()), *model.network.slots().values()]


def demographic_names(model: "Model") -> tuple[str, ...]:
    """The names on which the disease-free state depends."""
    flows = [
        f for f in model.flows if f.source in model.uninfected and not isinstance(f, Infection)
    ]
    network = [*model.network.slots().values(), *model.network.contacts.slots()]
    names = names_in([*(slot for flow in flows for slot in flow.slots()), *network])
    return tuple(name for name in names if name != "population")


def slot_value(slot: Slot, scope: Scope, class_count: int) -> Array:
    quantity = slot.quantity
    value = scope.once(id(quantity), quantity.names, lambda: quantity(scope))
    if jnp.shape(value) not in ((), (class_count,)):
        raise ValueError(
            f"{slot.label}, {quantity}, has shape {jnp.shape(value)}; give one number, or one for "
            f"each of the {class_count} degree classes. To try many values, use sweep."
        )
    return value
