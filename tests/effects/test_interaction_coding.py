"""Interactions against patsy's design matrices, and their fits against statsmodels."""

import itertools
import re

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.linalg import matrix_rank
from threadpoolctl import threadpool_limits

import lsrem_jax as ls
from lsrem_jax.effects.design import Design, build_design
from lsrem_jax.effects.thinning import draw_events

SHAPE = (4, 8, 8)
#: Our spelling of each of the table's columns. Team z has one member, who never meets itself.
WORDS = {
    "a": "sender(team)",
    "b": "receiver(sex)",
    "c": "factor(interval)",
    "d": "receiver(team)",
    "i": "factor(sender)",
    "j": "factor(receiver)",
    "u": "sender(age)",
}
FORMULAS = [
    *("a:b", "a + a:b", "b + a:b", "a*b", "a:b + b:a", "a*b*c", "a:b*c", "a:b:c", "a + a:b:c"),
    *("a:b + a:b:c", "a:b + b:c + a:c", "x:a", "x*a", "a + x:a", "x + x:a:b", "x:a + x:b"),
    *("x:a + a:b", "x:y:a + x:y", "x*y*a", "x + i:c + j:c", "x + i:j + i:c + j:c", "a:d", "a*d"),
    *("a + a:i", "a + a:u", "i:j"),
]


def ours(formula):
    return re.sub(r"\b[abcdiju]\b", lambda word: WORDS[word[0]], formula)


@pytest.fixture(scope="module", autouse=True)
def one_blas_thread():
    """On a busy machine, threads make these small factorisations many times slower."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(scope="module")
def world():
    """A network, its covariate tables, and a row for each cell."""
    random = np.random.default_rng(0)
    network = ls.Network.from_counts(random.poisson(6, SHAPE) * (1 - np.eye(8)), True)
    people = pd.DataFrame({"node": range(8), "team": list("xxxxyyyz"), "sex": list("fmfmfmfm")})
    people["age"] = random.uniform(20, 60, 8)
    k, i, j = np.nonzero(network.at_risk())
    cells = pd.DataFrame({"time": k, "sender": i, "receiver": j})
    cells[["x", "y"]] = random.normal(1, 1, (len(k), 2))
    team, sex, age = (people[name].to_numpy() for name in ("team", "sex", "age"))
    names = {"c": k.astype(str), "i": i.astype(str), "j": j.astype(str)}
    table = cells.assign(a=team[i], b=sex[j], d=team[j], u=age[i], **names)
    return network, [people, cells], table


@pytest.fixture
def matrix(raw_columns):
    def of(design, network):
        columns = raw_columns(design, network.shape).values()
        return np.column_stack([x[network.at_risk()] for x in columns])

    return of


def assert_basis_of(found, reference):
    ranks = [matrix_rank(x, 1e-8) for x in (found, reference, np.hstack([found, reference]))]
    assert ranks == [found.shape[1]] * 3


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_columns_are_a_basis_of_patsys_in_any_order(formula, world, matrix):
    network, tables, table = world
    reference = np.asarray(patsy.dmatrix(formula, table))
    for terms in itertools.permutations(formula.split(" + ")):
        design = build_design(ours(" + ".join(terms)), network, tables)
        assert_basis_of(matrix(design, network), reference)


@pytest.mark.parametrize("formula", ["a*b*c", "a + a:b", "a:b + b", "x:a", "x*a", "x:a + x:b"])
def test_the_columns_are_patsys_own_where_a_margin_settles_the_coding(formula, world, matrix):
    network, tables, table = world
    found = matrix(build_design(ours(formula), network, tables), network)
    reference = np.asarray(patsy.dmatrix(formula, table))
    found, reference = (sorted(x.round(8).T.tolist()) for x in (found, reference))
    np.testing.assert_allclose(found, reference, atol=1e-7)


@pytest.mark.parametrize(
    ("effects", "formula"),
    [
        ("interval + x:interval", "x:c"),
        ("sender + interval + sender:interval", "i:c"),
        ("random(sender(team)) + sender(team):receiver(sex)", "a:b"),
        ("s(x) + x:sender(team)", "x:a"),
        ("receiver(team:sex)", "d:b"),
    ],
)
def test_only_fixed_columns_count_as_margins(effects, formula, world, matrix):
    network, tables, table = world
    design = build_design(effects, network, tables)
    assert_basis_of(matrix(design, network), np.asarray(patsy.dmatrix(formula, table)))


def test_an_undirected_node_has_an_effect_in_each_interval(undirected, matrix):
    k, i, j = np.nonzero(undirected.at_risk())
    reference = np.eye(30)[5 * k + i] + np.eye(30)[5 * k + j]
    assert_basis_of(matrix(build_design("node:interval", undirected), undirected), reference)


def test_a_smooth_by_a_product_keeps_its_one_contrast(world):
    design = build_design("s(time, by=x:receiver(sex))", *world[:2])
    assert design.blocks[1].labels == ("x:receiver(sex)[m]",)
    assert "x:receiver(sex)" in design.curve("time").matrices


def test_columns_that_change_inside_intervals_are_coded_alike(event_network):
    random = np.random.default_rng(0)
    rows = [(random.uniform(0, 3), *random.choice(4, 2, replace=False)) for _ in range(60)]
    network, people = event_network(rows, 3), {"team": np.array(list("xxyy"))}
    alone, beside = (
        build_design(effects, network, people, continuous=True).spells
        for effects in ("inertia:sender(team)", "inertia:sender(team) + inertia")
    )
    assert alone.labels == ("inertia:sender(team)[x]", "inertia:sender(team)[y]")
    assert beside.labels == ("inertia:sender(team)[y]", "inertia")
    assert_basis_of(*(np.c_[x.values, np.ones(len(x.cell))] for x in (alone, beside)))
    assert beside.at_events[0] == alone.at_events[1]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("u + i:c", r"term sender\(age\) is collinear with 'factor\(sender\):factor\(interval\)'"),
        ("u:c + i:c", r"term sender\(age\):factor\(interval\) is collinear"),
        ("i + a:i", r"term sender\(team\):factor\(sender\) is collinear"),
    ],
)
def test_a_term_that_the_others_absorb_is_refused(formula, message, world):
    with pytest.raises(ls.InputError, match=message):
        build_design(ours(formula), *world[:2])


def test_a_combination_that_was_empty_cannot_be_forecast(world):
    network, (people, _), _ = world
    design = build_design(ours("a:d"), network, people)
    moved = pd.DataFrame({"node": [0], "time": [4], "team": ["z"]})
    for copy in (design, Design.from_arrays(*design.to_arrays(), network)):
        assert copy.apply(network.extended(1), start=4).fixed_labels == design.fixed_labels
        with pytest.raises(ls.InputError, match=r"\[z\]:receiver\(team\)\[z\], which the fit"):
            copy.apply(network.extended(1), moved, start=4)


def test_a_rare_first_level_is_found_to_be_aliased():
    network = ls.Network.from_cells([0], [1], [2], [1.0], (300, 400, 400), directed=True)
    groups = {"g": np.array(["a", *"bc" * 199, "b"]), "h": np.array(["a", *"bc" * 149, "b"])}
    assert len(build_design("sender(g):h", network, groups).fixed_labels) == 3 * 3


def test_the_first_level_of_an_interaction_can_be_simulated():
    covariates = {"x": np.array([1.0, 1, 2, 2]), "team": np.array(list("abab"))}
    slope = {"sender(x):sender(team)[a]": -50.0}
    drawn = draw_events(np.ones((3, 4, 4)), slope, directed=True, seed=0, covariates=covariates)
    assert set(drawn[1]) == {1, 3}


def test_a_gravity_model_has_the_coefficients_of_statsmodels(world):
    network, tables, table = world
    fit = ls.fit(network, 0, family="poisson", effects=ours("x + y + i:c + j:c"), covariates=tables)
    counts, columns = network.counts[network.at_risk()], patsy.dmatrix("x + y + i:c + j:c", table)
    reference = sm.GLM(counts, columns, sm.families.Poisson()).fit(tol=1e-12)
    slopes = fit.coefficients.loc[["x", "y"]]
    np.testing.assert_allclose(slopes.estimate, reference.params[-2:], rtol=1e-4)
    np.testing.assert_allclose(slopes.std_error, reference.bse[-2:], rtol=1e-3)
    np.testing.assert_allclose(fit.rates()[network.at_risk()], reference.mu, rtol=1e-4)
    assert len(fit.coefficients) == reference.df_model + 1
