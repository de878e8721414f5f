"""The saved form of a fit. docs/format.md describes it; every release must read every version."""

import os
from typing import Any

import jax
import numpy as np

from lsrem_jax.data.network import Network
from lsrem_jax.effects.design import Design
from lsrem_jax.engine.distances import DISTANCES, Distance
from lsrem_jax.engine.em import Status
from lsrem_jax.engine.families import FAMILIES
from lsrem_jax.engine.model import Effect, Parameters
from lsrem_jax.engine.walks import WALKS, Fixed
from lsrem_jax.errors import InputError
from lsrem_jax.problem.assembly import Outcome, Problem, term_of
from lsrem_jax.problem.options import METHODS, Options
from lsrem_jax.results import archive
from lsrem_jax.results.archive import Arrays

FORMAT = 1
_KIND = "lsrem_jax fit"
_KNOWN = {"method": METHODS, "family": FAMILIES, "distance": DISTANCES, "walk": WALKS}
_PLAIN = ("dim", "continuous", "dtype", "tolerance", "max_iterations")
_METHOD_SETTINGS = ("guarded", "kappa")


def save(path: str | os.PathLike, problem: Problem, outcome: Outcome, rotation: np.ndarray) -> None:
    header, arrays = problem_to_arrays(problem)
    header["estimate"], estimate = outcome_to_arrays(outcome)
    arrays |= archive.prefixed("estimate", estimate | {"rotation": rotation})
    archive.write(path, {"kind": _KIND, "format": FORMAT} | header, arrays)


def load(path: str | os.PathLike, own: dict[str, Any]) -> tuple[Problem, Outcome, np.ndarray]:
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
        options = _options(header["options"], arrays, own)
        outcome = outcome_from_arrays(header["estimate"], archive.under("estimate", arrays))
        problem, rotation = Problem(network, design, options), arrays["estimate/rotation"]
        _check(problem, outcome, rotation)
        return problem, outcome, rotation
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}).") from error


def _check(problem: Problem, outcome: Outcome, rotation: np.ndarray) -> None:
    """Raise `ValueError` unless the estimates are finite and belong to this model."""
    (intervals, nodes, _), dim = problem.network.shape, problem.options.dim
    design, (_, effects, walk, log_dispersion) = problem.design, outcome.parameters
    cov = (nodes * dim,) * 2 if problem.method.joint else (nodes, dim, dim)
    expected: list[tuple[Any, tuple[int, ...]]] = [
        (outcome.mean, (intervals, nodes, dim)),
        (outcome.cov, (intervals, *cov)),
        (outcome.history[-1], ()),
        (log_dispersion, ()),
        (rotation, (dim, dim)),
        (walk, problem.options.walk.start(nodes, dim, 1.0).shape if dim else (0,)),
    ]
    terms = [(term_of(block, nodes).shape, block.kind != "fixed") for block in design.blocks]
    if design.spells is not None:
        terms.append(((len(design.spells.labels),), False))
    for (shape, penalised), effect in zip(terms, effects, strict=True):
        expected += list(zip(effect, (shape, shape, ()), strict=True))[: 3 if penalised else 1]
    if not all(array.shape == shape and np.isfinite(array).all() for array, shape in expected):
        raise ValueError("the estimates do not match the model")


def problem_to_arrays(problem: Problem) -> tuple[dict[str, Any], Arrays]:
    options = problem.options
    chosen: dict[str, Any] = {name: getattr(options, name) for name in _PLAIN}
    header: dict[str, Any] = {"options": chosen}
    arrays: Arrays = {}
    for what, known in _KNOWN.items():
        module = getattr(options, what)
        if type(module) is Fixed:
            chosen[what], arrays["options/sigma"] = "fixed", np.asarray(module.variance)
        elif type(module) in known.values():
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


def _options(chosen: dict[str, Any], arrays: Arrays, own: dict[str, Any]) -> Options:
    values = {name: chosen[name] for name in (*_PLAIN, *_KNOWN)}
    for what in _KNOWN:
        if isinstance(values[what], dict):
            if own.get(what) is None:
                raise InputError(
                    f"This fit used your own {what}, {values[what]['custom']}, and a file holds no "
                    f"code. Pass it again: load(path, {what}=...)."
                )
            values[what] = own[what]
    if chosen["walk"] == "fixed":
        values["walk"] = arrays["options/sigma"]
    if isinstance(chosen["method"], str):
        values["method"] = METHODS[values["method"]](**chosen["method_settings"])
    options, saved = Options.of(**values), chosen["distance"]
    if isinstance(saved, dict) and saved["probe"] is not None:
        probe = _probe(options.distance, options.dim)
        if probe is None or not np.isclose(probe, saved["probe"], rtol=1e-3, atol=1e-5):
            raise InputError(f"This is not the distance that the fit used, {saved['custom']}.")
    return options


def outcome_to_arrays(outcome: Outcome) -> tuple[dict[str, Any], Arrays]:
    """The method's own state is left out: no result depends on it."""
    parameters = outcome.parameters
    arrays: Any = {name: getattr(outcome, name) for name in ("mean", "cov", "history")}
    arrays |= {"walk": parameters.walk, "log_dispersion": parameters.log_dispersion}
    for place, effect in enumerate(parameters.effects):
        parts: Any = {name: x for name, x in effect._asdict().items() if x is not None}
        arrays |= archive.prefixed(f"effect{place}", parts)
    return {"status": outcome.status.name, "terms": len(parameters.effects)}, arrays


def outcome_from_arrays(header: dict[str, Any], arrays: Any) -> Outcome:
    parts: Any = (archive.under(f"effect{place}", arrays) for place in range(header["terms"]))
    effects = tuple(Effect(**part) for part in parts)
    parameters = Parameters(None, effects, arrays["walk"], arrays["log_dispersion"])
    return Outcome(
        parameters, arrays["mean"], arrays["cov"], arrays["history"], Status[header["status"]]
    )
