import io
import json
import os
import pickle
import re
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lsrem_jax as ls
from lsrem_jax.engine.pairs.tiles import Pairs
from lsrem_jax.fitting.single import start_of
from lsrem_jax.problem import starting
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.results.provenance import Provenance
from tests.results import examples
from tests.results.data import write_format1, write_format2, write_format3, write_interactions
from tests.results.examples import FLAT, INTERVALS, NODES, PLAIN

DATA = Path(__file__).parent / "data"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.lsrem"


def answers(fit):
    forecast = fit.forecast(2)
    return [
        *(fit.positions, fit.position_cov, fit.sigma, fit.history, fit.draws(2), fit.rates()),
        *(*fit.rate_interval(), fit.residuals("quantile"), fit.simulate().counts, fit.check(3)),
        *(fit.effects_table(), fit.positions_table(), fit.distance(*fit.nodes[:2])),
        *(fit.random_effects(name) for name in fit.random_terms),
        *(fit.curve(name) for name in fit.smooth_terms),
        *([fit.activity()] if "activity" in fit.summary().variation else []),
        *(forecast.to_frame(), *forecast.count_interval()),
        *(fit.summary().to_dict(), str(fit.summary()), repr(fit), fit.nodes, fit.network.notes),
    ]


def assert_same_answers(first, second):
    for one, other in zip(answers(first), answers(second), strict=True):
        if isinstance(one, pd.DataFrame):
            pd.testing.assert_frame_equal(one, other, check_exact=True)
        else:
            np.testing.assert_equal(one, other)


def reloaded(fit, path, **own):
    fit.save(path)
    return ls.load(path, **own)


def rewrite(path, change):
    """Let `change` alter the header and the arrays of a saved fit."""
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays.pop("header.json"))
    change(header, arrays)
    with zipfile.ZipFile(path, "w") as bundle:
        bundle.writestr("header.json", json.dumps(header))
        for name, array in arrays.items():
            np.save(buffer := io.BytesIO(), array)
            bundle.writestr(f"{name}.npy", buffer.getvalue())


@pytest.mark.parametrize("name", ["plain", "filtered", "flat", "rich_updated", "timed", "lively"])
def test_a_loaded_fit_answers_all_that_the_original_did(name, request, path):
    fit = request.getfixturevalue(name)
    assert_same_answers(reloaded(reloaded(fit, path), path), fit)


@pytest.mark.parametrize("name", ["plain", "filtered"])
def test_a_loaded_fit_can_be_updated(name, request, longer, path):
    fit, new = request.getfixturevalue(name), longer[INTERVALS:]
    assert_same_answers(reloaded(reloaded(fit, path).update(new), path), fit.update(new))


def test_a_loaded_fit_can_be_sent_to_another_process(plain, path):
    assert_same_answers(pickle.loads(pickle.dumps(reloaded(plain, path))), plain)


def test_a_fixed_sigma_and_a_filters_settings_are_kept(plain, path):
    sigma = 0.01 * np.eye(2 * NODES) + 0.002
    fit = ls.fit(plain.network, method=ls.UKF(kappa=1.0), walk=sigma, **PLAIN)
    loaded = reloaded(fit, path)
    assert_same_answers(loaded, fit)
    np.testing.assert_allclose(np.linalg.eigvalsh(loaded.sigma), np.linalg.eigvalsh(sigma))
    assert loaded._analysis.problem.options.method == ls.UKF(kappa=1.0)


def test_a_fit_that_did_not_converge_still_says_so(plain, path):
    with pytest.warns(ls.ConvergenceWarning):
        fit = ls.fit(plain.network, max_iterations=3, **PLAIN)
    loaded = reloaded(fit, path)
    assert not loaded.converged and loaded.message == fit.message


def test_the_command_is_kept_with_a_fit_but_not_with_its_update(plain, longer, path):
    fit = reloaded(plain, path)
    assert fit._provenance is None
    fit._provenance = Provenance("mail.csv", "lsrem fit mail.csv", ("A warning.",))
    again = pickle.loads(pickle.dumps(reloaded(fit, path)))
    assert again._provenance == fit._provenance
    assert again.update(longer[INTERVALS:])._provenance is None


def test_labels_and_zoned_dates_stay_as_typed(path):
    labels = ["=1+1", "007", 7, "<script>", "Zoë\n🙂", 2.5]
    network = ls.Network.from_counts(examples.plain_counts(), nodes=labels)
    assert repr(reloaded(ls.fit(network, **FLAT), path).nodes) == repr(tuple(labels))

    log, start = examples.event_log(), pd.Timestamp("2024-03-28", tz="Europe/Zurich")
    log["time"] = start + pd.to_timedelta(0.99 * log.time, "D")
    fit = ls.fit(ls.read_events(log).to_network("1D", directed=True), **FLAT)
    assert_same_answers(reloaded(fit, path), fit)


def test_a_distance_of_ones_own_must_be_passed_again(plain, path):
    def flattened(x, y):
        return jnp.log1p(jnp.sum((x - y) ** 2))

    fit = ls.fit(plain.network, 1, distance=flattened, **PLAIN)
    assert_same_answers(reloaded(fit, path, distance=flattened), fit)
    for own, message in [
        ({}, r"flattened.*load\(path, distance="),
        ({"distance": lambda x, y: jnp.sum((x - y) ** 2)}, "not the distance"),
        ({"distance": flattened, "family": "negbin"}, "without family="),
        ({"distanse": flattened}, "'distanse'"),
    ]:
        with pytest.raises(ls.InputError, match=message):
            ls.load(path, **own)


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failed_write_leaves_the_old_file(plain, flat, path, monkeypatch, failure):
    def fail(_):
        raise failure

    plain.save(path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(ls.InputError if isinstance(failure, OSError) else KeyboardInterrupt):
        flat.save(path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_paths_that_cannot_be_used(plain, path):
    for target in (path.parent, path / "deeper"):
        with pytest.raises(ls.InputError, match="Cannot write"):
            plain.save(target)
        with pytest.raises(ls.InputError, match="Cannot read"):
            ls.load(target)
    assert os.listdir(path.parent) == []


def test_a_truncated_file_is_refused(plain, path):
    plain.save(path)
    whole = path.read_bytes()
    for length in [*range(0, len(whole), 97), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(ls.InputError, match="damaged"):
            ls.load(path)


def test_a_changed_byte_is_refused_or_changes_nothing(rich, path):
    rich.save(path)
    whole, refused = path.read_bytes(), 0
    # The zip's directory, at the end, has no checksum of its own.
    directory = whole.index(b"PK\x01\x02")
    places = [*range(0, directory, 499), *range(directory, len(whole), 31)]
    for place in places:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x15]) + whole[place + 1 :])
        try:
            loaded = ls.load(path)
        except ls.InputError:
            refused += 1
        else:
            np.testing.assert_array_equal(loaded.rates(), rich.rates())
            np.testing.assert_array_equal(loaded.network.at_risk(), rich.network.at_risk())
    assert refused > len(places) / 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, _: header.update(format=4), "format 4.*Upgrade"),
        (lambda header, _: header.update(kind="other"), "not a saved fit"),
        (lambda header, _: header.pop("options"), "damaged"),
        (lambda header, _: header.update(provenance=["a"]), "damaged"),
        (lambda header, _: header["options"].update(dim=3), "damaged"),
        (lambda header, _: header["estimate"].update(terms=["x"]), "damaged"),
        (lambda _, arrays: arrays.pop("estimate/step_cov"), "damaged"),
        (lambda _, arrays: arrays["estimate/position_mean"].fill(np.nan), "damaged"),
        (lambda _, arrays: arrays["network/cell_sender"].fill(NODES), "damaged"),
    ],
)
def test_an_altered_file_is_refused(plain, path, change, message):
    plain.save(path)
    rewrite(path, change)
    with pytest.raises(ls.InputError, match=message):
        ls.load(path)


def test_a_pickle_in_a_file_is_never_opened(plain, path):
    marker = path.with_name("opened")

    class Marks:
        def __reduce__(self):
            return marker.touch, ()

    plain.save(path)
    rewrite(path, lambda _, arrays: arrays.update({"estimate/history": np.array([Marks()])}))
    with pytest.raises(ls.InputError, match="damaged"):
        ls.load(path)
    assert not marker.exists()


@pytest.mark.parametrize(
    ("name", "writer"),
    [
        ("format1", write_format1),
        ("format2", write_format2),
        ("format3", write_format3),
        ("interactions1", write_interactions),
        ("interactions2", write_interactions),
    ],
)
def test_a_stored_file_gives_the_answers_it_always_gave(name, writer):
    expected = json.loads((DATA / f"{name}.json").read_text("utf-8"))
    found = writer.answers(ls.load(DATA / f"{name}.lsrem"))
    assert found["text"] == expected["text"]
    for key, values in expected["numbers"].items():
        np.testing.assert_allclose(found["numbers"][key], values, rtol=1e-4, err_msg=key)


def test_files_are_written_with_the_names_of_format_3_which_the_manual_lists(path):
    def layout(source):
        with np.load(source) as file:
            header = json.loads(file["header.json"])
            return set(file), {k: set(v) if isinstance(v, dict) else k for k, v in header.items()}

    reloaded(ls.load(DATA / "format3.lsrem"), path)
    names, header = layout(path)
    assert (names, header) == layout(DATA / "format3.lsrem")
    manual = (DATA.parents[2] / "docs" / "format.md").read_text("utf-8")
    for name in {*names, *header["options"], *header["estimate"]} - {"header.json"}:
        assert re.sub(r"_\d+", "_K", name.split("/", 1)[-1]) + "`" in manual


@pytest.mark.parametrize("name", ["format1", "format2", "interactions1"])
def test_an_earlier_file_keeps_its_answers_when_it_is_saved_again(name, path):
    old = ls.load(DATA / f"{name}.lsrem")
    assert_same_answers(reloaded(old, path), old)


def test_a_new_fit_starts_at_the_rates_of_one_whose_interactions_were_coded_otherwise():
    old = ls.load(DATA / "interactions2.lsrem")
    model = write_interactions.EFFECTS, write_interactions.COVARIATES
    problem = Problem.of(old.network, *model, old._analysis.problem.options, start_of(old, ()))
    design, tables = problem.design, problem.tabulated(Pairs.among(6, 4, True))
    assert len(old.coefficients) == 7 and len(design.fixed_labels) == 12
    first = problem.start.applied(tables, starting.neutral(tables), design)[0]
    shares = zip(first.effects, design.blocks, strict=True)
    eta = sum(np.tensordot(effect.mean, block.columns, 1) for effect, block in shares)
    np.testing.assert_allclose(np.exp(eta) * old.network.at_risk(), old.rates())


def test_a_fixed_interaction_keeps_the_coding_of_the_start():
    old = ls.load(DATA / "interactions2.lsrem")
    terms, tables = write_interactions.EFFECTS.split(" + "), write_interactions.COVARIATES
    model = {"family": "poisson", "effects": terms, "covariates": tables}
    new = ls.fit(old.network, 0, **model, start=old, fixed=terms)
    np.testing.assert_allclose(new.rates(), old.rates(), rtol=1e-6)
