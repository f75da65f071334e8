"""Timing, memory and the table that the benchmarks print."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

HEADER = (
    "| Work | jaxepi | Peer | Ratio | Target | Compilation | Peak memory |\n"
    "|---|---|---|---|---|---|---|"
)
IS_QUICK = "--quick" in sys.argv
ALLOWED_ERROR = 1e-5

Work = Callable[[], Any]


def timed(work: Work) -> tuple[Any, float]:
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def best_times(*works: Work, rounds: int = 5) -> list[float]:
    """The least time of each. They take turns, so a busy spell slows all of them alike."""
    return np.min([[timed(work)[1] for work in works] for _ in range(rounds)], axis=0).tolist()


def checked_error(name: str, found: Any, exact: Any, allowed: float = ALLOWED_ERROR) -> str:
    error = np.max(np.abs(np.asarray(found) - exact))
    if not error <= allowed:
        raise SystemExit(f"{name} is wrong by {error:.2g}, and {allowed:g} is allowed.")
    return f"error {error:.0e}"


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:,.{max(0, 2 - int(np.log10(seconds / size)))}f} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}x" if ratio >= 20 else f"{ratio:#.3g}x"


def row(*cells: str) -> None:
    print("| " + " | ".join([*cells, *[""] * (7 - len(cells))]) + " |", flush=True)


def in_new_process(module: str, *arguments: object, cores: int | None = None) -> Any:
    """What `python -m module arguments` prints as JSON. It has its own memory and compilations."""

    def confine() -> None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

    command = [sys.executable, "-m", module, *map(str, arguments), *["--quick"] * IS_QUICK]
    limit = confine if cores and hasattr(os, "sched_setaffinity") else None
    return json.loads(subprocess.check_output(command, preexec_fn=limit))
