"""The colour of each node, and the key that explains it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_hex
from matplotlib.lines import Line2D

from lsrem_jax.common.labels import Label, natural_key, plain_label
from lsrem_jax.network.network import Network
from lsrem_jax.plots.attributes import node_attribute
from lsrem_jax.plots.canvas import INK, MODE_MARKERS, legend, literal, membership

if TYPE_CHECKING:
    from lsrem_jax.results.fit import Fit

_TWENTY = [to_hex(colormaps["tab20"](k)) for k in (*range(0, 20, 2), *range(1, 20, 2))]
#: Strong colours first, and no grey, which is kept for missing values and rare categories.
PALETTE = [colour for colour in _TWENTY if colour not in ("#7f7f7f", "#c7c7c7")]
_OTHER, _UNKNOWN = "#666666", "#c4c4c4"
#: Whole numbers with no more distinct values than this are groups rather than amounts.
_MOST_CODES = 9


class Colouring(NamedTuple):
    """Colours and their key: (name, colour) pairs in `groups`, or the `limits` of a scale."""

    colours: np.ndarray
    title: str = ""
    groups: tuple[tuple[str, str], ...] = ()
    limits: tuple[float, float] | None = None


def map_colouring(fit: Fit, colour_by: Any) -> Colouring:
    """(interval, node) colours: by the attribute, or else by group if there are several."""
    if colour_by is None and (group := membership(fit)[0]).max() > 1:
        return group_colouring(group)
    found = colouring(fit.nodes, colour_by)
    return found._replace(colours=np.broadcast_to(found.colours, fit.network.shape[:2]))


def group_colouring(group: np.ndarray) -> Colouring:
    """The colours of groups that are numbered from 1, largest first."""
    count = int(group.max())
    key = [(str(number + 1), shade) for number, shade in enumerate(PALETTE[:count])]
    if count > len(PALETTE):
        key.append((f"({count - len(PALETTE):,} more)", _OTHER))
    shades = np.array([*PALETTE, _OTHER])
    return Colouring(shades[np.minimum(group - 1, len(PALETTE))], "group", tuple(key))


def colouring(nodes: Sequence[Label], colour_by: Any) -> Colouring:
    """Each node's colour by an attribute. Without one, nodes differ only if they are few."""
    if colour_by is None:
        few = len(nodes) <= len(PALETTE)
        return Colouring(np.array(PALETTE[: len(nodes)] if few else [INK] * len(nodes)))
    values = node_attribute(colour_by, nodes)
    title = "" if values.name is None else str(values.name)
    if values.dtype.kind in "iuf":
        amounts = values.to_numpy(float, na_value=np.nan)
        distinct = np.unique(amounts[np.isfinite(amounts)])
        if len(distinct) > _MOST_CODES or (len(distinct) > 1 and (distinct % 1).any()):
            return _by_amount(amounts, (float(distinct[0]), float(distinct[-1])), title)
    return _by_group(values, title)


def draw_key(ax: Axes, colours: Colouring, network: Network | None = None) -> None:
    """A colour bar for amounts, and a legend for groups and for the modes of a `network`."""
    if colours.limits is not None:
        scale = ScalarMappable(Normalize(*colours.limits), "viridis")
        ax.figure.colorbar(scale, ax=ax, label=literal(colours.title), shrink=0.7)
    entries = [(name, "o", shade) for name, shade in colours.groups]
    if network is not None and network.two_mode:
        entries += zip(network.mode_names, MODE_MARKERS, ["0.3"] * 2, strict=True)
    if entries:
        dots = [Line2D([], [], linestyle="", marker=m, color=c) for _, m, c in entries]
        title = colours.title if colours.groups else ""
        has_bar = colours.limits is not None or any(drawn.colorbar for drawn in ax.collections)
        legend(ax, dots, [entry[0] for entry in entries], title, inside=has_bar)


def _by_amount(amounts: np.ndarray, limits: tuple[float, float], title: str) -> Colouring:
    shades = colormaps["viridis"]((amounts - limits[0]) / (limits[1] - limits[0]))
    distinct, codes = np.unique(shades, axis=0, return_inverse=True)
    names = np.array([to_hex(shade) for shade in distinct])
    colours = np.where(np.isfinite(amounts), names[codes], _UNKNOWN)
    return Colouring(colours, title, limits=limits)


def _by_group(values: pd.Series, title: str) -> Colouring:
    members = [None if pd.isna(value) else plain_label(value) for value in values]
    sizes = pd.Series(members, dtype=object).value_counts()
    names = sorted(sizes.index[: len(PALETTE)], key=natural_key)
    if isinstance(values.dtype, pd.CategoricalDtype):
        names = [name for name in map(plain_label, values.dtype.categories) if name in names]
    shades: dict[Any, str] = dict(zip(names, PALETTE, strict=False))
    groups = [(str(name), shade) for name, shade in shades.items()]
    if len(sizes) > len(names):
        groups.append((f"({len(sizes) - len(names):,} more)", _OTHER))
    if None in members:
        groups.append(("(unknown)", _UNKNOWN))
    shades[None] = _UNKNOWN
    return Colouring(np.array([shades.get(x, _OTHER) for x in members]), title, tuple(groups))
