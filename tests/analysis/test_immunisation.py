import jax
import numpy as np
import pytest
from scipy.optimize import approx_fprime, brentq, minimize
from scipy.stats import poisson

import jaxepi as je
from jaxepi.analysis.knapsack import Knapsack
from tests import reference
from tests.analysis.helpers import SIRS, WELL_MIXED_SIRS, assert_same, differences, power_law

CASE = reference.IMMUNISATION
PROTECTION, PARAMS = reference.build(CASE), CASE["params"]

# It has people without contacts, and a tail whose weights underflow.
LONG_TAILED = je.models.sis(je.Poisson("mean", max_degree=300, min_degree=0))
SIS = dict(transmission=0.5, recovery=1.0, mean=4.0)
DEGREES = np.arange(301.0)
PEOPLE = poisson.pmf(DEGREES, 4)


def targeted(coverage):
    above = poisson.sf(DEGREES, 4)
    return np.clip(coverage - above, 0, PEOPLE) / np.maximum(PEOPLE, 1e-300)


def acquaintance(coverage):
    effort = brentq(lambda c: PEOPLE @ -np.expm1(-c * DEGREES) - coverage, 0, 50, xtol=1e-15)
    return -np.expm1(-effort * DEGREES)


def r0_with(shares):
    return 0.5 * PEOPLE @ ((1 - shares) * DEGREES**2) / 4


def test_reference_values():
    best = je.best_allocation(PROTECTION, PARAMS, CASE["coverage"])
    expected = dict(
        none=CASE["r0"], proportional=CASE["r0_proportional"], targeted=CASE["r0_targeted"]
    )
    assert_same(best.alternatives, expected, rtol=1e-9)
    assert best.value == pytest.approx(CASE["r0_targeted"], rel=1e-9)
    assert best.value <= min(best.alternatives.values())
    np.testing.assert_array_equal(best.strategy.coverage.value, best.to_pandas()["coverage"])
    found = je.r0(je.immunise(PROTECTION, je.Targeted(CASE["coverage"])), PARAMS)
    assert found == pytest.approx(CASE["r0_targeted"], rel=1e-9)


def test_reference_thresholds():
    found = je.critical_coverage(PROTECTION, PARAMS)
    assert found == pytest.approx(CASE["critical_proportional_coverage"], rel=1e-9)
    assert je.critical_coverage(PROTECTION, PARAMS | {"infectivity": 0.1}) == 0
    found = je.threshold(PROTECTION, PARAMS | {"infectivity": 0.8 * (1 - 0.3)}, "condom_use")
    assert found == pytest.approx(CASE["critical_condom_use_at_coverage_0_3"], rel=1e-9)


@pytest.mark.parametrize(
    ("strategy", "shares"), [(je.Targeted, targeted), (je.Acquaintance, acquaintance)]
)
def test_strategies_and_their_gradients(strategy, shares):
    model = je.immunise(LONG_TAILED, strategy("coverage"))
    both = jax.jit(jax.value_and_grad(lambda params: je.r0(model, params)))
    for coverage in (1e-4, 0.05, 0.5, 0.97):
        value, slopes = both(params := SIS | {"coverage": coverage})
        assert value == pytest.approx(r0_with(shares(coverage)), rel=1e-9)
        assert_same(slopes, differences(lambda p: both(p)[0], params, 1e-6), rtol=1e-5)
    for coverage, expected in [(0.0, 2.5), (0.99, 0), (1.0, 0)]:
        value, slopes = both(SIS | {"coverage": coverage})
        assert value == pytest.approx(expected) and np.isfinite(list(slopes.values())).all()
        assert (slopes["coverage"] < 0) == (coverage == 0)


def test_critical_coverage_of_a_strategy_and_its_gradient():
    both = jax.jit(jax.value_and_grad(lambda p: je.critical_coverage(LONG_TAILED, p, "targeted")))
    value, slopes = both(SIS)
    assert r0_with(targeted(float(value))) == pytest.approx(1, rel=1e-10)
    assert_same(slopes, differences(lambda p: both(p)[0], SIS))
    assert jax.tree.leaves(both(SIS | {"transmission": 0.1})) == [0] * 4


def test_targeting_an_open_network_ranks_residents_and_not_recruits():
    model = je.models.open_sis(je.PowerLaw(3.0, max_degree=15))
    params = dict(transmission=0.05, recovery=0.02, death=0.01, recruitment=10.0)
    best = je.best_allocation(model, params, 0.1)
    assert best.people[0] < 0.8 * power_law(3.0, 15)[1][0]
    assert best.people @ best.coverage == pytest.approx(0.1)
    found = je.r0(je.immunise(model, je.Targeted(0.1)), params)
    assert found == pytest.approx(best.alternatives["targeted"], rel=1e-12)


def test_an_allocation_inside_the_bounds_matches_scipy():
    degrees, people = np.array([1.0, 2, 3, 4]), np.array([0.4, 0.3, 0.2, 0.1])
    ends = degrees * people
    mixing = 0.9 * np.eye(4) + 0.1 * ends / ends.sum()

    def r0(shares):
        return np.linalg.eigvals(((1 - shares) * degrees)[:, None] * mixing).real.max()

    within_budget = dict(type="eq", fun=lambda shares: people @ shares - 0.2)
    expected = minimize(
        r0, np.full(4, 0.2), bounds=[(0, 1)] * 4, constraints=within_budget, tol=1e-14
    )
    problem = Knapsack(lambda shares: (r0(shares), approx_fprime(shares, r0)), people, 0.2)
    best = problem.best_from([np.array([0, 0, 0.5, 1])])
    assert best.value == pytest.approx(expected.fun, rel=1e-8)
    np.testing.assert_allclose(best.shares, expected.x, atol=1e-4)


@pytest.mark.parametrize("transmission", [0.3, 0.5, 2, 20])
@pytest.mark.parametrize("budget", [0, 0.1, 0.4, 1])
def test_prevalence_is_never_worse_than_any_strategy_or_a_random_allocation(transmission, budget):
    k, people = power_law(2.0, 10)

    def prevalence(shares):
        def infected(theta):
            return 1 - 1 / (1 + transmission * k * (1 - shares) * theta)

        def excess(theta):
            return (k * people) @ infected(theta) / (k @ people) / theta - 1

        return people @ infected(brentq(excess, 1e-8, 1)) if excess(1e-8) > 0 else 0

    model = je.models.sis(je.PowerLaw(2.0, max_degree=10))
    best = je.best_allocation(
        model, dict(transmission=transmission, recovery=1), budget, "prevalence"
    )
    assert best.value == pytest.approx(prevalence(best.coverage), abs=1e-9)
    assert best.value <= min(best.alternatives.values())
    assert people @ best.coverage == pytest.approx(budget, abs=1e-12)
    for order in np.random.default_rng(0).random((100, 10)).argsort():
        left = budget - (np.cumsum(people[order]) - people[order])
        assert best.value <= prevalence(np.clip(left / people[order], 0, 1)[order.argsort()]) + 1e-9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: je.Targeted(1.5), "between 0 and 1"),
        (lambda m: je.immunise(m, 0.5), "give Proportional"),
        (lambda m: je.r0(je.immunise(m, je.Targeted([0.5])), SIRS), "one coverage"),
        (lambda m: je.critical_coverage(m, SIRS, je.Targeted(0.1)), "without a coverage"),
        (lambda m: je.critical_coverage(m, SIRS, "targetted"), "Did you mean 'targeted'"),
        (lambda m: je.best_allocation(m, SIRS, 5), "budget is 5"),
        (lambda m: je.best_allocation(m, SIRS, 0.1, "R0"), "valid names"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call(WELL_MIXED_SIRS)
