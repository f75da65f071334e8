"""Where the mean field misleads: SIS on a clustered scale-free graph, solved three ways.

The mean field knows the degrees only. The correlated mean field also knows which degrees are
linked. The random process runs on the graph itself.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from matplotlib.axes import Axes

import jaxepi as je

TIMES = np.linspace(0, 30, 61)
PARAMS = dict(transmission=0.35, recovery=1.0)
INITIAL = 0.05


def main(small: bool = False, out: Path = Path("results")) -> None:
    out.mkdir(parents=True, exist_ok=True)
    nodes, runs, points = (200, 40, 4) if small else (1000, 400, 15)
    graph = je.graphs.clustered_scale_free(nodes, clusters=10, community=50, seed=1)
    models = {
        "mean field": je.models.sis(je.Empirical.from_graph(graph)),
        "correlated mean field": je.models.sis(je.Correlated.from_graph(graph)),
    }
    rates = np.linspace(0.04, 0.6, points)

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
    courses(models, graph, runs, axes[0])
    levels(models, graph, runs, rates, axes[1])
    invasions(models["mean field"], graph, runs, rates, axes[2])
    for ax, corner in zip(axes, ("lower right", "upper left", "upper right"), strict=True):
        ax.set_ylim(bottom=0)
        ax.legend(frameon=False, loc=corner, fontsize="small")
    figure.savefig(out / "mean_field.png")
    plt.close(figure)


def courses(models: dict, graph: nx.Graph, runs: int, ax: Axes) -> None:
    """On a sparse graph the neighbours of the infected are often infected already."""
    print(f"{'':<24}{'R0':>6}{'final prevalence':>18}")
    for name, model in models.items():
        prevalence = je.simulate(model, PARAMS, TIMES, INITIAL).prevalence
        print(f"{name:<24}{je.r0(model, PARAMS):>6.2f}{prevalence[-1]:>18.3f}")
        ax.plot(TIMES, prevalence, label=name)
    ensemble = je.simulate_stochastic(models["mean field"], PARAMS, graph, TIMES, INITIAL, runs)
    low, high = ensemble.quantiles([0.025, 0.975])[:, -1]
    mean = ensemble.prevalence[:, -1].mean()
    print(f"{'random process':<30}{mean:>18.3f}   95% of runs: {low:.3f} to {high:.3f}")
    ensemble.plot(ax)
    ax.set_title(f"Transmission {PARAMS['transmission']}")


def levels(models: dict, graph: nx.Graph, runs: int, rates: np.ndarray, ax: Axes) -> None:
    """The gap is widest just above the mean field's threshold."""
    settings = [PARAMS | {"transmission": rate} for rate in rates]
    for name, model in models.items():
        ends = [je.simulate(model, params, TIMES, INITIAL).prevalence[-1] for params in settings]
        ax.plot(rates, ends, label=name)
    ensembles = [
        je.simulate_stochastic(models["mean field"], params, graph, TIMES, INITIAL, runs // 10)
        for params in settings
    ]
    ax.plot(
        rates, [each.prevalence[:, -1].mean() for each in ensembles], "o", label="random process"
    )
    ax.set(xlabel="transmission", ylabel=f"prevalence at time {TIMES[-1]:g}", title="Endemic level")


def invasions(model: je.Model, graph: nx.Graph, runs: int, rates: np.ndarray, ax: Axes) -> None:
    """In the mean field one case always takes hold if R0 > 1. By chance, many do not."""
    settings = [PARAMS | {"transmission": rate} for rate in rates]
    ensembles = [
        je.simulate_stochastic(model, params, graph, TIMES, 1 / len(graph), runs)
        for params in settings
    ]
    lost = [ensemble.extinction_probability[-1] for ensemble in ensembles]
    r0 = [float(je.r0(model, params)) for params in settings]
    print(f"At R0 = {r0[-1]:.2f}, one case still dies out in {lost[-1]:.0%} of runs.")
    ax.plot([r0[0], 1, 1, r0[-1]], [1, 1, 0, 0], label="mean field", clip_on=False)
    ax.plot(r0, lost, "C2o", label="random process")
    ax.set(xlabel="R0 of the mean field", ylabel="chance of extinction", title="From one case")


if __name__ == "__main__":
    je.configure()
    main(small="--small" in sys.argv)
