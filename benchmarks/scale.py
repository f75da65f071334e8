"""Sweeps at scale: how time and memory grow, and what a store and a Dask cluster cost.

Each measurement has a process of its own, so that its peak memory is its own.
"""

import contextlib
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxepi as je
from benchmarks.measure import (
    IS_QUICK,
    checked_error,
    duration,
    in_new_process,
    peak_megabytes,
    row,
    timed,
    times,
)
from benchmarks.workload import PARAMS, SEED, TIMES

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
        dict(outputs=["prevalence"], times=TIMES, initial=SEED),
        1e-5,
    ),
]


class Measured(NamedTuple):
    seconds: float
    compile_seconds: float
    megabytes: float
    checked: list[tuple[dict[str, float], list[float]]]


def measure(work: Work, points: int, place: str) -> Measured:
    """`place` is `memory`, `store`, or `dask` for a store filled by a cluster."""
    model = work.build()
    with tempfile.TemporaryDirectory() as folder, cluster(place == "dask") as client:

        def run(count: int, name: str) -> tuple[Any, float]:
            store = None if place == "memory" else Path(folder, name)
            options = dict(work.options, store=store, client=client, progress=False)
            return timed(lambda: je.sweep(model, PARAMS, work.grid(count), **options))

        # An accelerator's batches, and so its compiled code, depend on the size of the sweep.
        warm_up = min(points, work.points // 100) if jax.default_backend() == "cpu" else points
        compile_seconds = run(warm_up, "first")[1] - run(warm_up, "second")[1]
        found, seconds = run(points, "measured")
        megabytes = peak_megabytes()
        if not found.ok.all():
            raise SystemExit(f"Some points failed: {found.attrs['failures']}")
        return Measured(seconds, compile_seconds, megabytes, some_points(found, work))


@contextlib.contextmanager
def cluster(wanted: bool) -> Iterator[Any]:
    """A worker process for each core that a local sweep would use, or one for an accelerator."""
    if not wanted:
        yield None
        return
    from distributed import Client, LocalCluster

    workers = jax.local_device_count() if jax.default_backend() == "cpu" else 1
    local = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with LocalCluster(n_workers=workers, threads_per_worker=1, **local) as c, Client(c) as client:
        yield client


def some_points(found: Any, work: Work) -> list[tuple[dict[str, float], list[float]]]:
    """A few points, from corner to corner, with their outputs end to end."""
    places = [
        found.isel({name: round(share * (length - 1)) for name, length in found.ok.sizes.items()})
        for share in np.linspace(0, 1, CHECKED)
    ]
    return [
        (
            {name: float(at[name]) for name in work.ranges},
            np.hstack([at[name].to_numpy() for name in work.options["outputs"]]).tolist(),
        )
        for at in places
    ]


def exact(work: Work, point: dict[str, float]) -> np.ndarray:
    model, params = work.build(), {**PARAMS, **point}
    if "times" in work.options:
        return np.asarray(je.simulate(model, params, TIMES, SEED, rtol=1e-10).prevalence)
    return np.array([je.r0(model, params), *je.elasticities(model, params).values()])


def apart(work: Work, points: int, place: str) -> Measured:
    measured = Measured(
        *in_new_process("benchmarks.scale", "one", WORKS.index(work), points, place)
    )
    for point, values in measured.checked:
        checked_error(f"{work.label} ({place})", values, exact(work, point), work.tolerance)
    return measured


def compare(work: str, ours: Measured, peer: Measured, label: str, limit: float) -> None:
    row(
        work,
        duration(ours.seconds),
        f"{label}: {duration(peer.seconds)}",
        f"{times(ours.seconds / peer.seconds)} the time",
        f"at most {limit:g}x",
        duration(max(ours.compile_seconds, 0)),
        f"{ours.megabytes:.0f} MB",
    )


def report(work: Work, points: int) -> None:
    tenth, stored = apart(work, points // 10, "store"), apart(work, points, "store")
    compare(f"{points:,} {work.label}, to a store", stored, tenth, "a tenth of the points", 11)
    row(
        "The same, peak memory",
        f"{stored.megabytes:.0f} MB",
        f"a tenth of the points: {tenth.megabytes:.0f} MB",
        f"{times(stored.megabytes / tenth.megabytes)} the memory",
        "at most 1.5x",
    )
    compare("The same, cost of storing", stored, apart(work, points, "memory"), "no store", 1.15)
    on_dask = apart(work, points, "dask")
    compare("The same, on Dask (memory of the caller)", on_dask, stored, "no cluster", 1.3)


if __name__ == "__main__":
    # Several processes share any GPU, so none may reserve most of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    je.configure()
    if sys.argv[1:2] == ["one"]:
        print(json.dumps(measure(WORKS[int(sys.argv[2])], int(sys.argv[3]), sys.argv[4])))
    else:
        for each in WORKS:
            report(each, each.points // (50 if IS_QUICK else 1))
