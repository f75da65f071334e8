"""A finished sweep as tables and pictures."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.labels import plain
from jaxepi.studies.findings import Finding, Picture, Tabulation, plot, shown
from jaxepi.studies.schema import Sweep
from jaxepi.studies.steady import NEGLIGIBLE, OUTPUT_NAMES, PERSISTS

_MOST_ROWS = 1_000_000  # About what a spreadsheet can open.
_MOST_VALUES = 50_000_000
_MOST_DOTS = 5_000
_MOST_CURVES = 7


def describe_sweep(found: xr.Dataset, wanted: Sweep, finding: Finding) -> Finding:
    finding.facts["Points"] = f"{wanted.size:,}"
    finding.values = {"parameters": wanted.names, "points": wanted.size, "store": wanted.store}
    if wanted.store is not None:
        finding.facts["Store"] = wanted.store
    if failures := found.attrs.get("failures"):
        finding.warnings.append(f"Some points failed, and have ok = false.\n{failures}")
        finding.is_complete = False
    outputs = [name for name in dict.fromkeys(wanted.outputs) if found[name].size <= _MOST_VALUES]
    if not outputs:
        finding.remarks.append("It is too large to summarise. Open it with xarray.open_zarr.")
        return finding
    found = found[[*outputs, "ok"]].load()
    finding.values["failed"] = int((~found["ok"]).sum())
    _add_tables(found, finding)
    _warn_of_persistence(found, finding)
    if found["ok"].any():
        finding.pictures += _pictures(found, outputs, wanted, finding.name)
    return finding


def _add_tables(found: xr.Dataset, finding: Finding) -> None:
    if "elasticities" in found:
        columns = {
            f"elasticity_{name}": found["elasticities"].sel(parameter=name, drop=True)
            for name in found["parameter"].to_numpy()
        }
        found = found.drop_dims("parameter").assign(columns)
    outputs = [str(name) for name in found if name != "ok"]
    extremes = {name: _extremes(found[name].to_numpy()) for name in outputs}
    finding.values["outputs"] = extremes
    finding.facts |= {
        _label(name): " to ".join(dict.fromkeys(map(shown, ends.values())))
        for name, ends in extremes.items()
    }
    over_time = [name for name in outputs if "time" in found[name].dims]
    steady = [name for name in outputs if name not in over_time]
    for names, suffix in ((steady, ""), (over_time, "-time" if steady else "")):
        if names and found[names[0]].size > _MOST_ROWS:
            finding.remarks.append(f"No CSV file holds {', '.join(names)}: it would be too long.")
        elif names:
            frame = found[[*names, "ok"]].to_dataframe(found[names[0]].dims).reset_index()
            finding.tables.append(Tabulation(finding.name + suffix, frame))


def _extremes(values: np.ndarray) -> dict[str, float]:
    known = pd.Series(values.ravel())
    return {"lowest": known.min(), "highest": known.max()}


def _label(output: Any) -> str:
    if output.startswith("elasticity_"):
        return f"Elasticity by {output.removeprefix('elasticity_')}"
    text = OUTPUT_NAMES.get(output, output.replace("_", " ")).removeprefix("the ")
    return text[0].upper() + text[1:]


def _warn_of_persistence(found: xr.Dataset, finding: Finding) -> None:
    if "r0" not in found or "equilibrium_prevalence" not in found:
        return
    persists = (found["r0"] < 1) & (found["equilibrium_prevalence"] > NEGLIGIBLE)
    if count := int(persists.sum()):
        lowest = shown(float(found["r0"].where(persists).min()))
        finding.warnings.append(
            f"Infection can persist at R0 < 1 at {count:,} of the sweep's points, down to "
            f"R0 = {lowest}. {PERSISTS}"
        )


def _pictures(found: xr.Dataset, outputs: list[Any], wanted: Sweep, name: str) -> Iterator[Picture]:
    varied = [n for n in wanted.names if wanted.grid is None or len(wanted.grid[n]) > 1]
    for output in [output for output in outputs if output != "elasticities" and varied]:
        stem, label, part = f"{name}-{output}", _label(output), found
        if "time" in found[output].dims:
            if len(varied) == 1 and wanted.grid:
                yield Picture(stem, label, partial(_curves, found[output], varied[0]))
                continue
            part = found.isel(time=-1)
            label += f" at time {shown(float(part['time']))}"
        if wanted.grid is None:
            for position, across in enumerate(varied, start=1):
                draw = partial(_against, part[output][:_MOST_DOTS], across, ".")
                yield Picture(f"{stem}_{position}", f"{label} against {across}", draw)
        elif len(varied) == 1:
            line = part[output].sortby(varied[0])
            yield Picture(stem, label, partial(_against, line, varied[0], "-"))
        else:
            part = part.isel({other: part.sizes[other] // 2 for other in varied[2:]})
            label += "".join(f", with {n} = {shown(float(part[n]))}" for n in varied[2:])
            yield Picture(stem, label, plot("heat_map", part, output))


def _against(values: xr.DataArray, name: str, style: str, ax: Any) -> None:
    from jaxepi.plots.canvas import BLUE, GREY, output_label

    ax.plot(values[name], values.squeeze(), style, color=BLUE, markersize=3)
    if values.name == "r0" and values.min() < 1 < values.max():
        ax.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
    ax.set(xlabel=plain(name), ylabel=output_label(values.name))


def _curves(values: xr.DataArray, name: str, ax: Any) -> None:
    from jaxepi.plots.canvas import output_label, shades

    rows = np.unique(np.linspace(0, values.sizes[name] - 1, _MOST_CURVES).round().astype(int))
    for row, colour in zip(rows, shades(len(rows)), strict=True):
        curve = values.isel({name: row})
        ax.plot(
            curve["time"], curve.to_numpy().ravel(), color=colour, label=shown(float(curve[name]))
        )
    ax.set(xlabel="time", ylabel=output_label(values.name))
    ax.legend(title=plain(name), frameon=False, fontsize="small")
