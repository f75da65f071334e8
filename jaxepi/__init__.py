"""Differentiable epidemics on contact networks whose people are born and die.

The public names are those below. Each is imported on first use, so importing jaxepi is quick and
changes nothing.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_MODULES = ("graphs", "models", "plots")
_NAMES = {
    "numerics.settings": ("configure",),
    "numerics.verdict": ("SolveError",),
    "quantities.schedules": ("Interpolated", "Seasonal", "Steps"),
    "contacts.distributions": ("Empirical", "NegativeBinomial", "Poisson", "PowerLaw", "Regular"),
    "contacts.mixing": ("Assortative", "Correlated"),
    "contacts.groups": ("ByGroup", "Groups"),
    "declaration.flows": ("Death", "Infection", "Transition"),
    "declaration.networks": ("OpenNetwork", "StaticNetwork", "VacancyNetwork"),
    "declaration.model": ("Model",),
    "declaration.custom": ("CustomModel",),
    "declaration.immunity": ("Acquaintance", "Proportional", "Targeted", "immunise"),
    "solving.simulate": ("simulate",),
    "analysis.reproduction": ("effective_r", "growth_rate", "r0"),
    "analysis.equilibria": ("disease_free_equilibrium", "equilibrium"),
    "analysis.sensitivity": ("elasticities", "sensitivities"),
    "analysis.thresholds": ("threshold",),
    "analysis.continuation": ("continuation",),
    "analysis.final_size": ("final_size",),
    "analysis.allocation": ("best_allocation", "critical_coverage"),
    "stochastic.simulate": ("simulate_stochastic",),
    "sweeps.sweep": ("sweep",),
    "sweeps.designs": ("latin_hypercube", "sobol_points"),
    "sweeps.sensitivity": ("global_sensitivity",),
    "inference.observations": ("Observations",),
    "inference.fit": ("fit", "fit_many"),
    "inference.storage": ("load_fit",),
    "inference.posterior": ("sample_posterior",),
    "files.observations": ("read_observations",),
    "files.degrees": ("read_degrees",),
    "files.edges": ("read_graph",),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = sorted([*_MODULES, *_HOMES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
