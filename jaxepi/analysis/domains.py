"""The range of values that a parameter may take, found from the declaration."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxepi.declaration.abstract import AbstractModel
from jaxepi.quantities.parameters import Params, schedules_in, screened
from jaxepi.quantities.schedules import Moment, Schedule

_EDGES = (-1.0, 0.0, 1.0)
_JUST = 1e-4


def domains(
    model: AbstractModel, params: Params, names: Iterable[str]
) -> dict[str, tuple[float, float]]:
    """The interval around each named parameter's value in which every quantity stays in range.

    A parameter may reach a rate through any function, so the model's own checks are tried just
    either side of -1, 0 and 1. That finds rates (0, ∞), shares (0, 1) and exponents (-∞, ∞).
    `params` is the result of `model.prepare`, with concrete values.
    """
    dates = {
        getattr(entry, "name", None)
        for value in params.values()
        if isinstance(value, Schedule) and isinstance(getattr(value, "times", None), tuple)
        for entry in value.times  # type: ignore[attr-defined]
    }
    return {
        name: (-math.inf, math.inf) if name in dates else _domain(model, params, name)
        for name in names
    }


def _domain(model: AbstractModel, params: Params, name: str) -> tuple[float, float]:
    value = np.asarray(params[name])

    def is_edge(edge: float, outwards: float) -> bool:
        inside, outside = (np.full(value.shape, edge + side * outwards) for side in (-_JUST, _JUST))
        return bool(_is_valid(model, {**params, name: inside})) and not _is_valid(
            model, {**params, name: outside}
        )

    lows = [edge for edge in _EDGES if edge <= value.min() and is_edge(edge, -1)]
    highs = [edge for edge in _EDGES if edge >= value.max() and is_edge(edge, 1)]
    return max(lows, default=-math.inf), min(highs, default=math.inf)


@jax.jit
def _is_valid(model: AbstractModel, params: Params) -> Bool[Array, ""]:
    params, verdict = screened(params)
    equations = model.bind(params, Moment(jnp.zeros(())))
    someone: Any = None
    if "population" in model.reserved_in_use:
        shape = (len(model.compartments), model.class_count)
        someone = jnp.full(shape, 1e-3 / math.prod(shape))
    ok = verdict.ok & equations.verdict(someone).ok
    # Each value of a schedule holds just before one of its breaks, or just after.
    for schedule in schedules_in(params).values():
        around = jnp.concatenate([jnp.nextafter(schedule.breaks, -jnp.inf), schedule.breaks])
        ok &= jnp.all(jax.vmap(lambda t: equations.at(Moment(t)).verdict(someone).ok)(around))
    return ok
