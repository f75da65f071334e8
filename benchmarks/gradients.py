"""What a gradient costs beside a solve, and how both grow with the number of degrees."""

import json
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

import jaxepi as je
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
from benchmarks.workload import PARAMS, SEED, TIMES, open_seis


def mean_prevalence(model: Any, params: dict, **options: float) -> jax.Array:
    return je.simulate(model, params, TIMES, initial=SEED, **options).prevalence.mean()


def compiled(function: Callable) -> tuple[Callable[[], Any], dict[str, float]]:
    program, seconds = timed(lambda: jax.jit(function).lower(PARAMS).compile())
    costs = dict(compilation=seconds, working=program.memory_analysis().temp_size_in_bytes / 1e6)
    return lambda: jax.block_until_ready(program(PARAMS)), costs


def measure(verb: str, degrees: int) -> list[dict[str, float]]:
    """The costs of the value, and of the value with its gradient in all six parameters."""
    function = partial(je.r0 if verb == "r0" else mean_prevalence, open_seis(degrees))
    (value, *costs), (gradient, *gradient_costs) = map(
        compiled, (function, jax.value_and_grad(function))
    )
    seconds = best_times(value, gradient, rounds=7 if degrees > 1000 else 40)
    peak = peak_megabytes()
    tight = function if verb == "r0" else partial(function, rtol=1e-9)
    up, down = (tight({**PARAMS, "death": PARAMS["death"] * (1 + h)}) for h in (1e-4, -1e-4))
    checked_error("The value", value() / tight(PARAMS), 1)
    checked_error("The gradient", gradient()[1]["death"] * 2e-4 * PARAMS["death"] / (up - down), 1)
    pairs = zip(costs + gradient_costs, seconds, strict=True)
    return [dict(cost, seconds=taken, peak=peak) for cost, taken in pairs]


def report(label: str, ours: dict, name: str, peer: dict, target: str) -> None:
    def cell(costs: dict) -> str:
        return f"{duration(costs['seconds'])}, {costs['working']:.3g} MB"

    ratios = f"{times(ours['seconds'] / peer['seconds'])} the time"
    if "degrees" in name:
        ratios += f", {times(ours['working'] / peer['working'])} the memory"
    costs = duration(ours["compilation"]), f"{ours['peak']:,.0f} MB"
    row(label, cell(ours), f"{name}: {cell(peer)}", ratios, target, *costs)


def main() -> None:
    for verb, noun, smallest in (("solve", "A solve", 100), ("r0", "R0", 1000)):
        smaller = None
        for degrees in (smallest, 10 * smallest, 100 * smallest)[: 2 if IS_QUICK else 3]:
            value, gradient = costs = in_new_process("benchmarks.gradients", verb, degrees)
            label = f"{noun} with its gradient, {degrees:,} degrees"
            if verb == "solve":
                report(label, gradient, "a solve", value, "≤ 5x")
            if smaller:
                name = f"{degrees // 10:,} degrees"
                report(f"{noun}, {degrees:,} degrees", value, name, smaller[0], "≤ 12x")
                report(label, gradient, name, smaller[1], "≤ 12x")
            smaller = costs


if __name__ == "__main__":
    if len(sys.argv) > 2:
        je.configure()
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
    else:
        main()
