import itertools

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from tests.analysis.helpers import assert_same, differences

SIS = je.models.sis(je.Regular(1))


def test_values():
    times = [-1, 1, 1.5, 2, 9]
    np.testing.assert_array_equal(je.Steps([1, 2], [5, 6, 7])(times), [5, 6, 6, 7, 7])
    np.testing.assert_allclose(je.Interpolated([1, 2], [5, 7])(times), [5, 5, 6, 7, 7])
    np.testing.assert_allclose(je.Seasonal(2, 0.5, 4, phase=1)([1, 2, 3]), [3, 2, 1])


def test_repr():
    assert (
        repr(je.Steps(["date"], [0.5, "after"])) == "Steps(times=['date'], values=[0.5, 'after'])"
    )
    assert repr(je.Interpolated([0, 1], [2, 2.5])) == "Interpolated(times=[0, 1], values=[2, 2.5])"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.Steps([1, 2], [1, 2]), "one more value"),
        (lambda: je.Steps([2, 1], [1, 2, 3]), "sort them"),
        (lambda: je.Steps([np.nan], [1, 2]), "finite"),
        (lambda: je.Interpolated([], []), "at least one"),
        (lambda: je.Seasonal(1, 0.1, 0)(1.0), "period"),
        (lambda: je.Steps(["date"], [1, 2])(0.0), "resolved"),
        (lambda: je.Steps(["date"], [1, 2]).resolved({}), "no value for 'date'"),
        (lambda: je.r0(SIS, dict(transmission=je.Seasonal(1, 0.1, 9), recovery=1)), "Give time="),
        (lambda: je.r0(SIS, dict(transmission=1, recovery=1), time=[0, 1]), "one finite number"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def exactly(start, end, pulse, date, initial=0.5, until=510.0):
    """Prevalence at `until`, from the logistic solution on each interval."""
    prevalence, edges = initial, sorted([0, start, end, date, until])
    for left, right in itertools.pairwise(edges):
        transmission = pulse if start <= left < end else 0.2
        growth = transmission - (0.15 if left >= date else 0.1)
        limit = growth / transmission
        prevalence = limit / (1 + (limit / prevalence - 1) * np.exp(-growth * (right - left)))
    return prevalence


def scheduled(entries):
    params = dict(
        transmission=je.Steps([entries["start"], entries["end"]], [0.2, entries["pulse"], 0.2]),
        recovery=je.Steps([entries["date"]], [0.1, 0.15]),
    )
    return je.simulate(SIS, params, [0, 510], initial=0.5).prevalence[-1]


value_and_gradient = jax.jit(jax.value_and_grad(scheduled))


@pytest.mark.core
@pytest.mark.parametrize("date", [505.0, 500.0, 501.0, 500 + 1e-9, 500 - 1e-13, 500.5])
def test_a_short_late_pulse_shows_and_its_dates_have_right_gradients(date):
    entries = dict(start=500.0, end=501.0, pulse=2.0, date=date)
    value, slopes = value_and_gradient(entries)
    assert value == pytest.approx(exactly(**entries), abs=1e-5)
    assert value > exactly(**entries | {"pulse": 0.2}) + 0.05
    expected = differences(lambda e: exactly(**e), entries, step=1e-8)
    if abs(date - round(date)) < 1e-6 and date < 502:
        # Where two rates that do not commute switch together, each side has its own slope.
        pair = "start" if round(date) == 500 else "end"
        for slope in (slopes, expected):
            slope[pair] += slope.pop("date")
    assert_same(slopes, expected, rtol=1e-3)


def test_a_pulse_of_no_length_has_the_slope_of_a_growing_one():
    entries = dict(start=500.0, end=500.0, pulse=2.0, date=505.0)
    _, slopes = value_and_gradient(entries)
    expected = (exactly(**entries | {"end": 500 + 1e-6}) - exactly(**entries)) / 1e-6
    assert_same(slopes, dict(start=-expected, end=expected, pulse=0), rtol=1e-3)


def test_smooth_schedules_against_scipy():
    entries = dict(knot=3.0, peak=3.0, amplitude=0.4, period=2.5, phase=0.3)
    schedules = dict(
        transmission=je.Interpolated([1, "knot", 6], [1.5, "peak", 1]),
        recovery=je.Seasonal(1, "amplitude", "period", "phase"),
    )
    times = [0, 2, 4.5, 8]

    def prevalence(e):
        def field(t, y):
            recovery = 1 + e["amplitude"] * np.cos(2 * np.pi * (t - e["phase"]) / e["period"])
            return np.interp(t, [1, e["knot"], 6], [1.5, e["peak"], 1]) * y * (1 - y) - recovery * y

        # SciPy's error estimate can miss a kink, so it starts afresh at each.
        reached = {0: 0.01}
        for start, end in itertools.pairwise(sorted([*times, 1, e["knot"], 6])):
            part = solve_ivp(
                field, (start, end), [reached[start]], "DOP853", rtol=1e-13, atol=1e-15
            )
            reached[end] = part.y[0, -1]
        return [reached[time] for time in times]

    slopes = je.sensitivities(
        SIS, schedules | entries, "prevalence", times=times, initial=0.01, rtol=1e-10
    )
    assert_same(slopes, differences(prevalence, entries), rtol=1e-5, atol=1e-7)
