"""From starting Python to the first answer: imports, tracing and compilation included."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.measure import duration, row, timed, times
from benchmarks.workload import PARAMS

STUDY = Path(__file__).parents[1] / "fitting" / "hiv_botswana" / "study.toml"
SET_UP = f"""
import numpy as np, jaxepi as je
je.configure()
model, params = je.models.open_seis(je.PowerLaw("exponent", max_degree=100)), {PARAMS}
"""
SCRIPTS = {
    "First R0, `open_seis`": "print(je.r0(model, params))",
    "First solve, `open_seis`": "print(je.simulate(model, params, np.linspace(0, 500, 101), 0.01))",
    "First fit, Botswana": f"""
model = je.models.vacancy_sis(je.PowerLaw("exponent", max_degree=50))
params = dict(transmission=0.05, exponent=2.0, birth=0.05, seed=0.05)
fixed = dict(recovery=0, death=1 / 35, infected_death=1 / 35 + 0.1)
data = je.read_observations({str(next(STUDY.parent.glob("*.csv")))!r})
assert je.fit(model, params | fixed, data, free=list(params), initial="seed").converged
""",
}


def python_seconds(cache: str, *arguments: str) -> float:
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, *arguments]
    options = dict(env={**environment, "XDG_CACHE_HOME": cache}, capture_output=True, check=True)
    return timed(partial(subprocess.run, command, **options))[1]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        seconds = partial(python_seconds, f"{folder}/cache")
        for label, script in SCRIPTS.items():
            row(label, duration(seconds("-c", SET_UP + script)))
        command = ("-m", "jaxepi", "run", str(STUDY), "--out", f"{folder}/results")
        first, second = seconds(*command), seconds(*command)
        label = "`jaxepi run` on the Botswana study, a second time"
        row(label, duration(second), f"the first time: {duration(first)}", times(first / second))


if __name__ == "__main__":
    main()
