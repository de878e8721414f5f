"""The numbers that the report's scripts draw, as JSON, with large arrays packed into text."""

from __future__ import annotations

import base64
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex
from scipy import sparse

from lsrem_jax.network.network import Network
from lsrem_jax.plots.canvas import busiest, membership
from lsrem_jax.plots.colours import Colouring, colouring, group_colouring
from lsrem_jax.plots.elapsed import interval_names, readable
from lsrem_jax.plots.estimates import level_name, readable_curve
from lsrem_jax.plots.levels import levels, presence_of
from lsrem_jax.plots.plane import MOST_NAMES, PROJECTED

if TYPE_CHECKING:
    from lsrem_jax.results.fit import Fit

#: What the map may take of the page. Past it the ellipses go, and then the slider skips intervals.
_MOST_BYTES = 22_000_000
_PARTNERS = 5
_MOST_LEVELS = 5000
_MOST_NODES = {"node": _MOST_LEVELS, "sender": _MOST_LEVELS, "receiver": _MOST_LEVELS, "dyad": 70}


def map_data(fit: Fit, movers: pd.DataFrame, colour_by: Any) -> dict[str, Any]:
    network, positions, activity = fit.network, fit.positions, levels(fit)
    (count, nodes, dim), presence = positions.shape, presence_of(fit)
    longest = max(_MOST_BYTES // 5 // nodes, 12)
    labels = [_shortened(str(node), longest) for node in fit.nodes]
    # A byte of an array takes 4/3 in the page, and a node's lasting facts take about 40 bytes.
    room = (_MOST_BYTES - sum(len(ascii(label)) + 1 for label in labels)) * 0.75 / nodes - 40
    frame = 2 * dim + 4 * (dim > 2) + 3 * len(activity.roles) + 1 + (presence is not None)
    has_regions = count * (frame + dim * (dim + 1) + 6 * (dim > 2)) <= room
    kept = np.linspace(0, count - 1, min(count, max(2, int(room // frame)))).round().astype(int)
    group, times = membership(fit)[0], interval_names(network)
    first = colouring(fit.nodes, colour_by) if colour_by is not None or group.max() == 1 else None
    by_group = group_colouring(np.arange(group.max() + 1).clip(1))
    axis = readable(network)[kept]
    return {
        "nodes": labels,
        "times": [times[k] for k in kept],
        "axis": {"title": axis.name, "x": _places(axis)},
        "intervals": count,
        "dim": dim,
        "few": nodes <= MOST_NAMES,
        "positions": _packed(positions[kept]),
        "roots": _packed(_roots(fit.position_cov[kept])) if has_regions else None,
        "flat": _packed(fit._findings.projected[kept]) if dim > 2 else None,
        "flatRoots": _packed(_roots(fit._findings.projected_cov(kept)))
        if dim > 2 and has_regions
        else None,
        "projected": PROJECTED.format(dim) + ".",
        "activity": {
            "title": activity.title,
            "roles": activity.roles,
            "estimate": _packed(activity.estimate[:, kept]),
            "reach": None if activity.reach is None else _packed(activity.reach[:, kept], 8),
        },
        "presence": None if presence is None else _packed(presence[kept], 8),
        "groups": _packed(group[kept]),
        "colourings": [
            *([_key(first)] if first else []),
            *([_key(by_group) | {"codes": None}] if group.max() > 1 else []),
        ],
        "groupColours": by_group.colours.tolist(),
        "modes": None if network.modes is None else _packed(network.modes),
        "modeNames": network.mode_names,
        "order": _packed(busiest(fit)),
        "partners": _packed(_partners(network)),
        "distance": _packed(movers["distance"].to_numpy()),
        "moved": _packed(movers["moved"].to_numpy()),
    }


def _shortened(label: str, longest: int) -> str:
    """Without its middle, since labels such as addresses differ at either end."""
    half = longest // 2
    return label if len(label) <= longest else f"{label[:half]}…{label[-half:]}"


def _key(colours: Colouring) -> dict[str, Any]:
    palette, codes = np.unique(colours.colours, return_inverse=True)
    scale = [to_hex(shade) for shade in colormaps["viridis"](np.linspace(0, 1, 9))]
    described = {"title": colours.title, "entries": colours.groups, "limits": colours.limits}
    return described | {"scale": scale, "palette": palette.tolist(), "codes": _packed(codes)}


def _roots(cov: np.ndarray) -> np.ndarray:
    """The lower triangles of Cholesky factors, which keep more digits than the covariances."""
    dim = cov.shape[-1]
    ridge = 1e-9 * np.einsum("...aa", cov)[..., None, None] + 1e-14
    return np.linalg.cholesky(cov + ridge * np.eye(dim))[..., *np.tril_indices(dim)]


def _partners(network: Network) -> np.ndarray:
    """(node, rank): those with whom a node has the most events; the node itself for nobody."""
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


def _packed(array: np.ndarray, bits: int = 16) -> dict[str, Any]:
    """Whole numbers exactly, and others as `low + step × code` with codes of so many bits."""
    low, step = 0.0, 1.0
    if array.dtype.kind == "f":
        low, step = float(array.min()), float(np.ptp(array)) / (2**bits - 1) or 1.0
        array = np.rint((array - low) / step)
    size = np.min_scalar_type(int(array.max())).itemsize
    text = base64.b64encode(array.astype(f"<u{size}").tobytes()).decode()
    return {"size": size, "low": low, "step": step, "text": text}


def charts(fit: Fit, vanished: tuple[str, ...]) -> list[dict[str, Any]]:
    """Of the effects and the objective. A `vanished` effect is all zeros, and gets none."""
    nodes, fixed = len(fit.nodes), fit.coefficients
    found = [_chart("levels", "Fixed effects", fixed)] if len(fixed) > 1 else []
    found += [_chart("curve", term, readable_curve(fit, term)) for term in fit.smooth_terms]
    for term in fit.random_terms:
        if term in vanished or nodes > _MOST_NODES.get(term, nodes):
            continue
        table, title = fit.random_effects(term), f"Random effect: {term}"
        if term == "interval" and len(table) == fit.network.shape[0]:
            found.append(_chart("curve", title, table.set_axis(readable(fit.network))))
        elif len(table) <= _MOST_LEVELS:
            found.append(_chart("levels", title, table.sort_values("estimate")))
    history = _numbers(fit.history, digits=12)
    steps = list(range(1, len(history) + 1))
    objective = {"kind": "line", "title": "Objective", "axis": "iteration"}
    return [*found, {**objective, "x": steps, "estimate": history}]


def _chart(kind: str, title: str, table: pd.DataFrame) -> dict[str, Any]:
    index = table.index
    x = [level_name(level) for level in index] if kind == "levels" else _places(index)
    columns = {name: _numbers(table[name]) for name in ("estimate", "lower", "upper")}
    return {"kind": kind, "title": title, "axis": str(index.name or ""), "x": x, **columns}


def _places(index: pd.Index) -> list[Any]:
    if isinstance(index, pd.DatetimeIndex):
        return [str(time) for time in index.tz_localize(None)]
    return _numbers(index, digits=15)


def _numbers(values: Any, digits: int = 5) -> list[float | None]:
    """For JSON, in which a value that is not finite is null, and a gap in its chart."""
    return [float(f"{x:.{digits}g}") if np.isfinite(x) else None for x in np.asarray(values, float)]
