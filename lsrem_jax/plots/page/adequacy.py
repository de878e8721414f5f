"""The checks of fit, `Fit.check`, in words that need no knowledge of networks."""

import html

import numpy as np
import pandas as pd

from lsrem_jax.network.network import Network
from lsrem_jax.plots.counts import observed_cells
from lsrem_jax.plots.elapsed import interval_names
from lsrem_jax.plots.page import markup
from lsrem_jax.plots.page.assessment import DRAWS, Assessment

#: Among many events any model is rejected, so a check fails only by this share or more.
_SLIGHT = 0.1
#: For each row of `Fit.check`: what it counts, and the subject of a sentence about it.
_MEANINGS = {
    "share of zeros": (
        "Share of pairs with no event in an interval",
        "how many pairs have no event",
    ),
    "mean degree": ("Ties of a node in an interval, on average", "how many ties a node has"),
    "spread of degrees": (
        "Standard deviation of that average between nodes",
        "how much nodes differ in their number of ties",
    ),
    "largest degree": (
        "Most ties of one node in one interval",
        "how many ties the busiest node has",
    ),
    "share of ties returned": (
        "Share of ties that are answered in the same interval",
        "how many ties are answered",
    ),
}


def failed(checks: pd.DataFrame) -> pd.DataFrame:
    """The rows whose data lie outside the simulated range, and not only slightly."""
    observed = checks["observed"]
    is_large = (observed - checks["simulated"]).abs() > _SLIGHT * observed.abs()
    return checks.loc[is_large & ((observed < checks["lower"]) | (observed > checks["upper"]))]


def rating(found: Assessment) -> str:
    """The match is poor if half of the checks fail, or if the model misses the number of ties."""
    failures = failed(found.checks).index
    if found.checks["observed"].get("share of zeros") == 0 and not len(failures):
        return "not tested"
    is_poor = 2 * len(failures) >= len(found.checks) or "mean degree" in failures
    return "poor" if is_poor else "partial" if len(failures) else "good"


def failures_in_words(found: Assessment) -> list[str]:
    """A sentence for each check that fails."""
    sentences = []
    for name, row in failed(found.checks).to_dict("index").items():
        observed, simulated = (_value(str(name), row[x]) for x in ("observed", "simulated"))
        verb = "understates" if row["simulated"] < row["observed"] else "overstates"
        subject = _MEANINGS.get(str(name), ("", html.escape(str(name))))[1]
        detail = f"{observed} in the data, but {simulated} in the model"
        if name == "spread of degrees":
            detail = f"the standard deviation is {detail}"
        elif name == "largest degree":
            case = _busiest_case(found) or f"one node has {observed} ties in one interval"
            detail = f"{case}, while the model reaches about {row['simulated']:.0f} ties"
        sentences.append(f"It {verb} {subject}: {detail}.")
    return sentences


def _busiest_case(found: Assessment) -> str | None:
    """Who has the largest degree, and when; None if only some of the nodes were checked."""
    network, nodes = found.fit.network, len(found.fit.nodes)
    if found.checks.attrs["nodes"] < nodes:
        return None
    interval, *ends, _ = observed_cells(network)
    offsets, size = interval.astype(np.int64) * nodes, network.shape[0] * nodes
    sent, received = (np.bincount(offsets + end, minlength=size) for end in ends)
    at = int(np.argmax(sent + received))
    who, total = markup.node_link(found.fit.nodes, at % nodes), sent[at] + received[at]
    when = f"in the interval from {interval_names(network)[at // nodes]}"
    if network.two_mode or not network.directed:
        return f"{when}, node {who} had ties with {total:,} others"
    return (
        f"{when}, node {who} sent to {sent[at]:,} others and received from {received[at]:,}, "
        f"which makes {total:,} ties"
    )


def checks_section(found: Assessment) -> str:
    checks, failures = found.checks, failed(found.checks).index
    rows = []
    for name, row in checks.to_dict("index").items():
        observed, simulated, lower, upper = (
            _value(str(name), row[x]) for x in ("observed", "simulated", "lower", "upper")
        )
        result = "passes" if row["lower"] <= row["observed"] <= row["upper"] else "close"
        meaning = _MEANINGS.get(str(name), (html.escape(str(name)),))[0]
        result = "<b>fails</b>" if name in failures else result
        rows.append([meaning, observed, simulated, f"{lower} to {upper}", result])
    checked = checks.attrs["nodes"]
    among = f", among {checked:,} nodes taken at random" * (checked < len(found.fit.nodes))
    return (
        f'<p class="note">The data are compared with {DRAWS} networks simulated from the fit'
        f"{among}. {_tie_defined(found.fit.network)} A check fails if the data lie outside the "
        "range of 95% of the simulations and differ from their mean by more than a tenth. If they "
        "differ by less, it is close.</p>"
        + markup.table(["Check", "Data", "Model", "95% range", "Result"], rows)
    )


def _tie_defined(network: Network) -> str:
    text = "A tie is a pair of nodes with at least one event in an interval."
    if network.two_mode or not network.directed:
        return text
    return f"{text} The two directions count separately, so a node can have two ties with another."


def _value(name: str, value: float) -> str:
    if name.startswith("share"):
        return f"{100 * float(markup.number(value)):.10g}%"
    return markup.number(value)
