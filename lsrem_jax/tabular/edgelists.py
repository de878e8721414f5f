"""The edges of a NetworkX graph, a GraphML file or a GEXF file as a table."""

import io
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import Label, listed, plain_label
from lsrem_jax.common.memory import require_memory
from lsrem_jax.errors import InputError
from lsrem_jax.tabular.formats import library
from lsrem_jax.tabular.roles import role_of

_XML_MEMORY_PER_BYTE = 20


class EdgeList(NamedTuple):
    frame: pd.DataFrame
    nodes: tuple[Label, ...]
    directed: bool


def is_graph(source: Any) -> bool:
    """Whether `source` is a NetworkX graph."""
    return hasattr(source, "is_multigraph") and hasattr(source, "edges")


def edge_list(graph: Any) -> EdgeList:
    """A row for each edge, or for each item where an edge holds lists of times and weights."""
    rows = []
    for i, j, about in graph.edges(data=True):
        if not graph.is_directed() and graph.nodes[i].get("bipartite"):
            i, j = j, i
        rows.append({**about, "sender": plain_label(i), "receiver": plain_label(j)})
    frame = pd.DataFrame(rows)
    if "weight" in frame:  # as in NetworkX, an edge with none weighs one
        frame["weight"] = [row.get("weight", 1) for row in rows]
    repeated = [x for x in frame if any(isinstance(v, list | tuple | np.ndarray) for v in frame[x])]
    try:
        frame = frame.explode(repeated).infer_objects() if repeated else frame  # pyright: ignore
    except ValueError:
        raise InputError(f"The edges' lists {listed(repeated)} must have equal lengths.") from None
    return EdgeList(frame, tuple(map(plain_label, graph.nodes)), graph.is_directed())


def read_edges(data: bytes, name: str) -> EdgeList | None:
    """The edges of a GraphML or GEXF file; None if `data` is neither."""
    root = re.match(rb"(?s)(?:\xef\xbb\xbf)?\s*(?:<[?!].*?>\s*)*+<(gexf|graphml)\b", data[:20_000])
    if root is None:
        return None
    require_memory(_XML_MEMORY_PER_BYTE * len(data), f"reading {name}", "Save the edges as CSV")
    if root[1] == b"gexf":
        with library("xml.etree.ElementTree", name, "GEXF file") as xml:
            return _gexf_edges(xml.fromstring(data))
    with library("networkx", name, "GraphML file") as nx:
        graph = nx.read_graphml(io.BytesIO(data), force_multigraph=True)
        for *_, about in graph.edges(data=True):
            about.update(graph.graph.get("edge_default", {}) | about)
        return edge_list(nx.relabel_nodes(graph, _names(dict(graph.nodes(data=True)))))


def _names(nodes: dict[str, Any]) -> dict[str, str]:
    """The name or label of each id, if those tell the nodes apart."""
    for key in ("name", "label"):
        names = {node: str(about[key]) for node, about in nodes.items() if about.get(key)}
        if len(set(names.values())) == len(nodes):
            return names
    return {node: node for node in nodes}


def _gexf_edges(root: Any) -> EdgeList:
    """NetworkX's reader passes over timestamps, which are how Gephi dates an event."""
    names = _names({x.get("id"): x.attrib for x in root.iterfind(".//{*}node")})
    declared = root.iterfind(".//{*}attributes[@class='edge']/{*}attribute")
    titles = {x.get("id"): x.get("title") for x in declared}
    graph, rows = root.find("{*}graph"), []
    for edge in root.iterfind(".//{*}edge"):
        ends = [names.get(edge.get(end), edge.get(end)) for end in ("source", "target")]
        row = {"sender": ends[0], "receiver": ends[1], "weight": edge.get("weight", "1")}
        dated = []
        for value in edge.iterfind(".//{*}attvalue"):
            title = titles.get(value.get("for"), value.get("for"))
            title = "weight" if str(title).lower() == "weight" else title
            if _time(value) is None:
                row[title] = value.get("value")
            elif role_of(title) == "weight":
                dated.append({"time": _time(value), "weight": value.get("value")})
        spells = edge.findall(".//{*}spell") or [edge]
        dated = dated or [{"time": time} for x in spells if (time := _time(x))]
        rows += [row | when for when in dated or [{}]]
    kinds = {x.get("type", graph.get("defaultedgetype")) for x in root.iterfind(".//{*}edge")}
    return EdgeList(pd.DataFrame(rows, dtype=object), tuple(names.values()), "directed" in kinds)


def _time(element: Any) -> str | None:
    keys = ("timestamp", "timestamps", "start", "startopen", "intervals")
    return next(filter(None, map(element.get, keys)), None)
