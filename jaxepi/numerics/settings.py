"""Process-wide settings: precision, devices and the schedule of work."""

import os
import sys
import traceback
import warnings
from itertools import takewhile
from typing import Literal

import jax
import numpy as np

from jaxepi.arguments import whole_number

Schedule = Literal["auto", "cpu", "accelerator"]

# What to add to two of XLA's comma-separated flags.
_TUNING = {
    # Compiles a whole loop as one kernel, where XLA would dispatch each small operation in turn.
    "--xla_backend_extra_options=": "xla_cpu_small_while_loop_byte_threshold=1000000000000",
    # This CPU pass hands long sums to a library, for which it first writes out every operand. On
    # large networks that doubles time and memory.
    "--xla_disable_hlo_passes=": "dot-library-rewriter",
}

_schedule: Schedule = "auto"
_warned_of_precision = False


class PrecisionWarning(UserWarning):
    """jaxepi is computing in float32."""


def configure(*, cores: int | None = None, schedule: Schedule = "auto") -> None:
    """Set JAX up for jaxepi: float64, one device for each CPU core, and XLA's tuning.

    Call it once, before any JAX array exists. Your own `XLA_FLAGS` and device count are kept.

    Args:
        cores: How many CPU cores sweeps use. By default, all that this process may run on.
        schedule: `"cpu"` solves one parameter set at a time on each core. `"accelerator"` solves
            large batches, with short chains of dependent operations. `"auto"` suits the backend.
    """
    global _schedule
    if schedule not in ("auto", "cpu", "accelerator"):
        raise ValueError(f"schedule is {schedule!r}; use 'auto', 'cpu' or 'accelerator'.")
    cores = None if cores is None else whole_number(cores, "cores")
    jax.config.update("jax_enable_x64", True)
    for prefix, option in _TUNING.items():
        _add_to_flag(prefix, option)
    _use_cores(cores)
    if schedule != _schedule:
        _schedule = schedule
        jax.clear_caches()  # The schedule is read while tracing, so compiled code holds the old.


def chosen_schedule() -> Schedule:
    return _schedule


def on_accelerator() -> bool:
    """Whether to lay work out for an accelerator."""
    if _schedule == "auto":
        return jax.default_backend() != "cpu"
    return _schedule == "accelerator"


def float_type() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def machine_epsilon() -> float:
    return float(np.finfo(float_type()).eps)


def input_slack() -> float:
    """How far, relatively, the user's numbers may miss a total that they should meet."""
    return max(1e-6, 100 * machine_epsilon())


def negligible_rate() -> float:
    """A rate that rounding hides beside any real one, yet whose reciprocal can be squared."""
    return machine_epsilon() ** 2


def warn_once_if_float32() -> None:
    global _warned_of_precision
    if float_type() != np.float64 and not _warned_of_precision:
        _warned_of_precision = True
        warnings.warn(
            "jaxepi is computing in float32, which gives about four digits. Call "
            "jaxepi.configure() first, for float64 and every CPU core.",
            PrecisionWarning,
            stacklevel=_depth_of_caller(),
        )


def _depth_of_caller() -> int:
    """The `stacklevel` of the nearest line outside jaxepi."""
    frames = traceback.walk_stack(sys._getframe(1))
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames)
    inside = (package in ("jaxepi", "equinox") for package in packages)
    return 1 + len(list(takewhile(bool, inside)))


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _add_to_flag(prefix: str, option: str) -> None:
    """XLA reads each flag once only, so the user's own options must share it with ours."""
    flags = os.environ.get("XLA_FLAGS", "").split()
    theirs = [flag for flag in flags if flag.startswith(prefix)]
    if any(option.partition("=")[0] in flag for flag in theirs):
        return
    options = filter(None, (flag.removeprefix(prefix) for flag in theirs))
    ours = prefix + ",".join([*options, option])
    os.environ["XLA_FLAGS"] = " ".join([*(flag for flag in flags if flag not in theirs), ours])


def _use_cores(cores: int | None) -> None:
    already_chosen = getattr(jax.config, "jax_num_cpu_devices", -1) > 0 or (
        "xla_force_host_platform_device_count" in os.environ["XLA_FLAGS"]
    )
    if cores is None and already_chosen:
        return
    wanted = cores or available_cores()
    try:
        jax.config.update("jax_num_cpu_devices", wanted)
    except RuntimeError:
        if len(jax.devices("cpu")) != wanted:
            warnings.warn(
                f"JAX has already started with {len(jax.devices('cpu'))} CPU device(s), so sweeps "
                f"cannot use {wanted} cores. Call jaxepi.configure() before making any JAX array.",
                stacklevel=3,
            )
