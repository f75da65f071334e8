"""The range and the first guess of each free parameter."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxepi.analysis.domains import domains
from jaxepi.declaration.abstract import AbstractModel
from jaxepi.inference.families import FAMILIES
from jaxepi.inference.measurements import Measurements
from jaxepi.inference.predictions import Query
from jaxepi.inference.queries import counts_heads
from jaxepi.inference.space import Range, Space, narrowed
from jaxepi.quantities.parameters import Params
from jaxepi.quantities.quantity import Parameter, as_floats
from jaxepi.quantities.schedules import Schedule
from jaxepi.solving.initial import Initial

Bounds = Mapping[str, Range | None]

_SHARE, _POSITIVE, _ANY = (0.0, 1.0), (0.0, math.inf), (-math.inf, math.inf)


class Free(NamedTuple):
    """`unit` is the size of a large change, for a parameter without bounds."""

    guess: np.ndarray
    range: Range
    unit: float = 1.0


def of_model(
    model: AbstractModel,
    params: Params,
    free: Bounds,
    initial: Initial | None,
    corrections: Collection[str],
    query: Query,
    start: float,
) -> dict[str, Free]:
    """Those on which predictions depend. `params` is the result of `model.prepare`."""
    for name in corrections:
        _check_number(name, params[name], _SHARE)
    guesses = {name: _guess(name, params[name]) for name in free if name in params}
    # A schedule's values may range as a constant in its place could.
    levels = {name: guesses[name][0] for name in guesses if isinstance(params[name], Schedule)}
    declared = domains(model, {**params, **levels}, guesses)
    dates, span = _dates(params), np.nanmax(np.append(query.time, start)) - start
    found = {}
    for name, guess in guesses.items():
        low, high = declared[name]
        if name in corrections:
            low, high = _SHARE
        elif (low, high) == _ANY and name not in dates:
            low, high = _undeclared(model, params, name, guess, initial, free[name] is not None)
        unit = span / 10 if name in dates and span else max(1.0, np.max(np.abs(guess)) / 4)
        found[name] = Free(guess, narrowed(name, (low, high), free[name], guess), unit)
    return found


def of_spreads(
    names: Sequence[str | None],
    families: Sequence[str],
    measured: Sequence[Measurements],
    params: Params,
    free: Bounds,
) -> dict[str, Free]:
    """The likelihoods' own parameters that are to be estimated."""
    found = {}
    for name, family, part in zip(names, families, measured, strict=True):
        if name is None:
            continue
        allowed = _SHARE if family == "beta_binomial" else _POSITIVE
        if name in params and name not in free:
            value = _check_number(name, params[name], allowed)
            is_exact = FAMILIES[family].spread == "noise" and np.any(part.row.se[part.used] == 0)
            if value == allowed[1] or (value == 0 and is_exact):
                raise ValueError(
                    f"{name} is {value:g}, which leaves the data no distribution. Change it, or "
                    "leave it out of params to have it estimated."
                )
            continue
        usual = np.clip(_usual_spread(family, part), *(free.get(name) or allowed))
        guess = np.asarray(_check_number(name, params.get(name, usual), allowed))
        found[name] = Free(guess, narrowed(name, allowed, free.get(name), guess))
    return found


def space_of(free: Mapping[str, Free]) -> tuple[Space, np.ndarray]:
    """The space, and the first guess as a point in it."""
    entries = [(x, *own.range, own.unit) for own in free.values() for x in own.guess.ravel()]
    guess, low, high, unit = np.array(entries).T
    space = Space(tuple((name, own.guess.shape) for name, own in free.items()), low, high, unit)
    return space, space.point(space.inside(guess))


def _guess(name: str, value: Any) -> np.ndarray:
    if not isinstance(value, Schedule):
        return np.asarray(value, float)
    values = getattr(value, "values", ())
    if isinstance(values, tuple):
        raise ValueError(
            f"{name} is a schedule with several parts. Give each part that is to be fitted a "
            "name, as in Seasonal('mean', 'amplitude', 365), and list those names in free."
        )
    return np.asarray(values, float)


def _dates(params: Params) -> set[str]:
    """The parameters that schedules use as times."""
    entries: list[Any] = []
    for value in params.values():
        if isinstance(value, Schedule):
            times = getattr(value, "times", None)
            entries += [*(times if isinstance(times, tuple) else ()), getattr(value, "phase", None)]
    return {entry.name for entry in entries if isinstance(entry, Parameter)}


def _undeclared(
    model: AbstractModel,
    params: Params,
    name: str,
    guess: np.ndarray,
    initial: Initial | None,
    has_bounds: bool,
) -> Range:
    """The range of a parameter that the model's own checks leave open."""
    seeds = initial.values() if isinstance(initial, dict) else [initial]
    if any(isinstance(seed, Parameter) and seed.name == name for seed in seeds):
        is_amount = isinstance(initial, dict) or guess.ndim == 2
        return _POSITIVE if is_amount and counts_heads(model) else _SHARE
    # Nothing can be known of what the user's own code does with it, so it keeps its sign.
    is_opaque = name not in model.names_used(params) or not hasattr(model, "flows")
    return _POSITIVE if is_opaque and not has_bounds and np.all(guess > 0) else _ANY


def _check_number(name: str, given: Any, allowed: Range) -> float:
    value = as_floats(given, f"The parameter {name}")
    if value.ndim or not allowed[0] <= value <= allowed[1]:
        raise ValueError(
            f"The parameter {name} is {given}; it must be a number from {allowed[0]:g} to "
            f"{allowed[1]:g}."
        )
    return float(value)


def _usual_spread(family: str, part: Measurements) -> float:
    if family == "normal":
        return 0.1 * float(np.mean(part.row.value[part.used])) or 0.01
    return 0.01 if family == "beta_binomial" else 0.3
