"""The observed span of each interval, and the values of the term `time`."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lsrem_jax.network.network import Network

# A covariate's change within this fraction of an interval from its edge counts as at the edge.
EDGE_TOLERANCE = 1e-9


class TimeScale(NamedTuple):
    """The origin and unit of the term `time`. The unit is a day if the network has dates."""

    origin: float
    unit: float
    first_date: pd.Timestamp | None

    @classmethod
    def of(cls, network: Network) -> "TimeScale":
        first = network.intervals[0]
        if isinstance(first, pd.Timestamp):
            return cls(float(network.edges[0]), network.to_duration("1D"), first)
        return cls(float(network.edges[0]), 1.0, None)

    def elapsed(self, times: np.ndarray) -> np.ndarray:
        return (times - self.origin) / self.unit

    def display(self, elapsed: np.ndarray) -> pd.Index:
        """Values of `time` as the user's numbers or dates."""
        if self.first_date is None:
            return pd.Index(self.origin + elapsed)
        microseconds = np.round(elapsed * 86_400e6).astype("timedelta64[us]")
        return pd.TimedeltaIndex(microseconds) + self.first_date


def middles(network: Network) -> np.ndarray:
    """The value of `time` in each interval."""
    return TimeScale.of(network).elapsed((network.edges[:-1] + network.edges[1:]) / 2)


def covered(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """When the observation of each interval starts and stops."""
    left, right = network.edges[:-1], network.edges[1:]
    starts, stops = np.maximum(left, network.span[0]), np.minimum(right, network.span[1])
    outside = stops <= starts
    return np.where(outside, left, starts), np.where(outside, right, stops)


def interval_of(network: Network, times: np.ndarray) -> np.ndarray:
    """The interval of each time, or the nearest one."""
    return np.clip(np.searchsorted(network.edges, times, "right") - 1, 0, network.shape[0] - 1)


def strictly_inside(network: Network, times: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
    """Which times fall in the observed part of an interval, away from its ends."""
    starts, stops = covered(network)
    margin = tolerance * (stops - starts)
    interval = interval_of(network, times)
    return (times > (starts + margin)[interval]) & (times < (stops - margin)[interval])
