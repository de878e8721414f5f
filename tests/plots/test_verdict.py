"""What the report claims, without a browser."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import lsrem_jax as ls
from lsrem_jax.effects.covariates.covariate import Covariate
from lsrem_jax.plots.page import adequacy, listings, markup, sections
from lsrem_jax.plots.page.assessment import Assessment
from lsrem_jax.plots.page.remedies import remedies
from lsrem_jax.plots.page.verdict import verdict
from lsrem_jax.results.provenance import Provenance
from lsrem_jax.results.structure.turnover import Support, find_turnover

GOOD, CARE, BAD = "can be relied on", "use with care", "cannot be relied on"
CELLS = [(k, a, b, 3) for k in range(4) for a in range(20) for b in range(a)]


@pytest.mark.parametrize(
    ("cause", "ratings", "remedy"),
    [
        (None, [GOOD, GOOD, GOOD, "not tested"], "--end 3"),
        ("convergence", [BAD, BAD, BAD, BAD], "Fit again"),
        ("precision", [BAD, BAD, BAD, BAD], "--dtype float64"),
        ("dimension", [CARE, CARE, CARE, "not tested"], "--dim auto"),
        ("overdispersion", [CARE, CARE, BAD, "not tested"], "--family negbin"),
        ("confounding", [GOOD, GOOD, BAD, "not tested"], "--effects interval"),
    ],
)
def test_each_warning_lowers_the_ratings_that_it_bears_on(made_up, cause, ratings, remedy):
    fit = made_up(20, 4, groups=2, cells=CELLS, warnings={cause: "A warning."})
    fit._provenance = Provenance("a.csv", "lsrem fit a.csv")
    found = Assessment.of(fit)
    given = {line.topic: line.rating for line in verdict(found)}
    assert [given[topic] for topic in ("The map", "Groups", "Movers", "Forecasts")] == ratings
    assert remedy in markup.plain(remedies(found)[0])


@pytest.mark.parametrize(("vague", "rating"), [(4, GOOD), (10, CARE), (18, BAD)])
def test_large_errors_lower_the_rating_of_the_map(made_up, vague, rating):
    fit = made_up(20, 4, cells=CELLS, warnings={})
    fit.position_cov[:, :vague] = np.eye(2)
    first = verdict(Assessment.of(fit))[0]
    assert first.rating == rating and first.text.startswith(f"{20 - vague} of the 20 nodes")


def test_a_node_with_one_partner_is_not_well_placed(made_up):
    fit = made_up(21, 4, cells=[*CELLS, (0, 0, 20, 500)])
    assert Assessment.of(fit).placed.tolist() == [True] * 20 + [False]


def test_the_largest_degree_is_told_as_senders_and_receivers(fit):
    found, ties = Assessment.of(fit), fit.network.counts > 0
    sent, received = ties.sum(2), ties.sum(1)
    at = np.unravel_index(np.argmax(sent + received), sent.shape)
    assert found.checks.observed["largest degree"] == sent[at] + received[at]
    found.checks.loc["largest degree", ["simulated", "lower", "upper"]] = 1
    words = markup.plain(" ".join(adequacy.failures_in_words(found)))
    assert (
        f"node {fit.nodes[at[1]]} sent to {sent[at]} others and received from {received[at]}"
        in words
    )


def test_the_file_and_its_warnings_are_known_without_a_command(made_up, tmp_path):
    rows = [(a, b, year) for year in range(2000, 2005) for a in "abc" for b in "abc" if a != b]
    pd.DataFrame(rows, columns=["sender", "receiver", "time"]).to_csv(
        tmp_path / "p.csv", index=False
    )
    fit = made_up(3, 5, warnings={})
    fit.network = ls.read_events(tmp_path / "p.csv").to_network(1)
    found = Assessment.of(fit)
    assert sections.data_file(found) == "p.csv" and "lsrem fit" not in sections.origin(found)
    assert ["as in a panel" in text for text in found.warnings] == [True]


def test_node_covariates_are_attributes_with_their_changes(made_up):
    fit = made_up(3, 5)
    rows = np.array([0, 0, 1]), np.array([-np.inf, 2, -np.inf]), np.array([0, 1, 1])
    team = Covariate("team", "node", *rows, levels=("sales", "legal"))
    covariates = {"team": team, "near": replace(team, scope="dyad")}
    fit._analysis.problem.design._spec.covariates = covariates
    found = Assessment.of(fit)
    (column,), omitted = listings.attribute_columns(found, {}, 1000)
    assert column["texts"] == ["", "legal", "sales; legal from 2"] and not omitted
    assert listings.attribute_columns(found, {}, 10) == ([], ["team"])


def turnover_of(*rows, stated=False):
    """A row for each node: # has events, . has none, and a space is outside its stated stays."""
    marks = np.array([list(row) for row in rows]).T
    return find_turnover(3 * (marks == "#"), marks != " ", None, stated)


def listed(absences):
    columns = (absences.node, absences.start, absences.stop, absences.support)
    return sorted(zip(*(column.tolist() for column in columns), strict=True))


def test_stated_stays_are_taken_as_they_are():
    found = turnover_of("####......", "#...      ", "   ...#...", "#.  #.   #", stated=True)
    assert found.basis == "stated"
    assert listed(found.left) == [(1, 4, 10, Support.STATED)]
    assert listed(found.joined) == [(2, 0, 3, Support.STATED)]
    assert listed(found.returned) == [(3, 6, 9, Support.STATED)]
    found = turnover_of("#" * 30, "#" * 15 + "." * 15, stated=True)
    assert listed(found.left) == [(1, 15, 30, Support.PAUSE)]


def test_a_holiday_for_all_is_nobodys_absence():
    found = turnover_of(*["########....########......"] * 4, "." * 26)
    assert not any(map(listed, found[2:]))


def test_an_absence_no_longer_than_an_earlier_one_may_be_a_pause():
    rows = "#" * 40, "#" * 30 + "." * 10, "#" * 9 + "." * 12 + "#" * 9 + "." * 10
    assert listed(turnover_of(*rows).left) == [
        (1, 30, 40, Support.STRONG),
        (2, 30, 40, Support.PAUSE),
    ]


def test_nodes_that_stay_are_seldom_said_to_have_left_or_joined():
    random = np.random.default_rng(0)
    events = random.poisson(np.exp(random.normal(-1, 1.5, 4000)), (30, 4000))
    found = find_turnover(events, np.ones(events.shape, bool), None)
    assert all(len(part.split()[0].node) < 0.01 * 4000 for part in found[2:])


@pytest.mark.parametrize(("repeats", "words"), [(0, "No pair"), (5, "Few pairs"), (300, None)])
def test_nearly_binary_counts_are_sent_to_the_bernoulli_family(made_up, repeats, words):
    cells = [(*cell[:3], 1 + (k < repeats)) for k, cell in enumerate(CELLS)]
    found = Assessment.of(made_up(20, 4, cells=cells, warnings={}))
    found.checks.loc["mean degree", ["observed", "simulated", "lower", "upper"]] = 19, 12, 11, 13
    advice = [text for text in remedies(found) if "bernoulli" in text]
    assert [text.startswith(words) for text in advice] == ([True] if words else [])
