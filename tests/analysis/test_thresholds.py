import math

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxepi as je
from jaxepi.analysis.domains import domains
from tests import reference
from tests.analysis.helpers import SIRS, WELL_MIXED_SIRS, power_law

PROTECTION = reference.build(reference.IMMUNISATION)
PARAMS = reference.IMMUNISATION["params"]


@pytest.mark.core
@pytest.mark.parametrize("start", [0, 1e-12, 1e-3, 1, 7.0, 1e9, je.Steps([1], [2, 3])])
def test_any_start_finds_a_rate_at_any_scale(start):
    for recovery in (1e-9, 1, 1e6):
        params = SIRS | {"transmission": start, "recovery": recovery}
        found = je.threshold(WELL_MIXED_SIRS, params, "transmission")
        assert found == pytest.approx(recovery, rel=1e-12, abs=0)


def test_a_share_near_the_end_of_its_range():
    # R0 is linear in the share, and 0.99 at full use.
    per_unit = reference.IMMUNISATION["r0"] / (0.6 * 0.2 + 0.4 * 0.8)
    expected = (0.8 - 1 / per_unit) / 0.6
    assert je.threshold(PROTECTION, PARAMS, "condom_use") == pytest.approx(expected, rel=1e-8)
    with pytest.raises(ValueError, match=r"condom_use .* no nearer to 1 than 1\.989"):
        je.threshold(PROTECTION, PARAMS | {"infectivity": 1.6}, "condom_use")


def test_an_exponent_on_either_side_of_zero():
    model = je.models.sis(je.PowerLaw("exponent", max_degree=20))

    def excess(exponent, transmission):
        k, weights = power_law(exponent, 20)
        return transmission * (k**2 @ weights) / (k @ weights) - 1

    for transmission in (0.06, 0.5):
        params = dict(transmission=transmission, recovery=1, exponent=2)
        expected = brentq(excess, -20, 20, args=transmission, xtol=1e-14)
        assert je.threshold(model, params, "exponent") == pytest.approx(expected, rel=1e-10)


def test_the_nearer_of_two_and_a_jump():
    def rate(x):
        return jax.numpy.where(x > 0, (x - 3) ** 2, 0)

    flows = [je.Infection("S", "I", by="I", rate=rate), je.Transition("I", "S", "recovery")]
    model = je.Model(flows, je.StaticNetwork(je.Regular(1)))
    found = [je.threshold(model, dict(x=x, recovery=1), "x") for x in (0.5, 2.9, 3.1, 6)]
    np.testing.assert_allclose(found, [2, 2, 4, 4], rtol=1e-12)
    with pytest.raises(ValueError, match="jumps past 1"):
        je.threshold(model, dict(x=-1, recovery=1), "x")


def test_derivatives_in_a_batch_where_one_has_no_threshold():
    def critical(transmission):
        params = SIRS | {"transmission": transmission**2, "death": 1.0}
        return je.threshold(WELL_MIXED_SIRS, params, "recovery")

    found = np.array(jax.jit(jax.vmap(jax.value_and_grad(critical)))(np.array([2.0, 3.0, 0.5])))
    np.testing.assert_allclose(found[:, :2], [[3, 8], [4, 6]], rtol=1e-9)
    assert np.isnan(found[:, 2]).all()


@pytest.mark.parametrize(
    ("change", "name", "message"),
    [
        ({}, "waning", "No value of waning gives R0 = 1: R0 is 2,"),
        ({}, "transmision", "Did you mean 'transmission'"),
        ({"spare": 1}, "spare", "Unknown parameter 'spare'"),
        ({"recovery": -1}, "transmission", "recovery = -1"),
        ({"transmission": [1.0]}, "transmission", "only one number"),
        ({"recovery": je.Steps([1], [1, 2])}, "transmission", "Give time="),
    ],
)
def test_errors(change, name, message):
    with pytest.raises(ValueError, match=message):
        je.threshold(WELL_MIXED_SIRS, SIRS | change, name)


def test_domains_tell_rates_shares_exponents_and_dates_apart():
    params = PARAMS | {"birth": je.Steps(["date"], [0.2, "later"]), "date": 5, "later": 0.1}
    params |= {"waning": je.Seasonal(0.1, "swing", "period"), "swing": 0.1, "period": 365}
    params["recovery"] = np.linspace(0.1, 2, 50)
    expected = dict(
        recovery=(0, math.inf),
        swing=(-1, 1),
        period=(0, math.inf),
        death=(0, math.inf),
        later=(0, math.inf),
        condom_use=(0, 1),
        exponent=(-math.inf, math.inf),
        date=(-math.inf, math.inf),
    )
    assert domains(PROTECTION, PROTECTION.prepare(params), expected) == expected
