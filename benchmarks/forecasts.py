"""One-step forecasts of real networks by the default model, against a weighted mean of the counts.

    python -m benchmarks.forecasts [short] [long] [--data NAME ...] [--origins N] [--quick]

The model is fitted anew for every forecast. A score is the mean negative binomial log-probability
of a cell, at the best dispersion for that interval. `gain` is the share of the baseline's loss that
the forecast saves, `won` counts the forecasts that beat it, and `coverage` is the share of counts
within their 90% bounds. `model_gain` is that of the model alone, without the blend.
The blend was designed on the workplace, e-mail and college files.
"""

from argparse import Namespace
from collections.abc import Callable

import numpy as np

import lsrem_jax as ls
from benchmarks import harness, scenario
from benchmarks.harness import Table
from benchmarks.samples import busiest, real, working_days


def _rounded(network: ls.Network) -> ls.Network:
    return ls.Network.from_counts(network.counts.round(), True, nodes=network.nodes)


#: The data set, and its network. The baseline needs all pairs, so the largest are cut down.
NETWORKS: dict[str, tuple[str, Callable[[], ls.Network]]] = {
    "workplace": ("workplace", working_days),
    "email": ("email", lambda: real("email", "7D")),
    "email_daily": ("email", lambda: real("email", "1D")),
    "college": ("college_messages", lambda: busiest(real("college_messages", "7D"), 200)),
    "journals": ("journals", lambda: real("journals", "1Y")),
    "firms": ("firms", lambda: real("firms", "10Y")),
    "trade": ("trade", lambda: _rounded(real("trade", "1Y"))),
    "wikipedia": ("wikipedia", lambda: busiest(real("wikipedia", "1D"), 200)),
}


def short(table: Table, options: Namespace) -> None:
    """From the `history` intervals before each forecast."""
    _compare(table, options, options.history)


def long(table: Table, options: Namespace) -> None:
    """From all intervals before each forecast, at most 36, in the last third of the data."""
    _compare(table, options, None)


def _compare(table: Table, options: Namespace, history: int | None) -> None:
    for name in ["journals"] if options.quick else options.data:
        source, make = NETWORKS[name]
        table.credits[source], network = ls.datasets.credit(source), make()
        counts, total = network.counts, network.shape[0]
        whole = np.isclose(network.coverage, network.lengths) & counts.any((1, 2))
        first = max(min(history or total - total // 3, total - 1), 4)
        targets = np.flatnonzero(whole & (np.arange(total) >= first))
        places = np.linspace(0, len(targets) - 1, 1 if options.quick else options.origins)
        rows = []
        for target in np.unique(targets[places.round().astype(int)]):
            past = slice(max(target - (history or 36), 0), target)
            fit, actual, scored = ls.fit(network[past]), counts[target], network.at_risk(target)[0]
            forecast, baseline = fit.forecast(), scenario.weighted_mean(counts[past])
            lower, upper = (bound[0] for bound in forecast.count_interval(0.9))
            alone = forecast._steps[0].fitted.gather(lambda tile: tile.moments.rate)
            rates = *forecast.rates(), baseline, *alone
            scores = (scenario.log_score(actual, x, scored) for x in rates)
            inside = ((lower <= actual) & (actual <= upper))[scored].mean()
            rows.append([*scores, inside, fit.converged])
        ours, theirs, model, inside, converged = np.transpose(rows)
        table.add(
            data=name,
            forecasts=len(rows),
            converged=int(converged.sum()),
            score=ours.mean(),
            weighted_mean=theirs.mean(),
            gain=1 - ours.mean() / theirs.mean(),
            model_gain=1 - model.mean() / theirs.mean(),
            won=(ours > theirs).sum(),
            coverage=inside.mean(),
        )


PARTS = {part.__name__: part for part in (short, long)}

if __name__ == "__main__":
    harness.use_local_data()
    parser = harness.command_line(__doc__, PARTS)
    parser.add_argument("--data", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument("--origins", type=harness.positive, default=4, help="forecasts of each")
    parser.add_argument("--history", type=harness.positive, default=5, help="for `short`")
    harness.run("forecasts", PARTS, parser)
