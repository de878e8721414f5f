"""The saved form of a fit. docs/format.md describes it; every release must read every version.

A file holds posterior moments under names that are spelled out here. It holds nothing of how EM
found them: neither a method's state nor a walk's parameterisation of Σ.
"""

import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from lsrem_jax import __version__
from lsrem_jax.effects.design import Design
from lsrem_jax.engine.dynamics.walks import WALKS, Fixed
from lsrem_jax.engine.em.loop import Status
from lsrem_jax.engine.model.distances import DISTANCES, Distance
from lsrem_jax.engine.model.families import FAMILIES
from lsrem_jax.engine.model.model import Effect, Parameters
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network
from lsrem_jax.problem.assembly import Outcome, Problem, term_of
from lsrem_jax.problem.options import METHODS, Options
from lsrem_jax.results import archive
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.archive import Arrays

FORMAT = 1
_KIND = "lsrem_jax fit"
_KNOWN = {"method": METHODS, "family": FAMILIES, "distance": DISTANCES, "walk": WALKS}
_PLAIN = ("dim", "continuous", "dtype", "tolerance", "max_iterations")
_METHOD_SETTINGS = ("guarded", "kappa")
_STATUSES = {
    "converged": Status.CONVERGED,
    "out of iterations": Status.OUT_OF_ITERATIONS,
    "stalled": Status.STALLED,
    "not finite": Status.NOT_FINITE,
}


def save(path: str | os.PathLike, analysis: Analysis) -> None:
    header, arrays = problem_to_arrays(analysis.problem)
    header["estimate"], estimate = outcome_to_arrays(analysis.outcome)
    header["estimate"]["terms"] = list(_term_shapes(analysis.problem))
    estimate |= {"rotation": analysis.rotation, "step_cov": analysis.step_cov}
    arrays |= archive.prefixed("estimate", estimate)
    identity = {"kind": _KIND, "format": FORMAT, "written_by": __version__}
    archive.write(path, identity | header, arrays)


def load(path: str | os.PathLike, own: dict[str, Any]) -> Analysis:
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
        problem = Problem(network, design, _options(header["options"], estimate["step_cov"], own))
        saved = header["estimate"]["terms"]
        order = [saved.index(name) for name in _term_shapes(problem)]
        outcome = outcome_from_arrays(header["estimate"], estimate, order)
        analysis = Analysis(problem, outcome, estimate["rotation"], estimate["step_cov"])
        _check(analysis)
        return analysis
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}).") from error


def _term_shapes(problem: Problem) -> dict[str, tuple[tuple[int, ...], bool]]:
    """By name, the shape of each term's coefficients and whether they have a prior."""
    design, nodes = problem.design, len(problem.network.nodes)
    terms = {b.name: (term_of(b, nodes).shape, b.kind != "fixed") for b in design.blocks}
    if design.spells is not None:
        terms["(within intervals)"] = (len(design.spells.labels),), False
    return terms


def _check(analysis: Analysis) -> None:
    """Raise `ValueError` unless the estimates are finite and belong to this model."""
    problem, outcome = analysis.problem, analysis.outcome
    (intervals, nodes, _), dim = problem.network.shape, problem.options.dim
    cov = (nodes * dim,) * 2 if outcome.cov.ndim == 3 else (nodes, dim, dim)
    coupled = outcome.cov.ndim == 3 and analysis.step_cov.ndim == 2
    expected: list[tuple[Any, tuple[int, ...]]] = [
        (outcome.mean, (intervals, nodes, dim)),
        (outcome.cov, (intervals, *cov)),
        (outcome.history[-1], ()),
        (outcome.parameters.log_dispersion, ()),
        (analysis.rotation, (dim, dim)),
        (analysis.step_cov, (nodes * dim,) * (1 + coupled)),
    ]
    terms = zip(_term_shapes(problem).values(), outcome.parameters.effects, strict=True)
    for (shape, penalised), effect in terms:
        expected.append((effect.mean, shape))
        if penalised or effect.information is not None:
            expected += [(effect.information, shape), (effect.log_variance, ())]
    for array, shape in expected:
        if array.shape != shape or array.dtype.kind != "f" or not np.isfinite(array).all():
            raise ValueError("the estimates do not match the model")


def problem_to_arrays(problem: Problem) -> tuple[dict[str, Any], Arrays]:
    """The data and the model, but for the values of a fixed Σ."""
    options = problem.options
    chosen: dict[str, Any] = {name: getattr(options, name) for name in _PLAIN}
    header: dict[str, Any] = {"options": chosen}
    arrays: Arrays = {}
    for what, known in _KNOWN.items():
        module = getattr(options, what)
        if type(module) in (Fixed, *known.values()):
            chosen[what] = module.name
        else:
            chosen[what] = {"custom": _name(module), "probe": _probe(module, options.dim)}
    settings = (name for name in _METHOD_SETTINGS if hasattr(options.method, name))
    chosen["method_settings"] = {
        name: np.asarray(getattr(options.method, name)).item() for name in settings
    }
    for name, part in (("network", problem.network), ("effects", problem.design)):
        header[name], own = part.to_arrays()
        arrays |= archive.prefixed(name, own)
    return header, arrays


def _name(module: Any) -> str:
    return getattr(getattr(module, "function", None), "__name__", type(module).__name__)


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
    if chosen["walk"] == Fixed.name:
        values["walk"] = step_cov
    if isinstance(chosen["method"], str):
        values["method"] = METHODS[values["method"]](**chosen["method_settings"])
    options, saved = Options.of(**values), chosen["distance"]
    if isinstance(saved, dict) and saved["probe"] is not None:
        probe = _probe(options.distance, options.dim)
        if probe is None or not np.isclose(probe, saved["probe"], rtol=1e-3, atol=1e-5):
            raise InputError(f"This is not the distance that the fit used, {saved['custom']}.")
    return options


def outcome_to_arrays(outcome: Outcome) -> tuple[dict[str, Any], Arrays]:
    """The posterior and how EM ended. Σ is for the caller to add."""
    arrays: dict[str, Any] = {
        "position_mean": outcome.mean,
        "position_cov": outcome.cov,
        "history": outcome.history,
        "log_dispersion": outcome.parameters.log_dispersion,
    }
    for place, effect in enumerate(outcome.parameters.effects):
        arrays[f"term_{place}/mean"] = effect.mean
        if effect.information is not None:
            arrays[f"term_{place}/information"] = effect.information
            arrays[f"term_{place}/log_prior_variance"] = effect.log_variance
    status = next(name for name, status in _STATUSES.items() if status == outcome.status)
    return {"status": status}, arrays


def outcome_from_arrays(header: dict[str, Any], arrays: Any, places: Sequence[int]) -> Outcome:
    """With the terms at these `places`, and with no parameters for the method or the walk."""
    terms: Any = (archive.under(f"term_{place}", arrays) for place in places)
    effects = tuple(
        Effect(term["mean"], term.get("information"), term.get("log_prior_variance"))
        for term in terms
    )
    nothing: Any = np.zeros(0)
    return Outcome(
        Parameters(None, effects, nothing, arrays["log_dispersion"]),
        arrays["position_mean"],
        arrays["position_cov"],
        arrays["history"],
        _STATUSES[header["status"]],
    )
