"""Events before a network's start count in its history statistics as if it began earlier."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from lsrem_jax.effects import history_table
from lsrem_jax.network.network import Network
from lsrem_jax.reading.reader import read_events

FADING = "inertia + inertia(window='45D') + totaldegree_dyad(half_life='20D') + "


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(("directed", "triad"), [(True, "otp"), (False, "sp(half_life='30D')")])
@pytest.mark.parametrize("interval", ["1M", "7D"])
def test_the_statistics_are_those_of_the_whole_log(interval, directed, triad, continuous):
    random = np.random.default_rng(0)
    log = pd.DataFrame([random.choice(list("abcde"), 2, replace=False) for _ in range(80)])
    seconds = pd.to_timedelta(random.integers(200 * 86400, size=80), "s")
    log = log.set_axis(["from", "to"], axis=1).assign(time=pd.Timestamp("2024-01-01") + seconds)
    whole = read_events(log, timezone="Europe/Zurich").to_network(interval, directed)
    cut = 4 if interval == "1M" else 17
    earlier = whole._log.take(whole._log.time < whole.edges[cut - 1])
    net = replace(whole[cut - 1 :], _history=earlier)[1:]
    net = Network.from_arrays(*net.subset(whole.nodes[::-1]).to_arrays()).subset(whole.nodes)
    found = history_table(net[:1].append(net[1:]), FADING + triad, continuous)
    expected = history_table(whole, FADING + triad, continuous)[-len(found) :]
    assert found["inertia"][:5].any()
    pd.testing.assert_frame_equal(found.iloc[:, 1:], expected.reset_index(drop=True).iloc[:, 1:])
