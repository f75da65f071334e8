"""Liu and Zhang (2013): immunisation, condom use, and infection that lasts although R0 < 1.

"The analysis of sexually transmitted diseases with demographics on scale-free network" gives
formulas and no numbers, so the "printed" column holds its formulas at the rates below.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

import jaxepi as je

EXPONENT, DEGREES = 2.5, np.arange(1, 51)
SHARES = DEGREES**-EXPONENT / np.sum(DEGREES**-EXPONENT)
PARAMS = dict(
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
    coverage=0.0,
    targeting=0.0,
)
# The aware are well protected, but most who recover return unaware, and stay so for long.
BISTABLE = PARAMS | dict(
    recovery=0.5,
    waning=0.5,
    awareness=0.01,
    aware_susceptibility=0.1,
    unaware_share=0.9,
    transmission_low=0.4,
    transmission_high=1.6,
    infectivity=1.0,
)


def main(small: bool = False, out: Path = Path("results")) -> None:
    out.mkdir(parents=True, exist_ok=True)
    bare = je.models.protection_sirs(je.PowerLaw(EXPONENT, max_degree=DEGREES[-1]))
    # `targeting` picks the scheme, so that one compiled model serves both.
    model = je.immunise(
        bare, je.Proportional(lambda coverage, targeting: coverage * (1 - targeting))
    )
    model = je.immunise(model, je.Targeted(lambda coverage, targeting: coverage * targeting))
    print(f"{'':<52}{'printed':>10}{'computed':>12}")

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    immunisation(model, 11 if small else 101, axes[0])
    condom_use(model, axes[1])
    for ax in axes:
        ax.axhline(1, color="grey", linewidth=0.8)
        ax.set(ylabel="$R_0$", ylim=0)
        ax.legend(frameon=False)
    figure.savefig(out / "liu_zhang_control.png")
    plt.close(figure)

    compare("bistable: R0", printed_r0(BISTABLE), je.r0(model, BISTABLE))
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    two_stable_states(bare, 10 if small else 100, *axes)
    figure.savefig(out / "liu_zhang_bistable.png")
    plt.close(figure)


def printed_r0(p: dict) -> float:
    """The paper's R0 under either scheme (sections 4.1 and 4.2)."""
    above = np.cumsum(SHARES[::-1])[::-1] - SHARES
    immune = np.clip((p["coverage"] - above) / SHARES, 0, 1) if p["targeting"] else p["coverage"]
    rate = p["condom_use"] * p["transmission_low"] + (1 - p["condom_use"]) * p["transmission_high"]
    at_risk = p["aware_susceptibility"] * p["birth"] / (p["birth"] + p["death"])
    contacts = (SHARES * (1 - immune)) @ DEGREES**2 / (SHARES @ DEGREES)
    return p["infectivity"] * rate * at_risk * contacts / (p["recovery"] + p["death"])


def immunisation(model: je.Model, points: int, ax: Axes) -> None:
    """For the same coverage, targeting the best connected lowers R0 far more."""
    compare("R0 without immunisation", printed_r0(PARAMS), je.r0(model, PARAMS))
    coverages = np.linspace(0, 0.8, points) ** 2
    for scheme, targeting in [("proportional", 0), ("targeted", 1)]:
        params = PARAMS | dict(coverage=0.05, targeting=targeting)
        compare(f"R0 at 5% {scheme} coverage", printed_r0(params), je.r0(model, params))
        ax.plot(
            coverages, [je.r0(model, params | dict(coverage=c)) for c in coverages], label=scheme
        )
        printed = "" if targeting else 1 - 1 / printed_r0(PARAMS)
        compare(f"critical {scheme} coverage", printed, je.threshold(model, params, "coverage"))
    ax.set(xlabel="coverage", title="Immunisation")


def condom_use(model: je.Model, ax: Axes) -> None:
    """The paper's three thresholds are right, but control needs p above them, not 1 - p below."""
    schemes = {
        "no immunisation": {},
        "30% proportional": dict(coverage=0.3),
        "1% targeted": dict(coverage=0.01, targeting=1),
    }
    uses = np.linspace(0, 1, 5)
    for name, scheme in schemes.items():
        params = PARAMS | scheme
        never, always = (printed_r0(params | dict(condom_use=use)) for use in (0, 1))
        critical = je.threshold(model, params, "condom_use")
        compare(f"critical condom use, {name}", (never - 1) / (never - always), critical)
        ax.plot(uses, [je.r0(model, params | dict(condom_use=use)) for use in uses], label=name)
        ax.plot(critical, 1, "ko", markersize=4)
    compare("R0 at p = 0.6, which meets the printed rule", "below 1", je.r0(model, PARAMS))
    ax.set(xlabel="condom use p", title="Condom use")


def two_stable_states(model: je.Model, points: int, diagram: Axes, outcomes: Axes) -> None:
    """Theorem 3.2 says that infection dies out whenever R0 < 1. A large enough seed does not."""
    for seed in (0.001, 0.01):
        run = je.simulate(model, BISTABLE, np.linspace(0, 1000, 1001), initial=seed)
        compare(f"bistable: final prevalence from a seed of {seed:.1%}", 0, run.prevalence[-1])
        je.plots.trajectory(run, "prevalence", ax=outcomes, label=f"seed of {seed:.1%}")
    outcomes.set(xlim=(0, 150), title=f"Two outcomes at $R_0$ = {printed_r0(BISTABLE):.2f}")

    branch = je.continuation(model, BISTABLE, "infectivity", (0.3, 1.6), points=points)
    compare("bistable: lowest R0 with an endemic state", 1, branch.r0_at_folds.min())
    je.plots.bifurcation(branch, against="r0", ax=diagram)
    # The unstable states lie close to 0.
    diagram.set_yscale("symlog", linthresh=0.001, linscale=0.5)
    diagram.set(ylim=(-2e-4, 0.3), title="A backward bifurcation")
    diagram.legend(frameon=False, loc="center right")


def compare(label: str, printed: float | str, computed: float) -> None:
    shown = printed if isinstance(printed, str) else f"{printed:.5g}"
    print(f"{label:<52}{shown:>10}{float(computed):>12.5g}")


if __name__ == "__main__":
    je.configure()
    main(small="--small" in sys.argv)
