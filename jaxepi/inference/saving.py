"""Writing a fit to a file, and what stands in for its model once it is read back."""

import contextlib
import dataclasses
import json
import os
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from jaxepi.inference.bands import Columns
from jaxepi.inference.encoding import encode
from jaxepi.inference.optimum import Optimum, Uncertainty
from jaxepi.inference.uncertainty import LEVEL

if TYPE_CHECKING:
    from jaxepi.inference.result import Fit

FORMAT, VERSION = "jaxepi fit", 1


@dataclasses.dataclass(frozen=True)
class Saved:
    """What a file holds of an `Optimum`. `arguments` pose the problem again, given the model."""

    r0: float
    uncertainty: Uncertainty
    bands: list[Columns]
    arguments: dict[str, Any]

    def band(self, series: int, times: Any, level: float) -> Columns:
        return self.bands[series] if times is None and level == LEVEL else self.profile()

    def profile(self, *_: Any) -> NoReturn:
        raise ValueError(
            "This needs the model, which a file cannot hold. Load the fit with "
            "load_fit(path, model)."
        )

    forecast = profile


def save(fit: "Fit", path: str | os.PathLike) -> None:
    saved = fit._optimum if isinstance(fit._optimum, Saved) else _snapshot(fit._optimum)
    fields = {field.name: getattr(fit, field.name) for field in dataclasses.fields(fit)}
    fields = {name.lstrip("_"): value for name, value in fields.items() if name != "_optimum"}
    content = {
        "format": FORMAT,
        "version": VERSION,
        **fields,
        "params": _data_in(fit.params),
        **vars(saved),
        "uncertainty": saved.uncertainty._asdict(),
    }
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in encode(content).items()]
    _write(Path(path), "{\n" + ",\n".join(lines) + "\n}\n")


def _snapshot(optimum: Optimum) -> Saved:
    problem = optimum.problem
    arguments = {
        "params": _data_in(problem.params),
        "free": problem.free,
        "initial": problem.initial,
        "start": problem.start,
        "rtol": problem.rtol,
        "point": optimum.at.point,
    }
    bands = [optimum.band(series, None, LEVEL) for series in range(len(problem.series))]
    return Saved(optimum.r0, optimum.uncertainty, bands, _data_in(arguments))


def _data_in(values: dict[str, Any]) -> dict[str, Any]:
    """Leave out what is not data: a function as `initial`, or an extra entry of `params`."""
    kept = {}
    for name, value in values.items():
        with contextlib.suppress(TypeError, ValueError):
            encode({name: value})
            kept[name] = value
    return kept


def _write(path: Path, text: str) -> None:
    """All at once, so that an interrupted save leaves the old file whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
