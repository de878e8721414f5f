"""Everything that the report says about a fit, computed once for the page and for the terminal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lsrem_jax.network.cells import union
from lsrem_jax.network.network import Network
from lsrem_jax.plots.canvas import membership
from lsrem_jax.plots.counts import NodeEvents, node_events, observed_cells
from lsrem_jax.problem.responses import FEW_EVENTS
from lsrem_jax.results.provenance import recorded_warnings, without_secrets
from lsrem_jax.results.structure.turnover import Turnover, find_turnover

if TYPE_CHECKING:
    from lsrem_jax.results.fit import Fit
    from lsrem_jax.results.summary import Summary

DRAWS = 100
#: A node is well placed if the variance of its error is at most this share of the map's variance.
_PRECISE = 0.25
#: With fewer partners a node is merely put beside them, however many events it has.
_FEW_PARTNERS = 3
_MARK = "Warning: "


@dataclass(frozen=True)
class Assessment:
    """A fit with its tables.

    Attributes:
        group, certainty: (interval, node): each node's group, and the probability of it.
        placed: For each node, whether the data determine in which part of the map it lies.
        warnings: Those of the summary, of reading the data, and of the run that made the fit.
        notes: What else was assumed or left out in reading the data.
    """

    fit: Fit
    summary: Summary
    checks: pd.DataFrame
    movers: pd.DataFrame
    group: np.ndarray
    certainty: np.ndarray
    events: NodeEvents
    turnover: Turnover
    placed: np.ndarray
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @classmethod
    def of(cls, fit: Fit) -> Assessment:
        network, analysis = fit.network, fit._analysis
        with recorded_warnings() as raised:
            summary, checks, movers = fit.summary(), fit.check(DRAWS), fit.movers()
            events = node_events(network)
            turnover = find_turnover(
                events.counts.sum(0),
                analysis.problem.responses.at_risk,
                analysis.presence if "presence" in analysis.problem.chains else None,
                network._presence_stated,
            )
            placed = _placed(fit, _has_enough_data(network, events), turnover.present)
        marked = [note.removeprefix(_MARK) for note in network.notes if note.startswith(_MARK)]
        earlier = fit._provenance.warnings if fit._provenance else ()
        texts = map(without_secrets, (*summary.warnings, *marked, *earlier, *raised))
        notes = tuple(without_secrets(x) for x in network.notes if not x.startswith(_MARK))
        found = events, turnover, placed, tuple(dict.fromkeys(texts)), notes
        return cls(fit, summary, checks, movers, *membership(fit), *found)

    @property
    def dim(self) -> int:
        return self.fit._analysis.problem.options.dim

    @property
    def moved(self) -> np.ndarray:
        """The nodes that moved by more than noise, furthest first."""
        order = np.argsort(-self.movers["distance"].to_numpy(), kind="stable")
        return order[self.movers["moved"].to_numpy()[order]]

    def warns_of(self, cause: str) -> bool:
        return cause in self.summary._causes

    def lacks(self, *terms: str) -> list[str]:
        """Those of the terms "activity", "presence" and "drift" that the model does not have."""
        return [term for term in terms if term not in self.fit._analysis.problem.chains]


def _has_enough_data(network: Network, events: NodeEvents) -> np.ndarray:
    """Whether each node has a few events and a few partners, or as many partners as any has."""
    (_, sender, receiver, _), nodes = observed_cells(network), len(network.nodes)
    pairs = union(
        [a.astype(np.int64) * nodes + b for a, b in ((sender, receiver), (receiver, sender))]
    )
    partners = np.bincount(pairs // nodes, minlength=nodes)
    return (events.totals >= FEW_EVENTS) & (partners >= min(_FEW_PARTNERS, partners.max()))


def _placed(fit: Fit, enough_data: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Compare each node's mean error, while it is present, with the spread of the map."""
    positions = fit.positions
    if not (positions.size and enough_data.any()):
        return np.zeros(len(enough_data), bool)
    errors = (np.einsum("kiaa->ki", fit.position_cov) * present).sum(0) / present.sum(0).clip(1)
    spread = positions[:, enough_data].var(1).sum(-1).mean()
    return enough_data & (errors <= _PRECISE * spread)
