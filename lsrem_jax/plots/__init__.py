"""Figures of a fit, and its HTML report.

A figure is drawn on the matplotlib axes `ax`, or on new ones, and returns them.
"""

from lsrem_jax.plots.checks import convergence, links, residuals
from lsrem_jax.plots.estimates import effects, smooth
from lsrem_jax.plots.maps import animation, paths, snapshot
from lsrem_jax.plots.page import report
from lsrem_jax.plots.series import coordinates, distances

__all__ = [
    "animation",
    "convergence",
    "coordinates",
    "distances",
    "effects",
    "links",
    "paths",
    "report",
    "residuals",
    "smooth",
    "snapshot",
]
