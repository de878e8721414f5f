"""The methods of `Fit` on its effects and variances."""

import pandas as pd

from lsrem_jax.problem.options import whole_number
from lsrem_jax.results import tables
from lsrem_jax.results.diagnostics import generator
from lsrem_jax.results.inference import clusters, resampling
from lsrem_jax.results.methods.fit_base import FitBase
from lsrem_jax.results.uncertainty.intervals import critical_value


class EffectMethods(FitBase):
    """The coefficients, random effects, smooth terms and variances of a `Fit`."""

    @property
    def dispersion(self) -> float:
        """The dispersion φ, or 1 for a family that has none.

        For the negative binomial family the variance is μ + φμ², so φ is one over the size.
        """
        return self._analysis.dispersion

    @property
    def variances(self) -> pd.Series:
        """The mean variance of a step on the map, and the variance of each other random part."""
        return tables.variances(self._analysis)

    def variance_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """`variances` and any `dispersion`, with the columns `estimate`, `lower` and `upper`.

        The bounds come from the restricted likelihood of all variances together, in the model
        linearised at the fit. In a small network the estimate can lie far from their midpoint.
        """
        return tables.variance_intervals(self._analysis, level)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The fixed effects: `estimate`, `std_error`, and the 95% bounds `lower` and `upper`.

        The standard errors allow for the uncertainty of the positions and the other effects.
        """
        return tables.coefficients(self._analysis)

    def clustered(self, by: str = "pair", level: float = 0.95) -> pd.DataFrame:
        """`coefficients`, with standard errors that allow any dependence within a cluster of cells.

        Args:
            by: What the cells of a cluster share. "pair" joins both directions of a pair, and
                "dyad" takes each direction by itself. "sender", "receiver" and "interval" are as
                named, and "node" allows dependence between all pairs that have a node in common.
                In an undirected network, "sender" and "receiver" mean "node".
            level: The coverage of the bounds.
        """
        critical_value(level)
        cov, count = clusters.clustered_cov(self._analysis, by)
        table = tables.coefficients(self._analysis, cov, level)
        table.attrs["clusters"] = count
        return table

    def bootstrap(self, replicates: int = 200, seed: int = 0, level: float = 0.95) -> pd.DataFrame:
        """The parametric bootstrap of the coefficients, the variances and the dispersion.

        Data sets are simulated with new paths and random effects, and refitted in one batch. The
        columns are `estimate`, `bias`, `std_error`, and bounds that allow for the bias.
        """
        count = whole_number("replicates", replicates, 2)
        return resampling.bootstrap(self._analysis, count, generator(seed), level)

    @property
    def random_terms(self) -> tuple[str, ...]:
        """The names that `random_effects` accepts."""
        return tuple(b.name for b in self._analysis.problem.design.blocks if b.kind == "random")

    @property
    def smooth_terms(self) -> tuple[str, ...]:
        """The names that `curve` accepts."""
        return self._analysis.problem.design.smooths

    def random_effects(self, name: str, level: float = 0.95) -> pd.DataFrame:
        """A row for each level of one of `random_terms`, with the columns of `coefficients`.

        The standard errors allow for the uncertainty of the rest of the model.
        """
        return tables.random_effects(self._analysis, name, level)

    def activity(self, level: float = 0.95) -> pd.DataFrame:
        """A row per interval, node and role: what the node adds to its log-rates, with bounds.

        That is the node's `activity` term plus its constant effect. The roles are "sender" and
        "receiver", or "node" in an undirected network.
        """
        return tables.activity(self._analysis, level)

    def presence(self) -> pd.DataFrame:
        """A row per interval and node, with the `probability` that the node is present.

        It is one wherever the node has an event, and zero outside any stays that were stated with
        `Network.with_presence`.
        """
        return tables.presence(self._analysis)

    def curve(self, name: str, level: float = 0.95, points: int = 100) -> pd.DataFrame:
        """One of `smooth_terms` at `points` values of its variable, with pointwise bounds."""
        return tables.curve(self._analysis, name, level, points)

    def effects_table(self) -> pd.DataFrame:
        """A row per coefficient, and per level of each random term other than `dyad`."""
        parts = {name: self.random_effects(name) for name in self.random_terms if name != "dyad"}
        return tables.effects(self.coefficients, parts)
