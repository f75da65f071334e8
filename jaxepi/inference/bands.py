"""Bands around a fitted curve, and around the observations still to come."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxepi.inference.families import FAMILIES, Row
from jaxepi.inference.predictions import Query, plan_for
from jaxepi.inference.problem import Evaluation, Problem
from jaxepi.inference.queries import strata
from jaxepi.inference.uncertainty import Curvature
from jaxepi.quantities.quantity import as_floats

Columns = dict[str, Any]

_POINTS_ON_A_CURVE = 128
_DRAWS = 4000


class _Curve(NamedTuple):
    """Predictions, and their errors on the logit scale for a share or the log scale for a count.

    `like` is the row of the series that each point resembles in all but time.
    """

    like: np.ndarray
    time: np.ndarray
    predicted: np.ndarray
    errors: np.ndarray
    ceiling: np.ndarray

    def shifted(self, deviations: Any) -> np.ndarray:
        """The curve, moved by a number of standard errors."""
        is_share = np.isfinite(self.ceiling)
        with np.errstate(all="ignore"):
            shift = deviations * self.errors
            share = special.expit(
                special.logit(np.clip(self.predicted / self.ceiling, 0, 1)) + shift
            )
            moved = np.where(is_share, self.ceiling * share, self.predicted * np.exp(shift))
        return np.where(np.isinf(shift), np.where(shift > 0, self.ceiling, 0), moved)


def band(
    problem: Problem, at: Evaluation, curvature: Curvature, series: int, times: Any, level: float
) -> Columns:
    reach, curve = curvature.quantile(level), _curve(problem, at, curvature, series, times)
    return _columns(problem, series, curve, curve.shifted(-reach), curve.shifted(reach))


def forecast(
    problem: Problem, at: Evaluation, curvature: Curvature, series: int, times: Any, level: float
) -> Columns:
    """Draw a curve, then an observation about it. The draws are seeded, so the result repeats."""
    curvature.quantile(level)
    curve, random = _curve(problem, at, curvature, series, times), np.random.default_rng(0)
    family, part = FAMILIES[problem.likelihood.names[series]], problem.measurements[series]
    like = np.where(part.used[curve.like], curve.like, np.flatnonzero(part.used)[-1])
    row, factor = Row(*(column[like] for column in part.row)), part.factor[like]
    # The doubt about an estimated spread widens the curve's errors and the observation's alike.
    doubt = np.ones((_DRAWS, 1))
    if 0 < curvature.freedom < np.inf:
        doubt = np.sqrt(curvature.freedom / random.chisquare(curvature.freedom, (_DRAWS, 1)))
    spread = at.terms.spread[problem.rows_of(series)[like]]
    if family.spread == "noise" and problem.spread_of[series].any():
        spread = spread * doubt * np.sqrt(curvature.inflation)
    is_open = np.isinf(curve.errors)
    known = curve._replace(errors=np.where(is_open, 0, curve.errors))
    means = np.minimum(known.shifted(doubt * random.normal(size=(_DRAWS, 1))), 1e100)
    draws = family.draw(random, row, means * factor, spread) / factor
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="nearest")
    low, high = np.where(is_open, 0, low), np.where(is_open, np.inf, high)
    return _columns(problem, series, curve, *np.clip([low, high], 0, curve.ceiling))


def _columns(problem: Problem, series: int, curve: _Curve, low: Any, high: Any) -> Columns:
    labels = problem.series[series].labels()
    columns = {name: [column[row] for row in curve.like] for name, column in labels.items()}
    if "time" in columns:
        columns["time"] = curve.time  # type: ignore[assignment]
    return columns | {"predicted": curve.predicted, "lower": low, "upper": high}


def _curve(
    problem: Problem, at: Evaluation, curvature: Curvature, series: int, times: Any
) -> _Curve:
    like, query = _ask(problem, series, times)
    table = _solve(problem, at.point, query)
    predicted, own = table[:, 0], problem.series[series]
    is_share = (query.people > 0) & (own.kind != "incidence")
    ceiling = np.where(is_share, query.people, np.inf)
    scale = predicted * (1 - predicted / ceiling)
    gradients = problem.in_coordinates(at.point, table[:, 1:])
    gradients /= np.where(scale > 1e-250, scale, np.inf)[:, None]
    return _Curve(like, query.time, predicted, curvature.errors(gradients), ceiling)


def _ask(problem: Problem, series: int, times: Any) -> tuple[np.ndarray, Query]:
    """Every stratum of the series at every time, each like its last row."""
    own = problem.series[series]
    query = Query(*np.array(problem.query)[:, problem.rows_of(series)])
    stratum = strata(query)
    if times is None:
        is_smooth = own.times is not None and own.kind != "incidence"
        if not is_smooth or len({*zip(stratum, query.people, strict=True)}) > stratum.max() + 1:
            return np.arange(len(own)), query
        times = np.unique(np.linspace(problem.start, own.times.max(), _POINTS_ON_A_CURVE))
    times = _read_times(times, problem, series)
    order = np.lexsort([query.time, problem.measurements[series].used])
    like = np.repeat([order[stratum[order] == n][-1] for n in range(stratum.max() + 1)], len(times))
    query, time = Query(*np.array(query)[:, like]), np.tile(times, stratum.max() + 1)
    since = np.maximum(time - (query.time - query.since), problem.start)
    return like, query._replace(time=time, since=since)


def _read_times(given: Any, problem: Problem, series: int) -> np.ndarray:
    if problem.series[series].times is None:
        raise ValueError("The series is of an equilibrium, which has no times. Leave times out.")
    times = np.atleast_1d(np.asarray(as_floats(given, "times", "a list of numbers"), float))
    if (
        times.ndim != 1
        or not times.size
        or not np.all(np.isfinite(times) & (times >= problem.start))
    ):
        raise ValueError(
            f"times is {given!r:.80}; give a list of finite times, none before the fit's start at "
            f"{problem.start:g}."
        )
    return times


def _solve(problem: Problem, point: np.ndarray, query: Query) -> np.ndarray:
    """In pieces of the shape that the fit compiled."""
    length, columns, tables = len(problem.used), np.array(query), []
    for first in range(0, columns.shape[1], length):
        piece = Query(*columns[:, first : first + length])
        plan = plan_for(problem.predictor, piece, problem.start, length)
        table, verdict = problem.linearise(point, plan)
        verdict.throw(problem.fitted_params(point))
        tables.append(table[: len(piece.time)])
    return np.concatenate(tables)
