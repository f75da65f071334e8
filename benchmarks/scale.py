"""Sweeps at scale: how time and memory grow, and what a store and a Dask cluster cost.

Each measurement has a process of its own, so that its peak memory is its own.
"""

import argparse
import contextlib
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxepi as je

PARAMS = dict(progression=0.1, recovery=0.02, recruitment=5000.0, exponent=2.4)
COLUMNS = 1000
CHECKED = 8


class Work(NamedTuple):
    label: str
    model: str
    points: int
    ranges: dict[str, tuple[float, float]]
    options: dict[str, Any]
    tolerance: float

    def build(self) -> Any:
        return getattr(je.models, self.model)(je.PowerLaw("exponent", max_degree=100))

    def grid(self, points: int) -> dict[str, np.ndarray]:
        columns = min(COLUMNS, points // 10)
        axes = zip(self.ranges.items(), (points // columns, columns), strict=True)
        return {name: np.linspace(*ends, length) for (name, ends), length in axes}


WORKS = [
    Work(
        "R0 with elasticities, `open_seis`",
        "open_seis",
        1_000_000,
        {"transmission": (0.01, 0.1), "death": (0.005, 0.03)},
        dict(outputs=["r0", "elasticities"]),
        1e-9,
    ),
    Work(
        "trajectories, `sis`",
        "sis",
        100_000,
        {"transmission": (0.01, 0.1), "recovery": (0.02, 0.2)},
        dict(outputs=["prevalence"], times=np.linspace(0, 500, 101), initial=0.01),
        1e-5,
    ),
]


class Measured(NamedTuple):
    seconds: float
    compile_seconds: float
    peak_bytes: int
    checked: list[tuple[dict[str, float], dict[str, np.ndarray]]]


def measure(work: Work, points: int, stored: bool, on_dask: bool) -> Measured:
    je.configure()
    model = work.build()
    with tempfile.TemporaryDirectory() as folder, cluster(on_dask) as client:

        def timed(count: int, name: str) -> tuple[Any, float]:
            store = Path(folder, name) if stored else None
            start = time.perf_counter()
            found = je.sweep(
                model, PARAMS, work.grid(count), store=store, client=client, **work.options
            )
            return found, time.perf_counter() - start

        # An accelerator's batches, and so its compiled code, depend on the size of the sweep.
        warm_up = min(points, work.points // 100) if runs_on_cpu() else points
        compile_seconds = timed(warm_up, "first")[1] - timed(warm_up, "second")[1]
        found, seconds = timed(points, "measured")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        if not found.ok.all():
            raise SystemExit(f"Some points failed: {found.attrs['failures']}")
        return Measured(
            seconds, compile_seconds, peak * (1 if sys.platform == "darwin" else 1024), some(found)
        )


def runs_on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@contextlib.contextmanager
def cluster(wanted: bool) -> Iterator[Any]:
    """A worker process for each core that a local sweep would use."""
    if not wanted:
        yield None
        return
    from distributed import Client, LocalCluster

    workers = jax.local_device_count() if runs_on_cpu() else 1
    local = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with LocalCluster(n_workers=workers, threads_per_worker=1, **local) as c, Client(c) as client:
        yield client


def some(found: Any) -> list[tuple[dict[str, float], dict[str, np.ndarray]]]:
    """A few points, from corner to corner, with their values."""
    places = [
        found.isel({name: round(share * (length - 1)) for name, length in found.ok.sizes.items()})
        for share in np.linspace(0, 1, CHECKED)
    ]
    return [
        ({name: float(at[name]) for name in found.ok.dims}, {name: at[name].values for name in at})
        for at in places
    ]


def check(work: Work, measured: Measured) -> None:
    model = work.build()
    for point, values in measured.checked:
        params = {**PARAMS, **point}
        if "prevalence" in values:
            times, initial = work.options["times"], work.options["initial"]
            tight = je.simulate(model, params, times, initial, rtol=1e-10).prevalence
            error = np.abs(values["prevalence"] - tight).max()
        else:
            elasticities = je.elasticities(model, params)
            exact = [je.r0(model, params), *(elasticities[name] for name in model.parameters)]
            error = np.abs(np.append(values["r0"], values["elasticities"]) - np.array(exact)).max()
        if not error <= work.tolerance:
            raise SystemExit(f"{work.label} is wrong by {error:.2g} at {point}.")


def apart(work: Work, points: int, *, stored: bool, on_dask: bool = False) -> Measured:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, work, points, stored, on_dask).result()


def row(work: str, ours: Measured, peer: Measured, label: str, limit: float) -> None:
    print(
        f"| {work} | {ours.seconds:.3g} s | {label}: {peer.seconds:.3g} s "
        f"| {ours.seconds / peer.seconds:.2f}x the time | at most {limit:g}x "
        f"| {ours.compile_seconds:.1f} s | {ours.peak_bytes / 1e6:.0f} MB |",
        flush=True,
    )


def report(work: Work, points: int) -> None:
    tenth = apart(work, points // 10, stored=True)
    stored = apart(work, points, stored=True)
    in_memory = apart(work, points, stored=False)
    on_dask = apart(work, points, stored=True, on_dask=True)
    for measured in (tenth, stored, in_memory, on_dask):
        check(work, measured)
    name = f"{points:,} {work.label}"
    row(f"{name}, to a store", stored, tenth, "a tenth of the points", 11)
    print(
        f"| The same, peak memory | {stored.peak_bytes / 1e6:.0f} MB "
        f"| a tenth of the points: {tenth.peak_bytes / 1e6:.0f} MB "
        f"| {stored.peak_bytes / tenth.peak_bytes:.2f}x the memory | at most 1.5x | | |"
    )
    row("The same, cost of storing", stored, in_memory, "in memory", 1.15)
    row("The same, on Dask (the caller's memory)", on_dask, stored, "without Dask", 1.3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the points")
    quick = parser.parse_args().quick
    # The parent only checks answers, so it leaves any GPU's memory to the processes that it times.
    jax.config.update("jax_platforms", "cpu")
    je.configure()
    for work in WORKS:
        report(work, work.points // (50 if quick else 1))


if __name__ == "__main__":
    main()
