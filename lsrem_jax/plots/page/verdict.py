"""The verdict at the top of the report: what can be relied on, and what cannot.

Each rating follows from evidence in the fit, and the sentences name that evidence. What was not
tested, such as the forecasts, is said to be untested.
"""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lsrem_jax.common.labels import counted
from lsrem_jax.plots.counts import observed_cells
from lsrem_jax.plots.membership import SURE
from lsrem_jax.plots.page import adequacy, markup
from lsrem_jax.plots.page.assessment import Assessment
from lsrem_jax.plots.page.remedies import remedies
from lsrem_jax.results.structure.turnover import Absences

RELIABLE, CAREFUL, UNRELIABLE = "can be relied on", "use with care", "cannot be relied on"
#: A result needs care if it holds for less than the first share of the nodes, and is unreliable
#: below the second.
_MOST, _FEW = 0.75, 0.25
#: A map matters little if it explains less than this share of the variation in rates, or under
#: half as much as the pairs' own effects.
_MINOR = 0.05


class Judgement(NamedTuple):
    """One line of the verdict. `text` is HTML, and `section` is the anchor of its details."""

    topic: str
    section: str
    rating: str
    text: str


class Doubt(NamedTuple):
    rating: str
    reason: str


def verdict(found: Assessment) -> list[Judgement]:
    on_map = [Judgement("The map", "", "none", "This model has no map, groups or movers.")]
    if found.dim:
        on_map = [_on_map(found), _on_groups(found), _on_movers(found)]
    return [*on_map, _on_turnover(found), _on_forecasts(found), _on_checks(found)]


def plain_verdict(found: Assessment) -> str:
    """The verdict and what to try, as text for a terminal."""
    lines = [f"{x.topic}: {x.rating}. {x.text}" for x in verdict(found)]
    lines += [f"Next: {text}" for text in remedies(found)]
    style = {"subsequent_indent": "  ", "break_long_words": False, "break_on_hyphens": False}
    return "\n".join(textwrap.fill(markup.plain(line), 88, **style) for line in lines)


def _judged(topic: str, section: str, finding: str, doubts: Sequence[Doubt]) -> Judgement:
    """The rating is that of the gravest doubt. What makes a finding unreliable is said first."""
    ratings = {doubt.rating for doubt in doubts}
    rating = next((x for x in (UNRELIABLE, CAREFUL) if x in ratings), RELIABLE)
    if grave := [doubt.reason for doubt in doubts if doubt.rating == UNRELIABLE and doubt.reason]:
        return Judgement(topic, section, rating, f"{' '.join(grave)} At face value: {finding}")
    reasons = (doubt.reason for doubt in doubts if doubt.reason)
    return Judgement(topic, section, rating, " ".join([finding, *reasons]))


def _none_found(judged: Judgement) -> Judgement:
    """Finding nothing is no proof that there is nothing, so it is never rated as reliable."""
    return judged._replace(rating="none found" + ", but in doubt" * (judged.rating != RELIABLE))


def _doubts(found: Assessment, **by_cause: tuple[str, str]) -> list[Doubt]:
    """Those of these doubts whose cause the summary warns of, after any about the whole fit."""
    general = {
        "convergence": (UNRELIABLE, "The fit did not converge, so this may still change."),
        "precision": (UNRELIABLE, "Rounding may have stopped the fit early."),
    }
    doubts = [Doubt(*x) for cause, x in (general | by_cause).items() if found.warns_of(cause)]
    if adequacy.rating(found) == "poor":
        doubts.append(Doubt(CAREFUL, "The model matches the data poorly."))
    return doubts


def _if_few(share: float, reason: str = "") -> list[Doubt]:
    return [] if share >= _MOST else [Doubt(CAREFUL if share >= _FEW else UNRELIABLE, reason)]


def _on_map(found: Assessment) -> Judgement:
    placed, nodes = int(found.placed.sum()), len(found.placed)
    subject = (
        f"{f'{placed:,}' if placed else 'None'} of the {nodes:,}"
        if placed < nodes
        else f"All {nodes:,}"
    )
    text = f"{subject} nodes are placed well enough to tell in which part of the map they lie."
    dimensions = counted(found.dim, "dimension")
    doubts = _if_few(placed / nodes) + _doubts(
        found,
        dimension=(CAREFUL, f"With {dimensions}, nodes may be drawn close that are not."),
        overdispersion=(CAREFUL, "The places are less certain than they are drawn."),
        components=(RELIABLE, "Ignore the distances between parts that never interact."),
    )
    shares = dict(found.summary.variation.items())
    if shares.get("map", 1.0) < max(_MINOR, shares.get("dyad effects", 0.0) / 2):
        doubts.append(
            Doubt(CAREFUL, "The map explains only a small part of who interacts with whom.")
        )
    return _judged("The map", "explore", text, doubts)


def _on_groups(found: Assessment) -> Judgement:
    group, present = found.group, found.turnover.present
    doubts = _doubts(
        found,
        dimension=(CAREFUL, "A map with more dimensions may show groups that this one hides."),
        overdispersion=(CAREFUL, "The model takes the data to be less noisy than they are."),
    )
    if group.max() == 1:
        if found.placed.mean() < _MOST:
            doubts.append(Doubt(CAREFUL, "Too many places are uncertain to rule groups out."))
        judged = _judged("Groups", "", "The map shows <b>no separate groups</b>.", doubts)
        return _none_found(judged)
    counts = [np.count_nonzero(np.bincount(row)) for row in group]
    sizes = np.sort(np.unique(group[-1], return_counts=True)[1])[::-1]
    span = markup.joined(f"{size:,}" for size in sizes)
    span = f"{sizes[-1]:,} to {sizes[0]:,}" if len(sizes) > 6 else span
    changing = int(np.count_nonzero(np.ptp(group, axis=0)))
    text = f"The map shows <b>{group.max()} groups</b>"
    if min(counts) < group.max():
        at_once = f"{min(counts)} to {max(counts)}" if np.ptp(counts) else counts[0]
        text += f", {at_once} at a time. The last interval has {len(sizes)}, of {span} nodes."
    else:
        text += f", of {span} nodes{' at the end' if changing else ''}."
    if changing:
        text += f" {counted(changing, 'node')} {'changes' if changing == 1 else 'change'} group."
    sure = float(np.mean(found.certainty[present] >= SURE))
    text += f" The group is clear for {markup.percent(sure) if sure < 1 else 'all'} of the nodes."
    return _judged("Groups", "groups", text, _if_few(sure) + doubts)


def _on_movers(found: Assessment) -> Judgement:
    if len(found.group) == 1:
        return Judgement("Movers", "", "not tested", "With one interval nobody can move.")
    if found.summary.facts["walk"] == "static":
        return Judgement("Movers", "", "not tested", "This model holds every position fixed.")
    moved, nodes = found.moved, found.fit.nodes
    missed = {"dimension": (CAREFUL, "The map has too few dimensions to show every move.")}
    if not len(moved):
        text = "No node ends further from its start than noise explains. Small moves can be missed."
        doubts = _doubts(found, **missed)
        if found.placed.mean() < _MOST:
            doubts.append(Doubt(CAREFUL, "Many places are too uncertain to show a move."))
        judged = _judged("Movers", "", text, doubts)
        return _none_found(judged)
    top = markup.joined(markup.node_link(nodes, node) for node in moved[:3])
    text = (
        f"<b>{len(moved):,} of {len(nodes):,} nodes moved</b> by more than noise"
        f"{', above all' if len(moved) > 3 else ':'} {top}. The test allows about one false "
        "alarm in twenty, and can miss small moves."
    )
    doubts = _doubts(
        found,
        **missed,
        confounding=(UNRELIABLE, "A change in everyone's activity is being drawn as movement."),
        overdispersion=(UNRELIABLE, "Bursts of events are being drawn as movement."),
    )
    if found.lacks("activity"):
        doubts.append(Doubt(CAREFUL, "In this model a node that only grows quiet seems to move."))
    elif found.lacks("drift") and not found.summary.facts["few_repeats"]:
        doubts.append(Doubt(CAREFUL, "In this model a change in a few ties can look like a move."))
    vague = len(moved) - int(found.placed[moved].sum())
    doubts += _if_few(1 - vague / len(moved), f"The place of {vague:,} of them is uncertain.")
    return _judged("Movers", "movers", text, doubts)


def _on_turnover(found: Assessment) -> Judgement:
    turnover, nodes = found.turnover, found.fit.nodes

    def sentence(absences: Absences, did: str, none: str, may_have: str) -> str:
        sure, doubtful = (part.node for part in absences.split())
        text = none if not len(doubtful) else ""
        if len(sure):
            top = markup.joined(markup.node_link(nodes, node) for node in sure[:3])
            text = f"<b>{counted(len(sure), 'node')} {did}</b>"
            text += f", among them {top}." if len(sure) > 3 else f": {top}."
        if len(doubtful):
            others = f"{len(doubtful):,} more" if len(sure) else counted(len(doubtful), "node")
            text += f" For {others}, there is only weak evidence of {may_have}."
        return text.strip()

    parts = [
        sentence(turnover.left, "left and did not return", "No leaver was found.", "leaving"),
        sentence(turnover.joined, "joined later", "No joiner was found.", "joining later"),
    ]
    if count := len(turnover.returned.split()[0].node):
        was = "was" if count == 1 else "were"
        parts.append(f"{counted(count, 'node')} {was} absent for a time and returned.")
    rating = "as stated" if turnover.basis == "stated" else "inferred from the events"
    return Judgement("Leavers and joiners", "turnover", rating, " ".join(parts))


def _on_forecasts(found: Assessment) -> Judgement:
    text = "No forecast from this fit has been compared with later data."
    interval, sender, receiver, _ = observed_cells(found.fit.network)
    latest = interval == interval.max()
    if not latest.all():
        pairs = sender.astype(np.int64) * len(found.fit.nodes) + receiver
        if new := 1 - float(np.isin(pairs[latest], pairs[~latest]).mean()):
            text += (
                " Pairs with no earlier events are the hardest to foresee. They made up "
                f"{markup.percent(new)} of the ties in the last interval."
            )
    doubts = _doubts(found)
    rating = UNRELIABLE if any(x.rating == UNRELIABLE for x in doubts) else "not tested"
    return Judgement("Forecasts", "", rating, " ".join([*(x.reason for x in doubts), text]))


def _on_checks(found: Assessment) -> Judgement:
    failures, count = adequacy.failures_in_words(found), len(found.checks)
    passed = f"{count - len(failures)} of {count}" if failures else f"all {count}"
    text = f"Data simulated from the model resemble the real data in {passed} respects checked."
    if (rating := adequacy.rating(found)) == "not tested":
        text, failures = "The checks count ties, and here every pair always has one.", []
    return Judgement("Match with the data", "checks", rating, " ".join([text, *failures]))
