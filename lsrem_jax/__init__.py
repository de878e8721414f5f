"""Dynamic latent space relational event models in JAX.

Names are imported on first use, so that the command line starts without JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lsrem_jax import effects, functional, plots
    from lsrem_jax.effects import history_table
    from lsrem_jax.engine.chains.walks import Diagonal, Full, PerNode, Smooth, Spherical, Static
    from lsrem_jax.engine.filters.ekf import EKF
    from lsrem_jax.engine.filters.ukf import UKF
    from lsrem_jax.engine.model.distances import Distance, Euclidean, Projection, Squared
    from lsrem_jax.engine.model.families import (
        Bernoulli,
        Binomial,
        Gamma,
        Gaussian,
        NegativeBinomial,
        Poisson,
        QuasiPoisson,
    )
    from lsrem_jax.engine.variational.variational import Variational
    from lsrem_jax.errors import (
        AmbiguousIntervalWarning,
        ConfoundingWarning,
        ConvergenceWarning,
        InputError,
    )
    from lsrem_jax.fitting.batch import fit_batch
    from lsrem_jax.fitting.comparison import compare
    from lsrem_jax.fitting.selection import select
    from lsrem_jax.fitting.single import fit
    from lsrem_jax.functional.smoothing import smooth
    from lsrem_jax.network.network import Network
    from lsrem_jax.network.time.naming import at_place, at_time
    from lsrem_jax.reading import datasets
    from lsrem_jax.reading.events import Events
    from lsrem_jax.reading.reader import read_events
    from lsrem_jax.results.fit import Fit, load
    from lsrem_jax.results.forecasts.forecast import Forecast
    from lsrem_jax.results.geometry import align
    from lsrem_jax.results.summary import Summary
    from lsrem_jax.runtime.cache import use_cache
    from lsrem_jax.simulation import Simulation, simulate, simulate_batch

__version__ = "0.1.0"

_MODULES = {
    "datasets": "reading.datasets",
    "effects": "effects",
    "functional": "functional",
    "plots": "plots",
}
_NAMES = {
    "errors": (
        "AmbiguousIntervalWarning",
        "ConfoundingWarning",
        "ConvergenceWarning",
        "InputError",
    ),
    "reading.events": ("Events",),
    "network.network": ("Network",),
    "network.time.naming": ("at_place", "at_time"),
    "reading.reader": ("read_events",),
    "effects": ("history_table",),
    "engine.model.distances": ("Distance", "Euclidean", "Projection", "Squared"),
    "engine.filters.ekf": ("EKF",),
    "engine.model.families": (
        "Bernoulli",
        "Binomial",
        "Gamma",
        "Gaussian",
        "NegativeBinomial",
        "Poisson",
        "QuasiPoisson",
    ),
    "engine.filters.ukf": ("UKF",),
    "engine.variational.variational": ("Variational",),
    "engine.chains.walks": ("Diagonal", "Full", "PerNode", "Smooth", "Spherical", "Static"),
    "fitting.batch": ("fit_batch",),
    "fitting.comparison": ("compare",),
    "fitting.selection": ("select",),
    "fitting.single": ("fit",),
    "functional.smoothing": ("smooth",),
    "results.fit": ("Fit", "load"),
    "results.forecasts.forecast": ("Forecast",),
    "results.geometry": ("align",),
    "results.summary": ("Summary",),
    "runtime.cache": ("use_cache",),
    "simulation": ("Simulation", "simulate", "simulate_batch"),
}

__all__ = [
    "EKF",
    "UKF",
    "AmbiguousIntervalWarning",
    "Bernoulli",
    "Binomial",
    "ConfoundingWarning",
    "ConvergenceWarning",
    "Diagonal",
    "Distance",
    "Euclidean",
    "Events",
    "Fit",
    "Forecast",
    "Full",
    "Gamma",
    "Gaussian",
    "InputError",
    "NegativeBinomial",
    "Network",
    "PerNode",
    "Poisson",
    "Projection",
    "QuasiPoisson",
    "Simulation",
    "Smooth",
    "Spherical",
    "Squared",
    "Static",
    "Summary",
    "Variational",
    "align",
    "at_place",
    "at_time",
    "compare",
    "datasets",
    "effects",
    "fit",
    "fit_batch",
    "functional",
    "history_table",
    "load",
    "plots",
    "read_events",
    "select",
    "simulate",
    "simulate_batch",
    "smooth",
    "use_cache",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"lsrem_jax.{_MODULES[name]}")
    for module, names in _NAMES.items():
        if name in names:
            return getattr(importlib.import_module(f"lsrem_jax.{module}"), name)
    raise AttributeError(f"module 'lsrem_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
