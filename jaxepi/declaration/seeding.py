"""Initial states of a declared model."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.declaration.abstract import State
from jaxepi.numerics.operators import Banded, Resolvent, pick, place
from jaxepi.numerics.settings import input_slack, negligible_rate
from jaxepi.numerics.small import ratio, total
from jaxepi.numerics.tridiagonal import apply_blocks
from jaxepi.numerics.verdict import Verdict, all_of, require

if TYPE_CHECKING:
    from jaxepi.declaration.equations import NetworkEquations


def seeded(equations: "NetworkEquations", healthy: State, share: Array) -> State:
    return (1 - share) * healthy + share * total(healthy) * _entry_shares(equations, healthy)


def filled(equations: "NetworkEquations", amounts: dict[str, Array]) -> tuple[State, Verdict]:
    """Unless the newcomers' compartment is named, the rest of the population is disease-free."""
    model = equations.model
    spread = jnp.ones(model.class_count)
    if model.network.counts_heads and any(amount.ndim == 0 for amount in amounts.values()):
        spread = _usual_degrees(equations)
    named = total(
        equations.column(name) * (amount if amount.ndim else amount * spread)
        for name, amount in amounts.items()
    )
    if model.newborn in amounts:
        return named, all_of([])
    healthy, exists = equations.disease_free()
    unnamed = healthy * (1 - total(equations.column(name) for name in amounts))
    rest = total(healthy) - total(named)
    fits = require(
        rest >= -input_slack() * total(healthy),
        "initial holds more people than there are: {value} times the disease-free population of "
        f"a degree class. Lower it, or give {model.newborn!r} too.{_units(equations)}",
        ratio(total(named), total(healthy)),
    )
    return named + ratio(unnamed, total(unnamed)) * jnp.where(rest < 0, 0, rest), exists & fits


def admits(equations: "NetworkEquations", state: State) -> Verdict:
    network, living = equations.model.network, total(state)
    anyone = require(equations.amount(state) > 0, "initial holds nobody; give an amount above 0.")
    if network.counts_heads:
        return anyone
    lowest, wanted = (1 - input_slack(), "1") if network.is_always_full else (0, "at most 1")
    message = (
        f"initial sums to {{value}} in a degree class; it must be {wanted}.{_units(equations)}"
    )
    return anyone & require((living >= lowest) & (living <= 1 + input_slack()), message, living)


def _entry_shares(equations: "NetworkEquations", healthy: State) -> Array:
    """The proportions in which new infections first reach each infectious compartment."""
    model = equations.model
    infectious = total(equations.column(name) for name in model.infectious)
    if len(model.infectious) == 1:
        return jnp.asarray(infectious)
    sums = equations.sums(healthy)
    unit = sums._replace(pressure=jax.tree.map(jnp.ones_like, sums.pressure))
    inflow = equations.new_infections(healthy, unit)
    if latent := model.rows(name for name in model.infected if name not in model.infectious):
        blocks = equations.banded(sums).blocks
        stay = Resolvent(Banded(blocks, None).restricted(latent), negligible_rate())
        waiting = place(stay(pick(inflow, latent)), latent, len(model.compartments))
        inflow = inflow + apply_blocks(blocks, waiting)
    # A class that infection cannot reach takes the population's proportions, or else equal ones.
    inflow = infectious * inflow
    overall = jnp.sum(inflow * equations.weights, axis=1, keepdims=True)
    overall = jnp.where(jnp.sum(overall) > 0, overall, infectious)
    inflow = jnp.where(total(inflow) > negligible_rate() * jnp.sum(overall), inflow, overall)
    return inflow / total(inflow)


def _usual_degrees(equations: "NetworkEquations") -> Array:
    """The disease-free degree distribution, or that of the recruits where there is none."""
    recruits = equations.classes.weights
    if equations.model.newborn in equations.model.infected:
        return recruits
    healthy, exists = equations.disease_free()
    return jnp.where(exists.ok, ratio(total(healthy), jnp.sum(healthy)), recruits)


def _units(equations: "NetworkEquations") -> str:
    if equations.model.network.counts_heads:
        return ""
    return " On a fixed network an amount is a share of the sites, so divide counts by their total."
