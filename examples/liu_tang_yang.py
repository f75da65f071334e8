"""Liu, Tang and Yang (2004): thresholds of SIS on regular, scale-free and cut-off networks.

"The spread of disease with birth and death on networks" gives formulas and no numbers, so the
"printed" column holds its formulas at the rates below. Its birth rate is 1 throughout.
"""

import sys
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from scipy.integrate import quad

import jaxepi as je

ALPHA, BETA, GAMMA, NU = 0.02, 0.1, 0.2, 2.5
RATES = dict(transmission=0.1, birth=1.0, death=ALPHA, infected_death=BETA, recovery=GAMMA)
# Every threshold in the paper is this, times <k> / <k²>.
FACTOR = (1 + ALPHA) * (GAMMA + BETA)


def weights(k: np.ndarray, lowest: float, highest: float, cutoff: float) -> np.ndarray:
    """The paper's f(k) k^-ν. With its range as parameters, one model serves every network."""
    return (k >= lowest) * (k <= highest) * jnp.exp(-k / cutoff) * k**-NU


def main(small: bool = False, out: Path = Path("results")) -> None:
    out.mkdir(parents=True, exist_ok=True)
    most = 1000 if small else 10_000
    model = je.models.vacancy_sis(je.Empirical(np.arange(1, most + 1), weights))
    params = RATES | dict(lowest=1, highest=most, cutoff=1e30)

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
    print(f"{'':<52}{'printed':>10}{'computed':>12}")
    regular(model, params, axes[0])
    scale_free(model, params, axes[1])
    cut_off(model, params, axes[2])
    for ax in axes:
        ax.legend(frameon=False)
    figure.savefig(out / "liu_tang_yang.png")
    plt.close(figure)


def regular(model: je.Model, params: dict, ax: Axes) -> None:
    """Equations 4 and 8: the endemic state and the threshold when everyone has k links."""

    def equation_4(transmission: np.ndarray, k: int) -> np.ndarray:
        return (transmission * k - FACTOR) / (transmission * k * (1 + BETA))

    def infected_sites(transmission: float, k: int) -> float:
        steady = je.equilibrium(
            model, params | dict(transmission=transmission, lowest=k, highest=k)
        )
        return float(steady.prevalence * steady.population)

    rates = np.linspace(0.005, 0.3, 60)
    for k in (2, 4, 8):
        critical = je.threshold(model, params | dict(lowest=k, highest=k), "transmission")
        compare(f"regular, k = {k}: threshold, eq. 8", FACTOR / k, critical)
        compare(
            f"regular, k = {k}: infected sites, eq. 4", equation_4(0.2, k), infected_sites(0.2, k)
        )
        ax.plot(rates[::3], [infected_sites(rate, k) for rate in rates[::3]], "o", label=f"k = {k}")
        ax.plot(rates, equation_4(rates, k).clip(0), "k", linewidth=0.8)
    ax.plot([], [], "k", linewidth=0.8, label="eq. 4")
    ax.set(xlabel="transmission", ylabel="share of sites infected", title="Regular")


def scale_free(model: je.Model, params: dict, ax: Axes) -> None:
    """Equation 19: the threshold falls to 0 as the highest degree grows."""
    highest = np.geomspace(10, params["highest"], 7).round()
    computed = [je.threshold(model, params | dict(highest=n), "transmission") for n in highest]
    degrees = [np.arange(1, n + 1) for n in highest]
    moments = np.array([np.sum(k ** (1 - NU)) / np.sum(k ** (2 - NU)) for k in degrees])
    printed, corrected = (1 + BETA) * (GAMMA + ALPHA) * moments, FACTOR * moments
    for i in (0, -1):
        compare(f"power law to {highest[i]:g}: eq. 19", printed[i], computed[i])
        compare(
            f"power law to {highest[i]:g}: eq. 19, α and β exchanged", corrected[i], computed[i]
        )
    draw_thresholds(ax, highest, computed, printed, corrected, "eq. 19")
    ax.set(xlabel="highest degree", title="Scale-free")


def cut_off(model: je.Model, params: dict, ax: Axes) -> None:
    """Equation 23: a cut-off restores the threshold. Integrals suit sums only at high degrees."""

    def equation_23(order: float, lowest: int, cutoff: float) -> float:
        start = lowest / cutoff
        return FACTOR / cutoff * upper_gamma(order, start) / upper_gamma(order + 1, start)

    def critical(lowest: int, cutoff: float) -> float:
        return je.threshold(model, params | dict(lowest=lowest, cutoff=cutoff), "transmission")

    for lowest in (1, 20):
        label, computed = f"cut-off 50, from degree {lowest}: eq. 23", critical(lowest, 50)
        compare(label, equation_23(-NU, lowest, 50), computed)
        compare(f"{label}, corrected", equation_23(2 - NU, lowest, 50), computed)

    cutoffs = np.geomspace(10, params["highest"] / 10, 7)
    printed, corrected = ([equation_23(order, 5, c) for c in cutoffs] for order in (-NU, 2 - NU))
    draw_thresholds(ax, cutoffs, [critical(5, c) for c in cutoffs], printed, corrected, "eq. 23")
    ax.set(xlabel="cut-off", title="Cut off, from degree 5")


def upper_gamma(order: float, start: float) -> float:
    """Γ(order, start). SciPy's own refuses a negative order."""
    return quad(lambda u: np.exp(order * u - np.exp(u)), np.log(start), np.log(start + 50))[0]


def draw_thresholds(
    ax: Axes, x: np.ndarray, computed: list, printed: list, corrected: list, name: str
) -> None:
    ax.loglog(x, computed, "o", label="computed")
    ax.loglog(x, printed, "C3--", label=f"{name} as printed")
    ax.loglog(x, corrected, "k", linewidth=0.8, label=f"{name} corrected")
    ax.set_ylabel("threshold of transmission")


def compare(label: str, printed: float, computed: float) -> None:
    print(f"{label:<52}{printed:>10.5g}{float(computed):>12.5g}")


if __name__ == "__main__":
    je.configure()
    main(small="--small" in sys.argv)
