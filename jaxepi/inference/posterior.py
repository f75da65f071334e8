"""`sample_posterior`: NumPyro's NUTS on the likelihood that `fit` maximises."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxepi.arguments import how_to_install, whole_number
from jaxepi.declaration.abstract import AbstractModel
from jaxepi.inference.families import FAMILIES
from jaxepi.inference.fit import Data
from jaxepi.inference.likelihood import terms_at
from jaxepi.inference.posing import series_label
from jaxepi.inference.predictions import r0_of_each, with_values
from jaxepi.inference.problem import Problem
from jaxepi.quantities.parameters import Params

_log = logging.getLogger("jaxepi")


def sample_posterior(
    model: AbstractModel,
    params: Params,
    observations: Data,
    priors: Mapping[str, Any] | None = None,
    initial: Any = None,
    start: float | None = None,
    likelihood: str | None = None,
    seed: int = 0,
    *,
    draws: int = 1000,
    warmup: int = 400,
    chains: int = 4,
    target_accept: float = 0.8,
    rtol: float | None = None,
) -> Any:
    """Sample the posterior with NumPyro's NUTS. It needs the extra `jaxepi[bayes]`.

    Chains start scattered about the posterior's mode, and share the CPU's cores.

    Args:
        model: The model.
        params: The fixed values. A value for a name in `priors` is only a first guess.
        observations: A series, or a list of series.
        priors: A NumPyro distribution for each parameter to sample. Each is cut to its
            parameter's range, so a normal prior on a rate is a truncated one. A `noise` or
            `overdispersion` that is neither here nor in `params` gets a weak prior.
        initial: As for `fit`.
        start: As for `fit`.
        likelihood: As for `fit`.
        seed: The same seed gives the same draws.
        draws: How many to keep from each chain.
        warmup: How many steps tune each chain.
        chains: How many chains.
        target_accept: Raise it towards 1 if there are divergences.
        rtol: The solver's tolerance, as for `simulate`.

    Returns:
        ArviZ data. `posterior` holds the parameters, `r0` and the curve `predicted`;
        `posterior_predictive`, `log_likelihood` and `observed_data` hold `observed`. With several
        series, those names end in the series' own. `posterior.attrs["warnings"]` tells of
        divergences and of chains that have not mixed.
    """
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            import arviz  # It announces its next version on import.

        from jaxepi.inference import nuts
        from jaxepi.inference.priors import pose_with_priors
    except ImportError as error:
        raise ImportError(
            f"sample_posterior needs NumPyro and ArviZ. {how_to_install('bayes')}"
        ) from error
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept is {target_accept!r}; give a share, such as 0.95.")
    effort = nuts.Effort(
        whole_number(chains, "chains"),
        whole_number(warmup, "warmup"),
        whole_number(draws, "draws"),
        float(target_accept),
    )
    seed = whole_number(seed, "seed", 0)
    problem, priors = pose_with_priors(
        model, params, observations, priors, initial, start, likelihood, rtol
    )
    points, statistics = nuts.sample(problem, priors, effort, seed)
    groups, axes = _groups(problem, problem.space.values(points), seed)
    groups["sample_stats"] = statistics
    # ArviZ 1 takes the groups as one dict.
    is_old = arviz.__version__.startswith("0.")
    data = arviz.from_dict(**groups, **axes) if is_old else arviz.from_dict(groups, **axes)
    troubles = [*problem.notes, *_troubles(arviz, problem, points, statistics)]
    data.posterior.attrs["warnings"] = " ".join(troubles)
    for trouble in troubles:
        _log.warning(trouble)
    return data


def _groups(problem: Problem, values: np.ndarray, seed: int) -> tuple[dict, dict]:
    """ArviZ's groups, and their axes, from values by chain, draw and coordinate."""
    flat = values.reshape(-1, values.shape[-1])
    predicted = np.array([problem.linearise(problem.space.point(own))[0][:, 0] for own in flat])
    spreads = problem.spreads + flat @ problem.spread_of.T
    losses = np.array(
        [terms_at(problem.likelihood, *own).loss for own in zip(predicted, spreads, strict=True)]
    )

    def by_chain(array: Any) -> np.ndarray:
        return np.asarray(array).reshape(values.shape[:2] + array.shape[1:])

    named = jax.vmap(lambda own: with_values({}, problem.space.layout, own))(flat)
    posterior = {name: by_chain(named[name]) for name, _ in problem.space.layout}
    r0 = r0_of_each(problem.predictor, flat[:, : problem.size], problem.start)
    posterior["model_r0" if "r0" in posterior else "r0"] = by_chain(r0)
    groups: dict = dict(
        posterior=posterior, posterior_predictive={}, log_likelihood={}, observed_data={}
    )
    axes: dict = dict(coords={}, dims={})
    random = np.random.default_rng(seed)
    for position, (series, part) in enumerate(
        zip(problem.series, problem.measurements, strict=True)
    ):
        suffix = f"_{series_label(problem.series, position)}" if len(problem.series) > 1 else ""
        rows, name = problem.rows_of(position)[part.used], f"observed{suffix}"
        family, factor = FAMILIES[problem.likelihood.names[position]], part.factor[part.used]
        row = type(part.row)(*(column[part.used] for column in part.row))
        new = family.draw(random, row, predicted[:, rows] * factor, spreads[:, [position]])
        posterior[f"predicted{suffix}"] = by_chain(predicted[:, rows])
        groups["posterior_predictive"][name] = by_chain(new / factor)
        groups["log_likelihood"][name] = by_chain(-losses[:, rows])
        groups["observed_data"][name] = series.values[part.used]
        is_course = series.times is not None and len(set(series.times)) == len(series)
        axis = ("time" if is_course else "row") + suffix
        axes["coords"][axis] = (series.times if is_course else np.arange(len(series)))[part.used]
        axes["dims"] |= {name: [axis], f"predicted{suffix}": [axis]}
    return groups, axes


def _troubles(arviz: Any, problem: Problem, points: np.ndarray, statistics: dict) -> Iterator[str]:
    if count := int(statistics["diverging"].sum()):
        yield (
            f"{count} transitions diverged, so the posterior may be biased. Raise target_accept, "
            "or use narrower priors."
        )
    chains, draws, _ = points.shape
    for label, own in zip(problem.space.labels, np.moveaxis(points, -1, 0), strict=True):
        if draws < 4 or not np.ptp(own):
            yield f"The draws of {label} are too few to judge. Raise draws and warmup."
            continue
        r_hat, size = float(arviz.rhat(own)) if chains > 1 else np.nan, float(arviz.ess(own))
        if r_hat > 1.01 or size < 100 * chains:
            yield (
                f"The chains have not mixed well for {label} (R-hat {r_hat:.3f}, effective sample "
                f"size {size:.0f}). Raise draws and warmup."
            )
