"""The figures of the study and of the timing harness, each saved beside its table.

`python -m benchmarks.figures` draws the manual's pictures of the workplace and of football.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import lsrem_jax as ls
from benchmarks import harness, samples

#: The filters often coincide, so their lines differ in more than colour.
_STYLES = {
    "variational": {"color": "#0072b2", "marker": "o"},
    "ekf": {"color": "#d55e00", "marker": "s"},
    "ukf": {"color": "#009e73", "marker": "^", "linestyle": "--"},
    "static": {"color": "#777777", "marker": "D", "linestyle": ":"},
    "ekf, unguarded": {"color": "#cc79a7", "marker": "x", "linestyle": "-."},
}


def curves(
    frame: pd.DataFrame,
    x: str,
    columns: Sequence[str],
    lines: str,
    stem: Path,
    *,
    panels: str | None = None,
    log_x: bool = True,
) -> None:
    """Each of `columns` against `x` in a row of axes, with one for each value of `panels`.

    A column named `NAME_se` gives `NAME` bars of two standard errors.
    """
    groups = list(frame.groupby(panels, sort=False)) if panels else [("", frame)]
    figure, grid = _grid(len(columns), len(groups), sharey="row")
    for row, column in zip(grid, columns, strict=True):
        for ax, (title, group) in zip(row, groups, strict=True):
            _lines(ax, group, x, column, lines, log_x)
            ax.set_title(str(title) if column == columns[0] else "")
    _save(figure, stem)


def costs(
    frames: Mapping[str, pd.DataFrame], columns: Sequence[str], lines: str, stem: Path
) -> None:
    """A row of axes for each of `columns`, and in it one for each variable that has a frame."""
    figure, grid = _grid(len(columns), len(frames), sharey="row", height=2.4)
    for row, column in zip(grid, columns, strict=True):
        for ax, (x, frame) in zip(row, frames.items(), strict=True):
            _lines(ax, frame, x, column, lines, log_x=True)
    _save(figure, stem)


def recovered_paths(truth: np.ndarray, aligned: Mapping[str, np.ndarray], stem: Path) -> None:
    """Each model's (data set, interval, node, dim) estimates in colour, and the truth in black."""
    intervals, nodes, dim = truth.shape
    figure, grid = _grid(dim, len(aligned), sharey="row", height=4)
    for axis, row in enumerate(grid):
        for ax, (name, found) in zip(row, aligned.items(), strict=True):
            faint = {"alpha": min(1, max(0.04, 3 / len(found))), "linewidth": 0.7}
            for node in range(nodes):
                ax.plot(found[:, :, node, axis].T, color=colormaps["tab10"](node % 10), **faint)
            ax.plot(truth[:, :, axis], color="black", linewidth=1)
            ax.set(xlabel="interval", ylabel=f"coordinate {axis + 1}", xlim=(0, intervals - 1))
            ax.set_title(f"{name}, {len(found)} data sets" if axis == 0 else "")
    _save(figure, stem)


def workplace(fit: ls.Fit, path: Path) -> None:
    """The groups that were found, with the departments in colour, and the activity by day."""
    department = ls.datasets.workplace_metadata().set_index("node")["department"]
    figure = Figure((11, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1.1, 1))
    ls.plots.groups(fit, colour_by=department, ax=left)
    left.set(title="The groups found, in outline", xticks=[], yticks=[], xlabel="", ylabel="")
    ls.plots.activity(fit, ax=right).set_title("The activity of each person")
    figure.savefig(path, dpi=110)


def football(fit: ls.Fit, conference: np.ndarray, path: Path) -> None:
    """The paths, in the colour of each team's last conference. Some of the movers are named."""
    known = ["Nebraska", "Colorado", "Utah", "TCU", "Missouri", "Maryland", "Louisville", "BYU"]
    known += ["West Virginia", "Boise State", "Houston", "Rutgers", "Pittsburgh"]
    figure, moved = Figure((9.5, 6), layout="constrained"), fit.movers()["moved"]
    labels, colours = [x for x in known if moved[x]], dict(zip(fit.nodes, conference, strict=True))
    ax = ls.plots.paths(fit, colour_by=colours, labels=labels, ax=figure.add_subplot())
    ax.collections[0].set(alpha=0.8, linewidth=1.2)
    ax.set_title("College football, 2006 to 2018. Each path ends in a dot")
    figure.savefig(path, dpi=110)


def _grid(rows: int, columns: int, sharey: str, height: float = 3.2) -> tuple[Figure, np.ndarray]:
    figure = Figure((1.5 + 3.6 * columns, 0.6 + height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, sharex="col", sharey=sharey, squeeze=False)


def _lines(ax: Axes, frame: pd.DataFrame, x: str, y: str, lines: str, log_x: bool) -> None:
    for name, line in frame.sort_values(x, kind="stable").groupby(lines, sort=False):
        reach = 2 * line[f"{y}_se"] if f"{y}_se" in line else None
        ax.errorbar(line[x], line[y], reach, label=name, markersize=4, **_STYLES[str(name)])
    ax.set(xlabel=_words(x), ylabel=_words(y), xscale="log" if log_x else "linear")
    if y.startswith("share"):
        ax.set_ylim(-0.05, 1.05)
    else:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5), numticks=30))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_locator(ticker.NullLocator())
    ticks = np.unique(frame[x])
    ax.set_xticks(ticks, [f"{tick:.4g}" if tick >= 100 else f"{tick:.2g}" for tick in ticks])
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.grid(alpha=0.3)


def _words(column: str) -> str:
    return column.replace("_", " ").replace("kl", "KL").replace("gb", "GB")


def _save(figure: Figure, stem: Path) -> None:
    entries = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        ax.label_outer()
    if entries:
        figure.legend(
            entries.values(), entries, loc="outside upper center", ncols=len(entries), frameon=False
        )
    figure.savefig(stem.with_suffix(".png"), dpi=110)


if __name__ == "__main__":
    harness.use_local_data()
    images = Path(__file__).resolve().parents[1] / "docs" / "images"
    contacts, (games, conferences) = samples.real("workplace", "1D"), samples.football()
    workplace(ls.fit(contacts), images / "workplace.png")
    football(ls.fit(games, "auto"), conferences[-1], images / "football.png")
