"""Figures of a fit, and its HTML report.

A figure is drawn on the matplotlib axes `ax`, or on new ones, and returns them.
"""

from lsrem_jax.plots.checks import convergence, links, residuals
from lsrem_jax.plots.estimates import effects, smooth
from lsrem_jax.plots.levels import activity
from lsrem_jax.plots.maps import animation, paths, snapshot
from lsrem_jax.plots.membership import alluvial, groups
from lsrem_jax.plots.page.document import report
from lsrem_jax.plots.series import coordinates, distances

__all__ = [
    "activity",
    "alluvial",
    "animation",
    "convergence",
    "coordinates",
    "distances",
    "effects",
    "groups",
    "links",
    "paths",
    "report",
    "residuals",
    "smooth",
    "snapshot",
]
