import io
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.dates import num2date
from PIL import Image
from scipy import stats

import lsrem_jax as ls
from lsrem_jax import plots
from lsrem_jax.plots import checks
from lsrem_jax.plots.colours import PALETTE
from lsrem_jax.plots.elapsed import interval_names, readable
from lsrem_jax.plots.shortening import shortened
from lsrem_jax.results import diagnostics


def drawn_text(ax):
    """The pieces of text as rendered; mathematics would come apart into its letters."""
    picture = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture, format="svg")
    return [x.text for x in ElementTree.fromstring(picture.getvalue()).findall(".//{*}text")]


def test_paths_follow_the_positions_and_take_their_group_colours(fit, ax):
    assert plots.paths(fit, colour_by=list("aabbab"), ax=ax) is ax
    lines, dots = ax.collections
    np.testing.assert_array_equal(lines.get_segments(), fit.positions.swapaxes(0, 1))
    np.testing.assert_array_equal(dots.get_offsets(), fit.positions[-1])
    key = ax.get_legend()
    shade = {
        t.get_text(): h.get_color() for t, h in zip(key.texts, key.legend_handles, strict=True)
    }
    assert [to_hex(c) for c in dots.get_facecolors()] == [shade[x] for x in "aabbab"]
    assert ax.get_title() == "Paths over 8 intervals, each ending in a dot"


def test_an_ellipse_is_the_contour_that_holds_the_level(made_up, ax):
    fit = made_up(6, 8, dim=3)
    plots.snapshot(fit, 2, level=0.8, dims=(3, 1), ax=ax)
    for node, outline in enumerate(ax.collections[0].get_paths()):
        gaps = outline.vertices - fit.positions[2, node, [2, 0]]
        precision = np.linalg.inv(fit.position_cov[2, node][np.ix_([2, 0], [2, 0])])
        squares = np.einsum("ka,ab,kb->k", gaps, precision, gaps)
        np.testing.assert_allclose(squares, stats.chi2.ppf(0.8, 2))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x3", "x1")


def test_a_coordinate_has_its_band_on_local_dates(fit, ax):
    plots.coordinates(fit, "_a", dim=2, level=0.5, ax=ax)
    node = fit.nodes.index("_a")
    x, y = ax.lines[0].get_data()
    np.testing.assert_array_equal(y, fit.positions[:, node, 1])
    assert num2date(x[0]) == fit.network.intervals[0]
    edges = {*np.concatenate([bound[:, node, 1] for bound in fit.position_interval(0.5)])}
    assert {*ax.collections[0].get_paths()[0].vertices[:, 1]} == edges


def test_names_of_lines_that_end_together_are_kept_apart(made_up, ax):
    fit = made_up(6, 8)
    fit.positions[-1] = 0
    plots.coordinates(fit, level=None, ax=ax)
    assert np.diff([text.xyann[1] for text in ax.texts]) == pytest.approx([0.045] * 5)


def test_distances_are_those_of_the_fit(fit, ax):
    plots.distances(fit, [("_a", "$x$")], level=0.9, ax=ax)
    table = fit.distance("_a", "$x$", level=0.9)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), table.estimate)
    assert {*ax.collections[0].get_paths()[0].vertices[:, 1]} == {*table.lower, *table.upper}
    assert "_a – $x$" in drawn_text(ax)


def test_random_effects_are_sorted_with_their_intervals(fit, ax):
    plots.effects(fit, "sender", ax=ax)
    table = fit.random_effects("sender").sort_values("estimate", ascending=False)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), table.estimate)
    bars = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_array_equal(bars, table[["lower", "upper"]])
    assert ax.get_yticklabels()[list(table.index).index("007")].get_text() == "007"


def test_fixed_effects_and_a_smooth(fit, ax):
    plots.effects(fit, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), fit.coefficients.estimate)
    other = plots.smooth(fit, ax=ax.figure.add_subplot())
    np.testing.assert_array_equal(other.lines[0].get_ydata(), fit.curve("s(time)").estimate)


def test_convergence_shows_what_was_left_to_gain(made_up, ax):
    fit = made_up(6, 8)
    fit.history, fit.iterations = np.array([-9, -2, -1, -1.0]), 4
    plots.convergence(fit, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[1, 8], [2, 1]]
    assert ax.get_title() == "Not converged after 4 iterations"


def test_the_quantile_plot_has_every_cell(fit, ax):
    x, y = plots.residuals(fit, ax=ax).lines[0].get_data()
    values = fit.residuals("quantile")
    np.testing.assert_allclose(y, np.sort(values[~np.isnan(values)]))
    np.testing.assert_allclose(x, stats.norm.ppf((np.arange(240) + 0.5) / 240))


def test_a_weighted_sample_of_cells_stands_for_all(fit, ax, monkeypatch):
    monkeypatch.setattr(checks, "_MOST_CELLS", 0)
    monkeypatch.setattr(checks, "_SAMPLE", 4000)
    monkeypatch.setattr(
        diagnostics,
        "residuals",
        lambda *_: lambda tile: np.where(tile.observed, tile.response, np.nan),
    )
    x, y = plots.residuals(fit, ax=ax).lines[0].get_data()
    counts = fit.network.counts[fit.network.at_risk()]
    for value in (1, 3):
        assert stats.norm.cdf(x[y >= value][0]) == pytest.approx(np.mean(counts < value), abs=0.02)
    sizes = plots.links(fit, 3, ax=ax.figure.add_subplot()).collections[0].get_array()
    assert set(sizes) == set(fit.network.counts[3][fit.network.at_risk()[3]])


def test_half_a_link_has_the_residual_of_its_sender(fit, ax):
    lines = plots.links(fit, 3, ax=ax).collections[0]
    sizes = np.abs(fit.residuals("studentised", 3, 4)[0])
    sender, receiver = np.unravel_index(np.nanargmax(sizes), sizes.shape)
    start, end = fit.positions[3, [sender, receiver]]
    np.testing.assert_allclose(lines.get_array(), np.sort(sizes[~np.isnan(sizes)]))
    np.testing.assert_allclose(lines.get_segments()[-1], [start, (start + end) / 2])


def test_an_undirected_pair_counts_once(made_up, ax):
    assert len(plots.links(made_up(6, 8), ax=ax).collections[0].get_segments()) == 15


def test_the_animation_has_a_frame_for_each_interval(fit, ax, tmp_path):
    plots.animation(fit, ax=ax).save(tmp_path / "paths.gif", writer="pillow")
    with Image.open(tmp_path / "paths.gif") as movie:
        assert movie.n_frames == 8
    np.testing.assert_array_equal(ax.collections[1].get_offsets(), fit.positions[-1])
    np.testing.assert_array_equal([text.xy for text in ax.texts], fit.positions[-1])


@pytest.mark.parametrize("picture", ["paths", "snapshot", "coordinates", "links", "effects"])
def test_labels_stay_text(fit, ax, picture):
    getattr(plots, picture)(fit, *(["sender"] if picture == "effects" else []), ax=ax)
    assert {x for x in fit.nodes if len(x) < 16} <= set(drawn_text(ax))


def test_names_of_close_nodes_do_not_cover_each_other(made_up, ax):
    fit = made_up(6, 1)
    fit.positions[0, :4] = 0
    boxes = [text.get_window_extent() for text in plots.paths(fit, ax=ax).texts[:4]]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 4


def test_names_of_groups_stay_text(fit, ax):
    plots.paths(fit, colour_by=["_g", "$a$", r"\$"] * 2, labels=False, ax=ax)
    assert {"_g", "$a$", r"\$"} <= set(drawn_text(ax))


def test_many_nodes_lose_their_names_and_are_thinned(made_up, ax):
    fit = made_up(300, 100)
    assert not plots.paths(fit, ax=ax).texts
    new = ax.figure.add_subplot
    assert [x.get_text() for x in plots.snapshot(fit, labels=[7], ax=new()).texts] == ["7"]
    assert plots.links(fit, ax=new()).get_title() == "Interval from 99: 5,000 of 44,850 links"
    assert plots.effects(fit, "node", ax=new()).get_xlabel() == "rank among 300"
    assert plots.residuals(fit, ax=new()).get_title().startswith("A sample of 49,")


def test_one_dimension_is_drawn_against_time_or_in_rows(made_up, ax):
    fit = made_up(6, 8, dim=1)
    lines = plots.paths(fit, ax=ax).lines
    np.testing.assert_array_equal([x.get_ydata() for x in lines], fit.positions[..., 0].T)
    bars = plots.snapshot(fit, ax=ax.figure.add_subplot()).collections[0].get_segments()
    widths = np.ptp(np.array(bars)[..., 0], axis=1)
    np.testing.assert_allclose(widths, 3.92 * np.sqrt(fit.position_cov[-1, :, 0, 0]), rtol=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dim", [1, 2])
def test_two_nodes_in_one_interval(made_up, ax, dim):
    fit = made_up(2, 1, dim)
    plots.paths(fit, ax=ax)
    plots.convergence(fit, ax=ax.figure.add_subplot())
    assert {"0", "1", "Not converged after 1 iteration"} <= set(drawn_text(ax))


def test_without_axes_a_figure_is_made(fit):
    from matplotlib import pyplot

    ax = plots.paths(fit)
    assert pyplot.gcf() is ax.figure
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("picture", "options", "message"),
    [
        ("snapshot", {"interval": 1990}, "from 0 to 7"),
        ("snapshot", {"level": 95}, "between 0 and 1"),
        ("paths", {"dims": (0, 1)}, "from 1 to 2"),
        ("paths", {"dims": (1, 1)}, "two different"),
        ("coordinates", {"nodes": [7]}, "no node 7"),
        ("distances", {"pairs": ("_a", "007")}, "list of pairs"),
        ("effects", {"term": "dyad"}, "Choose from 'sender'"),
        ("activity", {"role": "node"}, "only 'sender', 'receiver'"),
        ("smooth", {"term": "s(x)"}, r"Choose from 's\(time\)'"),
    ],
)
def test_bad_arguments_are_named(fit, ax, picture, options, message):
    with pytest.raises(ls.InputError, match=message):
        getattr(plots, picture)(fit, **options, ax=ax)


def test_maps_are_coloured_by_group_as_it_changes(made_up, ax):
    fit = made_up(6, 8, groups=2)
    lines, dots = plots.paths(fit, ax=ax).collections
    blue, orange = PALETTE[:2]
    assert [to_hex(c) for c in dots.get_facecolors()] == [orange] + [orange, blue] * 2 + [orange]
    assert [to_hex(c) for c in lines.get_colors()[:2]] == [blue, orange]
    np.testing.assert_array_equal(lines.get_segments()[1], fit.positions[4:, 0])
    assert [text.get_text() for text in ax.get_legend().texts] == ["1", "2"]


def test_an_outline_holds_its_group(made_up, ax):
    fit = made_up(30, 8, groups=3)
    outlines = plots.groups(fit, 0, ax=ax).patches
    assert len(outlines) == 3 and ax.get_title() == "3 groups in the interval from 0"
    members = fit.positions[0, 1::3]
    assert outlines[1].get_path().contains_points(0.99 * members + 0.01 * members.mean(0)).all()


def test_groups_can_be_set_against_an_attribute(made_up, ax):
    plots.groups(made_up(12, 2, groups=3), colour_by=list("ab" * 6), ax=ax)
    assert [to_hex(c) for c in ax.collections[0].get_facecolors()] == PALETTE[:2] * 6
    assert len(ax.patches) == 3 and [text.get_text() for text in ax.get_legend().texts] == [*"ab"]


def test_ribbons_carry_the_nodes_from_group_to_group(made_up, ax):
    plots.alluvial(made_up(6, 2, groups=2), ax=ax)
    assert [bar.get_height() for bar in ax.patches] == pytest.approx([3, 2, 3, 4])
    edges = [ribbon.get_paths()[0].vertices for ribbon in ax.collections]
    assert [np.ptp(y[x == x.min()]) for x, y in map(np.transpose, edges)] == pytest.approx(
        [2, 1, 3]
    )


def test_with_an_attribute_the_ribbons_are_grey_and_the_bars_show_it(made_up, ax):
    plots.alluvial(made_up(6, 2, groups=2), colour_by=list("aaabbb"), ax=ax)
    bars, *ribbons = ax.collections
    heights = np.array([np.ptp(path.vertices[:, 1]) for path in bars.get_paths()])
    shades = np.array([to_hex(shade) for shade in bars.get_facecolors()])
    assert heights[shades == PALETTE[0]] == pytest.approx([2, 1, 1, 2])
    assert all(np.ptp(ribbon.get_facecolor()[0, :3]) == 0 for ribbon in ribbons)
    assert [text.get_text() for text in ax.get_legend().texts] == ["a", "b"]


@pytest.mark.parametrize("picture", ["paths", "coordinates", "activity"])
def test_labels_that_differ_late_or_in_the_middle_are_told_apart(made_up, ax, picture):
    start, end = "Department of International Affairs", "of the northern regional branch"
    labels = [f"{start} {x}" for x in ("Q", "Z", f"K {end}", f"W {end}")]
    options = {"level": None} if picture == "coordinates" else {}
    getattr(plots, picture)(made_up(4, 3, labels=labels), **options, ax=ax)
    names = [text for text in drawn_text(ax) if text and text.startswith("Depart")]
    assert sorted("".join(set(name) & set("QZKW")) for name in names) == [*"KQWZ"]


def test_short_labels_are_distinct_and_short():
    pad = "x" * 40
    labels = [f"{pad}{a}{pad}{b}{pad}" for a in "abc" for b in "abc"] + [pad, pad + "x", "x"]
    names = shortened(labels * 2)
    assert names[:12] == names[12:] and len(set(names)) == 12 and max(map(len, names)) <= 34


def test_the_heat_map_has_the_activity_or_else_the_events(made_up, fit, ax):
    mesh = plots.activity(made_up(6, 8), [3, 0], ax=ax).collections[0]
    np.testing.assert_allclose(mesh.get_array(), [[0.5], [0]] - np.arange(8))
    other = plots.activity(fit, ["_a"], role="receiver", ax=ax.figure.add_subplot())
    received = fit.network.counts[:, :, fit.nodes.index("_a")].sum(1)
    np.testing.assert_allclose(other.collections[0].get_array()[0], np.log1p(received))


@pytest.mark.parametrize("picture", ["paths", "snapshot", "groups"])
def test_the_second_mode_gets_squares(made_up, ax, picture):
    fit = made_up(6, 8, two_mode=True)
    dots = getattr(plots, picture)(fit, ax=ax).collections[-1]
    assert [len(path) == 5 for path in dots.get_paths()] == [False] * 2 + [True] * 4
    assert set(fit.network.mode_names) <= set(drawn_text(ax))


@pytest.mark.parametrize(
    ("times", "interval", "names", "unit"),
    [
        ([10, 345_700], "2D", ["day 0", "day 2", "day 4"], "day"),
        ([345_600, 520_000], 86_400, ["day 4", "day 5", "day 6"], "day"),
        ([70_000, 110_000], "6h", ["day 0, 18:00", "day 1, 00:00", "day 1, 06:00"], "hour"),
        ([0, 200], "90s", ["00:00:00", "00:01:30", "00:03:00"], "minute"),
        ([0, 25], 10, ["0", "10", "20"], "interval"),
        ([1990, 1992], 1, ["1990", "1991", "1992"], "interval"),
    ],
)
def test_seconds_are_shown_as_elapsed_time(times, interval, names, unit):
    log = pd.DataFrame({"sender": "a", "receiver": "b", "time": times})
    network = ls.read_events(log, two_mode=False).to_network(interval)
    assert (interval_names(network), readable(network).name) == (names, unit)


def test_no_latent_space_has_no_map(made_up, ax):
    with pytest.raises(ls.InputError, match="dim=0"):
        plots.paths(made_up(6, 8, dim=0), ax=ax)
