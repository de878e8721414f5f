"""Saving and loading a fit. docs/format.md describes the file. Every earlier format stays readable.

A file holds posterior moments under names that are spelled out here. It holds neither a method's
working state nor a walk's parameterisation of Σ, so those can change between releases.
"""

import os
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from lsrem_jax import __version__
from lsrem_jax.effects.design import Design
from lsrem_jax.engine.chains.walks import WALKS, Fixed
from lsrem_jax.engine.model.covariance import JointCovariance
from lsrem_jax.engine.model.distances import DISTANCES, Distance
from lsrem_jax.engine.model.families import FAMILIES
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import METHODS, Options
from lsrem_jax.problem.resuming import SPELLS
from lsrem_jax.problem.tabulation import is_dyad
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.provenance import Provenance
from lsrem_jax.results.storage import archive
from lsrem_jax.results.storage.archive import Arrays
from lsrem_jax.results.storage.outcomes import outcome_from_arrays, outcome_to_arrays

FORMAT = 3
_KIND = "lsrem_jax fit"
_KNOWN = {"method": METHODS, "family": FAMILIES, "distance": DISTANCES, "walk": WALKS}
_PLAIN = ("dim", "continuous", "dtype", "tolerance", "max_iterations", "pairs", "seed")
_SETTINGS = {"method": ("guarded", "kappa"), "walk": ("memory", "odds")}


def save(path: str | os.PathLike, analysis: Analysis, provenance: Provenance | None) -> None:
    header, arrays = problem_to_arrays(analysis.problem)
    header["estimate"], estimate = outcome_to_arrays(analysis.outcome)
    header["estimate"]["terms"] = _term_names(analysis.problem)
    header["estimate"]["founders"] = analysis.founders
    header["estimate"]["older_format"] = analysis.older_format
    estimate |= {"rotation": analysis.rotation, "step_factor": np.asarray(analysis.step_factor)}
    arrays |= archive.prefixed("estimate", estimate)
    if provenance is not None:
        header["provenance"] = provenance._asdict()
    identity = {"kind": _KIND, "format": FORMAT, "written_by": __version__}
    archive.write(path, identity | header, arrays)


def load(path: str | os.PathLike, own: dict[str, Any]) -> tuple[Analysis, Provenance | None]:
    """`own` holds the user's own distance, family, walk or method, which no file can hold."""
    if unknown := [name for name in own if name not in _KNOWN]:
        raise InputError(f"load has no option {unknown[0]!r}. It takes: {', '.join(_KNOWN)}.")
    header, arrays = archive.read(path)
    version = header.get("format")
    if header.get("kind") != _KIND or not isinstance(version, int) or version < 1:
        raise InputError(f"{path} is not a saved fit.")
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, from a newer lsrem_jax; this one reads up to format "
            f"{FORMAT}. Upgrade the package."
        )
    try:
        network = Network.from_arrays(header["network"], archive.under("network", arrays))
        design = Design.from_arrays(header["effects"], archive.under("effects", arrays), network)
        estimate = archive.under("estimate", arrays)
        if version == 1:
            _from_format_1(header, estimate, network)
        if version < 3:  # V₀ was not saved; those releases estimated it like this
            first = estimate["position_mean"][0]
            estimate["spread"] = np.sum(first**2) / max(first.size, 1) + 0.1
        options = _options(header["options"], estimate["step_cov"], own)
        walk = options.walk.for_span(float(network.lengths.sum()))
        problem = Problem(network, design, replace(options, walk=walk))
        order = [header["estimate"]["terms"].index(name) for name in _term_names(problem)]
        outcome = outcome_from_arrays(header["estimate"], estimate, order)
        founders = max(int(header["estimate"].get("founders", 0)), 0)
        older = header["estimate"].get("older_format")
        if version < 3:
            older = 1 if header["estimate"].get("conditional_errors") else version
        factor = float(estimate.get("step_factor", 1.0))
        analysis = Analysis(problem, outcome, estimate["rotation"], founders, factor, older)
        _check(analysis)
        recorded = header.get("provenance")
        return analysis, None if recorded is None else Provenance.from_header(recorded)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}).") from error


def _from_format_1(header: dict[str, Any], estimate: Arrays, network: Network) -> None:
    """Convert in place. Format 1 had no sampled fits, and stored the dyad effects as a matrix."""
    header["options"] |= {"pairs": "all", "seed": 0, "walk_settings": {}}
    own, mean, cov = header["estimate"], estimate["position_mean"], estimate["position_cov"]
    own["covariance"] = "joint" if cov.ndim == 3 else "by node"
    estimate |= {"last_mean": mean[-1], "last_cov": cov[-1]}
    if "dyad" in own["terms"]:
        own["dyads"] = "directed" if network.directed else "undirected"
        estimate["dyad_sender"], estimate["dyad_receiver"] = pairs = network.pairs()
        for part in ("mean", "information"):
            name = f"term_{own['terms'].index('dyad')}/{part}"
            estimate[name] = estimate[name][pairs]


def _term_names(problem: Problem) -> list[str]:
    return [block.name for block in problem.blocks] + [SPELLS] * bool(problem.design.spells)


def _check(analysis: Analysis) -> None:
    """Raise `ValueError` unless the estimates are finite and belong to this model."""
    problem, outcome = analysis.problem, analysis.outcome
    (intervals, nodes, _), dim = problem.network.shape, problem.options.dim
    state, joint = dim * problem.walk.order, isinstance(outcome.cov, JointCovariance)
    covs = [(nodes * size,) * 2 if joint else (nodes, size, size) for size in (dim, state)]
    expected: list[tuple[Any, tuple[int, ...]]] = [
        (outcome.mean, (intervals, nodes, dim)),
        (outcome.cov.values, (intervals, *covs[0])),
        (outcome.last.mean, (nodes, state)),
        (outcome.last.cov.values, (1, *covs[1])),
        (outcome.history[-1], ()),
        (np.array([outcome.log_dispersion, outcome.spread, analysis.step_factor]), (3,)),
        (analysis.rotation, (dim, dim)),
        (outcome.step_cov, (nodes * dim,) * (1 + problem.walk.coupled)),
    ]
    keys = np.zeros(0) if outcome.dyads is None else outcome.dyads.keys
    if (np.diff(keys, prepend=-1, append=nodes**2) <= 0).any():
        raise ValueError("the pairs of the dyad effect are out of order")
    terms = [(len(keys if is_dyad(b) else b.labels), b.kind != "fixed") for b in problem.blocks]
    terms += [(len(problem.design.spells.labels), False)] if problem.design.spells else []
    for (size, penalised), effect in zip(terms, outcome.effects, strict=True):
        expected.append((effect.mean, (size,)))
        if penalised or effect.information is not None:
            expected += [(effect.information, (size,)), (effect.log_variance, ())]
    if problem.has_activity or outcome.activity is not None:
        levels = (intervals, problem.has_activity * (1 + problem.network.directed), nodes)
        shapes = [levels] * 3 + [(2, levels[1]), (), levels, levels, levels[1:]]
        expected += zip(
            jax.tree.leaves((outcome.activity, outcome.activity_moments)), shapes, strict=True
        )
    by_node, by_cell = (intervals, nodes), (len(keys), intervals)
    parts = [
        (outcome.excursions, problem.walk.jumps, [(*by_node, dim), by_node, by_node, ()]),
        (
            outcome.drift,
            "drift" in problem.chains,
            [by_cell] * 3 + [by_cell[:1]] * 3 + [(), (), (2,), ()],
        ),
        (
            outcome.presence,
            "presence" in problem.chains,
            [by_node] * 2 + [(1 + problem.network.two_mode,)] * 3,
        ),
    ]
    for part, wanted, shapes in parts:
        expected += zip(jax.tree.leaves(part), shapes * wanted, strict=True)
    for array, shape in expected:
        if array.shape != shape or array.dtype.kind != "f" or not np.isfinite(array).all():
            raise ValueError("the estimates do not match the model")


def problem_to_arrays(problem: Problem) -> tuple[dict[str, Any], Arrays]:
    """The network, the effects and the options. The values of a fixed Σ are not included."""
    options = problem.options
    chosen: dict[str, Any] = {name: getattr(options, name) for name in _PLAIN}
    chosen["chosen_dim"] = options.chosen_dim
    header: dict[str, Any] = {"options": chosen}
    arrays: Arrays = {}
    for what, known in _KNOWN.items():
        module = getattr(options, what)
        if type(module) in (Fixed, *known.values()):
            chosen[what] = module.name
        else:
            chosen[what] = {"custom": _name(module), "probe": _probe(module, options.dim)}
    for what, names in _SETTINGS.items():
        module = getattr(options, what)
        settings = (name for name in names if hasattr(module, name))
        chosen[f"{what}_settings"] = {x: np.asarray(getattr(module, x)).item() for x in settings}
    for name, part in (("network", problem.network), ("effects", problem.design)):
        header[name], own = part.to_arrays()
        arrays |= archive.prefixed(name, own)
    return header, arrays


def _name(module: Any) -> str:
    own = getattr(module, "function", module)
    return getattr(own, "__name__", type(own).__name__)


def _probe(module: Any, dim: int) -> float | None:
    """A distance's value at a test point, which tells two functions apart."""
    if not (isinstance(module, Distance) and dim):
        return None
    points = jax.numpy.asarray(np.cos(np.arange(2 * dim) ** 2).reshape(2, dim), "float32")
    value = float(module(*points))
    return value if np.isfinite(value) else None


def _options(chosen: dict[str, Any], step_cov: np.ndarray, own: dict[str, Any]) -> Options:
    values = {name: chosen[name] for name in (*_PLAIN, *_KNOWN)}
    for what in _KNOWN:
        if isinstance(values[what], dict):
            if own.get(what) is None:
                raise InputError(
                    f"This fit used your own {what}, {values[what]['custom']}, and a file holds no "
                    f"code. Pass it again: load(path, {what}=...)."
                )
            values[what] = own[what]
        elif own.get(what) is not None:
            raise InputError(f"This fit used the {what} {values[what]!r}. Load it without {what}=.")
    for what in _SETTINGS:
        if chosen[what] == Fixed.name:
            values[what] = step_cov
        elif isinstance(chosen[what], str):
            values[what] = _KNOWN[what][chosen[what]](**chosen[f"{what}_settings"])
    options, saved = Options.of(**values), chosen["distance"]
    if isinstance(saved, dict) and saved["probe"] is not None:
        probe = _probe(options.distance, options.dim)
        if probe is None or not np.isclose(probe, saved["probe"], rtol=1e-3, atol=1e-5):
            raise InputError(f"This is not the distance that the fit used, {saved['custom']}.")
    return replace(options, chosen_dim=bool(chosen.get("chosen_dim", False)))
