"""`load_fit`."""

import dataclasses
import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi.declaration.abstract import AbstractModel
from jaxepi.inference.encoding import decode
from jaxepi.inference.optimum import Optimum, Uncertainty
from jaxepi.inference.posing import pose
from jaxepi.inference.result import Fit
from jaxepi.inference.saving import FORMAT, VERSION, Saved
from jaxepi.inference.space import read_free


def load_fit(
    path: str | PathLike, model: AbstractModel | None = None, *, initial: Any = None
) -> Fit:
    """Read a fit that `Fit.save` wrote. The file is JSON, and nothing in it is run.

    Args:
        path: The file.
        model: The model that was fitted. Without it the fit has all its numbers, and prints and
            plots itself; with it, it also gives profiles, forecasts and bands at new times.
        initial: Needed with `model` only if the fit's `initial` was a function.

    Raises:
        ValueError: The file is not a fit, or is from a newer jaxepi, or `model` is another model.
    """
    text = Path(path).read_bytes()
    _check_format(text, path)
    try:
        fit = _from_content(json.loads(text, object_hook=decode))
        fit.summary()
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Save the fit again.") from error
    return fit if model is None else _with_model(fit, model, initial)


def _check_format(text: bytes, path: str | PathLike) -> None:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not a saved fit, or is cut short. Give a file from Fit.save.")
    if content.get("version") != VERSION:
        raise ValueError(
            f"{path} has format version {content.get('version')!r}, and this jaxepi reads version "
            f"{VERSION}. Upgrade jaxepi to read a newer file."
        )


def _from_content(content: dict[str, Any]) -> Fit:
    stored = content["uncertainty"]
    fields: dict[str, Any] = {n: tuple(x) if isinstance(x, list) else x for n, x in stored.items()}
    fields["intervals"] = {name: tuple(ends) for name, ends in fields["intervals"].items()}
    saved = Saved(content["r0"], Uncertainty(**fields), content["bands"], content["arguments"])
    names = [field.name for field in dataclasses.fields(Fit) if field.name != "_optimum"]
    return Fit(**{name: content[name.lstrip("_")] for name in names}, _optimum=saved)


def _with_model(fit: Fit, model: AbstractModel, initial: Any) -> Fit:
    assert isinstance(fit._optimum, Saved)
    given = fit._optimum.arguments
    pairs = zip(fit.series, fit._each(fit.likelihood), strict=True)
    series = [dataclasses.replace(own, likelihood=name) for own, name in pairs]
    free, initial = read_free(given["free"]), given.get("initial", initial)
    problem = pose(
        model, given["params"], series, free, initial, given["start"], None, given["rtol"]
    )
    at, saved = problem.evaluate(given["point"]), np.concatenate(fit._each(fit.predicted))
    if not np.allclose(at.predicted[: len(saved)], saved, rtol=1e-3, atol=1e-4 * saved.max()):
        raise ValueError(
            "The model does not give the predictions that were saved. Give the model that was "
            "fitted, with the same degree distribution."
        )
    optimum = Optimum(problem, at)
    optimum.uncertainty = fit._optimum.uncertainty  # As saved, with the search's own warnings.
    return dataclasses.replace(fit, _optimum=optimum)
