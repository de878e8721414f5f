"""All that is needed to build a design again, and its form as JSON and arrays in a saved fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lsrem_jax.effects.covariates.covariate import Covariate
from lsrem_jax.effects.formula.parser import parse, write
from lsrem_jax.effects.formula.syntax import Term
from lsrem_jax.effects.splines import Spline
from lsrem_jax.errors import InputError

FORMAT = 1
_COVARIATE_ARRAYS = ("keys", "times", "values")


@dataclass
class Learned:
    """What the first build of a design estimates from the data. Later builds reuse it unchanged.

    Attributes:
        scales: The mean and standard deviation of each fixed column, by label. An interaction has
            exactly the columns that are listed here.
        empty: The columns of interactions that were zero in all cells at risk.
        statistics: The mean and standard deviation of each history term with scale="standard".
        slopes: The root mean square of each term's `by=` variable, by which that is divided.
        levels: The levels of each category, in the order of their coefficients.
        splines: The basis of each smooth term.
        changing: The terms that change inside intervals; None until that is known.
    """

    scales: dict[str, list[float]] = field(default_factory=dict)
    empty: list[str] = field(default_factory=list)
    statistics: dict[str, list[float]] = field(default_factory=dict)
    slopes: dict[str, float] = field(default_factory=dict)
    levels: dict[str, list[str]] = field(default_factory=dict)
    splines: dict[str, Spline] = field(default_factory=dict)
    changing: list[str] | None = None


@dataclass(frozen=True)
class DesignSpec:
    """The terms, covariates and learned values that determine a design on intervals `start:`."""

    terms: tuple[Term, ...]
    covariates: dict[str, Covariate]
    learned: Learned
    continuous: bool
    start: int = 0

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        learned, arrays = self.learned, {}
        for number, covariate in enumerate(self.covariates.values()):
            for part in _COVARIATE_ARRAYS:
                arrays[f"covariate_{number}_{part}"] = getattr(covariate, part)
        for number, spline in enumerate(learned.splines.values()):
            arrays[f"spline_{number}_wiggles"] = spline.wiggles
        header = {
            "format": FORMAT,
            "formula": write(self.terms),
            "continuous": self.continuous,
            "start": self.start,
            "covariates": [
                {
                    "name": covariate.name,
                    "scope": covariate.scope,
                    "levels": None if covariate.levels is None else list(covariate.levels),
                    "symmetric": covariate.symmetric,
                    "fill": covariate.fill,
                }
                for covariate in self.covariates.values()
            ],
            "splines": [
                {"term": term, "low": spline.low, "high": spline.high, "centre": spline.centre}
                for term, spline in learned.splines.items()
            ],
            "scales": _copied(learned.scales),
            "statistics": _copied(learned.statistics),
            "slopes": dict(learned.slopes),
            "levels": _copied(learned.levels),
            "moving": list(learned.changing or ()),
        }
        return header | ({"empty": list(learned.empty)} if learned.empty else {}), arrays

    @classmethod
    def from_arrays(
        cls, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
    ) -> "DesignSpec":
        if header["format"] != FORMAT:
            raise InputError(
                f"The effects were saved in format {header['format']}, and this version reads "
                f"format {FORMAT}. Upgrade lsrem-jax."
            )
        covariates = {}
        for number, entry in enumerate(header["covariates"]):
            keys, times, values = (
                np.asarray(arrays[f"covariate_{number}_{part}"]) for part in _COVARIATE_ARRAYS
            )
            levels = None if entry["levels"] is None else tuple(entry["levels"])
            covariates[entry["name"]] = Covariate(
                entry["name"],
                entry["scope"],
                keys,
                times,
                values,
                levels,
                entry["symmetric"],
                entry["fill"],
            )
        splines = {
            entry["term"]: Spline(
                entry["low"],
                entry["high"],
                entry["centre"],
                np.asarray(arrays[f"spline_{number}_wiggles"]),
            )
            for number, entry in enumerate(header["splines"])
        }
        learned = Learned(
            scales=_copied(header["scales"]),
            empty=list(header.get("empty", ())),
            statistics=_copied(header["statistics"]),
            slopes=dict(header["slopes"]),
            levels=_copied(header["levels"]),
            splines=splines,
            changing=list(header["moving"]),
        )
        terms = parse(header["formula"])
        return cls(terms, covariates, learned, header["continuous"], header["start"])


def _copied(lists: Mapping[str, list[Any]]) -> dict[str, list[Any]]:
    return {key: list(items) for key, items in lists.items()}
