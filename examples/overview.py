"""One model, three questions: its course, what drives its R0, and where R0 falls below 1."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

import jaxepi as je

PARAMS = dict(
    transmission=0.08,
    progression=0.1,
    recovery=0.02,
    death=0.0167,
    recruitment=5000.0,
    exponent=2.4,
)
STYLE = {
    "axes.prop_cycle": plt.cycler(color=["#0072b2", "#e69f00", "#d55e00"]),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "lines.linewidth": 2.2,
}


def main(small: bool = False, out: Path = Path("results")) -> None:
    model = je.models.open_seis(je.PowerLaw("exponent", max_degree=100))
    run = je.simulate(model, PARAMS, np.linspace(0, 200, 101), initial=0.01)
    elasticities = je.elasticities(model, PARAMS)
    points = 6 if small else 120
    grid = {
        "death": np.geomspace(0.004, 0.2, points),
        "transmission": np.geomspace(0.003, 0.15, points),
    }
    swept = je.sweep(model, PARAMS, grid=grid, outputs=["r0"])

    print(run)
    for name, value in elasticities.items():
        print(f"elasticity of R0 by {name:<14}{float(value):>8.3f}")

    with plt.rc_context(STYLE):
        figure, (course, drivers, threshold) = plt.subplots(
            1, 3, figsize=(11, 3.2), layout="constrained", gridspec_kw=dict(wspace=0.06)
        )
        je.plots.trajectory(run, ax=course).set(title="How it spreads", ylim=0)
        je.plots.tornado(elasticities, ax=drivers).set_title("What drives it")
        drivers.spines["left"].set_visible(False)
        je.plots.heat_map(swept, ax=threshold, cmap="RdBu_r", norm=LogNorm(1 / 30, 30))
        threshold.plot(PARAMS["death"], PARAMS["transmission"], "o", color="white", mec="black")
        threshold.set_title("Where it dies out")
        figure.axes[-1].yaxis.set_major_formatter("{x:g}")
        out.mkdir(parents=True, exist_ok=True)
        figure.savefig(out / "overview.png", dpi=150)
    plt.close(figure)


if __name__ == "__main__":
    je.configure()
    main(small="--small" in sys.argv)
