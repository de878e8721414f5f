"""History statistics as a tidy table."""

import numpy as np
import pandas as pd

from lsrem_jax.common.memory import require_memory
from lsrem_jax.effects.continuous.running import RunningStatistic, observed_events
from lsrem_jax.effects.continuous.spells import spells_from_events
from lsrem_jax.effects.formula.parser import Effects, parse
from lsrem_jax.effects.formula.syntax import (
    HISTORY,
    Term,
    covariates_in,
    option,
    statistics_in,
    suggestion,
)
from lsrem_jax.effects.grids import Grid, Instants
from lsrem_jax.effects.interval_times import TimeScale, interval_of
from lsrem_jax.effects.specification import Learned
from lsrem_jax.effects.values import Evaluator
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network


def history_table(network: Network, effects: Effects, continuous: bool = False) -> pd.DataFrame:
    """Tabulate the history statistics in `effects`, such as `inertia`, as a fit computes them.

    >>> net = Network.from_counts([[[0, 2], [0, 0]], [[0, 0], [1, 0]]], directed=True)
    >>> history_table(net, "reciprocity")["reciprocity"].tolist()
    [0.0, 0.0, 0.0, 2.0]

    Args:
        network: The data.
        effects: A formula or a list of terms. Terms without a history statistic are ignored.
        continuous: Give the values just before each event, not at the start of each interval.

    Returns:
        A table with a column for each statistic. It has a row for each cell at risk, with its
            `interval`, `sender`, `receiver` and `count`. If `continuous`, it has a row for each
            observed event instead, with its `time`, `sender`, `receiver` and `weight`.
    """
    terms = parse(effects)
    statistics = statistics_in(terms)
    for name in covariates_in(terms):
        if hint := suggestion(name, HISTORY, cutoff=0.85):
            raise InputError(f"{name!r} is not a history statistic.{hint}")
    if not statistics:
        raise InputError(f"The effects have no history statistic. There are: {', '.join(HISTORY)}.")
    return (_per_event if continuous else _per_cell)(network, statistics)


def _ends(network: Network, sender: np.ndarray, receiver: np.ndarray) -> dict[str, pd.Index]:
    nodes = pd.Index(network.nodes)
    return {"sender": nodes.take(sender), "receiver": nodes.take(receiver)}


def _per_cell(network: Network, statistics: list[Term]) -> pd.DataFrame:
    n, p, _ = network.shape
    require_memory(
        16 * n * p * p * (len(statistics) + 5),
        f"A table of {n * p * (p - 1):,} cells",
        "Use fewer nodes or longer intervals, or continuous=True for a row per event.",
    )
    risk = network.at_risk()
    cells = interval, sender, receiver = np.nonzero(risk if network.directed else np.triu(risk))
    table = {
        "interval": network.intervals.take(interval),
        **_ends(network, sender, receiver),
        "count": network.counts[cells],
    }
    grid = Grid(network)
    for term in statistics:
        values = Evaluator(term, grid, {}).number(term)
        table[str(term)] = np.broadcast_to(values, network.shape)[cells]
    return pd.DataFrame(table)


def _per_event(network: Network, statistics: list[Term]) -> pd.DataFrame:
    events = time, sender, receiver, weight = observed_events(network)
    time_scale = TimeScale.of(network)
    table = {
        "time": time
        if time_scale.first_date is None
        else time_scale.display(time_scale.elapsed(time)),
        **_ends(network, sender, receiver),
        "weight": weight,
    }

    def before_events(term: Term) -> np.ndarray:
        return RunningStatistic(term, network, events).at(sender, receiver, time)

    interval = interval_of(network, time)
    points = Instants(network, interval, sender, receiver, time, weight, before_events)
    for term in statistics:
        learned = Learned()
        if option(term, "scale") == "standard":  # the scale comes from all the time at risk
            Evaluator(term, spells_from_events([term], {}, network, 0).spells, {}, learned).number(
                term
            )
        table[str(term)] = Evaluator(term, points, {}, learned).number(term)
    return pd.DataFrame(table)
