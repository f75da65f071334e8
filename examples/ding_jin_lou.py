"""Ding, Jin and Lou (2015): SEIS on a network that people join and leave. Figures 1 to 3.

"An SEIS epidemic model on scale-free network with recruitment and death" gives neither a highest
degree nor an initial state. Here recruits bring up to 100 links (power law) or 200 (Poisson), and
each of those degrees starts with 1,000 susceptible and 10 infectious people.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

PARAMS = dict(
    transmission=0.08,
    progression=0.1,
    recovery=0.02,
    death=0.0167,
    recruitment=5000.0,
)
PRINTED_R0 = {"power law": 1.38, "Poisson": 2.07}
SHOWN_DEGREES = (1, 5, 20, 50)


def main(small: bool = False, out: Path = Path("results")) -> None:
    out.mkdir(parents=True, exist_ok=True)
    times = np.r_[0, np.geomspace(0.1, 1000, 41 if small else 401)]
    recruits = {
        "power law": np.pad(je.PowerLaw(2.4, max_degree=100).probabilities(), (0, 100)),
        "Poisson": np.asarray(je.Poisson(100, max_degree=200).probabilities()),
    }
    # With the recruits' shares as a parameter, one compilation serves both laws.
    model = je.models.open_seis(je.Empirical(np.arange(1, 201), "recruits"))
    runs = {}
    print(f"{'':<52}{'printed':>10}{'computed':>12}")
    for name, shares in recruits.items():
        params = PARAMS | dict(recruits=shares)
        initial = {"S": 1000 * (shares > 0), "I": 10 * (shares > 0)}
        runs[name] = run = je.simulate(model, params, times, initial)
        gap = np.abs(np.asarray(run.degree_distribution)[-1] - shares).max()
        compare(f"{name}: R0", PRINTED_R0[name], je.r0(model, params))
        compare(f"{name}: prevalence at the end", "above 0", run.prevalence[-1])
        compare(f"{name}: largest gap from the recruits' law", "above 0", gap)

    as_printed = 2 * np.arange(1, 101) ** -2.4
    compare("sum of the printed shares 2 k^-2.4", 1, as_printed.sum())
    compare("R0 from the paper's matrices, shares as printed", 1.38, r0_by_hand(as_printed))
    compare(
        "R0 from the paper's matrices, shares normalised", 1.38, r0_by_hand(recruits["power law"])
    )
    compare("R0 if everyone had one link", "", r0_by_hand(np.ones(1)))

    draw_degree_classes(runs, out / "ding_jin_lou_figures_1_2.png")
    draw_distributions(runs, recruits, out / "ding_jin_lou_figure_3.png")


def r0_by_hand(shares: np.ndarray) -> float:
    """The paper's section 3, which unlike jaxepi accepts shares that do not sum to 1."""
    k, death = np.arange(1, len(shares) + 1), PARAMS["death"]
    moves = np.diag(np.full(len(k) - 1, death * (k @ shares)), -1) + np.diag(death * k[1:], 1)
    leaving = np.diag(death + moves.sum(axis=0)) - moves
    people = np.linalg.solve(leaving, shares)
    infected = PARAMS["transmission"] * k * people / (k @ people)
    latent = np.linalg.solve(leaving + PARAMS["progression"] * np.eye(len(k)), infected)
    infectious = np.linalg.solve(leaving + PARAMS["recovery"] * np.eye(len(k)), latent)
    return PARAMS["progression"] * k @ infectious


def draw_degree_classes(runs: dict, path: Path) -> None:
    figure, rows = plt.subplots(2, 4, figsize=(11, 5), sharex=True, layout="constrained")
    for number, (row, (name, run)) in enumerate(zip(rows, runs.items(), strict=True), start=1):
        for ax, degree in zip(row, SHOWN_DEGREES, strict=True):
            je.plots.by_degree(run, ["S", "E", "I"], degree, ax=ax)
            ax.set(ylabel="", title=f"Fig. {number}: {name}, k = {degree}")
            ax.set(xscale="log", xlim=(0.1, 1000))
            ax.minorticks_off()
            ax.get_legend().remove()
        row[0].set_ylabel("people")
    rows[0, 0].legend(["S", "E", "I"], frameon=False)
    figure.savefig(path)
    plt.close(figure)


def draw_distributions(runs: dict, recruits: dict, path: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for ax, (name, run) in zip(axes, runs.items(), strict=True):
        times = [0, 10, 100, 1000]
        je.plots.degree_distribution(run, times, log=True, cumulative=True, marker="", ax=ax)
        ax.plot(run.degrees, np.cumsum(recruits[name][::-1])[::-1], "k:", label="recruits")
        ax.set_title(f"Fig. 3: {name} recruits")
        ax.legend(frameon=False)
    figure.savefig(path)
    plt.close(figure)


def compare(label: str, printed: object, computed: float) -> None:
    print(f"{label:<52}{printed!s:>10}{float(computed):>12.5g}")


if __name__ == "__main__":
    je.configure()
    main(small="--small" in sys.argv)
