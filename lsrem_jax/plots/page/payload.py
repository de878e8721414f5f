"""The data that the report's scripts draw, kept within a limit on the size of the file."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex
from scipy import sparse

from lsrem_jax.network.network import Network
from lsrem_jax.plots.attributes import node_attributes
from lsrem_jax.plots.canvas import busiest
from lsrem_jax.plots.colours import colouring, group_colouring
from lsrem_jax.plots.elapsed import interval_names, readable
from lsrem_jax.plots.levels import levels
from lsrem_jax.plots.membership import SURE
from lsrem_jax.plots.page import listings
from lsrem_jax.plots.page.assessment import Assessment
from lsrem_jax.plots.page.effect_charts import axis_values, charts
from lsrem_jax.plots.page.packing import LARGE, as_json, packed, packed_counts, text_column
from lsrem_jax.plots.plane import MOST_NAMES, PROJECTED
from lsrem_jax.plots.shortening import LONGEST, shortened

#: Past this size the data lose the ellipses, then the estimated activity, and then some intervals.
_MOST_BYTES = 22_000_000
#: The attributes leave this many bytes for each node, which is enough for a few intervals.
_RESERVE = 40
_PARTNERS = 5


def page_data(
    found: Assessment, colour_by: pd.Series | None, attributes: dict[str, list[str]]
) -> dict[str, Any]:
    """`colour_by` is the attribute that colours the map, and `attributes` are for the panel."""
    nodes = len(found.fit.nodes)
    data: dict[str, Any] = {
        "nodes": _node_data(found),
        "map": _map_data(found) if found.dim else None,
        "key": _key(found, colour_by),
        "lists": listings.lists(found),
        "charts": charts(found.fit, found.summary.vanished),
    }
    spare = min(_MOST_BYTES - len(as_json(data)) - _RESERVE * nodes, _MOST_BYTES // 5)
    data["attributes"], data["omitted"] = listings.attribute_columns(found, attributes, spare)
    # Base64 takes four characters for three bytes.
    data["frames"] = _frames(found, 0.75 * (_MOST_BYTES - len(as_json(data))) / nodes)
    return data


def _node_data(found: Assessment) -> dict[str, Any]:
    """What is known of each node apart from time.

    If the labels take too much room, the page gets no short forms for the map. If they still do,
    it gets only short forms.
    """
    network, room = found.fit.network, _MOST_BYTES // 3
    labels = whole = [str(node) for node in network.nodes]
    if (size := len(as_json(whole))) > room:
        labels = shortened(whole, max(_MOST_BYTES // 5 // len(whole), 12))
    short = shortened(labels) if 2 * size <= room else labels
    return {
        "labels": labels,
        "short": None if short == labels else short,
        "areCut": labels != whole,
        "unit": found.events.unit,
        "facts": listings.event_facts(found),
        "modes": None if network.modes is None else packed(network.modes),
        "modeNames": network.mode_names,
        "order": packed(busiest(found.fit)),
        "partners": packed(_partners(network)),
    }


def _map_data(found: Assessment) -> dict[str, Any]:
    return {
        "dim": found.dim,
        "few": len(found.placed) <= MOST_NAMES,
        "projected": PROJECTED.format(found.dim) + ".",
        "placed": packed(found.placed),
        "hundredths": packed_counts(np.rint(100 * found.movers["distance"].to_numpy())),
        "groupCount": int(found.group.max()),
    }


def _key(found: Assessment, attribute: pd.Series | None) -> dict[str, Any]:
    """The one meaning of colour on the page. Without `codes`, the palette is indexed by group."""
    count = int(found.group.max())
    if attribute is None and count > 1:
        colours = group_colouring(np.arange(count + 1).clip(1))
        palette, codes = colours.colours, None
    else:
        colours = colouring(found.fit.nodes, attribute)
        palette, codes = np.unique(colours.colours, return_inverse=True)
    names = shortened((name for name, _ in colours.groups), 2 * LONGEST)
    return {
        "title": colours.title,
        "entries": [(name, shade) for name, (_, shade) in zip(names, colours.groups, strict=True)],
        "limits": colours.limits,
        "scale": [to_hex(shade) for shade in colormaps["viridis"](np.linspace(0, 1, 9))],
        "palette": palette.tolist(),
        "codes": None if codes is None else packed(codes),
        "attribute": None if attribute is None else _attribute_column(attribute, found),
    }


def _attribute_column(attribute: pd.Series, found: Assessment) -> dict[str, Any]:
    """The attribute as a column for the lists of nodes."""
    ((name, texts),) = node_attributes(attribute, found.fit.nodes).items()
    return text_column(name, texts, LONGEST)


def _frames(found: Assessment, room: float) -> dict[str, Any]:
    """The arrays by interval and node, in at most `room` bytes for each node.

    A frame is an interval that the page holds. Its events include those of the skipped intervals
    that follow it, so that none is lost.
    """
    fit, dim, counts = found.fit, found.dim, found.events.counts
    roles, count, nodes = counts.shape
    # However intervals are merged, a node has at most this many large counts, of 8 bytes each.
    room -= 8 * np.minimum(counts.sum(1) // LARGE, np.count_nonzero(counts, 1)).sum() / nodes
    size = roles + 1 + (2 * dim + 4 * (dim > 2) + 2) * (dim > 0)
    activity_size = 3 * roles * (not found.lacks("activity"))
    has_activity = activity_size and count * (size + activity_size) <= room
    regions_size = dim * (dim + 1) + 6 * (dim > 2)
    has_regions = count * (size + activity_size + regions_size) <= room
    kept = np.linspace(0, count - 1, min(count, max(2, int(room // size)))).round().astype(int)
    times, axis = interval_names(fit.network), readable(fit.network)[kept]
    frames: dict[str, Any] = {
        "times": [times[k] for k in kept],
        "axis": {"title": axis.name, "x": axis_values(axis)},
        "intervals": count,
        "roles": ["sent", "received"] if roles > 1 else [f"{found.events.unit}s"],
        "events": packed_counts(np.add.reduceat(counts, kept, axis=1)),
        "present": packed(found.turnover.present[kept]),
    }
    if has_activity:
        activity = levels(fit)
        assert activity.half_width is not None
        frames["activity"] = packed(activity.estimate[:, kept])
        frames["activityError"] = packed(activity.half_width[:, kept], 8)
    if dim:
        frames["positions"] = packed(fit.positions[kept])
        # The last bit says whether the group is certain.
        frames["groups"] = packed(2 * found.group[kept] + (found.certainty[kept] >= SURE))
    if dim and has_regions:
        frames["roots"] = packed(_roots(fit.position_cov[kept]))
    if dim > 2:
        frames["flat"] = packed(fit._findings.projected[kept])
    if dim > 2 and has_regions:
        frames["flatRoots"] = packed(_roots(fit._findings.projected_cov(kept)))
    return frames


def _roots(cov: np.ndarray) -> np.ndarray:
    """The lower triangles of Cholesky factors, which keep more digits than the covariances."""
    dim = cov.shape[-1]
    ridge = 1e-9 * np.einsum("...aa", cov)[..., None, None] + 1e-14
    return np.linalg.cholesky(cov + ridge * np.eye(dim))[..., *np.tril_indices(dim)]


def _partners(network: Network) -> np.ndarray:
    """(node, rank): the nodes with which each has most events, padded with the node itself."""
    _, sender, receiver, value = network.cells
    nodes = len(network.nodes)
    ties = sparse.csr_array((np.abs(np.nan_to_num(value)), (sender, receiver)), (nodes, nodes))
    ties = sparse.csr_array(ties + ties.T)
    owner = np.repeat(np.arange(nodes), np.diff(ties.indptr))
    order = np.lexsort((np.negative(ties.data), owner))
    rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
    found = np.repeat(np.arange(nodes)[:, None], _PARTNERS, 1)
    top = rank < _PARTNERS
    found[owner[top], rank[top]] = ties.indices[order[top]]
    return found
