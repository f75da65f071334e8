"""`open_seis` written by hand, without jaxepi. Each peer takes rows of `workload.as_table`."""

import ctypes
import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import solve_banded

from benchmarks.workload import SEED, TIMES

TOLERANCE = 1e-6
SCIPY_METHODS = ("RK45", "DOP853", "LSODA")


def compiled_c(degrees: int, threads: int) -> Callable[..., np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder) / "open_seis.so", Path(__file__).with_name("open_seis.c")
        flags = ["-O3", "-march=native", "-fopenmp", "-shared", "-fPIC", f"-DDEGREES={degrees}"]
        subprocess.run(
            [os.environ.get("CC", "cc"), *flags, source, "-o", library, "-lm"], check=True
        )
        sweep = ctypes.CDLL(str(library)).sweep
    array, whole, real = np.ctypeslib.ndpointer(float, flags="C"), ctypes.c_int, ctypes.c_double
    sweep.argtypes = [array, whole, real, array, whole, real, whole, array]

    def run(table: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
        out = np.empty((len(table), len(TIMES)))
        sweep(table, len(table), SEED, TIMES, len(TIMES), tolerance, threads, out)
        return out

    return run


def scipy_loop(table: np.ndarray, degrees: int, method: str, tolerance: float) -> np.ndarray:
    """Degree varies slowest in the state, so LSODA can use a banded Jacobian."""
    options = dict(lband=3, uband=3) if method == "LSODA" else {}

    def one(values: np.ndarray) -> np.ndarray:
        field, start = _field(values, degrees, np), _start(values, degrees)
        tolerances = dict(rtol=tolerance, atol=tolerance)
        y = solve_ivp(field, TIMES[[0, -1]], start, method, TIMES, **tolerances, **options).y
        return y[2::3].sum(axis=0) / y.sum(axis=0)

    return np.array([one(values) for values in table])


def vmapped_diffrax(degrees: int) -> Callable[[np.ndarray], np.ndarray]:
    @jax.jit
    @jax.vmap
    def solve(values: jax.Array, start: jax.Array) -> jax.Array:
        field = _field(values, degrees, jnp)
        y = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: field(t, y)),
            diffrax.Tsit5(),
            *TIMES[[0, -1]],
            None,
            start,
            saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.PIDController(TOLERANCE, TOLERANCE),
            max_steps=100_000,
        ).ys
        return y[:, 2::3].sum(axis=1) / y.sum(axis=1)

    return lambda table: np.asarray(solve(table, np.array([_start(v, degrees) for v in table])))


def banded_r0(values: np.ndarray, degrees: int) -> float:
    transmission, progression, recovery, death, *_ = values
    k, arrivals, bands = _movement(values, degrees)

    def stay(inflow: np.ndarray, leaving: float) -> np.ndarray:
        return solve_banded((1, 1), bands + [[0], [leaving], [0]], inflow, check_finite=False)

    healthy = stay(arrivals, death)
    infectious = stay(progression * stay(k * healthy, progression + death), recovery + death)
    return transmission * (k @ infectious) / (k @ healthy)


def r0_and_elasticities(values: np.ndarray, degrees: int, step: float = 1e-5) -> list[float]:
    number = banded_r0(values, degrees)
    changes = [
        banded_r0(values + shift, degrees) - banded_r0(values - shift, degrees)
        for shift in np.diag(step * values)
    ]
    return [number, *np.divide(changes, 2 * step * number)]


def _network(values: Any, degrees: int, numpy: Any) -> tuple[Any, ...]:
    """Degrees, arrivals, and where a link can be gained and how fast it is lost."""
    *_, death, recruitment, exponent = values
    k = np.arange(1.0, degrees + 1)
    weights = numpy.power(k, -exponent)
    return k, recruitment * weights / weights.sum(), k < degrees, death * (k * (k > 1))


def _movement(values: np.ndarray, degrees: int) -> tuple[np.ndarray, ...]:
    k, arrivals, can_gain, losses = _network(values, degrees, np)
    gains = values[3] * (k @ arrivals) / values[4] * can_gain
    return k, arrivals, np.array([-losses, gains + losses, -gains])


def _start(values: np.ndarray, degrees: int) -> np.ndarray:
    _, arrivals, bands = _movement(values, degrees)
    healthy = solve_banded((1, 1), bands + [[0], [values[3]], [0]], arrivals)
    return np.outer(healthy, [1 - SEED, 0, SEED]).ravel()


def _field(values: Any, degrees: int, numpy: Any) -> Callable:
    transmission, progression, recovery, death, *_ = values
    k, arrivals, can_gain, losses = _network(values, degrees, numpy)
    brought, zeros = k @ arrivals, np.zeros(3)
    each_k, can_gain, losses = (numpy.repeat(a, 3) for a in (k, can_gain, losses))

    def field(_: float, y: Any) -> Any:
        s, e, i = y[0::3], y[1::3], y[2::3]
        infected = transmission * (k @ i) / (each_k @ y) * k * s
        progressed, recovered = progression * e, recovery * i
        local = [arrivals - infected + recovered, infected - progressed, progressed - recovered]
        up, down = brought / y.sum() * can_gain * y, losses * y
        moved = numpy.concatenate([zeros, up[:-3]]) + numpy.concatenate([down[3:], zeros])
        return numpy.array(local).T.ravel() + moved - up - down - death * y

    return field
