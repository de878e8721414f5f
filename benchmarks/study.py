"""The paper's simulation study, for the EKF, the UKF, the variational method and the static model.

    python -m benchmarks.study [paths] [nodes] [intervals] [dimension] [overdispersion] [clusters]

Unless a part varies them, p = 10, n = 100, d = 2, the intercept is 2 and the counts are Poisson.
The data sets of a row share their true paths. KL is the Poisson divergence of the fitted rates
from the true ones, per pair and interval. Three columns count failures: `not_converged`; `nan`,
refused or with a rate that is not finite; and `lost`, with a KL above that of one rate for all
cells. The cost of a fit is measured by `benchmarks.timing`. With `--dtype float32` the files are
named study_float32_PART.
"""

from argparse import Namespace
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

import lsrem_jax as ls
from benchmarks import figures, harness, scenario
from benchmarks.harness import METHODS, PAPER_MODEL, Table
from benchmarks.samples import replicates

Models = Mapping[str, dict[str, Any]]

_MODELS: Models = {method: {"method": method} for method in METHODS} | {
    "static": {"walk": "static"}
}


class _Case(NamedTuple):
    """A setting: its columns in the table, its data sets, and the models that are fitted."""

    columns: dict[str, Any]
    samples: list[ls.Simulation]
    models: Models = _MODELS


def paths(table: Table, options: Namespace) -> None:
    """The recovered paths, each aligned to the truth by one rotation and a shift per interval.
    `error` is the root mean square error of a coordinate, and `bias` that of its mean over the
    data sets; `spread` is the standard deviation of the true coordinates.
    """
    truth = _paths(options)
    truth -= truth.mean(1, keepdims=True)
    case, aligned = _Case({}, replicates(_count(options, 200), truth)), {}

    def solve(name: str) -> tuple[str, dict[str, Any], list[ls.Fit]]:
        model, networks = _model(case, name, options), [x.network for x in case.samples]
        return name, _scores(case.samples, model), ls.fit_batch(networks, **model)

    for name, scores, fits in harness.side_by_side(solve, case.models):
        finite = (fit for fit in fits if fit.iterations and np.isfinite(fit.positions).all())
        found = aligned[name] = np.stack([fit.aligned(truth) for fit in finite])
        table.add(
            model=name,
            **scores,
            error=np.sqrt(np.square(found - truth).mean()),
            bias=np.sqrt(np.square(found.mean(0) - truth).mean()),
            spread=np.sqrt(truth.var(1).mean()),
        )
    figures.recovered_paths(truth, aligned, table.stem)


def nodes(table: Table, options: Namespace) -> None:
    """Accuracy as the number of nodes grows."""
    counts = {5: 1, 6: 1} if options.quick else {5: 10, 10: 20, 25: 5, 50: 2}
    cases = (
        _Case({"nodes": p}, replicates(_count(options, count), _paths(options, nodes=p)))
        for p, count in counts.items()
    )
    _tabulate(table, options, cases)
    figures.curves(table.frame(), "nodes", ["kl"], "model", table.stem)


def intervals(table: Table, options: Namespace) -> None:
    """Accuracy as the same paths are seen in more intervals, each with the same rate."""
    counts = {10: 1, 20: 1} if options.quick else {10: 10, 50: 10, 100: 20, 1000: 3}
    cases = (
        _Case({"intervals": n}, replicates(_count(options, count), _paths(options, intervals=n)))
        for n, count in counts.items()
    )
    _tabulate(table, options, cases)
    figures.curves(table.frame(), "intervals", ["kl"], "model", table.stem)


def dimension(table: Table, options: Namespace) -> None:
    """Accuracy in more dimensions, fitted with the true number. The paths are scaled so that the
    expected squared distance stays that of two dimensions.
    """
    counts = {1: 1, 2: 1} if options.quick else {1: 10, 2: 20, 3: 10, 4: 5}
    cases = (
        _Case(
            {"dim": d},
            replicates(_count(options, count), _paths(options, dim=d) * np.sqrt(2 / d)),
            _with(_MODELS, dim=d),
        )
        for d, count in counts.items()
    )
    _tabulate(table, options, cases)
    figures.curves(table.frame(), "dim", ["kl"], "model", table.stem, log_x=False)


def overdispersion(table: Table, options: Namespace) -> None:
    """Poisson counts, and negative binomial counts of variance μ + μ² under the wrong and the
    right family, from very sparse to dense. The paper's unguarded EKF joins the Poisson fits.
    """
    poisson = {**_MODELS, "ekf, unguarded": {"method": ls.EKF(guarded=False)}}
    settings = [
        ("Poisson data, Poisson fit", False, poisson),
        ("negbin data, Poisson fit", True, poisson),
        ("negbin data, negbin fit", True, _with(_MODELS, family="negbin")),
    ]
    truth, cases = _paths(options), []
    for intercept in (0.0, 4.0) if options.quick else (-4.0, -2.0, 0.0, 2.0, 4.0):
        for setting, overdispersed, models in settings:
            samples = replicates(_count(options, 10), truth, intercept, overdispersed)
            pairs = np.triu_indices(truth.shape[1], 1)
            zeros = np.mean([sample.network.counts[:, *pairs] == 0 for sample in samples])
            columns = {"setting": setting, "intercept": intercept}
            columns |= {"mean_rate": samples[0].rates[:, *pairs].mean(), "zeros": zeros}
            cases.append(_Case(columns, samples, models))
    _tabulate(table, options, cases)
    frame = table.frame().eval("share_not_converged = not_converged / data_sets")
    frame = frame.eval("share_lost = lost / data_sets")
    shown = ["median_kl", "share_not_converged", "share_lost"]
    figures.curves(frame, "mean_rate", shown, "model", table.stem, panels="setting")


def clusters(table: Table, options: Namespace) -> None:
    """Accuracy when the nodes gather in clusters of equal size, whose centres lie on a circle of
    radius 1. Each node moves as before, and lies about 0.25 from its centre in each coordinate.
    """
    free = _paths(options)
    moves, cases = free - free.mean(0), []
    for count in (1, 2) if options.quick else (1, 2, 3, 5):
        angles = 2 * np.pi * (np.arange(free.shape[1]) % count) / count
        centres = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        truth = centres + 0.25 * free.mean(0) / free.mean(0).std() + moves
        cases.append(_Case({"clusters": count}, replicates(_count(options, 12), truth)))
    _tabulate(table, options, cases)
    figures.curves(table.frame(), "clusters", ["kl"], "model", table.stem, log_x=False)


def _paths(options: Namespace, **changes: int) -> np.ndarray:
    shape = {"nodes": 6, "intervals": 20} if options.quick else {"nodes": 10, "intervals": 100}
    return scenario.logistic_paths(**shape | changes)


def _count(options: Namespace, usual: int) -> int:
    return 2 if options.quick else max(2, round(options.scale * usual))


def _with(models: Models, **changes: Any) -> Models:
    return {name: model | changes for name, model in models.items()}


def _model(case: _Case, name: str, options: Namespace) -> dict[str, Any]:
    return {"method": "variational", "dtype": options.dtype} | PAPER_MODEL | case.models[name]


def _tabulate(table: Table, options: Namespace, cases: Iterable[_Case]) -> None:
    """A row for every model of every case, in order."""

    def row(job: tuple[_Case, str]) -> dict[str, Any]:
        case, name = job
        return case.columns | {"model": name} | _scores(case.samples, _model(case, name, options))

    for found in harness.side_by_side(row, [(x, name) for x in cases for name in x.models]):
        table.add(**found)


def _scores(samples: list[ls.Simulation], model: dict[str, Any]) -> dict[str, Any]:
    """KL is over all finite fits, converged or not."""
    shared = {key: value for key, value in model.items() if key != "method"}
    rows = ls.compare(samples, model["method"], **shared)
    levels = (np.full_like(x.rates, x.network.counts[x.network.at_risk()].mean()) for x in samples)
    one_rate = [scenario.kl(x.rates, level) for x, level in zip(samples, levels, strict=True)]
    return {
        "data_sets": len(rows),
        "kl": rows.kl.mean(),
        "kl_se": rows.kl.sem(),
        "median_kl": rows.kl.median(),
        "median_iterations": rows.iterations[rows.iterations > 0].median(),
        "not_converged": (~rows.converged).sum(),
        "nan": rows.kl.isna().sum(),
        "lost": (rows.kl > one_rate).sum(),
    }


PARTS = {
    part.__name__: part for part in (paths, nodes, intervals, dimension, overdispersion, clusters)
}

if __name__ == "__main__":
    parser = harness.command_line(__doc__, PARTS)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the data sets")
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    single = parser.parse_args().dtype == "float32"
    harness.run("study_float32" if single else "study", PARTS, parser)
