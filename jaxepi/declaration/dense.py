"""The equations of a `CustomModel`, whose Jacobians have no structure to use."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.contacts.abstract import ByDegree
from jaxepi.declaration import dense_checks, dense_steady
from jaxepi.declaration.abstract import Equations, Invasion, State, SteadyProblem
from jaxepi.declaration.immunity import unprotected_share
from jaxepi.numerics.operators import Dense, pick, place
from jaxepi.numerics.settings import machine_epsilon, negligible_rate
from jaxepi.numerics.small import invert, ratio, total
from jaxepi.numerics.verdict import Verdict, all_of, require
from jaxepi.quantities.parameters import Params, schedules_in, values_at
from jaxepi.quantities.quantity import Scope
from jaxepi.quantities.schedules import Moment

if TYPE_CHECKING:
    from jaxepi.declaration.custom import CustomModel

Matrix = Float[Array, "n n"]


class DenseEquations(Equations):
    model: "CustomModel"

    def __init__(self, model: "CustomModel", params: Params, moment: Moment) -> None:
        self.model, self.params, self.moment = model, params, moment
        values = {**params, **values_at(schedules_in(params), moment)}
        self.values = {name: jnp.asarray(value) for name, value in values.items()}
        self.time = self.values.pop("t")
        # Without a distribution, one class is well mixed and several are numbered from 0.
        count = model.class_count
        self.degrees, self.weights = jnp.arange(count) + float(count == 1), jnp.ones(count)
        if model.degrees is not None:
            self.degrees, self.weights = model.degrees.tabulate(self.scope())
            self.values["k"] = self.degrees
        self.healthy = model.functions.disease_free(self.values)
        people = total(self.healthy * self.mask(model.people)) * self.weights
        self.unprotected = unprotected_share(model.immunity, self.scope(), self.degrees, people)

    def scope(self) -> Scope:
        return Scope({"k": self.degrees, **self.values, "t": self.time})

    def at(self, moment: Moment) -> "DenseEquations":
        if not self.model.varying_in_time(self.params):
            return self
        return DenseEquations(self.model, self.params, moment)

    def frozen(self) -> "DenseEquations":
        """The same equations, through which no derivative passes."""
        return DenseEquations(*lax.stop_gradient((self.model, self.params, self.moment)))

    def mask(self, compartments: Iterable[str]) -> Bool[np.ndarray, "compartment 1"]:
        return np.isin(self.model.compartments, list(compartments))[:, None]

    def verdict(self, state: State | None = None) -> Verdict:
        return dense_checks.in_range(self.frozen())

    def infections(self, state: State) -> State:
        """What the user's `new_infections` gives, before any immunisation."""
        return self.model.functions.infections(self.time, state, self.values)

    def field(self, state: State) -> State:
        change = self.model.functions.field(self.time, state, self.values)
        return change - self._prevented(state) if self.model.immunity else change

    def new_infections(self, state: State) -> State:
        return (self.infections(state) - self._prevented(state)) * self.mask(self.model.infected)

    def incidence(self, state: State) -> ByDegree:
        return total(self.new_infections(state) * self.mask(self.model.people)) * self.weights

    def jacobian(self, state: State) -> Dense:
        return Dense(_matrix(self.field, state), state.shape)

    def disease_free(self) -> tuple[State, Verdict]:
        return self.healthy, dense_checks.is_disease_free(self.frozen())

    def invasion(self, state: State) -> Invasion:
        gains, losses = self.gains_and_losses(state)
        next_generation = gains @ _stays(losses)
        shape = len(self.model.infected), state.shape[1]
        return Invasion(next_generation, Dense(gains - losses, shape))

    def gains_and_losses(self, state: State) -> tuple[Matrix, Matrix]:
        """F and V, over the infected compartments."""
        rows = self.model.rows(self.model.infected)
        carried, others = pick(state, rows), state * ~self.mask(self.model.infected)

        def among_infected(function: Callable[[State], State]) -> Callable[[State], State]:
            return lambda some: pick(function(others + place(some, rows, len(state))), rows)

        cases = among_infected(self.new_infections)
        losses = _matrix(among_infected(lambda y: self.new_infections(y) - self.field(y)), carried)
        gains = _matrix(cases, jnp.zeros_like(carried))
        # Amid an epidemic, scale each row to the true incidence: β S / N counts the infected in N.
        some_of_each = carried + machine_epsilon() * jnp.sum(carried)
        linear = gains @ some_of_each.ravel()
        scale = jnp.where(linear > 0, ratio(cases(some_of_each).ravel(), linear), 1)
        return scale[:, None] * gains, losses

    def endemic_problem(self, disease_free: State) -> SteadyProblem:
        return dense_steady.endemic_problem(self, disease_free)

    def is_stable(self, state: State) -> Bool[Array, ""]:
        return dense_steady.is_stable(self, state)

    def seeded(self, disease_free: State, share: Array) -> State:
        people = disease_free * self.mask(self.model.people)
        return disease_free + share * (total(people) * self._entry_shares(disease_free) - people)

    def filled(self, amounts: dict[str, Array]) -> tuple[State, Verdict]:
        """People not named are disease-free, and so, apart from them, are the vectors."""
        named = total(self.mask([name]) * amount for name, amount in amounts.items())
        state, verdicts = named + jnp.zeros_like(self.healthy), []
        for pool in (self.mask(self.model.people), ~self.mask(self.model.people)):
            unnamed, everyone = (
                self.healthy * (pool & ~self.mask(amounts)),
                total(self.healthy * pool),
            )
            rest = everyone - total(named * pool)
            state += ratio(unnamed, total(unnamed)) * jnp.where(rest < 0, 0, rest)
            message = (
                "initial holds more than there are: {value} times the disease-free amount. Lower "
                "it, or give the susceptible compartments too."
            )
            fits = (rest >= -100 * machine_epsilon() * everyone) | (total(unnamed) == 0)
            verdicts.append(require(fits, message, 1 - ratio(rest, everyone)))
        return state, all_of(verdicts)

    def admits(self, state: State) -> Verdict:
        return require(self.amount(state) > 0, "initial holds nobody; give an amount above 0.")

    def _prevented(self, state: State) -> State:
        return (1 - self.unprotected) * self.infections(state) * self.mask(self.model.people)

    def _entry_shares(self, healthy: State) -> State:
        """The proportions in which new infections first reach each infectious compartment."""
        model, infectious = self.model, self.mask(self.model.infectious)
        if len(model.infectious) == 1:
            return jnp.asarray(infectious * 1.0)
        gains, losses = self.gains_and_losses(healthy)
        rows = model.rows(model.infected)
        is_latent = np.repeat(~infectious[rows, 0], model.class_count)
        inflow = gains.sum(axis=1)
        waiting = _stays(jnp.where(is_latent[:, None] & is_latent, losses, np.eye(len(losses))))
        inflow = inflow - losses @ (waiting @ (inflow * is_latent))
        inflow = infectious * place(inflow.reshape(len(rows), -1), rows, len(healthy))
        inflow = jnp.where(total(lax.stop_gradient(inflow)) > 0, inflow, infectious)
        return inflow / total(inflow)


def _matrix(function: Callable[[Array], Array], point: Array) -> Matrix:
    return jax.jacfwd(function)(point).reshape(point.size, point.size)


def _stays(losses: Matrix) -> Matrix:
    """V⁻¹. The shift makes a compartment that is never left the limit of one left slowly."""
    return invert(losses + negligible_rate() * jnp.eye(len(losses)))[0]
