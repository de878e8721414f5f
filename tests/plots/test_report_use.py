"""The report in use: by keyboard, on a phone, and on paper."""

import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from PIL import Image
from scipy import ndimage

from lsrem_jax.plots.colours import PALETTE

LONG = "Department of International Affairs, office {} of the northern regional branch"
LABELS = [
    "Zoë Müller",
    "Søren Åberg",
    "ZOE",
    "Anna Berg",
    "someone.with.a.long.name@mail.example.org",
]
LABELS += [LONG.format(k) for k in range(55)]
VIEW = "[picture.view.magnification, ...picture.view.centre]"
FOLLOWED = "picture.view.spot(picture.time, picture.followed)"
FOCUS = "document.activeElement.id || document.activeElement.textContent"


@pytest.fixture
def firm(made_up):
    """Sixty nodes on a circle, with long labels and 46 movers."""
    cells = [(k, node, node + 1, 2) for k in range(6) for node in range(59)]
    fit = made_up(60, 6, groups=2, labels=LABELS, cells=cells, movers=46)
    angles = np.arange(60) * np.pi / 30
    fit.positions[:] = np.column_stack([np.cos(angles), np.sin(angles)])
    return fit


def test_search_says_what_it_found(firm, browse):
    tab = browse(firm)
    for typed, name in [("muller", "Zoë Müller"), ("ABERG soren", "Søren Åberg"), ("zoe", "ZOE")]:
        tab.search(typed)
        assert tab.text("#name") == name
    tab.search("berg")
    assert tab.texts("#matches a") == ["Søren Åberg", "Anna Berg"] and not tab.text("#name")
    assert tab.text("#found").startswith("2 nodes match")
    tab.press("ArrowDown", "ArrowDown", "Enter")
    assert (tab.text("#name"), tab(FOCUS)) == ("Anna Berg", "name")
    tab.search("department")
    tab.click("#matches button")
    assert sorted(tab.texts("#matches a")) == sorted(LABELS[5:])
    tab.search("<nobody>")
    assert tab.text("#found") == "No node has “<nobody>” in its name." and not tab.text("#name")


def test_the_followed_node_and_the_view_are_kept(firm, browse):
    tab = browse(firm)
    assert [row[0] for row in tab.rows("#moved")] == LABELS[45::-1]
    for order in (LABELS[:46], LABELS[45::-1]):
        tab.click("#moved th:nth-child(2) button")
        assert tab.texts("#moved a") == order
    tab("all('#moved a')[2].focus()")
    tab.press("Enter")
    assert (tab.text("#name"), tab(FOCUS)) == (LABELS[43], "name")
    assert 0 <= tab("byId('name').getBoundingClientRect().top") < 850

    spot = tab(FOLLOWED)
    tab.press(*"+++++")
    assert tab(VIEW)[0] == pytest.approx(1.6**5) and tab(FOLLOWED) == pytest.approx(spot)
    tab.press("ArrowRight", "ArrowUp", "PageUp")
    assert tab.text("#time") == "4"
    before = tab(VIEW)
    tab.press("ArrowLeft")
    assert tab(VIEW)[1] < before[1] and tab(VIEW)[2] == before[2]

    tab(f"picture.view.centreOn({FOLLOWED})")
    before, width = tab(VIEW), tab("picture.view.width")
    tab.resize(1000)
    assert tab(VIEW) == before and tab("picture.view.width") < width
    tab.press("Tab", "Enter")
    assert tab(FOCUS) == LABELS[43], "the button leads back to the link"

    tab.click("#map", at=(5, 5), times=2)
    assert tab(VIEW)[0] == 1 and tab.text("#name") == LABELS[43]
    tab.click("#map", at=tab("[picture.xs[7], picture.ys[7]]"), times=2)
    assert tab.text("#name") == LABELS[43]
    tab.press("Escape")
    assert (tab.text("#name"), tab(FOCUS)) == ("", "map")
    assert "Ctrl" in tab("byId('space').innerText") and "Pinch" not in tab(
        "byId('space').innerText"
    )


def test_on_a_phone_nothing_is_cut_and_a_pinch_zooms(firm, browse):
    tab = browse(firm, width=390, touch=True, colour_by=[LONG.format(k % 2) for k in range(60)])
    tab.search("office 9 ")
    tab.press("Enter")
    tab("byId('names').click()")
    assert tab("[document.documentElement.scrollWidth, innerWidth]") == [390, 390]
    edges = tab("all('td, th, dd, img, .main-svg').map((x) => x.getBoundingClientRect().right)")
    assert max(edges) <= 390 and not tab("all('td').some((x) => x.scrollWidth > x.clientWidth + 1)")
    assert tab("getComputedStyle(all('#moved td')[2], '::before').content") == '"Distance: "'
    lines = tab("all('#moved a').map((x) => new Set([...x.getClientRects()].map((r) => r.y)).size)")
    assert max(lines) <= 3

    labels, width = tab("picture.labels"), tab("picture.view.width")
    assert len({label["text"] for label in labels}) == len(labels) > 5
    assert all(0 <= label["left"] <= width - label["wide"] for label in labels)

    caption = tab("byId('space').innerText")
    assert "Pinch" in caption and "Ctrl" not in caption
    tab.fingers(*([(180 - gap, 150), (180 + gap, 150)] for gap in (20, 40, 60, 80)))
    assert tab(VIEW)[0] == pytest.approx(4) and tab("visualViewport.scale") == 1
    before = tab(VIEW)
    tab.fingers(*([(150, y), (210, y)] for y in (100, 130, 160)))
    assert tab(VIEW)[0] == pytest.approx(4) and tab(VIEW)[2] > before[2]
    before, top = tab(VIEW), tab("scrollY")
    tab.fingers(*([(180, y)] for y in (250, 200, 150, 100)))
    assert tab(VIEW) == before, "one finger is for scrolling the page"
    tab(f"(async () => {{ while (scrollY <= {top}) await painted(); }})()")


def pages_of(pdf, folder):
    subprocess.run(["pdftoppm", "-r", "70", "-", folder / "page"], input=pdf, check=True)
    return [np.asarray(Image.open(path), int) for path in sorted(folder.glob("page-*.ppm"))]


@pytest.mark.parametrize("width", [1400, 390])
def test_on_paper_the_map_is_true_and_nothing_is_cut(firm, browse, tmp_path, width):
    tab = browse(firm, width=width, colour_by=["one"] * 59 + ["two"])
    tab("for (const id of ['trails', 'outlines']) byId(id).click()")
    record = """[document.body.clientWidth, ...all('table, img, .main-svg').map((x) =>
      x.getBoundingClientRect().right - document.body.getBoundingClientRect().left)]"""
    tab(f"addEventListener('beforeprint', () => (window.edges = {record}))")
    on_screen = tab("[picture.view.width, !isPrinting()]")
    pdf = tab.printed()
    paper, *edges = tab("edges")
    assert max(edges) <= paper + 1 <= 8.27 * 96 - 2 * 14 / 25.4 * 96
    assert tab("painted().then(() => [picture.view.width, !isPrinting()])") == on_screen
    if shutil.which("pdftoppm") is None:
        pytest.skip("pdftoppm is not on PATH")

    def spots(page, colour):
        found, count = ndimage.label(np.abs(page - 255 * np.array(to_rgb(colour))).max(2) < 12)
        return np.array(ndimage.center_of_mass(found > 0, found, range(1, count + 1)))

    pages = pages_of(pdf, tmp_path)
    assert all((page[:, -25:] == 255).all() for page in pages), "ink in the right margin"
    page = next(page for page in pages if len(spots(page, PALETTE[0])) >= 60)
    # From the top: the key's swatch, and then the 59 dots of the circle.
    blue, orange = spots(page, PALETTE[0])[:60], spots(page, PALETTE[1])
    assert abs(orange[0, 0] - blue[0, 0]) < 2, "both colours are in the key"
    height, width = np.ptp(blue[1:], axis=0)
    assert width == pytest.approx(height, rel=0.02) and width > 250
