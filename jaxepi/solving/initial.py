"""The `initial` argument: a share, amounts by compartment, or a whole state."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.contacts.groups import CLASS_GROUPS
from jaxepi.declaration.abstract import AbstractModel, Equations, State
from jaxepi.numerics.verdict import Verdict
from jaxepi.quantities.quantity import RESERVED, Quantity, Scope, Slot, as_quantity

Initial = Quantity | dict[str, Quantity]


def read_initial(model: AbstractModel, initial: Any) -> Initial:
    if not isinstance(initial, Mapping):
        return as_quantity(initial, "initial")
    if not model.rows(initial):
        raise ValueError("initial is an empty dict; give an amount for at least one compartment.")
    return {name: as_quantity(amount, f"initial[{name!r}]") for name, amount in initial.items()}


def initial_names(initial: Initial) -> tuple[str, ...]:
    """The parameters that it needs."""
    quantities = initial.values() if isinstance(initial, dict) else [initial]
    needed = (name for q in quantities for name in q.names if name not in q.optional_names)
    return tuple(name for name in needed if name not in RESERVED)


def initial_state(equations: Equations, initial: Initial, values: Mapping) -> tuple[State, Verdict]:
    scope = Scope({**values, "k": equations.degrees, CLASS_GROUPS: equations.model.class_groups})
    shape = (len(equations.model.compartments), equations.model.class_count)
    if isinstance(initial, dict):
        slots = {name: Slot(amount, f"initial[{name!r}]") for name, amount in initial.items()}
        amounts = {name: _value(slot, scope, [(), shape[1:]]) for name, slot in slots.items()}
        state, verdict = equations.filled(amounts)
        for name, slot in slots.items():
            verdict = slot.verdict(amounts[name]) & verdict
    else:
        given = _value(Slot(initial, "initial"), scope, [(), shape[1:], shape])
        if given.shape != shape:
            healthy, exists = equations.disease_free()
            share = Slot(initial, "initial, the share of people who are infectious,", high=1.0)
            return equations.seeded(healthy, given), share.verdict(given) & exists
        state, verdict = given, Slot(initial, "An entry of initial").verdict(given)
    admitted = equations.admits(state)
    return state, verdict if admitted is None else verdict & admitted


def _value(slot: Slot, scope: Scope, shapes: list[tuple[int, ...]]) -> Array:
    if "population" in slot.quantity.names:
        raise ValueError(f"{slot.label} cannot depend on population; use parameters or k.")
    value = jnp.asarray(slot.quantity(scope))
    if value.shape not in shapes:
        raise ValueError(
            f"{slot.label} has shape {value.shape}; give one number, or an array of shape "
            f"{' or '.join(map(str, shapes[1:]))}."
        )
    return value
