"""A fit in words."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.inference.cautions import listed

if TYPE_CHECKING:
    from jaxepi.inference.result import Fit


def estimates(fit: "Fit") -> list[dict[str, Any]]:
    """A record for each fitted parameter, then for R0."""
    known = fit._optimum.uncertainty
    notes = dict.fromkeys(known.unidentifiable, "unidentifiable")
    notes |= dict.fromkeys(known.at_bound, "at bound")
    rows = [
        (name, value, known.standard_errors[name], *known.intervals[name], notes.get(name, ""))
        for name, value in fit.estimates.items()
    ]
    note = "unidentifiable" if np.isinf(known.r0_standard_error) else ""
    label = "model_r0" if "r0" in fit.estimates else "r0"
    rows.append((label, fit.r0, known.r0_standard_error, *known.r0_interval, note))
    columns = ("parameter", "estimate", "standard_error", "lower", "upper", "note")
    return [dict(zip(columns, row, strict=True)) for row in rows]


def describe(fit: "Fit") -> str:
    rows = sum(int(np.isfinite(own).sum()) for own in fit._standardised)
    families = listed(list(dict.fromkeys(fit._each(fit.likelihood))))
    series = f" in {len(fit.series)} series" if len(fit.series) > 1 else ""
    data = f"{rows} observation{'s' * (rows > 1)}{series}"
    starts = f" ({fit.agreeing_starts} of {fit.starts} starts agree)" if fit.starts > 1 else ""
    outcome = "converged" if fit.converged else "NOT CONVERGED"
    error = f", RMSE {fit.rmse:.3g}" if len(fit.series) == 1 else ""
    lines = [
        f"Fit to {data}, {families} likelihood: {outcome}{starts}",
        *_table(estimates(fit)),
        f"  log-likelihood {fit.log_likelihood:.3f}, AIC {fit.aic:.2f}{error}",
    ]
    for warning in fit.warnings:
        lines += textwrap.wrap(warning, 96, initial_indent="  ! ", subsequent_indent="    ")
    return "\n".join(lines)


def _table(records: list[dict[str, Any]]) -> list[str]:
    cells = [("", "estimate", "95% interval")]
    for record in records:
        name = "R0" if record is records[-1] else record["parameter"]
        # Enough digits to tell the ends apart, as a date needs.
        width = (record["upper"] - record["lower"]) / (abs(record["estimate"]) or 1)
        digits = int(np.clip(2 - np.log10(width), 4, 7)) if 0 < width < np.inf else 4
        interval = f"{record['lower']:.{digits}g} to {record['upper']:.{digits}g}"
        cells.append((name, f"{record['estimate']:.{digits}g}", record["note"] or interval))
    names, values = (max(len(row[i]) for row in cells) for i in (0, 1))
    return [f"  {name:<{names}}  {value:>{values}}  {interval}" for name, value, interval in cells]
