"""Sweeps against C, SciPy, plain diffrax and EoN. Times are for one parameter set."""

import json
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import jaxepi as je
from benchmarks import peers, workload
from benchmarks.measure import (
    IS_QUICK,
    best_times,
    checked_error,
    duration,
    in_new_process,
    peak_megabytes,
    row,
    timed,
    times,
)
from jaxepi.numerics.settings import available_cores

Rows = list[list[str]]


def first_call(work: Callable[[], Any]) -> tuple[Any, list[str]]:
    """The result, and the cells for compilation and memory, read before any peer has run."""
    result, first = timed(work)
    return result, [duration(first - timed(work)[1]), f"{peak_megabytes():,.0f} MB"]


def open_seis(degrees: int, sets: int, target: str) -> Rows:
    points = workload.draws(sets // 16 if IS_QUICK else sets)
    table, label = workload.as_table(points), f"`open_seis`, {degrees:,} degrees, {sets:,} sets"
    ours = partial(workload.prevalence_sweep, workload.open_seis(degrees), points)
    found, costs = first_call(ours)
    in_c = partial(peers.compiled_c(degrees, available_cores()), table)
    exact = in_c(1e-11)
    seconds, c_seconds = np.divide(best_times(ours, in_c), len(table))
    mine = f"{duration(seconds)}, {checked_error('jaxepi', found, exact)}"
    theirs = f"C: {duration(c_seconds)}, {checked_error('C', in_c(), exact)}"
    rows = [[label, mine, theirs, times(c_seconds / seconds), target, *costs]]
    for name, (slow, error) in slow_peers(table, degrees, exact).items():
        theirs = f"{name}: {duration(slow)}, {error}, {times(slow / c_seconds)} the C's time"
        rows.append(["", "", theirs, times(slow / seconds)])
    return rows


def slow_peers(table: np.ndarray, degrees: int, exact: np.ndarray) -> dict[str, tuple[float, str]]:
    """Timed on the first sets only. Each SciPy method gets the loosest tolerance that is right."""
    count = 2 if IS_QUICK or degrees > 100 else 16
    results = {}
    for method in peers.SCIPY_METHODS:
        for tolerance in (1e-5, 1e-6, 1e-7, 1e-8)[method == "RK45" :]:
            found, seconds = timed(
                partial(peers.scipy_loop, table[:count], degrees, method, tolerance)
            )
            if np.abs(found - exact[:count]).max() <= 1e-5:
                break
        results[f"SciPy {method}"] = seconds / count, checked_error(method, found, exact[:count])
    best = min(results, key=results.__getitem__)
    results = {name: results[name] for name in ("SciPy RK45", best)}
    if degrees <= 100:
        batch = partial(peers.vmapped_diffrax(degrees), table[: 4 * count])
        error = checked_error("diffrax", batch(), exact[: 4 * count])
        results["`jit(vmap(diffeqsolve))`"] = timed(batch)[1] / (4 * count), error
    return results


def static_sis() -> Rows:
    import EoN

    rates = workload.draws(64 if IS_QUICK else 1024)["transmission"]
    k, recovery = np.arange(101), workload.PARAMS["recovery"]
    weights = np.append(0, k[1:] ** -workload.PARAMS["exponent"])
    weights /= weights.sum()
    model = je.models.sis(je.PowerLaw("exponent", max_degree=100))
    ours = partial(workload.prevalence_sweep, model, {"transmission": rates})
    found, costs = first_call(ours)

    def eon() -> list[np.ndarray]:
        start = (1 - workload.SEED) * weights, workload.SEED * weights
        span = dict(tmax=workload.TIMES[-1], tcount=len(workload.TIMES))
        solve = EoN.SIS_heterogeneous_meanfield
        return [solve(*start, rate, recovery, **span)[2] for rate in rates[:64]]

    def tight(rate: float) -> np.ndarray:
        def field(_: float, y: np.ndarray) -> np.ndarray:
            return rate * k * (1 - y) * ((k * weights) @ y) / (k @ weights) - recovery * y

        span, start = workload.TIMES[[0, -1]], np.full(len(k), workload.SEED)
        options = dict(rtol=1e-10, atol=1e-13, lband=0, uband=0)
        return weights @ solve_ivp(field, span, start, "LSODA", workload.TIMES, **options).y

    exact = np.array([tight(rate) for rate in rates])
    seconds, eon_seconds = np.divide(best_times(ours, eon, rounds=3), [len(rates), 64])
    mine = f"{duration(seconds)}, {checked_error('jaxepi', found, exact)}"
    theirs = f"EoN: {duration(eon_seconds)}, {checked_error('EoN', eon(), exact[:64])}"
    label = "`sis`, 100 degrees, 1,024 sets"
    return [[label, mine, theirs, times(eon_seconds / seconds), "≥ 30x", *costs]]


def r0_with_gradient() -> Rows:
    points, model = workload.draws(500 if IS_QUICK else 10_000), workload.open_seis(100)
    table, outputs = workload.as_table(points), ["r0", "elasticities"]
    ours = partial(je.sweep, model, workload.PARAMS, points=points, outputs=outputs)
    swept, costs = first_call(ours)
    slopes = swept["elasticities"].sel(parameter=list(workload.PARAMS))

    def scipy() -> np.ndarray:
        return np.array([peers.r0_and_elasticities(values, 100) for values in table[:500]])

    error = checked_error("jaxepi", np.column_stack([swept["r0"], slopes])[:500], scipy(), 1e-7)
    seconds, scipy_seconds = np.divide(best_times(ours, scipy), [len(table), 500])
    label = "R0 and its gradient, 100 degrees, 10,000 sets"
    theirs = f"SciPy banded: {duration(scipy_seconds)}"
    mine = f"{duration(seconds)}, {error}"
    return [[label, mine, theirs, times(scipy_seconds / seconds), "≥ 20x", *costs]]


def sweep_seconds() -> float:
    points = workload.draws(64 if IS_QUICK else 1024)
    ours = partial(workload.prevalence_sweep, workload.open_seis(100), points)
    return best_times(ours, rounds=8)[0] / len(points["death"])


JOBS = {
    "small": partial(open_seis, 100, 1024, "≥ 1x"),
    "large": partial(open_seis, 1000, 64, "≥ 6x"),
    "static": static_sis,
    "r0": r0_with_gradient,
}


def main() -> None:
    for job in JOBS:
        for cells in in_new_process("benchmarks.sweeps", job):
            row(*cells)
    two, one = (in_new_process("benchmarks.sweeps", "seconds", cores=n) for n in (2, 1))
    label = "The first sweep, on 2 cores"
    row(label, duration(two), f"on 1 core: {duration(one)}", times(one / two), "≥ 1.7x")


if __name__ == "__main__":
    if job := {**JOBS, "seconds": sweep_seconds}.get(next(iter(sys.argv[1:]), "")):
        je.configure()
        print(json.dumps(job()))
    else:
        main()
