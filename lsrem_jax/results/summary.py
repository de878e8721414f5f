"""The summary of a fit: its model, estimates and warnings."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import counted, listed
from lsrem_jax.problem import tiling
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.responses import FEW_EVENTS
from lsrem_jax.results import advice, geometry, tables
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.inference.clusters import clustered_cov
from lsrem_jax.results.inference.confounding import evident_confounding
from lsrem_jax.results.totals import estimated

_OVERDISPERSED = 1.5
#: A clustered error that is this many times the model's own gets a warning.
_CLUSTERED = 1.5
#: The ratio of eigenvalues in `spectrum.missing_axis` is near one if the dimension is right.
_MISSING_AXIS = 1.5
_SCALES = {"log": "log-rates", "logit": "log-odds", "identity": "the fitted means"}


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit at a glance. Print it, or let a notebook display it.

    Attributes:
        facts: Sizes, options, convergence and measures of fit.
        coefficients: The fixed effects.
        variances: The variance of a step on the map, and of each random or smooth term.
        variation: For each part of the model, the rise in deviance when that part is replaced by
            a constant, as a share of the sum over all parts.
        warnings: What may be wrong, in plain words.
        vanished: The names of the `variances` that are estimated as zero.
    """

    facts: dict[str, Any]
    coefficients: pd.DataFrame
    variances: pd.Series
    variation: pd.Series
    warnings: tuple[str, ...]
    vanished: tuple[str, ...] = ()
    #: The keys of `_warnings` that apply, from which the report judges what can be relied on.
    _causes: frozenset[str] = frozenset()

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        parts = {"coefficients": self.coefficients.to_dict("index")}
        parts |= {"variances": self.variances.to_dict(), "variation": self.variation.to_dict()}
        return (
            self.facts | parts | {"vanished": list(self.vanished), "warnings": list(self.warnings)}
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
        modes = " and ".join(f"{size:,} {name}" for name, size in f["modes"].items())
        data += [
            f"two-mode ({modes})" if modes else "directed" if f["directed"] else "undirected",
            counted(f["cells"], "observed cell"),
        ]
        walk = "walk with jumps" if f["walk"] == "jumps" else f"{f['walk']} walk"
        space = counted(f["dim"], "dimension") + " (chosen by the fit)" * f["chosen_dim"]
        space += f", {f['distance']} distance, {walk}"
        model = [f["family"], space if f["dim"] else "no latent space"]
        model += ["continuous time"] * f["continuous"]
        ending = "converged" if f["converged"] else "NOT converged"
        # Without a map, any random or smooth term is still integrated out variationally.
        plain = not f["dim"] and self.variances.empty and f["absence"] is None
        method = f["method"] if f["dim"] else "variational"
        if plain:
            method = f"maximum {'quasi-' * (f['family'] == 'quasipoisson')}likelihood"
        likelihood = "quasi-likelihood" if f["family"] == "quasipoisson" else "log-likelihood"
        quality = [
            f"{likelihood} {f['log_likelihood']:,.1f}",
            f"edf {f['degrees_of_freedom']:,.1f}",
            f"cAIC {f['caic']:,.1f}",
        ]
        pairs = "all"
        if f["pairs"] == "sampled":
            pairs = f"sampled with seed {f['seed']}, and all {f['pairs_met']:,} that have events"
        pairs += "; Fit and Spread are estimates" * f["totals_estimated"]
        motion, memory = f["motion"], f["activity_memory"]
        moves = [] if motion is None else [f"{motion:.1%} of its variance is movement"]
        moves += [] if f["jumps"] is None else [counted(f["jumps"], "jump")]
        ties = [f"drift has a {_memory(x)}" for x in [f["drift_memory"]] if x]
        if f["reciprocity"]:
            parts = (f"{x:.2f} in {name}" for name, x in f["reciprocity"].items())
            ties.append(f"the two directions correlate by {' and '.join(parts)}")
        if f["few_repeats"]:
            ties.append("too few pairs meet again for the default effects to include drift")
        lines = [
            ("Data", ", ".join(data)),
            ("Model", ", ".join(model)),
            ("Effects", f["effects"]),
            ("Method", f"{method}, {ending} after {counted(f['iterations'], 'iteration')}"),
            ("Pairs", pairs),
            ("Fit", ", ".join(quality)),
            ("Spread", self._spread()),
            ("Map", ", with ".join(moves)),
            ("Activity", "" if memory is None else _memory(memory)),
            (
                "Presence",
                "" if f["absence"] is None else f"nodes are absent {f['absence']:.1%} of the time",
            ),
            ("Ties", "; ".join(ties)),
        ]
        return [(name, text) for name, text in lines if text]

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
            notes = [_meaning_of_zero(name, self.facts["jumps"]) for name in variances.index]
            variances[""] = np.where(gone, notes, "")
        shares = self.variation.map("{:.0%}".format).to_frame("share")
        titled = [
            ("Coefficients, with 95% intervals", self.coefficients.rename_axis(None)),
            ("Variances", variances),
            (f"Variation in {_SCALES[self.facts['link']]}", shares),
        ]
        return [(title, table) for title, table in titled if len(table)]


def _meaning_of_zero(name: str, jumps: int | None) -> str:
    if name == "step":
        return "no movement but the jumps" if jumps else "no sign of movement"
    return "a straight line" if name.startswith("s(") else "no sign of this effect"


def _number(value: float) -> str:
    return f"{value:.4g}"


def summarise(analysis: Analysis, ending: dict[str, Any]) -> Summary:
    """Build the summary. `ending` holds the facts that are properties of a `Fit`."""
    problem, outcome = analysis.problem, analysis.outcome
    network, options = problem.network, problem.options
    sizes = [] if network.modes is None else np.bincount(network.modes).tolist()
    persistent = any(
        "persistent" in x for x in analysis.activity_variances.keys() - analysis.vanished
    )
    memory = outcome.activity.log_memory if outcome.activity and persistent else None
    facts = {
        "nodes": len(network.nodes),
        "modes": dict(zip(network.mode_names, sizes, strict=False)),
        "intervals": network.shape[0],
        "directed": network.directed,
        "cells": problem.responses.count,
        "effects": problem.design.formula,
        **{name: getattr(options, name) for name in ("dim", "continuous", "pairs", "seed")},
        **{name: getattr(options, name).name for name in ("method", "family", "distance", "walk")},
        "pairs_met": len(problem.responses.met[0]),
        "few_repeats": not problem.design.has("drift")
        and tiling.is_large_with_few_repeats(problem.network),
        "totals_estimated": bool(estimated(problem)),
        "link": options.family.link,
        "dispersed": options.family.dispersed,
        "objective": float(outcome.history[-1]),
        "pearson_ratio": analysis.pearson_ratio,
        "motion": geometry.motion(analysis.positions) if options.dim else None,
        "chosen_dim": options.chosen_dim,
        **_dynamics(analysis),
        "activity_memory": None if memory is None else float(np.exp(memory)),
    }
    found = _warnings(analysis, None if ending["converged"] else ending["message"])
    notes = tuple(text for texts in found.values() for text in texts)
    causes = frozenset(cause for cause, texts in found.items() if texts)
    shares = pd.Series(analysis.totals.variation, dtype=float)
    shares /= max(shares.sum(), 1e-300)
    estimates = tables.coefficients(analysis), tables.variances(analysis), shares
    return Summary(facts | ending, *estimates, notes, analysis.vanished, causes)


def _warnings(analysis: Analysis, failure: str | None) -> dict[str, Sequence[str]]:
    """The sentences of each kind of warning. `failure` says why the fit did not converge."""
    problem = analysis.problem
    has_distances = problem.options.dim > 0 and problem.options.family.link != "identity"
    return {
        "convergence": [failure] if failure else [],
        "precision": advice.precision_warnings(problem, analysis.outcome),
        "separation": problem.separation(),
        "overdispersion": _overdispersion_warnings(analysis),
        "few events": _few_events_warnings(problem) if has_distances else [],
        "components": _component_warnings(problem) if has_distances else [],
        "dimension": _dimension_warnings(analysis),
        "confounding": evident_confounding(analysis),
        "clusters": _cluster_warnings(analysis),
    }


def _dynamics(analysis: Analysis) -> dict[str, Any]:
    """The facts on jumps, presence and drift. Each is None unless the model has that part."""
    excursions, drift, presence = analysis.fitted.outcome[-3:]
    facts: dict[str, Any] = dict.fromkeys(["jumps", "absence", "drift_memory", "reciprocity"])
    if excursions is not None:
        facts["jumps"] = int(excursions.jumps.sum())
    if presence is not None:
        facts["absence"] = float(
            1 - presence.probability[analysis.problem.responses.at_risk].mean()
        )
    if drift is not None:
        live = [
            x in analysis.term_freedom and x not in analysis.vanished for x in ("dyad", "drift")
        ]
        facts["drift_memory"] = float(np.exp(drift.log_memory)) if live[1] else None
        both = zip(("dyad", "drift"), drift.correlations.tolist(), live, strict=True)
        facts["reciprocity"] = {name: x for name, x, kept in both if kept and drift.passing} or None
    return facts


def _dimension_warnings(analysis: Analysis) -> list[str]:
    options = analysis.problem.options
    if not options.dim or options.chosen_dim or analysis.missing_axis < _MISSING_AXIS:
        return []
    return [
        f"dim={options.dim} is too low: the ties have a clear pattern that the map cannot show. "
        "Distinct groups may be drawn as one, and moves between them missed. Use dim='auto' "
        "(--dim auto)."
    ]


def _cluster_warnings(analysis: Analysis) -> list[str]:
    """A warning if clustering by pair widens a standard error by much.

    The intercept is left out, since it is seldom of interest.
    """
    design, (intervals, nodes, _) = analysis.problem.design, analysis.problem.network.shape
    if len(design.fixed_labels) < 2 or design.spells is not None or intervals < 2 or nodes < 3:
        return []
    cov, clusters = clustered_cov(analysis, "pair")
    robust, plain = (tables.coefficients(analysis, x).std_error.iloc[1:] for x in (cov, None))
    ratios = (robust / plain).sort_values(ascending=False)
    ratios = ratios[ratios > max(_CLUSTERED, 1 + 4 / np.sqrt(2 * clusters))]
    if ratios.empty:
        return []
    return [
        f"Clustered by pair, standard errors are up to {ratios.iloc[0]:.2g} times those shown, for "
        f"{listed(ratios.index)}. The model leaves out some dependence within pairs, or has the "
        "wrong variance. Report the errors of fit.clustered('pair')."
    ]


def _overdispersion_warnings(analysis: Analysis) -> list[str]:
    family, totals = analysis.problem.options.family, analysis.totals
    freedom = max(totals.busy_freedom, 1)
    ratio, by_chance = totals.busy_pearson / freedom, 1 + 3 * np.sqrt(3 / freedom)
    is_poisson = family.support == "count" and not family.dispersed
    if not (is_poisson and ratio > max(_OVERDISPERSED, by_chance)):
        return []
    return [
        f"The counts are overdispersed: in the busier cells they vary {ratio:.3g} times as much as "
        "the Poisson family allows. Error bounds are too narrow, and noise is drawn as movement. "
        "Use family='negbin' (--family negbin)."
    ]


def _few_events_warnings(problem: Problem) -> list[str]:
    few = np.flatnonzero(problem.responses.events < FEW_EVENTS)
    if not len(few):
        return []
    return [
        f"There is too little data to place {counted(len(few), 'node')}, with fewer than "
        f"{FEW_EVENTS} events each: {listed(problem.network.nodes[i] for i in few)}. Their places "
        "on the map are mostly a guess."
    ]


def _component_warnings(problem: Problem) -> list[str]:
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    (_, sender, receiver), nodes = problem.responses.where, len(problem.network.nodes)
    graph = sparse.coo_array((np.ones(len(sender)), (sender, receiver)), (nodes, nodes))
    sizes = np.sort(np.bincount(connected_components(graph, directed=False)[1]))[::-1]
    if (sizes > 1).sum() < 2:
        return []
    return [
        f"The network has {(sizes > 1).sum()} parts that never interact, whose numbers of nodes "
        f"are {listed(sizes[sizes > 1].tolist())}. The data say only that they are far apart, not "
        "how far or in which direction."
    ]


def _memory(intervals: float) -> str:
    shown = f"{intervals:.3g}"
    return f"memory of {shown} interval{'' if shown == '1' else 's'}"
