"""Jin, Sun and Zhu (2014): SIS on a network that people join and leave. Figures 2 to 9.

"Epidemic models for complex networks with demographics" starts each of 100 degrees with 10,000
susceptible and 10,000 infectious people. It leaves logistic growth open; that case comes last.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

PARAMS = dict(
    transmission=0.008,
    recovery=0.02,
    death=0.006,
    recruitment=5000.0,
    mean_degree=4.0,
    exponent=4.0,
)
INITIAL = {"S": np.full(100, 10_000.0), "I": np.full(100, 10_000.0)}
TIMES = np.r_[0:200:1.0, 200:3001:10.0]

# By figure: the recruits' law, transmission, the degrees drawn and the printed R0.
EXPERIMENTS = {
    2: ("Poisson", 1e-7, (50, 100), 7e-4),
    3: ("power law", 1e-7, (5, 8), 2e-3),
    4: ("Poisson", 0.008, (50, 100), 11),
    5: ("power law", 0.008, (2, 5), 5),
}


def main(small: bool = False, out: Path = Path("results")) -> None:
    out.mkdir(parents=True, exist_ok=True)
    laws = {
        "Poisson": je.Poisson("mean_degree", max_degree=100),
        "power law": je.PowerLaw("exponent", max_degree=100),
    }
    # With the recruits' shares as a parameter, one compilation serves both laws.
    model = je.models.open_sis(je.Empirical(np.arange(1, 101), "recruits"))
    recruits = {name: law.probabilities(PARAMS) for name, law in laws.items()}
    runs = {}
    print(f"{'':<52}{'printed':>10}{'computed':>12}")
    for number, (name, transmission, _, printed) in EXPERIMENTS.items():
        params = PARAMS | dict(transmission=transmission, recruits=recruits[name])
        runs[number] = run = je.simulate(model, params, TIMES, INITIAL)
        compare(f"fig. {number}, {name}: R0", printed, je.r0(model, params))
        outcome = "above 0" if printed > 1 else 0
        compare(f"fig. {number}, {name}: prevalence at the end", outcome, run.prevalence[-1])

    draw_epidemics(runs, out / "jin_sun_zhu_figures_2_5.png")
    draw_degrees(
        {"Poisson": runs[4], "power law": runs[5]}, recruits, out / "jin_sun_zhu_figures_6_8.png"
    )
    draw_r0(laws, 6 if small else 60, out / "jin_sun_zhu_figure_9.png")
    logistic_growth(laws["Poisson"], runs[4], out / "jin_sun_zhu_logistic.png")


def draw_epidemics(runs: dict, path: Path) -> None:
    figure, rows = plt.subplots(4, 3, figsize=(10, 9), layout="constrained")
    for row, (number, (name, transmission, degrees, _)) in zip(
        rows, EXPERIMENTS.items(), strict=True
    ):
        for ax, degree in zip(row, degrees, strict=False):
            je.plots.by_degree(runs[number], ["S", "I"], degree, ax=ax)
            ax.set(xlim=(0, 200 if degree >= 50 else 1000), ylabel="people")
        row[0].set_title(f"Fig. {number}: {name}, τ = {transmission:g}", loc="left")
        row[2].plot(TIMES, runs[number].amount("I"), color="C1")
        row[2].set(xlim=(0, 1500), ylim=0, xlabel="time", ylabel="all infectious people")
    figure.savefig(path)
    plt.close(figure)


def draw_degrees(runs: dict, recruits: dict, path: Path) -> None:
    figure, rows = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
    for (moving, classes, settled), (name, run) in zip(rows, runs.items(), strict=True):
        je.plots.degree_distribution(run, [0, 100, 200, 400, 3000], ax=moving)
        moving.set(xlim=(0, 30), title=f"Fig. 6: {name} recruits")

        for degree in (5, 10):
            shares = np.asarray(run.degree_distribution)[:, degree - 1]
            classes.plot(TIMES, shares, label=f"k = {degree}")
        classes.set(xlim=(0, 1500), xlabel="time", ylabel="share with degree k", title="Fig. 7")
        classes.legend(frameon=False)

        is_log = name == "power law"
        je.plots.degree_distribution(run, TIMES[-1], log=is_log, ax=settled)
        settled.plot(run.degrees, recruits[name], "k:", label="recruits")
        settled.set(xlim=(None, None) if is_log else (0, 15), title="Fig. 8")
        settled.legend(frameon=False)
    figure.savefig(path)
    plt.close(figure)


def draw_r0(laws: dict, points: int, path: Path) -> None:
    deaths = np.linspace(0.001, 0.03, points)
    shapes = {
        "Poisson": {"mean_degree": np.linspace(1, 8, points)},
        "power law": {"exponent": np.linspace(2.2, 4, points)},
    }
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for ax, (name, law) in zip(axes, laws.items(), strict=True):
        grid = {"death": deaths, **shapes[name]}
        swept = je.sweep(je.models.open_sis(law), PARAMS, grid=grid, outputs=["r0"])
        je.plots.heat_map(swept, ax=ax)
        ax.set(xticks=[0.01, 0.02, 0.03], title=f"Fig. 9: {name} recruits")
    figure.savefig(path)
    plt.close(figure)


def logistic_growth(law: je.Poisson, constant_run: object, path: Path) -> None:
    """The paper's case B2, in which the population settles at `capacity`.

    People then arrive and leave at the rate `birth + death`, so R0 is that of constant
    recruitment with this death rate.
    """
    network = je.OpenNetwork(
        law,
        recruitment=lambda population, birth, death, capacity: (
            population * (birth + death * population / capacity)
        ),
        death=lambda population, birth, death, capacity: death + birth * population / capacity,
    )
    model = je.Model(je.models.open_sis(law).flows, network)
    runs = {"constant recruitment": constant_run}
    # The first pair has the turnover of fig. 4; the second keeps its μ.
    for birth, death in [(0.005, 0.001), (0.02, 0.006)]:
        params = PARAMS | dict(birth=birth, death=death, capacity=5000 / 0.006)
        label = f"logistic, b = {birth}, μ = {death}"
        runs[label] = je.simulate(model, params, TIMES, INITIAL)
        compare(f"{label}: R0", "", je.r0(model, params))
        compare(f"{label}: final prevalence", "", runs[label].prevalence[-1])

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
    for label, run in runs.items():
        je.plots.trajectory(run, "population", ax=axes[0], label=label)
        je.plots.trajectory(run, "prevalence", ax=axes[1])
    figure.savefig(path)
    plt.close(figure)


def compare(label: str, printed: object, computed: float) -> None:
    print(f"{label:<52}{printed!s:>10}{float(computed):>12.5g}")


if __name__ == "__main__":
    je.configure()
    main(small="--small" in sys.argv)
