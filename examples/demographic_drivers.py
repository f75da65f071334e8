"""Which demographic rates drive R0 on an open network: near one point, and over wide ranges.

Elasticities answer for a small change from today's values. Sobol indices answer for all that is
plausible, interactions included, and partial rank correlations add each effect's direction.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import jaxepi as je

PARAMS = dict(
    transmission=0.08,
    progression=0.1,
    recovery=0.02,
    death=0.0167,
    recruitment=5000.0,
    exponent=2.4,
)
# Lives of 33 to 100 years; few recruits or many; and how many links they bring.
RANGES = {"death": (0.01, 0.03), "recruitment": (1000, 10_000), "exponent": (2.1, 3.0)}


def main(small: bool = False, out: Path = Path("results")) -> None:
    out.mkdir(parents=True, exist_ok=True)
    model = je.models.open_seis(je.PowerLaw("exponent", max_degree=20 if small else 100))
    samples = 128 if small else 4096

    elasticities = je.elasticities(model, PARAMS)
    local = {name: float(elasticities[name]) for name in RANGES}
    sobol = je.global_sensitivity(model, PARAMS, RANGES, samples=samples)
    ranks = je.global_sensitivity(model, PARAMS, RANGES, method="prcc", samples=samples)

    table = pd.DataFrame(
        {
            "elasticity": local,
            "first-order index": sobol["first_order"].to_pandas(),
            "total index": sobol["total"].to_pandas(),
            "rank correlation": ranks["prcc"].to_pandas(),
        }
    )
    print(table.loc[list(sobol.ranking)].to_string(float_format="{:z.3f}".format))
    print("\nLocally: ", " > ".join(sorted(local, key=lambda name: -abs(local[name]))))
    print("Globally:", " > ".join(sobol.ranking))
    print("Recruitment sets the size of the population but not its degrees, so R0 ignores it.")

    figure, axes = plt.subplots(1, 3, figsize=(12, 3), layout="constrained")
    je.plots.tornado(local, ax=axes[0]).set_title("Near today's values")
    sobol.plot(axes[1]).set_title("Share of the variance")
    ranks.plot(axes[2]).set_title("Direction over the ranges")
    figure.savefig(out / "demographic_drivers.png", dpi=150)
    plt.close(figure)


if __name__ == "__main__":
    je.configure()
    main(small="--small" in sys.argv)
