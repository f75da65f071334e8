"""The steps that evaluate the model at many points. xarray is loaded only if there are any."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import jaxepi
from jaxepi.analysis.sensitivity import TRAJECTORY_OUTPUTS
from jaxepi.studies.environment import require_extra
from jaxepi.studies.findings import Finding, Picture, Tabulation
from jaxepi.studies.mistakes import StudyError
from jaxepi.studies.plan import Plan, Step
from jaxepi.studies.schema import Distributable, GlobalSensitivity, Sweep
from jaxepi.studies.steady import OUTPUT_NAMES, check_range
from jaxepi.studies.values import numbered

_METHODS = {
    "sobol": "Sobol indices",
    "prcc": "Partial rank correlations",
    "derivative": "Derivative-based measures",
}


def steps(plan: Plan) -> Iterator[Step]:
    ranking, sweeps = plan.study.global_sensitivity, [*numbered("sweeps", plan.study.sweeps)]
    _check_places(plan, [*([("global_sensitivity", ranking)] if ranking else []), *sweeps])
    if ranking is not None:
        plan.check_varied(ranking.ranges, "global_sensitivity.ranges")
        for name, (low, high) in ranking.ranges.items():
            inset = 1e-9 * (high - low)  # The ends themselves are never drawn.
            check_range(
                plan, name, (low + inset, high - inset), f"global_sensitivity.ranges.{name}"
            )
        yield Step("global_sensitivity", "Global sensitivity", partial(_rank, plan, ranking), True)
    for position, (key, wanted) in enumerate(sweeps, start=1):
        _check_sweep(plan, wanted, key)
        name = "sweep" if len(sweeps) == 1 else f"sweep_{position}"
        title = wanted.title or f"Sweep over {' and '.join(wanted.names)}"
        yield Step(key, title, partial(_sweep, plan, wanted, Finding(name, title)), True)


def _check_places(plan: Plan, tables: list[tuple[str, Any]]) -> None:
    """Where the work runs, and where it is stored."""
    if plan.scheduler and not any(wanted.dask for _, wanted in tables):
        raise StudyError("sweeps", "--scheduler was given, but no sweep has dask = true. Add that.")
    stores = set()
    for key, wanted in tables:
        if wanted.dask:
            require_extra("cluster", f"{key}.dask", "distributed")
        if wanted.store is not None:
            require_extra("cluster", f"{key}.store", "zarr")
            if (path := plan.folder.locate(wanted.store).resolve()) in stores:
                raise StudyError(f"{key}.store", "Another sweep uses it. Give each its own.")
            stores.add(path)
            if path.is_file() or (any(path.glob("*")) and not (path / "zarr.json").exists()):
                raise StudyError(f"{key}.store", f"{path} holds something else. Give a new path.")
    if plan.scheduler:
        try:
            _client(plan.scheduler).close()
        except (OSError, ValueError) as error:
            raise ValueError(
                f"No Dask scheduler answers at {plan.scheduler}. Check --scheduler, or leave it "
                "out to use this machine."
            ) from error


def _check_sweep(plan: Plan, wanted: Sweep, key: str) -> None:
    from jaxepi.sweeps.layout import MOST_BYTES, MOST_POINTS

    over_time = [output for output in wanted.outputs if output in TRAJECTORY_OUTPUTS]
    if over_time and plan.study.simulation is None:
        raise StudyError(
            f"{key}.outputs", f"{over_time[0]} needs times. Add a table [simulation] to give them."
        )
    course = _course(plan, wanted)
    part = "grid" if wanted.grid else "ranges"
    plan.check_varied(wanted.names, f"{key}.{part}", course.get("initial"))
    size = 8 * wanted.size * (len(wanted.outputs) + len(over_time) * len(course.get("times", ())))
    if wanted.store is None and (wanted.size > MOST_POINTS or size > MOST_BYTES):
        raise StudyError(
            f"{key}.{part}",
            f"{wanted.size:,} points would need {size / 1e9:,.1f} GB of memory. Ask for fewer, or "
            'give store = "sweep.zarr" to write them to disk.',
        )


def _course(plan: Plan, wanted: Sweep) -> dict[str, Any]:
    simulation = plan.study.simulation
    if simulation is None or set(wanted.outputs).isdisjoint(TRAJECTORY_OUTPUTS):
        return {}
    return dict(times=simulation.times, initial=plan.study.initial, rtol=simulation.rtol)


def _sweep(plan: Plan, wanted: Sweep, finding: Finding) -> Finding:
    from jaxepi.studies.surveys import describe_sweep

    points = None
    if wanted.ranges is not None:
        design = jaxepi.sobol_points if wanted.design == "sobol" else jaxepi.latin_hypercube
        points = design(wanted.ranges, wanted.samples, seed=wanted.seed)
    with _placed(plan, wanted) as options:
        options |= _course(plan, wanted)
        found = jaxepi.sweep(
            plan.model, plan.params, wanted.grid, points, wanted.outputs, **options
        )
    return describe_sweep(found, wanted, finding)


def _rank(plan: Plan, wanted: GlobalSensitivity) -> Finding:
    with _placed(plan, wanted) as options:
        options |= wanted.options("store", "dask")
        ranking = jaxepi.global_sensitivity(plan.model, plan.params, **options)
    frame = ranking.to_pandas()
    caption = f"{_METHODS[wanted.method]} of {OUTPUT_NAMES[wanted.output]}, with 95% intervals"
    ranges = (f"{name} from {low:g} to {high:g}" for name, (low, high) in wanted.ranges.items())
    return Finding(
        "global_sensitivity",
        "Global sensitivity",
        facts={"Ranges": ", ".join(ranges), "Samples": f"{wanted.samples:,}"},
        values={"output": wanted.output, "method": wanted.method, **frame.to_dict()},
        tables=[Tabulation("global_sensitivity", frame.reset_index(), caption)],
        pictures=[Picture("global_sensitivity", caption, ranking.plot)],
    )


@contextmanager
def _placed(plan: Plan, wanted: Distributable) -> Iterator[dict[str, Any]]:
    """The arguments of `sweep` that say where it runs and is stored."""
    options: dict[str, Any] = {"time": plan.time}
    if wanted.store is not None:
        options["store"] = plan.folder.locate(wanted.store)
    with ExitStack() as stack:
        if wanted.dask:
            options["client"] = stack.enter_context(_client(plan.scheduler))
        yield options


def _client(scheduler: str | None) -> Any:
    from distributed import Client

    if scheduler is not None:
        return Client(scheduler)
    return Client(
        threads_per_worker=1, dashboard_address="127.0.0.1:0", silence_logs=logging.CRITICAL
    )
