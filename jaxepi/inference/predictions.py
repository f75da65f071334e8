"""What a model predicts for rows of data. These are the only functions of a fit that solve it.

What each row asks is data and not structure, so one compilation serves every start, profile, band
and forecast, and other data of similar length.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxepi.analysis.equilibria import solve_equilibrium
from jaxepi.analysis.reproduction import solve_r0
from jaxepi.declaration.abstract import AbstractModel
from jaxepi.numerics.small import ratio, total
from jaxepi.numerics.verdict import Verdict, all_of
from jaxepi.quantities.schedules import Moment, Schedule
from jaxepi.solving.initial import Initial
from jaxepi.solving.integration import Tolerance
from jaxepi.solving.simulate import incidence_by_degree, solve

Values = Float[Array, " free"]
ByRow = Float[Array, " row"]
Layout = tuple[tuple[str, tuple[int, ...]], ...]


class Query(NamedTuple):
    """What is asked of the model. Each array has an entry for each row."""

    series: Any
    time: Any  # NaN at equilibrium.
    since: Any  # The start of an interval of incidence, and otherwise the same as `time`.
    lowest: Any
    highest: Any
    group: Any  # A position among the model's groups, or -1 for all.
    people: Any  # By how many a share is multiplied; 0 for the model's own head count.


class Plan(NamedTuple):
    """A `Query` ready to solve: its columns, the sorted times, and each row's place in those."""

    query: Float[Array, "7 row"]
    times: Float[Array, " time"]
    places: Int[Array, "2 row"]


class Reading(eqx.Module):
    """How a series is read off the model. `corrections` are numbers, or None where named."""

    corrections: tuple[Any, ...]
    named: tuple[str | None, ...] = eqx.field(static=True)
    compartments: tuple[str, ...] = eqx.field(static=True)
    is_incidence: bool = eqx.field(static=True)
    is_steady: bool = eqx.field(static=True)


class _Census(NamedTuple):
    """By row and class, in the units of the population."""

    people: Float[Array, "#row compartment degree"]
    infections: Float[Array, "#row degree"] | None
    at_risk: Float[Array, "#row degree"] | None
    degrees: Float[Array, " degree"]


class Predictor(eqx.Module):
    """A model and its fixed values, as a function of the free ones that `layout` lists."""

    model: AbstractModel
    params: dict[str, Any]
    initial: Initial | None
    tolerance: Tolerance
    readings: tuple[Reading, ...]
    layout: Layout = eqx.field(static=True)

    def __call__(self, values: Values, plan: Plan) -> tuple[ByRow, Verdict]:
        params = with_values(self.params, self.layout, values)
        query, verdicts, censuses = Query(*plan.query), [], {}
        for is_steady in dict.fromkeys(reading.is_steady for reading in self.readings):
            take = self._at_equilibrium if is_steady else self._over_time
            censuses[is_steady], verdict = take(params, plan)
            verdicts.append(verdict)
        predicted = jnp.zeros_like(query.time)
        for position, reading in enumerate(self.readings):
            own = self._read(reading, censuses[reading.is_steady], query, params)
            predicted = jnp.where(query.series == position, own, predicted)
        return predicted, all_of(verdicts)

    def r0(self, values: Values, time: Any) -> Array:
        return solve_r0(self.model, with_values(self.params, self.layout, values), time)[0]

    def _has_incidence(self, is_steady: bool) -> bool:
        return any(r.is_incidence for r in self.readings if r.is_steady == is_steady)

    def _over_time(self, params: dict[str, Any], plan: Plan) -> tuple[_Census, Verdict]:
        integrand = incidence_by_degree if self._has_incidence(False) else None
        run, verdict = solve(
            self.model,
            params,
            plan.times,
            self.initial,
            self.tolerance,
            integrand,
            forward_only=True,
        )
        people, (now, before) = run.states * run.weights[:, None], plan.places
        if integrand is None:
            return _Census(people[now], None, None, run.degrees), verdict
        new = run.cumulative_incidence[now] - run.cumulative_incidence[before]
        at_risk = _within(self.model, people[now] + people[before]) / 2
        return _Census(people[now], jnp.where(new < 0, 0, new), at_risk, run.degrees), verdict

    def _at_equilibrium(self, params: dict[str, Any], plan: Plan) -> tuple[_Census, Verdict]:
        found, verdict = solve_equilibrium(self.model, params, plan.times[0])
        people = (found.state * found.weights)[None]
        if not self._has_incidence(True):
            return _Census(people, None, None, found.degrees), verdict
        new = self.model.bind(params, Moment(plan.times[0])).incidence(found.state)
        return _Census(people, new[None], _within(self.model, people), found.degrees), verdict

    def _read(self, reading: Reading, census: _Census, query: Query, params: dict) -> ByRow:
        sensitivity, specificity, reporting = (
            number if name is None else params[name]
            for number, name in zip(reading.corrections, reading.named, strict=True)
        )
        if reading.is_incidence:
            cases, living = census.infections, census.at_risk
        else:
            cases = _within(self.model, census.people, reading.compartments)
            living = _within(self.model, census.people)
        asked = members(query, census.degrees, self.model.class_groups)
        cases, living = jnp.sum(asked * cases, axis=1), jnp.sum(asked * living, axis=1)
        share = ratio(cases, living)
        seen = reporting * (sensitivity * share + (1 - specificity) * (1 - share))
        return seen * jnp.where(query.people > 0, query.people, living)


def _within(model: AbstractModel, amounts: Array, compartments: tuple[str, ...] = ()) -> Array:
    """The sum over the compartments named, or else over all that hold people."""
    return total(amounts[:, row] for row in model.rows(dict.fromkeys(compartments or model.people)))


def members(query: Query, degrees: Any, groups: tuple[str, ...] | None) -> Any:
    """Whether each degree class belongs to each row."""
    inside = (degrees >= query.lowest[:, None]) & (degrees <= query.highest[:, None])
    if groups is None:
        return inside
    positions = np.array([list(dict.fromkeys(groups)).index(group) for group in groups])
    return inside & ((query.group[:, None] < 0) | (query.group[:, None] == positions))


def with_values(params: dict[str, Any], layout: Layout, values: Any) -> dict[str, Any]:
    """`params` with a flat list of values in place. A schedule takes them as its values."""
    params, position = dict(params), 0
    for name, shape in layout:
        value = values[position : position + math.prod(shape)].reshape(shape)
        if isinstance(params.get(name), Schedule):
            value = eqx.tree_at(lambda schedule: schedule.values, params[name], value)
        params[name], position = value, position + math.prod(shape)
    return params


def padded(array: np.ndarray, fill: float, length: int | None = None) -> np.ndarray:
    """Lengthen an array to one of a few lengths, as each length compiles anew."""
    if length is None:
        unit = max(32, 2 ** (len(array).bit_length() - 2))
        length = -(-len(array) // unit) * unit
    return np.concatenate([array, np.full((length - len(array), *array.shape[1:]), fill)])


def plan_for(predictor: Predictor, query: Query, start: float, length: int | None = None) -> Plan:
    columns = padded(np.array(query, float).T, -1, length).T
    rows = len(query.time)
    moments = np.nan_to_num([query.time, query.since], nan=start)
    times = np.unique(np.append(moments, start))
    places = padded(np.searchsorted(times, moments).T, 0, columns.shape[1]).T
    most = 1 + columns.shape[1] * (1 + any(r.is_incidence for r in predictor.readings))
    columns[1:3, :rows] = moments
    return Plan(columns, padded(times, times[-1], most), places.astype(np.int32))  # type: ignore[arg-type]


@jax.jit
def linearised(predictor: Predictor, values: Values, plan: Plan) -> tuple[Array, Verdict]:
    """For each row, the prediction and then its derivatives. All are NaN if the solve failed."""

    def predict(values: Values) -> tuple[ByRow, tuple[ByRow, Verdict]]:
        predicted, verdict = predictor(values, plan)
        return predicted, (predicted, verdict)

    jacobian, (predicted, verdict) = jax.jacfwd(predict, has_aux=True)(values)
    return jnp.where(verdict.ok, jnp.column_stack([predicted, jacobian]), jnp.nan), verdict


linearised_together = jax.jit(jax.vmap(linearised))


@jax.jit
def second_derivatives(
    predictor: Predictor, values: Values, plan: Plan, pairs: Float[Array, "pair 2 free"]
) -> Float[Array, "pair row"]:
    """The predictions' exact second derivatives, along each pair of directions."""

    def along(pair: Array) -> ByRow:
        def slope(values: Values) -> ByRow:
            return jax.jvp(lambda v: predictor(v, plan)[0], (values,), (pair[0],))[1]

        return jax.jvp(slope, (values,), (pair[1],))[1]

    return lax.map(along, pairs)


@jax.jit
def linearised_r0(predictor: Predictor, values: Values, time: Any) -> tuple[Array, Values]:
    slopes, value = jax.jacfwd(lambda v: (predictor.r0(v, time),) * 2, has_aux=True)(values)
    return value, slopes


@jax.jit
def r0_of_each(predictor: Predictor, values: Float[Array, "draw free"], time: Any) -> Array:
    return lax.map(lambda own: predictor.r0(own, time), values)


@jax.custom_jvp
def predict(predictor: Predictor, values: Values, plan: Plan) -> ByRow:
    """The predictions, with a derivative in `values` that is cheap to compile in either mode."""
    return linearised(predictor, values, plan)[0][:, 0]


@predict.defjvp
def _predict_jvp(primals: tuple, tangents: tuple) -> tuple[ByRow, ByRow]:
    table = linearised(*primals)[0]
    return table[:, 0], table[:, 1:] @ tangents[1]
