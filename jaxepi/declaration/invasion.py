"""The next-generation matrix of a declared model, in the space of its Θs."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxepi.declaration.abstract import Invasion, State
from jaxepi.numerics.operators import (
    BandedPlusLowRank,
    Resolvent,
    along_each,
    inner_products,
    pick,
)
from jaxepi.numerics.settings import negligible_rate
from jaxepi.numerics.small import total

if TYPE_CHECKING:
    from jaxepi.declaration.equations import NetworkEquations


def linearise(equations: "NetworkEquations", state: State) -> Invasion:
    """New infections are F = U W, where W turns the infected into Θs and U turns Θs into cases.

    With V for all other movement, F V⁻¹ and the small matrix W V⁻¹ U share their eigenvalues.
    The rest of the population is held as it is in `state`, which gives the effective
    reproduction number away from the disease-free state.
    """
    model = equations.model
    rows = model.rows(model.infected)
    sums = equations.sums(state)
    pressure, unflatten = ravel_pytree(sums.pressure)
    at_risk = state * (1 - total(equations.column(name) for name in model.infected))

    def cases(values: Array) -> State:
        return equations.new_infections(at_risk, sums._replace(pressure=unflatten(values)))

    def shed(infected: State) -> Array:
        return ravel_pytree(equations.pressure(infected, total(state), sums.population))[0]

    responses = pick(along_each(cases, pressure), rows, axis=1)
    gradients = pick(jax.jacrev(shed)(state), rows, axis=1)
    calm = sums._replace(pressure=unflatten(jnp.zeros_like(pressure)))
    movement = equations.banded(calm).restricted(rows)
    resolvent = Resolvent(movement, negligible_rate())
    time_spent = (
        resolvent(responses[0])[None] if len(responses) == 1 else jax.vmap(resolvent)(responses)
    )
    return Invasion(
        inner_products(gradients, time_spent), BandedPlusLowRank(movement, responses, gradients)
    )
