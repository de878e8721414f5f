"""One covariate, joined to a network's nodes: a step function of time for each key."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from lsrem_jax.common.labels import plain_label
from lsrem_jax.effects.covariates.lookup import StepIndex
from lsrem_jax.errors import InputError


def as_text(value: Any) -> str:
    """A label as text, so that 7, 7.0 and '7' agree and '007' stays apart."""
    return str(plain_label(value))


def recode(codes: np.ndarray, levels: Sequence[str], new_levels: Sequence[str]) -> np.ndarray:
    """Convert codes for `levels` to codes for `new_levels`. Missing or unknown levels get -1."""
    position = {level: code for code, level in enumerate(new_levels)}
    return np.array([*(position.get(level, -1) for level in levels), -1], np.int32)[codes]


@dataclass(frozen=True, eq=False)
class Covariate:
    """Rows of (key, time, value), sorted; a value holds from its time until the key's next row.

    Attributes:
        keys: Zero, the node's number, or `sender * p + receiver`, according to `scope`.
        times: Minus infinity for a value that has always held.
        values: Numbers with NaN for missing or, if there are `levels`, codes with -1.
        symmetric: Dyads are stored once, with sender < receiver.
        fill: The number for a key that has no row yet.
    """

    name: str
    scope: Literal["global", "node", "dyad"]
    keys: np.ndarray
    times: np.ndarray
    values: np.ndarray
    levels: tuple[str, ...] | None = None
    symmetric: bool = False
    fill: float | None = None

    @cached_property
    def steps(self) -> StepIndex:
        return StepIndex(self.keys, self.times)

    def at(self, keys: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The value that holds for each key at each time. The arguments broadcast."""
        absent = -1 if self.levels is not None else math.nan if self.fill is None else self.fill
        rows = self.steps.latest(keys, times, "right")
        if not len(self.values):
            return np.full(rows.shape, absent)
        return np.where(rows >= 0, self.values[rows], absent)

    def rows(self, which: np.ndarray) -> "Covariate":
        return replace(
            self, keys=self.keys[which], times=self.times[which], values=self.values[which]
        )

    def rekeyed(self, nodes: int, more_nodes: int) -> "Covariate":
        """The covariate with its dyad keys recomputed, after nodes were appended to the network."""
        if self.scope != "dyad" or nodes == more_nodes:
            return self
        return replace(self, keys=self.keys // nodes * more_nodes + self.keys % nodes)

    def sorted(self) -> "Covariate":
        return self.rows(np.lexsort((self.times, self.keys)))

    def repeats(self) -> tuple[np.ndarray, np.ndarray]:
        """Compare each row with the one before. Returns masks: same key and time; same value."""
        before, after = self.values[:-1], self.values[1:]
        same_place = (self.keys[1:] == self.keys[:-1]) & (self.times[1:] == self.times[:-1])
        return same_place, (before == after) | (np.isnan(before) & np.isnan(after))

    def changes_only(self) -> "Covariate":
        """The covariate without the rows that repeat their key's previous value."""
        keep = np.ones(len(self.keys), dtype=bool)
        keep[1:] = (self.keys[1:] != self.keys[:-1]) | ~self.repeats()[1]
        return self.rows(keep)

    def joined(self, other: "Covariate") -> "Covariate":
        """The covariate with the rows of `other`, which has the same name, from another table."""
        if (other.scope, other.levels is None) != (self.scope, self.levels is None):
            raise InputError(
                f"The covariate {self.name!r} is {self._kind()} in one table and {other._kind()} "
                "in another."
            )
        if other.symmetric != self.symmetric:
            raise InputError(f"Give symmetric=True for every table of {self.name!r}, or for none.")
        levels, values = self.levels, other.values
        if levels is not None and other.levels is not None:
            levels = tuple(dict.fromkeys([*levels, *other.levels]))
            values = recode(values, other.levels, levels)
        both = replace(
            self,
            keys=np.concatenate([self.keys, other.keys]),
            times=np.concatenate([self.times, other.times]),
            values=np.concatenate([self.values, values]),
            levels=levels,
        ).sorted()
        same_place, same_value = both.repeats()
        if (same_place & ~same_value).any():
            raise InputError(
                f"Two tables give different values of the covariate {self.name!r} for the same "
                "key and time. To change a value from some time on, give a time column."
            )
        return both

    def _kind(self) -> str:
        scope = "global" if self.scope == "global" else f"per {self.scope}"
        return f"{'numeric' if self.levels is None else 'categorical'} and {scope}"
