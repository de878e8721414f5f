import pickle
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lsrem_jax import effects as e
from lsrem_jax.effects.design import build_design
from lsrem_jax.effects.formula.parser import parse, write
from lsrem_jax.errors import InputError


@pytest.mark.parametrize(
    ("typed", "canonical"),
    [
        ("1", "1"),
        ([], "1"),
        (" 1+sender +\nsender()+dyad", "sender + dyad"),
        ('reciprocity(scale="log1p",half_life=30D)', "reciprocity(half_life='30D', scale='log1p')"),
        ("inertia(window=2.0) + otp(window=1e-3)", "inertia(window=2) + otp(window=0.001)"),
        ("s(log(dist),k=8,by=a:b)", "s(log(dist), by=a:b, k=8)"),
        ("`GDP per head` + `time` + `x` + s + größe", "`GDP per head` + `time` + x + s + größe"),
        ("difference(x, absolute=TRUE)", "difference(x)"),
        ("a * b * c + a", "a + b + c + a:b + a:c + b:c + a:b:c"),
        ("a:b * c", "c + a:b + a:b:c"),
    ],
)
def test_canonical_form(typed, canonical):
    assert write(parse(typed)) == canonical
    assert parse(canonical) == parse(typed)


def test_objects_equal_text():
    terms = [
        e.sender(),
        e.reciprocity(half_life=timedelta(minutes=1), scale="log1p"),
        e.inertia(window=np.float32(0.5)),
        e.same("team") * e.covariate("a b"),
        e.s(e.log("dist"), k=5),
        "dyad + interval",
        e.random(e.sender("team"), "interval", by="x"),
    ]
    assert parse(terms) == parse(
        "sender + reciprocity(half_life='60s', scale='log1p') + inertia(window=0.5) + "
        "same(team):`a b` + s(log(dist), k=5) + dyad + interval + "
        "random(sender(team), interval, by=x)"
    )
    assert parse(e.sender() + e.dyad() + e.time()) == parse("sender + dyad + time")
    assert pickle.loads(pickle.dumps(terms)) == terms


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("", "empty"),
        ("sender +", "expected a term, found the end"),
        ("log(a * b)", "write a product as a:b"),
        ("a * s(x)", "term of its own"),
        ("x - 1", "always an intercept"),
        ("y ~ x", "right-hand side"),
        ("__import__('os').system('x')", "without quotes"),
        ("sme(x)", "Did you mean 'same'"),
        ("inertia(halflife=2)", "no option 'halflife'"),
        ("inertia(name=2)", "no option 'name'"),
        ("inertia(window=1, half_life=2)", "not both"),
        ("inertia(window=0)", "positive"),
        ("inertia(window=1e999)", "positive"),
        ("inertia(window=1, window=2)", "each option once"),
        ("inertia(scale='std')", "'log1p' or 'standard'"),
        ("s(x, k=3)", "from 4 to 100"),
        ("s(x, y)", "one argument"),
        ("log(s(x))", "term of its own"),
        ("x:1", "term of its own"),
        ("log(" * 2000 + "x" + ")" * 2000, "limit is 10,000"),
        ("log(" * 1000 + "x" + ")" * 1000, "nested"),
        ("+".join(f"x{k}" for k in range(201)), "limit is 200"),
        (":".join("abcdefghi"), "at most 8"),
        ([e.inertia], "made by a call"),
        (None, "not NoneType"),
    ],
    ids=lambda value: str(value)[:18],
)
def test_refusals(typed, message):
    with pytest.raises(InputError, match=message):
        parse(typed)


PIECES = [*"()+:,=`'1 .é\n", "s", "by", "k", "4", "1e9", "30D", "log", "inertia", "window", "x"]
LEAVES = "age team dist time sender receiver node dyad interval inertia otp(window=2) sp".split()  # noqa: SIM905
CALLS = "sender receiver node same pair difference log log1p factor".split()  # noqa: SIM905
VALUES = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(CALLS), inner)
        | st.builds("{}:{}".format, inner, inner)
    ),
    max_leaves=3,
)
FORMS = ["{0} + {1}", "s({0})", "s({0}, by={1})", "random({0}, {1})", "random({0}, by={1})"]
QUICK = settings(
    max_examples=200,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


@QUICK
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_is_refused_or_read_back(text):
    try:
        terms = parse(text)
    except InputError:
        return
    assert parse(write(terms)) == terms


@QUICK
@given(st.sampled_from([*FORMS, "offset({0})"]), VALUES, VALUES, st.booleans())
def test_any_formula_is_refused_or_finite(net, undirected, people, pairs, form, a, b, directed):
    network, tables = (net, [people, pairs]) if directed else (undirected, people)
    try:
        design = build_design(form.format(a, b), network, tables)
    except InputError:
        return
    for block in design.blocks:
        for array in (block.columns, block.index, block.factor):
            if array is not None:
                assert np.isfinite(array).all()
                full = np.broadcast_to(array, array.shape[:-3] + network.shape)
                if not directed and not (block.both_ends and array is block.index):
                    np.testing.assert_allclose(full, full.swapaxes(-1, -2))
