"""`simulate`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi.declaration.abstract import AbstractModel, Equations, State, check_is_model
from jaxepi.numerics.linear_map import nan_unless
from jaxepi.numerics.verdict import Verdict, is_traced, require
from jaxepi.quantities.parameters import Params, schedules_in, screened, values_at
from jaxepi.quantities.quantity import as_floats
from jaxepi.quantities.schedules import Moment
from jaxepi.solving.initial import Initial, initial_names, initial_state, read_initial
from jaxepi.solving.integration import UNSET, Tolerance, integrate
from jaxepi.solving.stepper import Integrand
from jaxepi.solving.timeline import Timeline, lay_out
from jaxepi.solving.trajectory import Trajectory

Times = Float[Array, " time"]

_DEFAULT_TOLERANCE = Tolerance()


def simulate(
    model: AbstractModel,
    params: Params,
    times: ArrayLike,
    initial: Any,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    throw: bool = True,
) -> Trajectory:
    """Solve the model from `times[0]`, and report it at each of `times`.

    It works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. Under `jit` and `vmap` nothing
    can be raised, so a bad value or a failed solve gives `ok = False` and NaN.

    Args:
        model: The model.
        params: Its parameters, by name. Any may be a schedule.
        times: Sorted times, at any spacing.
        initial: The share of every degree class that is infectious in an otherwise disease-free
            population; or a dict of amounts by compartment; or a whole state. Each may be a
            parameter's name.
        rtol: The error allowed in a step, relative to each compartment. The default gives
            prevalence to 1e-5.
        atol: An amount below which errors are ignored. By default there is none, so that rare
            infection stays accurate.
        throw: If False, give `ok = False` and NaN in place of an error.

    Raises:
        ValueError: An input is out of range.
        SolveError: The solve failed.
    """
    check_is_model(model)
    start = read_initial(model, initial)
    params = model.prepare(params, initial_names(start))
    tolerance = read_tolerance(rtol, atol)
    trajectory, verdict = solve(model, params, read_times(times), start, tolerance)
    if throw:
        verdict.throw(params)
    return trajectory


def total_incidence(equations: Equations, state: State) -> Array:
    return jnp.sum(equations.incidence(state))


def incidence_by_degree(equations: Equations, state: State) -> Array:
    return equations.incidence(state)


@partial(jax.jit, static_argnames=("integrand", "forward_only"))
def solve(
    model: AbstractModel,
    params: Params,
    times: Times,
    initial: Initial,
    tolerance: Tolerance = _DEFAULT_TOLERANCE,
    integrand: Integrand | None = total_incidence,
    forward_only: bool = False,
) -> tuple[Trajectory, Verdict]:
    """`simulate` for arguments that have been read. `cumulative_incidence` is the integral.

    A caller that differentiates in forward mode alone saves time by saying so.
    """
    params, verdict = screened(params)
    verdict &= require(jnp.isfinite(times), "times holds {value}; give finite times.", times)
    verdict &= require(jnp.all(jnp.diff(times) >= 0), "times must be sorted, earliest first.")
    schedules, varies = schedules_in(params), bool(model.varying_in_time(params))
    timeline = lay_out(times, schedules, "t" in model.reserved_in_use)
    equations = model.bind(params, Moment(times[0]))
    values = {**params, **values_at(schedules, Moment(times[0]))}
    state, is_valid = initial_state(equations, initial, values)
    verdict &= equations.verdict() & is_valid
    if varies:
        verdict &= _verdict_over_time(equations, timeline)
    if by_population := "population" in model.reserved_in_use:
        verdict &= equations.verdict(state)
    solution = integrate(
        equations,
        state,
        times,
        timeline,
        is_autonomous=not varies,
        tolerance=tolerance,
        integrand=integrand,
        may_start=verdict.ok,
        forward_only=forward_only,
    )
    states = jnp.where(solution.states < 0, 0, solution.states)
    if by_population:
        verdict &= jax.vmap(lambda t, y: equations.at(Moment(t)).verdict(y))(times, states).first()
    verdict &= solution.verdict
    return _trajectory(equations, times, states, solution.integrals, verdict.ok), verdict


def read_times(times: Any, name: str = "times") -> Any:
    array = as_floats(times, name, "a list of numbers")
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} has shape {array.shape}; give a list of times, the start first.")
    if not is_traced(array):
        values = np.asarray(array)
        for position in np.flatnonzero(~np.isfinite(values))[:1]:
            raise ValueError(f"{name}[{position}] is {values[position]}; give finite times.")
        for position in np.flatnonzero(np.diff(values) < 0)[:1]:
            raise ValueError(
                f"{name} has {values[position + 1]:g} after {values[position]:g}; {name} must be "
                "sorted, earliest first."
            )
    return array


def read_tolerance(rtol: Any, atol: Any = None) -> Tolerance:
    return Tolerance(_read_limited(rtol, "rtol", 1), _read_limited(atol, "atol", np.inf))


def _read_limited(given: Any, name: str, limit: float) -> Any:
    if given is None:
        return UNSET
    value = as_floats(given, name)
    if not is_traced(value) and not (value.ndim == 0 and 0 <= value < limit):
        raise ValueError(
            f"{name} is {given!r}; give a small number, such as 1e-8, or leave it out."
        )
    return value


def _verdict_over_time(equations: Equations, timeline: Timeline) -> Verdict:
    """Check each interval at its ends, and at enough times between to catch a seasonal trough."""
    count = len(timeline.restarts)
    fractions = np.linspace(0, 1, max(2, 257 // count))
    places = np.repeat(np.arange(count, dtype=np.int32), len(fractions)), np.tile(fractions, count)
    return lax.map(lambda place: equations.at(timeline.moment(*place)).verdict(), places).first()


def _trajectory(
    equations: Equations, times: Times, states: Array, integrals: Array | None, ok: Array
) -> Trajectory:
    def summary(time: Array, state: State) -> tuple[Array, ...]:
        now = equations.at(Moment(time))
        return now.prevalence(state), now.amount(state), now.weights

    prevalence, population, weights = jax.vmap(summary)(times, states)
    model, masked = equations.model, partial(nan_unless, ok)
    return Trajectory(
        times=times,
        states=masked(states),
        prevalence=masked(prevalence),
        population=masked(population),
        cumulative_incidence=jax.tree.map(masked, integrals),
        ok=ok,
        degrees=equations.degrees,
        weights=weights,
        compartments=model.compartments,
        infectious=model.infectious,
        people=model.people,
        groups=model.class_groups,
    )
