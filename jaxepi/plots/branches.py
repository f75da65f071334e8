"""Bifurcation diagrams."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxepi.plots.canvas import BLUE, R0, VERMILION, add_legend, axes, plain


def bifurcation(branch: Any, *, against: str = "parameter", ax: Axes | None = None) -> Axes:
    """Steady prevalence along a branch: solid where stable, dashed where not, with its folds.

    Args:
        branch: From `continuation`.
        against: `"parameter"` or `"r0"`, for the horizontal axis.
        ax: The axes to draw on.
    """
    across = np.asarray(branch.r0 if against == "r0" else branch.values)
    prevalence, stable = np.asarray(branch.prevalence), np.asarray(branch.stable)
    ax = axes(ax)
    ax.plot(across, np.where(stable, prevalence, np.nan), color=BLUE, label="stable")
    ax.plot(across, np.where(stable, np.nan, prevalence), "--", color=VERMILION, label="unstable")
    name = R0 if against == "r0" else plain(getattr(branch, "name", against))
    ax.set(xlabel=name, ylabel="equilibrium prevalence")
    add_legend(ax)
    return ax
