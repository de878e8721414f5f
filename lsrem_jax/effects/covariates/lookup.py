"""Look-up in many step functions of time at once."""

from typing import Literal

import numpy as np


class StepIndex:
    """Finds a key's latest row at any time. The rows come sorted by key, then by time."""

    def __init__(self, keys: np.ndarray, times: np.ndarray) -> None:
        self.keys, self.times = keys, times
        self.distinct_times, rank = np.unique(times, return_inverse=True)
        self._codes = keys * (len(self.distinct_times) + 1) + rank

    def latest(
        self, keys: np.ndarray, times: np.ndarray, side: Literal["left", "right"]
    ) -> np.ndarray:
        """The row of each key's last change before each time, or -1 if there is none.

        A change at exactly that time counts only with `side="right"`.
        """
        rank = np.searchsorted(self.distinct_times, times, side)
        rows = np.searchsorted(self._codes, keys * (len(self.distinct_times) + 1) + rank) - 1
        return np.where(self.keys[rows] == keys, rows, -1) if len(self.keys) else rows
