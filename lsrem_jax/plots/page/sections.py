"""The parts of the report that are written as HTML here, and not by the page's scripts."""

import html
import re

import numpy as np

from lsrem_jax.common.labels import counted
from lsrem_jax.plots.canvas import busiest
from lsrem_jax.plots.colours import Colouring, group_colouring
from lsrem_jax.plots.elapsed import event_names, interval_names
from lsrem_jax.plots.page import markup
from lsrem_jax.plots.page.assessment import Assessment
from lsrem_jax.plots.page.verdict import CAREFUL, RELIABLE, UNRELIABLE, verdict
from lsrem_jax.results.provenance import without_secrets

_TONES = {RELIABLE: "good", CAREFUL: "mixed", UNRELIABLE: "bad"}
_TONES |= {"good": "good", "partial": "mixed", "poor": "bad"}
_OPTIONS = ("family", "effects", "method", "distance", "walk")
_BASES = {
    "stated": "These lists follow the stays that were stated with the data. A long gap in a node's "
    "events within a stay is listed as weak evidence.",
    "model": "These lists are inferred from the events, by the model's probability that a node is "
    "present. A node that has left the data may still be active elsewhere.",
    "events": "This model has no presence term, so these lists come from the times of the events "
    "alone. A node that has left the data may still be active elsewhere.",
}


def data_file(found: Assessment) -> str | None:
    """The file as the command named it, or else the name that the reader kept for its messages."""
    if found.fit._provenance is not None:
        return found.fit._provenance.file
    named = re.search(r"\{\}(?: \(counting from 0\))? of (.+)", found.fit.network._row_name)
    return without_secrets(named[1]) if named and named[1] != "the graph" else None


def facts(found: Assessment) -> str:
    network, events = found.fit.network, found.events
    kind = "two-mode" if network.two_mode else "directed" if network.directed else "undirected"
    span = event_names(network, np.array([np.nanmin(events.first), np.nanmax(events.last)]))[1]
    when = f"from {span[0]} to {span[-1]}" if len(span) > 1 else f"at {span[0]}"
    total = counted(int(events.totals.sum() / 2), events.unit)
    parts = [counted(len(network.nodes), "node"), f"{total} {when}", kind]
    parts += [counted(network.shape[0], "interval"), counted(found.dim, "dimension")]
    return " · ".join(parts)


def origin(found: Assessment) -> str:
    """The data file and the command, as far as the fit records them."""
    file, known = data_file(found), found.summary.facts
    data = markup.code(file) if file else "The fit records no file."
    if found.fit._provenance is not None:
        made = "Fitted with", markup.code(found.fit._provenance.command)
    else:
        options = {"dim": "auto" if known["chosen_dim"] else found.dim}
        options |= {name: known[name] for name in _OPTIONS} | {"continuous": known["continuous"]}
        listed = ", ".join(f"{k}={x!r}" for k, x in options.items() if x is not False)
        made = "Options", f"{markup.code(listed)} (the fit records no command)"
    return f"<dt>Data</dt><dd>{data}</dd><dt>{made[0]}</dt><dd>{made[1]}</dd>"


def findings(found: Assessment) -> str:
    lines = []
    for topic, section, rating, text in verdict(found):
        name = f'<a href="#{section}">{topic}</a>' if section else topic
        badge = f'<span class="rating {_TONES.get(rating, "")}">{rating}</span>'
        lines.append(f"<h3>{name}: {badge}</h3> {text}")
    return markup.items(lines)


def titled_list(name: str, title: str, texts: list[str]) -> str:
    """A short list with a heading, or nothing if it is empty. The texts are HTML."""
    listed = f'<section id="{name}"><h2>{title}</h2><ul>{markup.items(texts)}</ul></section>'
    return listed if texts else ""


def warning(text: str) -> str:
    """The text with its first clause in bold."""
    lead, *rest = re.split(r"([:.,] )", text[:1].upper() + text[1:], maxsplit=1)
    lead = lead.replace("Dim=", "dim=")
    return f"<b>{html.escape(lead)}</b>{html.escape(''.join(rest))}"


def turnover_basis(found: Assessment) -> str:
    text = _BASES[found.turnover.basis]
    if idle := int(np.sum(found.events.totals == 0)):
        text += f" {counted(idle, 'node')} had no event at all."
    return text


def groups_table(found: Assessment, attribute: Colouring | None) -> str:
    """With an `attribute`, the colours stand for that alone, so the groups have only numbers."""
    group, nodes = found.group, found.fit.nodes
    times, order, rows = interval_names(found.fit.network), busiest(found.fit), []
    numbers = np.unique(group)
    for number, shade in zip(numbers, group_colouring(numbers).colours, strict=True):
        inside = group == number
        sizes, stay = inside.sum(1), (inside * found.certainty).sum(0)[order]
        alive = np.flatnonzero(sizes)
        low, high = sizes[alive].min(), sizes.max()
        span = f"{times[alive[0]]} to {times[alive[-1]]}"
        span += ", with gaps" if np.ptp(alive) >= len(alive) else ""
        members = order[stay >= stay.max() / 2][:6]
        rows.append(
            [
                f"{markup.swatch(shade) * (attribute is None)}Group&nbsp;{number}",
                f"{low:,}" if low == high else f"{low:,} to {high:,}",
                "throughout" if sizes.all() else span,
                markup.percent(found.certainty[inside].mean()),
                *(
                    [_composition(attribute, inside.sum(0))]
                    if attribute and attribute.groups
                    else []
                ),
                " · ".join(markup.node_link(nodes, node) for node in members),
            ]
        )
    head = ["Group", "Nodes", "Exists", "Certainty"]
    if attribute and attribute.groups:
        head.append(f"By {html.escape(attribute.title or 'attribute')}")
    return markup.table([*head, "Busiest members"], rows)


def _composition(attribute: Colouring, weights: np.ndarray) -> str:
    """The three commonest values among a group's members, weighted by their time in it."""
    shares = [
        weights[attribute.colours == shade].sum() / weights.sum() for _, shade in attribute.groups
    ]
    ranked = sorted(zip(shares, attribute.groups, strict=True), key=lambda entry: -entry[0])
    return ", ".join(
        f"{markup.swatch(shade)}{markup.wrappable(name)}&nbsp;{markup.percent(share)}"
        for share, (name, shade) in ranked[:3]
        if share
    )
