"""Li, Tsai and Yang: SIRS on scale-free and clustered networks. Examples 4.1 to 4.8.

"Analysis of epidemic spreading of an SIRS model in complex heterogeneous networks" does not list
its 100-node graph. The one here has the same <k> and <k²>, which fix R0 in examples 4.1, 4.2, 4.4
and 4.5. Examples 4.3 and 4.6 depend on the whole degree distribution, so they agree only roughly.
"""

import itertools
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import jaxepi as je

DEGREES = np.arange(100)
TIMES = np.linspace(0, 800, 201)
COMMUNITIES = (20, 40, 60, 80, 100)

RATES = dict(transmission=0.01, recovery=0.05, waning=0.1, death=0.05)
LINEAR = dict(scale=1, power=1, saturation=0)
CONSTANT = dict(scale=2, power=0, saturation=0)
SATURATING = dict(scale=5, power=0.5, saturation=1)

# By example: the parameters, then the printed <λφ> and R0.
EXAMPLES = {
    "4.1": (RATES | LINEAR, 0.2972, 0.7430),
    "4.2": (RATES | CONSTANT, 0.08, 0.2),
    "4.3": (RATES | SATURATING, 0.1383, 0.3457),
    "4.4": (RATES | LINEAR | dict(death=0.01), "", 1.2383),
    "4.5": (RATES | CONSTANT | dict(death=0.01, transmission=0.05), 0.4, 1.6667),
    "4.6": (RATES | SATURATING | dict(death=0.01, scale=10), 0.2776, 1.1524),
}


def infectivity(k: np.ndarray, scale: float, power: float, saturation: float) -> np.ndarray:
    """The paper's nonlinear form. Its linear and constant forms are special cases."""
    return scale * k**power / (1 + saturation * k**power)


def main(small: bool = False, out: Path = Path("results")) -> None:
    out.mkdir(parents=True, exist_ok=True)
    # With the count of people at each degree as a parameter, one compilation serves every graph.
    model = je.models.static_sirs(je.Empirical(DEGREES, "people"), infectivity=infectivity)
    random = np.random.default_rng(0)
    starts = random.dirichlet(np.ones(3), (2 if small else 20, len(DEGREES))).transpose(0, 2, 1)
    print(f"{'':<52}{'printed':>10}{'computed':>12}")
    single_network(model, starts, out / "li_tsai_yang_examples_1_6.png")
    clustered_networks(model, starts, 4 if small else 20, out / "li_tsai_yang_examples_7_8.png")


def single_network(model: je.Model, starts: np.ndarray, path: Path) -> None:
    """Examples 4.1 to 4.6: every start leads to one steady state."""
    graphs = (je.graphs.barabasi_albert(100, seed=seed) for seed in itertools.count())
    people = next(counts for counts in map(count_degrees, graphs) if counts @ DEGREES**2 == 2972)
    present = np.flatnonzero(people)

    figure, rows = plt.subplots(6, 4, figsize=(11, 12), sharex=True, sharey=True)
    figure.subplots_adjust(0.06, 0.05, 0.98, 0.97, wspace=0.15, hspace=0.3)
    for row, (name, (rates, printed_mean, printed_r0)) in zip(rows, EXAMPLES.items(), strict=True):
        params = rates | dict(people=people)
        steady = je.equilibrium(model, params)
        runs = [je.simulate(model, params, TIMES, start) for start in starts]
        gaps = np.array([run.states for run in runs]) - np.asarray(steady.state)
        errors = np.abs(gaps[..., present]).max(axis=(2, 3))

        spread = infectivity(DEGREES, rates["scale"], rates["power"], rates["saturation"])
        mean = np.average(rates["transmission"] * DEGREES * spread, weights=people)
        compare(f"example {name}: <λφ>", printed_mean, mean)
        compare(f"example {name}: R0", printed_r0, steady.r0)
        compare(f"example {name}: largest Err at the end", 0, errors[:, -1].max())

        row[0].plot(TIMES, errors.T, color="C0", linewidth=0.5)
        row[0].set(xlim=(0, 200), ylabel="Err", title=f"Example {name}: $R_0$ = {steady.r0:.4f}")
        for ax, compartment in zip(row[1:], model.compartments, strict=True):
            je.plots.by_degree(runs[0], compartment, present[[0, 2, 6, -1]], ax=ax)
            ax.set(xlabel="", ylabel="", title=compartment)
            ax.get_legend().remove()
    rows[0, -1].legend(frameon=False)
    for ax in rows[-1]:
        ax.set_xlabel("time")
    figure.savefig(path)
    plt.close(figure)


def clustered_networks(model: je.Model, starts: np.ndarray, graphs: int, path: Path) -> None:
    """Examples 4.7 and 4.8: averages over graphs and starts, at each degree of community σ."""
    networks = {
        community: [
            count_degrees(je.graphs.clustered_scale_free(community=community, seed=seed))
            for seed in range(graphs)
        ]
        for community in COMMUNITIES
    }
    figure, (fading, lasting) = plt.subplots(2, 3, figsize=(10, 5.5), layout="constrained")
    for community, counts in networks.items():
        shares = mean_shares(model, EXAMPLES["4.1"][0], counts, starts)
        draw_shares(fading, shares, community, "Example 4.7", end=150)
        label = f"example 4.7, σ = {community}: prevalence at t = 100"
        compare(label, "", np.interp(100, TIMES, shares[1]))
    for community, counts in networks.items():
        rates = EXAMPLES["4.4"][0]
        draw_shares(
            lasting, mean_shares(model, rates, counts, starts), community, "Example 4.8", 300
        )
        endemic = [je.equilibrium(model, rates | dict(people=each)).prevalence for each in counts]
        printed = {20: "about 0.12", 100: "about 0.07"}.get(community, "")
        compare(f"example 4.8, σ = {community}: endemic prevalence", printed, np.mean(endemic))
    fading[1].set(yscale="log", ylim=(1e-4, 1))
    fading[0].legend(frameon=False)
    figure.savefig(path)
    plt.close(figure)


def count_degrees(graph: nx.Graph) -> np.ndarray:
    return np.bincount([degree for _, degree in graph.degree], minlength=len(DEGREES))


def mean_shares(model: je.Model, rates: dict, counts: list, starts: np.ndarray) -> np.ndarray:
    """The population's shares by compartment and time, averaged over graphs and starts."""
    shares = []
    for people, start in itertools.product(counts, starts):
        run = je.simulate(model, rates | dict(people=people), TIMES, start)
        shares.append(np.average(np.asarray(run.states), axis=-1, weights=people).T)
    return np.mean(shares, axis=0)


def draw_shares(row: np.ndarray, shares: np.ndarray, community: int, title: str, end: int) -> None:
    for ax, compartment, curve in zip(row, "SIR", shares, strict=True):
        ax.plot(TIMES, curve, label=f"σ = {community}")
        ax.set(xlim=(0, end), xlabel="time", ylabel="share", title=f"{title}: {compartment}")


def compare(label: str, printed: object, computed: float) -> None:
    print(f"{label:<52}{printed!s:>10}{float(computed):>12.5g}")


if __name__ == "__main__":
    je.configure()
    main(small="--small" in sys.argv)
