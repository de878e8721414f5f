"""A fit as NetworkX graphs: one for a single interval, and a dynamic one for Gephi."""

from __future__ import annotations

import io
import os
import re
from collections import defaultdict
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network
from lsrem_jax.network.time.naming import named_interval
from lsrem_jax.results.structure.findings import Findings

if TYPE_CHECKING:
    from networkx import Graph

#: Gephi draws a node about ten units wide.
_GEPHI_SCALE = 200.0
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def to_networkx(findings: Findings, interval: Any) -> Graph:
    network = findings.network
    place = named_interval(network, interval)
    graph, nodes = _empty(network), network.nodes
    columns = {name: values[place].tolist() for name, values in _node_columns(findings).items()}
    for node, label in enumerate(nodes):
        own = {name: values[node] for name, values in columns.items()}
        graph.add_node(label, **own, **_mode(network, node))
    graph.add_weighted_edges_from(
        (nodes[sender], nodes[receiver], value)
        for _, sender, receiver, value in _ties(network[place : place + 1])
    )
    return graph


def to_gexf(findings: Findings, path: str | os.PathLike[str]) -> Path:
    network, path = findings.network, Path(path).expanduser()
    graph, spans, columns = _empty(network), _spans(network), _node_columns(findings)
    graph.graph["mode"] = "dynamic"
    for node, centre in enumerate(findings.analysis.positions.mean(0) * _GEPHI_SCALE):
        graph.add_node(
            node,
            label=_NOT_XML.sub(" ", str(network.nodes[node])),
            viz={"position": dict(zip("xyz", [*centre.tolist(), 0.0, 0.0, 0.0], strict=False))},
            **_mode(network, node),
            **{
                name: [(x, *span) for x, span in zip(values[:, node].tolist(), spans, strict=True)]
                for name, values in columns.items()
            },
        )
    ties = defaultdict(list)
    for interval, sender, receiver, value in _ties(network):
        ties[sender, receiver].append((value, *spans[interval]))
    for pair, values in ties.items():
        total = sum(entry[0] for entry in values)
        graph.add_edge(*pair, weight=total, value=values, spells=[entry[1:] for entry in values])
    text = io.BytesIO()
    _networkx().write_gexf(graph, text)
    try:
        path.write_bytes(text.getvalue())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    return path


def _networkx() -> ModuleType:
    try:
        import networkx
    except ImportError:
        raise InputError("Graphs need networkx: pip install 'lsrem-jax[io]'.") from None
    return networkx


def _empty(network: Network) -> Graph:
    return _networkx().DiGraph() if network.directed else _networkx().Graph()


def _node_columns(findings: Findings) -> dict[str, np.ndarray]:
    axes = np.moveaxis(findings.analysis.positions, 2, 0)
    return {f"x{a + 1}": axis for a, axis in enumerate(axes)} | findings.membership()._asdict()


def _mode(network: Network, node: int) -> dict[str, Any]:
    """`bipartite` is the name under which NetworkX's own functions look for the mode."""
    if network.modes is None:
        return {}
    mode = int(network.modes[node])
    return {"mode": network.mode_names[mode], "bipartite": mode}


def _ties(network: Network) -> zip[tuple[Any, ...]]:
    known = np.isfinite(network.cells.value)
    return zip(*(column[known].tolist() for column in network.cells), strict=True)


def _spans(network: Network) -> list[tuple[Any, Any]]:
    """GEXF's spans include their ends, so each stops short of the next."""
    edges = network._timeline.axis.labels(network.edges)
    if isinstance(edges, pd.DatetimeIndex) and edges.is_normalized:
        days = edges.tz_localize(None).to_numpy().astype("datetime64[D]")
        return list(zip(map(str, days[:-1]), map(str, days[1:] - 1), strict=True))
    starts = network.edges[:-1]
    return list(
        zip(starts.tolist(), (starts + 0.999 * np.diff(network.edges)).tolist(), strict=True)
    )
