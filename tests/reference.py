"""Values from an independent NumPy and SciPy solution of the published equations.

LSODA at a relative tolerance of 1e-11, with gradients by complex step.
"""

import jaxepi as je

TIMES = [0.0, 10.0, 50.0, 200.0]
INITIAL = 0.01

MODELS = [
    dict(
        model="vacancy_sis",
        degrees="power_law",
        max_degree=100,
        params=dict(
            transmission=0.1, recovery=0.2, birth=1.0, death=0.02, infected_death=0.1, exponent=2.5
        ),
        r0=2.517758358,
        elasticities=dict(
            transmission=1.0,
            recovery=-0.6666666667,
            birth=0.01960784314,
            death=-0.01960784314,
            infected_death=-0.3333333333,
            exponent=-4.857672084,
        ),
        prevalence=[0.01, 0.0489386636, 0.09906389348, 0.09911065695],
        equilibrium_prevalence=0.09911065695,
    ),
    dict(
        model="static_sirs",
        degrees="power_law",
        max_degree=100,
        params=dict(transmission=0.02, recovery=0.05, waning=0.1, death=0.01, exponent=2.5),
        r0=2.568113526,
        elasticities=dict(
            transmission=1.0,
            recovery=-0.8333333333,
            waning=0.0,
            death=-0.1666666667,
            exponent=-4.857672084,
        ),
        prevalence=[0.01, 0.009917729195, 0.04459137625, 0.07555507421],
        equilibrium_prevalence=0.07565531316,
    ),
    dict(
        model="protection_sirs",
        degrees="power_law",
        max_degree=50,
        params=dict(
            birth=0.2,
            death=0.02,
            recovery=0.3,
            waning=0.1,
            awareness=0.05,
            aware_susceptibility=0.4,
            unaware_share=0.3,
            condom_use=0.6,
            transmission_low=0.2,
            transmission_high=0.8,
            infectivity=0.8,
            exponent=2.5,
        ),
        r0=2.188366093,
        elasticities=dict(
            birth=0.09090909091,
            death=-0.1534090909,
            recovery=-0.9375,
            waning=0.0,
            awareness=0.0,
            aware_susceptibility=1.0,
            unaware_share=0.0,
            condom_use=-0.8181818182,
            transmission_low=0.2727272727,
            transmission_high=0.7272727273,
            infectivity=1.0,
            exponent=-3.694283472,
        ),
        prevalence=[0.01, 0.0397067897, 0.0424875309, 0.04261858094],
        equilibrium_prevalence=0.0426185812,
    ),
    dict(
        model="open_sis",
        degrees="poisson",
        max_degree=100,
        params=dict(
            transmission=0.008, recovery=0.02, death=0.006, recruitment=5000.0, mean_degree=4.0
        ),
        r0=1.496271758,
        elasticities=dict(
            transmission=1.0,
            recovery=-0.7469826961,
            death=-0.2530173039,
            recruitment=0.0,
            mean_degree=0.7898839586,
        ),
        prevalence=[0.01, 0.01079114978, 0.0164794018, 0.08507756906],
        equilibrium_prevalence=0.2687898888,
    ),
    dict(
        model="open_sis",
        degrees="power_law",
        max_degree=100,
        params=dict(
            transmission=0.008, recovery=0.02, death=0.006, recruitment=5000.0, exponent=4.0
        ),
        r0=0.5503435704,
        elasticities=dict(
            transmission=1.0,
            recovery=-0.7551550742,
            death=-0.2448449258,
            recruitment=0.0,
            exponent=-0.4034034906,
        ),
        prevalence=[0.01, 0.008666740981, 0.005072809626, 0.000815718659],
        equilibrium_prevalence=0.0,
    ),
    dict(
        model="open_seis",
        degrees="power_law",
        max_degree=100,
        params=dict(
            transmission=0.08,
            progression=0.1,
            recovery=0.02,
            death=0.0167,
            recruitment=5000.0,
            exponent=2.4,
        ),
        r0=7.041061423,
        elasticities=dict(
            transmission=1.0,
            progression=0.1874353298,
            recovery=-0.4750165044,
            death=-0.7124188254,
            recruitment=0.0,
            exponent=-3.075067654,
        ),
        prevalence=[0.01, 0.01300626869, 0.2363989316, 0.5097356678],
        equilibrium_prevalence=0.509748534,
    ),
    dict(
        model="open_seis",
        degrees="poisson",
        max_degree=200,
        params=dict(
            transmission=0.08,
            progression=0.1,
            recovery=0.02,
            death=0.0167,
            recruitment=5000.0,
            mean_degree=100.0,
        ),
        r0=187.9127951,
        elasticities=dict(
            transmission=1.0,
            progression=0.1437430717,
            recovery=-0.5439405937,
            death=-0.599802478,
            recruitment=0.0,
            mean_degree=0.9940236428,
        ),
        prevalence=[0.01, 0.4330963459, 0.7263082571, 0.727573126],
        equilibrium_prevalence=0.727573126,
    ),
]

BISTABLE = dict(
    model="protection_sirs",
    degrees="power_law",
    max_degree=50,
    params=dict(
        birth=0.2,
        death=0.02,
        recovery=0.5,
        waning=0.5,
        awareness=0.01,
        aware_susceptibility=0.1,
        unaware_share=0.9,
        condom_use=0.6,
        transmission_low=0.4,
        transmission_high=1.6,
        infectivity=1.0,
        exponent=2.5,
    ),
    r0=0.8416792666,
    final_prevalence_by_initial={0.001: 0.0, 0.01: 0.08627816003},
    r0_at_fold=0.4891973474,
    infectivity_at_fold=0.5812158702,
)

IMMUNISATION = dict(
    model="protection_sirs",
    degrees="power_law",
    max_degree=50,
    params=dict(
        birth=0.2,
        death=0.02,
        recovery=0.3,
        waning=0.1,
        awareness=0.05,
        aware_susceptibility=0.4,
        unaware_share=0.3,
        condom_use=0.6,
        transmission_low=0.2,
        transmission_high=0.8,
        infectivity=0.8,
        exponent=2.5,
    ),
    coverage=0.05,
    r0=2.188366093,
    r0_proportional=2.078947789,
    r0_targeted=0.4798483478,
    critical_proportional_coverage=0.543038067,
    critical_condom_use_at_coverage_0_3=0.8546113083,
)

BOARDING_SCHOOL = dict(
    least_squares=dict(transmission=1.669226087, recovery=0.4434501771, sum_of_squares=4121.941483),
    negative_binomial=dict(
        transmission=1.726641318,
        recovery=0.5410459407,
        overdispersion=0.08351459174,
        log_likelihood=-60.83501369,
    ),
)

BOTSWANA = dict(
    model="vacancy_sis",
    degrees="power_law",
    max_degree=50,
    fixed=dict(recovery=0.0, death=0.02857142857, infected_death=0.1285714286),
    fitted=dict(
        transmission=0.09814625221, exponent=1.610998743, birth=0.02698967996, seed=0.08021834257
    ),
    rmse=0.007407811621,
    r0=6.317345644,
)


def build(case):
    """The model of a case."""
    if case["degrees"] == "poisson":
        degrees = je.Poisson("mean_degree", max_degree=case["max_degree"])
    else:
        degrees = je.PowerLaw("exponent", max_degree=case["max_degree"])
    return getattr(je.models, case["model"])(degrees)


def label(case):
    return f"{case['model']}-{case['degrees']}"
