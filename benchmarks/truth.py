"""Whether the default model draws a true map, and whether its fits have really converged.

    python -m benchmarks.truth [maps] [real] [constant] [smooth] [convergence] [--seeds 10]

Unless a part says otherwise, every fit is `ls.fit(network)`. The scenarios and the scores are those
of `benchmarks.scenario`.
"""

import functools
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import lsrem_jax as ls
from benchmarks import harness, samples, scenario, scoring
from benchmarks.harness import METHODS, PAPER_MODEL, Table

#: The real files under 500 nodes, with three lengths of interval for each.
_INTERVALS = {
    "workplace": ("6h", "12h", "1D"),
    "email": ("7D", "14D", "28D"),
    "journals": ("1Y", "2Y", "5Y"),
    "firms": ("10Y", "20Y", "30Y"),
    "trade": ("1Y", "3Y", "7Y"),
}


def maps(table: Table, options: Namespace) -> None:
    """Simulated maps of nodes whose activity changes, over the seeds. The score of a static map is
    its motion, and that of the others their disparity from the true positions. Zero is best.
    """
    cases: list[tuple[str, Callable[[int], ls.Simulation], str]] = [
        (
            f"restless({step})" + absences * ", absences",
            functools.partial(samples.restless, step, absences=absences),
            score,
        )
        for step, score in ((0, "motion"), (0.08, "disparity"))
        for absences in (False, True)
    ]
    cases.append(("geography", samples.geography, "disparity"))
    for name, draw, score in cases[:1] if options.quick else cases:
        truths = [draw(seed) for seed in _seeds(options)]
        fits = list(harness.side_by_side(ls.fit, (truth.network for truth in truths)))
        values = [
            scenario.motion(fit.positions)
            if score == "motion"
            else scenario.disparity(truth.positions, fit.positions)
            for truth, fit in zip(truths, fits, strict=True)
        ]
        table.add(scenario=name, score=score, **_over_seeds(options, fits, values))


def real(table: Table, options: Namespace) -> None:
    """Real logs with a tenth of the cells held out. The gain is over each dyad's mean count, and
    purity is the share of a worker's five nearest neighbours that are of the same department.
    """
    cases = {
        "workplace": ("working days", samples.working_days()),
        "email": ("14D", samples.real("email", "14D")),
    }
    for name, (interval, network) in cases.items():
        table.credits[name] = ls.datasets.credit(name)
        fit, score, baseline = scoring.held_out(_cut(network, options))
        row = {"converged": fit.converged, "iterations": fit.iterations, "gain": score - baseline}
        if name == "workplace":
            row["purity"] = scenario.purity(fit.positions, samples.departments(fit.nodes))
        table.add(data=name, interval=interval, **row)


def constant(table: Table, options: Namespace) -> None:
    """What `activity` costs where it is in truth constant: the default model's KL over that of
    the same model without the term, on the logistic paths.
    """
    truths = [_logistic(options, seed) for seed in _seeds(options)]
    fits, ratios = [], []
    for truth in truths:
        fits.append(ls.fit(truth.network))
        without = ls.fit(truth.network, effects="sender + receiver + dyad + interval")
        kl = [scenario.kl(truth.rates, fit.rates()) for fit in (fits[-1], without)]
        ratios.append(kl[0] / kl[1])
    table.add(**_over_seeds(options, fits, ratios))


def smooth(table: Table, options: Namespace) -> None:
    """KL on the logistic paths under the paper's Poisson model, with each kind of walk."""
    truth = _logistic(options, 0)
    for method in METHODS[:1] if options.quick else METHODS:
        rough, smooth = (
            ls.compare(truth, method, walk=walk, **PAPER_MODEL).iloc[0]
            for walk in ("spherical", "smooth")
        )
        converged = rough.converged and smooth.converged
        table.add(method=method, converged=converged, random_walk=rough.kl, smooth=smooth.kl)


def convergence(table: Table, options: Namespace) -> None:
    """The iterations on each real file of under 500 nodes. A second fit has a tolerance of zero and
    may run `--longer` times as long. If the first had converged, the two maps are nearly the same.
    Trade flows are not whole numbers, so their family is the quasi-Poisson.
    """

    def measured(case: tuple[str, str]) -> dict[str, Any]:
        network = _cut(samples.real(*case), options)
        model = {"family": "quasipoisson"} if case[0] == "trade" else {}
        fit = ls.fit(network, **model)
        row = {"data": case[0], "interval": case[1], "intervals": network.shape[0]}
        row |= {"converged": fit.converged, "iterations": fit.iterations}
        if options.longer > 1:
            limit = options.longer * fit.iterations
            longer = ls.fit(network, tolerance=0, max_iterations=limit, **model)
            row["longer_iterations"] = longer.iterations
            row["further_gain"] = longer.history[-1] - fit.history[-1]
            row["disparity"] = scenario.disparity(longer.positions, fit.positions)
        return row

    table.credits |= {name: ls.datasets.credit(name) for name in options.files}
    cases = [(name, interval) for name in options.files for interval in _INTERVALS[name]]
    for row in harness.side_by_side(measured, cases[:1] if options.quick else cases):
        table.add(**row)


def _seeds(options: Namespace) -> range:
    return range(options.first_seed, options.first_seed + (1 if options.quick else options.seeds))


def _logistic(options: Namespace, replicate: int) -> ls.Simulation:
    return samples.sample(10, 30 if options.quick else 100, replicate=replicate)


def _cut(network: ls.Network, options: Namespace) -> ls.Network:
    return samples.busiest(network[:10], 7) if options.quick else network


def _over_seeds(
    options: Namespace, fits: Sequence[ls.Fit], values: Sequence[float]
) -> dict[str, Any]:
    return {
        "seeds": len(fits),
        "converged": sum(fit.converged for fit in fits),
        "most_iterations": max(fit.iterations for fit in fits),
        "least": min(values),
        "median": np.median(values),
        "most": max(values),
        "worst_seed": _seeds(options)[np.argmax(values)],
    }


PARTS = {part.__name__: part for part in (maps, real, constant, smooth, convergence)}

if __name__ == "__main__":
    harness.use_local_data()
    parser = harness.command_line(__doc__, PARTS)
    parser.add_argument("--seeds", type=harness.positive, default=10, help="how many")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--files", nargs="+", choices=_INTERVALS, default=list(_INTERVALS))
    parser.add_argument("--longer", type=harness.positive, default=10, help="1 for no second fit")
    harness.run("truth", PARTS, parser)
