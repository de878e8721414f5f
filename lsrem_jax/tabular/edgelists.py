"""The edges of a NetworkX graph, or of a GraphML, GML, GEXF or Pajek file, as a table."""

import io
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import Label, listed, plain_label
from lsrem_jax.common.memory import require_memory
from lsrem_jax.errors import InputError
from lsrem_jax.tabular.formats import library
from lsrem_jax.tabular.roles import role_of

_XML_MEMORY_PER_BYTE = 20
_ROOT = (
    rb"(?s)(?:\xef\xbb\xbf)?\s*(?:(?:<[?!].*?>\s*)*+<(gexf|graphml)\b"
    rb"|(?:(?:Creator|Version|#)[^\n\[]*\s+)*+graph\s*\[)"
)
_GEXF_ENDS = {"sender": "source", "receiver": "target"}
_PAJEK_EDGE = re.compile(r"(?:(\d+):\s*)?(\d+)\s+(\d+)(?:\s+([-+.\d]\S*))?[^\[]*(?:\[(.*?)\].*)?")


class EdgeList(NamedTuple):
    frame: pd.DataFrame
    nodes: tuple[Label, ...]
    directed: bool
    timezone: str | None = None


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
    """The edges of a GraphML, GML or GEXF file; None if `data` is none of these."""
    root = re.match(_ROOT, data[:20_000])
    if root is None:
        return None
    require_memory(_XML_MEMORY_PER_BYTE * len(data), f"reading {name}", "Save the edges as CSV")
    if root[1] == b"gexf":
        with library("xml.etree.ElementTree", name, "GEXF file") as xml:
            return _gexf_edges(xml.fromstring(data))
    with library("networkx", name, "graph file") as nx:
        if root[1]:
            graph = nx.read_graphml(io.BytesIO(data), force_multigraph=True)
        else:  # few programs say so when edges repeat
            graph = nx.parse_gml(data.decode().replace("[", "[ multigraph 1", 1), label="id")
        for *_, about in graph.edges(data=True):
            about.update(graph.graph.get("edge_default", {}) | about)
        return edge_list(nx.relabel_nodes(graph, _names(dict(graph.nodes(data=True)))))


def _names(nodes: dict[str, Any]) -> dict[str, str]:
    """Map each node's id to its name or label if those are all distinct, and else to itself."""
    for key in ("name", "label"):
        names = {node: str(about[key]) for node, about in nodes.items() if about.get(key)}
        if len(set(names.values())) == len(nodes):
            return names
    return {node: node for node in nodes}


def _gexf_edges(root: Any) -> EdgeList:
    """The edges of a GEXF file. NetworkX's reader would ignore Gephi's timestamps."""
    names = _names({x.get("id"): x.attrib for x in root.iterfind(".//{*}node")})
    declared = root.findall(".//{*}attributes[@class='edge']/{*}attribute")
    titles = {x.get("id"): re.sub("(?i)^weight$", "weight", x.get("title", "")) for x in declared}
    defaults = {titles[x.get("id")]: y.text for x in declared for y in x.iterfind("{*}default")}
    graph, rows = root.find("{*}graph"), []
    for edge in root.iterfind(".//{*}edge"):
        ends = {role: names.get(x := edge.get(key), x) for role, key in _GEXF_ENDS.items()}
        row = {"weight": "1", **defaults, **ends}
        row["weight"], dated = edge.get("weight", row["weight"]), []
        for value in edge.iterfind(".//{*}attvalue"):
            title = str(titles.get(value.get("for"), value.get("for")))
            if not (spell := _spell(value)):
                row[title] = value.get("value")
            elif role_of(title) == "weight":
                dated.append(spell | {"weight": value.get("value")})
        spells = [spell for x in edge.findall(".//{*}spell") or [edge] if (spell := _spell(x))]
        if not dated and len(spells) > 1:
            row["weight"] = str(shared_weight(float(row["weight"]), len(spells)))
        kind = edge.get("type", graph.get("defaultedgetype", "undirected"))
        rows += [(row | when, kind) for when in dated or spells or [{}]]
    return _with_directions(rows, names.values())._replace(timezone=graph.get("timezone"))


def _spell(element: Any) -> dict[str, str]:
    """The time and the end of a GEXF element. With an end but no start, the start is open."""
    starts = ("timestamp", "timestamps", "start", "startopen", "intervals")
    start, end = (next(filter(None, map(element.get, x)), "") for x in (starts, ("end", "endopen")))
    return {"time": start or "-Infinity", "end": end} if end else {"time": start} if start else {}


def shared_weight(weight: Any, times: Any) -> Any:
    """The weight of each of the `times` events that Gephi has merged into one edge.

    Gephi adds up their weights, so the total is divided equally. A weight of 1 means that the edge
    is unweighted, and stays 1.
    """
    return np.where(weight == 1, 1, weight / times)


def _with_directions(rows: list[tuple[dict[str, Any], str]], nodes: Iterable[Label]) -> EdgeList:
    """Unless all edges are undirected, one that is undirected or mutual counts both ways."""
    directed, edges = any(kind != "undirected" for _, kind in rows), []
    for row, kind in rows:
        back = {"sender": row["receiver"], "receiver": row["sender"]}
        edges += [row, row | back] if directed and kind != "directed" else [row]
    return EdgeList(pd.DataFrame(edges, dtype=object), tuple(nodes), directed)


def read_pajek(data: bytes, name: str) -> EdgeList | None:
    """The dated arcs and edges of a Pajek file. NetworkX's reader drops times such as [1-3,7]."""
    if not re.match(rb"(?i)(?:\s*(?:%|\*network).*\n)*+\s*\*vertices\s+\d", data):
        return None
    require_memory(_XML_MEMORY_PER_BYTE * len(data), f"reading {name}", "Save the edges as CSV")
    nodes, lines, section, relation = {}, [], "", None
    for number, line in enumerate(map(str.strip, data.decode().split("\n")), 1):
        if heading := re.match(r"\*(\w+)\s*(?::\s*(\d+))?", line):
            section, relation = heading[1].lower(), heading[2]
        elif section == "vertices" and (node := re.match(r'(\d+)\s*(?:"(.*?)"|([^\s\[]*))', line)):
            nodes[node[1]] = {"label": node[2] or node[3]}
        elif section in ("arcs", "edges") and (edge := _PAJEK_EDGE.fullmatch(line)):
            about = {"relation": edge[1] or relation, "weight": edge[4] or "1"}
            lines.append((edge, about, "directed" if section == "arcs" else "undirected"))
        elif line[:1] not in "%":
            raise InputError(
                f"{name} is a Pajek file, of which only *Vertices, *Arcs and *Edges with times "
                f"such as [3] are read. Line {number}, in *{section.title()}, is none of these."
            )
    names, rows = _names(nodes), []
    for edge, about, kind in lines:
        ends = {"sender": names.get(edge[2], edge[2]), "receiver": names.get(edge[3], edge[3])}
        for start, _, last in (x.strip().partition("-") for x in (edge[5] or "").split(",")):
            last = last or start  # Pajek's ranges hold their last time
            when = {"time": start, "end": str(int(last) + 1) if last.isdigit() else None}
            rows.append((ends | about | (when if start else {}), kind))
    return _with_directions(rows, names.values())
