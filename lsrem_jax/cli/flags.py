"""The options that choose a model and colour its pictures."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import lsrem_jax as ls
from lsrem_jax.errors import InputError

DEFAULT_EFFECTS = "sender + receiver + activity() + presence() + dyad + drift() + interval"
_MODEL, _FITTING, _PICTURES = "Model", "Fitting", "Pictures"
_METHODS = "The fitting method: variational, ekf or ukf."
_FAMILIES = (
    "The response family: poisson, negbin, quasipoisson, bernoulli, binomial, gaussian or gamma."
)
_DISTANCES = "The latent distance: squared, euclidean or projection."
_WALKS = (
    "How positions move: auto, jumps, spherical, per_node, diagonal, smooth, full, static, or a "
    "fixed step variance."
)
_OUTER_COMMA = re.compile(r",(?=(?:[^()]|\((?:[^()]|\([^()]*\))*\))*$)")


def option(panel: str | None, name: str, metavar: str | None, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel)


Dim = Annotated[
    str, option(_MODEL, "--dim", "D", "Latent dimensions: a number (0 for none) or auto.")
]
Method = Annotated[str, option(_MODEL, "--method", "NAME", _METHODS)]
Family = Annotated[str, option(_MODEL, "--family", "NAME", _FAMILIES)]
Effects = Annotated[str, option(_MODEL, "--effects", "FORMULA", "Terms joined by +; 1 for none.")]
Distance = Annotated[str, option(_MODEL, "--distance", "NAME", _DISTANCES)]
Walk = Annotated[str, option(_MODEL, "--walk", "NAME", _WALKS)]
Dims = Annotated[list[str] | None, option(_MODEL, "--dim", "D,...", "Dimensions, such as 1,2,3.")]
Methods = Annotated[list[str] | None, option(_MODEL, "--method", "NAME,...", _METHODS)]
Families = Annotated[list[str] | None, option(_MODEL, "--family", "NAME,...", _FAMILIES)]
Formulas = Annotated[
    list[str] | None,
    option(_MODEL, "--effects", "FORMULA", "A formula; repeat the option for each."),
]
Distances = Annotated[list[str] | None, option(_MODEL, "--distance", "NAME,...", _DISTANCES)]
Walks = Annotated[list[str] | None, option(_MODEL, "--walk", "NAME,...", _WALKS)]
Covariates = Annotated[
    list[Path] | None, option(_MODEL, "--covariates", "TABLE", "A file of covariates; repeatable.")
]
Continuous = Annotated[bool, option(_MODEL, "--continuous", None, "Fit the exact event times.")]
Starts = Annotated[
    int, option(_FITTING, "--starts", "N", "Fit from N starting values, and keep the best.")
]
Tolerance = Annotated[float, option(_FITTING, "--tolerance", "X", "The convergence tolerance.")]
MaxIterations = Annotated[
    int, option(_FITTING, "--max-iterations", "N", "Stop after N iterations.")
]
Dtype = Annotated[str, option(_FITTING, "--dtype", "TYPE", "float64 or float32.")]
Pairs = Annotated[
    str,
    option(
        _FITTING,
        "--pairs",
        "WHICH",
        "Use all pairs, or a sample of those without events: all, sampled, or auto (by size).",
    ),
]
Seed = Annotated[
    int, option(_FITTING, "--seed", "N", "The seed for sampled pairs, folds and simulations.")
]
StartFrom = Annotated[
    Path | None,
    option(_FITTING, "--start-from", "FIT", "A saved fit, or its folder, to start from."),
]
Fixed = Annotated[
    list[str] | None,
    option(
        _FITTING,
        "--fixed",
        "PART,...",
        "What is held fixed at its value in --start-from: walk, dispersion or terms.",
    ),
]
ColourBy = Annotated[
    Path | None,
    option(_PICTURES, "--colour-by", "TABLE", "A file with a node attribute to colour by."),
]
ColourColumn = Annotated[
    str | None, option(_PICTURES, "--colour-column", "NAME", "The attribute's column in that file.")
]


@dataclasses.dataclass(frozen=True)
class ModelOptions:
    """The options that define one model, apart from the fitting method."""

    dim: Dim = "2"
    family: Family = "negbin"
    effects: Effects = DEFAULT_EFFECTS
    distance: Distance = "squared"
    walk: Walk = "auto"

    def keywords(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"dim": _dim(self.dim), "walk": _walk(self.walk)}


@dataclasses.dataclass(frozen=True)
class CandidateOptions:
    """The models to compare: every combination of the values given."""

    dim: Dims = None
    method: Methods = None
    family: Families = None
    effects: Formulas = None
    distance: Distances = None
    walk: Walks = None

    def keywords(self) -> dict[str, Any]:
        """The arguments of `select`. With no list and no `--dim`, `dim` is [1, 2, 3]."""
        choices: dict[str, list[Any]] = {
            "dim": [_dim(text) for text in split(self.dim)],
            "method": split(self.method),
            "family": split(self.family),
            "effects": list(self.effects or ()),
            "distance": split(self.distance),
            "walk": [_walk(text) for text in split(self.walk)],
        }
        if not self.dim and all(len(values) < 2 for values in choices.values()):
            choices["dim"] = [1, 2, 3]
        return {name: x if len(x) > 1 else x[0] for name, x in choices.items() if x}


@dataclasses.dataclass(frozen=True)
class BatchOptions:
    """The fitting options that all the fits of one command share."""

    covariates: Covariates = None
    continuous: Continuous = False
    tolerance: Tolerance = 1e-6
    max_iterations: MaxIterations = 2000
    dtype: Dtype = "float64"
    pairs: Pairs = "auto"
    seed: Seed = 0

    def keywords(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"covariates": self.covariates or None}


@dataclasses.dataclass(frozen=True)
class FittingOptions(BatchOptions):
    """`BatchOptions` plus `--starts`, which the batched fits of `compare` do not support."""

    starts: Starts = 1


@dataclasses.dataclass(frozen=True)
class StartOptions:
    """An earlier fit to start from, and the parts that are held fixed at its values."""

    start_from: StartFrom = None
    fixed: Fixed = None

    def keywords(self) -> dict[str, Any]:
        if self.start_from is None:
            if self.fixed:
                raise InputError("--fixed holds parts of an earlier fit: give it in --start-from.")
            return {}
        return {"start": ls.load(saved_file(self.start_from)), "fixed": split(self.fixed)}


@dataclasses.dataclass(frozen=True)
class ColourOptions:
    """The node attribute that colours the pictures."""

    colour_by: ColourBy = None
    colour_column: ColourColumn = None

    def attribute(self, nodes: Sequence[Any]) -> Any:
        if self.colour_by is None:
            if self.colour_column is not None:
                raise InputError("--colour-column names a column of the file in --colour-by.")
            return None
        from lsrem_jax.plots.attributes import node_attribute

        return node_attribute(self.colour_by, nodes, self.colour_column)


def saved_file(fit: Path) -> Path:
    """The path of a saved fit, given either that path or the folder that `lsrem fit` wrote."""
    return fit / "fit.lsrem" if fit.is_dir() else fit


def split(values: list[str] | None) -> list[str]:
    """Split each value at the commas that are not inside a term's brackets."""
    return [part.strip() for value in values or () for part in _OUTER_COMMA.split(value)]


def _dim(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise InputError(f"--dim takes whole numbers or auto, not {text!r}.") from None


def _walk(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text
