"""The page that a statistician reads first."""

import html
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import counted, listed
from lsrem_jax.results.surface import Surface
from lsrem_jax.results.totals import Totals

_OVERDISPERSED = 1.5
_FEW_EVENTS = 5
_SCALES = {"log": "log-rates", "logit": "log-odds", "identity": "the fitted means"}


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit at a glance. Print it, or let a notebook display it.

    Attributes:
        facts: Sizes, options, convergence and measures of fit.
        coefficients: The fixed effects.
        variances: Of the steps and of each random or smooth term.
        variation: How the variance of the linear predictor over cells divides among its parts.
        warnings: What may be wrong, in plain words.
        vanished: The `variances` that are zero for all practical purposes.
    """

    facts: dict[str, Any]
    coefficients: pd.DataFrame
    variances: pd.Series
    variation: pd.Series
    warnings: tuple[str, ...]
    vanished: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        tables = {"coefficients": self.coefficients.to_dict("index")}
        tables |= {"variances": self.variances.to_dict(), "variation": self.variation.to_dict()}
        return (
            self.facts | tables | {"vanished": list(self.vanished), "warnings": list(self.warnings)}
        )

    def __str__(self) -> str:
        parts = ["\n".join(f"{name:<10}{text}" for name, text in self._lines())]
        for title, table in self._tables():
            rows = table.to_string(float_format=_number).splitlines()
            parts.append("\n  ".join([title, *(row.rstrip() for row in rows)]))
        parts += [
            textwrap.fill(f"Warning: {text}", 88, subsequent_indent="  ") for text in self.warnings
        ]
        return "\n\n".join(parts)

    __repr__ = __str__

    def __contains__(self, text: str) -> bool:
        return text in str(self)

    def _repr_html_(self) -> str:
        lines = (f"<b>{name}</b> {html.escape(text)}" for name, text in self._lines())
        parts = [f"<p>{'<br>'.join(lines)}</p>"]
        for title, table in self._tables():
            parts += [f"<p><b>{title}</b></p>", table.to_html(float_format=_number, border=0)]
        parts += [f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings]
        return "\n".join(parts)

    def _lines(self) -> list[tuple[str, str]]:
        f = self.facts
        data = [counted(f["nodes"], "node"), counted(f["intervals"], "interval")]
        data += [
            "directed" if f["directed"] else "undirected",
            counted(f["cells"], "observed cell"),
        ]
        space = f"{counted(f['dim'], 'dimension')}, {f['distance']} distance, {f['walk']} walk"
        model = [f["family"], space if f["dim"] else "no latent space"]
        model += ["continuous time"] * f["continuous"]
        ending = "converged" if f["converged"] else "NOT converged"
        method = f["method"] if f["dim"] else "maximum likelihood"
        likelihood = "quasi-likelihood" if f["family"] == "quasipoisson" else "log-likelihood"
        quality = [
            f"{likelihood} {f['log_likelihood']:,.1f}",
            f"edf {f['degrees_of_freedom']:,.1f}",
            f"cAIC {f['caic']:,.1f}",
        ]
        return [
            ("Data", ", ".join(data)),
            ("Model", ", ".join(model)),
            ("Effects", f["effects"]),
            ("Method", f"{method}, {ending} after {counted(f['iterations'], 'iteration')}"),
            ("Fit", ", ".join(quality)),
            ("Spread", self._spread()),
        ]

    def _spread(self) -> str:
        family, dispersion = self.facts["family"], self.facts["dispersion"]
        if family == "gaussian":
            return f"residual standard deviation {np.sqrt(dispersion):.4g}"
        pearson = f"Pearson χ² per degree of freedom {self.facts['pearson_ratio']:.3g}"
        if not self.facts["dispersed"]:
            return pearson
        if family != "negbin":
            return f"dispersion {dispersion:.4g}, {pearson}"
        return f"dispersion {dispersion:.4g} (size {1 / dispersion:.4g}), {pearson}"

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        variances = pd.DataFrame({"variance": self.variances, "std_dev": np.sqrt(self.variances)})
        variances = variances.map(_number)
        gone = variances.index.isin(self.vanished)
        if gone.any():
            variances.loc[gone] = "0"
            notes = [_meaning_of_zero(name) for name in variances.index]
            variances[""] = np.where(gone, notes, "")
        shares = self.variation.map("{:.0%}".format).to_frame("share")
        tables = [
            ("Coefficients, with 95% intervals", self.coefficients.rename_axis(None)),
            ("Variances", variances),
            (f"Variation in {_SCALES[self.facts['link']]}", shares),
        ]
        return [(title, table) for title, table in tables if len(table)]


def _meaning_of_zero(name: str) -> str:
    if name == "step":
        return "no sign of movement"
    return "a straight line" if name.startswith("s(") else "no sign of this effect"


def _number(value: float) -> str:
    return f"{value:.4g}"


def variation(totals: Totals) -> pd.Series:
    """Each part's own variation, as a share of their sum."""
    shares = pd.Series(totals.variation, dtype=float)
    return shares / max(shares.sum(), 1e-300)


def data_warnings(surface: Surface, totals: Totals) -> list[str]:
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    family, labels, found = surface.problem.options.family, surface.network.nodes, []
    freedom = max(totals.busy_freedom, 1)
    ratio, by_chance = totals.busy_pearson / freedom, 1 + 3 * np.sqrt(3 / freedom)
    if (
        family.support == "count"
        and not family.dispersed
        and ratio > max(_OVERDISPERSED, by_chance)
    ):
        found.append(
            f"The counts are overdispersed: in the busier cells they vary {ratio:.3g} times as "
            "much as the Poisson family allows. Intervals are too narrow and the paths chase "
            "noise. Use family='negbin'."
        )
    if surface.outcome.mean.shape[2] == 0 or family.link == "identity":
        return found
    (_, sender, receiver), value = surface.problem.responses.where, surface.problem.responses.value
    counting = family.support in ("count", "binary", "trials")
    weight = value if counting else np.ones_like(value)
    events = np.bincount(sender, weight, len(labels)) + np.bincount(receiver, weight, len(labels))
    if len(vague := np.flatnonzero(events < _FEW_EVENTS)):
        found.append(
            f"There is too little data to place {counted(len(vague), 'node')}, with fewer than "
            f"{_FEW_EVENTS} events each: {listed(labels[i] for i in vague)}. Such a position is "
            "mostly the prior's."
        )
    graph = sparse.coo_array((np.ones(len(value)), (sender, receiver)), (len(labels),) * 2)
    sizes = np.sort(np.bincount(connected_components(graph, directed=False)[1]))[::-1]
    if (sizes > 1).sum() > 1:
        found.append(
            f"The network has {(sizes > 1).sum()} parts that never interact, with "
            f"{listed(sizes[sizes > 1].tolist())} nodes. The data say only that they are far "
            "apart, not how far or in which direction."
        )
    return found
