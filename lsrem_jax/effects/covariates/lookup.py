"""Look-up in many step functions of time at once."""

from typing import Literal

import numpy as np


class StepIndex:
    """Finds a key's latest row at any time. The rows come sorted by key, then by time."""

    def __init__(self, keys: np.ndarray, times: np.ndarray) -> None:
        self.keys, self.times = keys, times
        self.clock, rank = np.unique(times, return_inverse=True)
        self._codes = keys * (len(self.clock) + 1) + rank

    def latest(
        self, keys: np.ndarray, times: np.ndarray, side: Literal["left", "right"]
    ) -> np.ndarray:
        """Row numbers, or -1 for none. Only "right" sees a row at exactly the time asked."""
        rank = np.searchsorted(self.clock, times, side)
        rows = np.searchsorted(self._codes, keys * (len(self.clock) + 1) + rank) - 1
        return np.where(self.keys[rows] == keys, rows, -1) if len(self.keys) else rows
