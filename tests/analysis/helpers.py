"""Models that several test files share, so that each compiles once, and finite differences."""

import numpy as np

import jaxepi as je

WELL_MIXED_SIRS = je.models.static_sirs(je.Regular(1))
SIRS = dict(transmission=2.0, recovery=1.0, waning=0.5, death=0.0)


def power_law(exponent, max_degree):
    degrees = np.arange(1.0, max_degree + 1)
    return degrees, degrees**-exponent / np.sum(degrees**-exponent)


def differences(function, params, step=1e-5):
    """Central differences by each parameter, in steps relative to it."""

    def slope(name):
        change = step * (abs(params[name]) or 1)
        above, below = (function({**params, name: params[name] + s * change}) for s in (1, -1))
        return (np.asarray(above) - np.asarray(below)) / (2 * change)

    return {name: slope(name) for name in params}


def assert_same(found, expected, rtol=1e-6, atol=1e-9):
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=rtol, atol=atol, err_msg=name)
