"""Most tests fit one model with the same two free rates, so that they share one compilation."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je

IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


@pytest.fixture(scope="session")
def sir():
    return je.models.sir(je.Regular(1))


@pytest.fixture(scope="session")
def school():
    return je.Observations(np.arange(1, 15), counts=IN_BED, population=763)


@pytest.fixture(scope="session")
def fit_sir(sir):
    def fit(data, params=(), free=("transmission", "recovery"), verb=je.fit, **options):
        params = dict(transmission=1.0, recovery=0.3) | dict(params)
        return verb(sir, params, data, free, **(dict(initial=1 / 763, start=0) | options))

    return fit


@pytest.fixture(scope="session")
def school_fit(fit_sir, school):
    return fit_sir(school)


@pytest.fixture(scope="session")
def true_sir():
    """SciPy's prevalence, from one case among 763 at time 0."""

    def prevalence(times, transmission=1.7, recovery=0.5):
        def field(_, y):
            return [-transmission * y[0] * y[1], (transmission * y[0] - recovery) * y[1]]

        span, start = (0, max(times)), [762 / 763, 1 / 763]
        return solve_ivp(field, span, start, "DOP853", times, rtol=1e-11, atol=1e-30).y[1]

    return prevalence
