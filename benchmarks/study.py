"""The paper's simulation study, for the EKF, the UKF, the variational method and the static model.

    python -m benchmarks.study [paths] [nodes] [intervals] [dimension] [overdispersion] [clusters]

Unless a part varies them, p = 10, n = 100, d = 2, the intercept is 2 and the counts are Poisson.
The data sets of a row share their true paths. KL is the Poisson divergence of the fitted rates
from the true ones, per pair and interval. Three columns count failures: `not_converged`; `nan`,
with a position or rate that is not finite; and `lost`, with a KL above that of one rate for all
cells. The cost of a fit is measured by `benchmarks.timing`.
"""

from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping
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
#: Fewer data sets than this do not repay the compilation of a batch program.
_SMALLEST_BATCH = 12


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
    for _, name, fits in _fitted([case]):
        found = aligned[name] = np.stack([fit.aligned(truth) for fit in fits if _finite(fit)])
        table.add(
            model=name,
            **_scores(case.samples, fits),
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
    _tabulate(table, cases)
    figures.curves(table.frame(), "nodes", ["kl"], "model", table.stem)


def intervals(table: Table, options: Namespace) -> None:
    """Accuracy as the same paths are seen in more intervals, each with the same rate."""
    counts = {10: 1, 20: 1} if options.quick else {10: 10, 50: 10, 100: 20, 1000: 3}
    cases = (
        _Case({"intervals": n}, replicates(_count(options, count), _paths(options, intervals=n)))
        for n, count in counts.items()
    )
    _tabulate(table, cases)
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
    _tabulate(table, cases)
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
    _tabulate(table, cases)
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
    _tabulate(table, cases)
    figures.curves(table.frame(), "clusters", ["kl"], "model", table.stem, log_x=False)


def _paths(options: Namespace, **changes: int) -> np.ndarray:
    shape = {"nodes": 6, "intervals": 20} if options.quick else {"nodes": 10, "intervals": 100}
    return scenario.logistic_paths(**shape | changes)


def _count(options: Namespace, usual: int) -> int:
    return 2 if options.quick else max(2, round(options.scale * usual))


def _with(models: Models, **changes: Any) -> Models:
    return {name: model | changes for name, model in models.items()}


def _fitted(cases: Iterable[_Case]) -> Iterator[tuple[_Case, str, list[ls.Fit | None]]]:
    """Every model of every case, in order."""

    def solve(job: tuple[_Case, str]) -> tuple[_Case, str, list[ls.Fit | None]]:
        case, name = job
        networks, model = [truth.network for truth in case.samples], PAPER_MODEL | case.models[name]
        if len(networks) < _SMALLEST_BATCH:
            return case, name, [_fit_or_none(network, model) for network in networks]
        return case, name, ls.fit_batch(networks, **model)

    return harness.side_by_side(solve, [(case, name) for case in cases for name in case.models])


def _tabulate(table: Table, cases: Iterable[_Case]) -> None:
    for case, name, fits in _fitted(cases):
        table.add(**case.columns, model=name, **_scores(case.samples, fits))


def _finite(fit: ls.Fit | None) -> bool:
    return fit is not None and bool(
        fit.iterations and np.isfinite(fit.positions).all() and np.isfinite(fit.rates()).all()
    )


def _scores(samples: list[ls.Simulation], fits: list[ls.Fit | None]) -> dict[str, Any]:
    """KL is over all finite fits, converged or not."""
    kl, lost = [], 0
    for truth, fit in zip(samples, fits, strict=True):
        if _finite(fit):
            level = truth.network.counts[truth.network.at_risk()].mean()
            kl.append(scenario.kl(truth.rates, fit.rates()))
            lost += kl[-1] > scenario.kl(truth.rates, np.full_like(truth.rates, level))
    ended = [fit for fit in fits if fit is not None]
    return {
        "data_sets": len(fits),
        "kl": np.mean(kl) if kl else np.nan,
        "kl_se": np.std(kl, ddof=1) / np.sqrt(len(kl)) if len(kl) > 1 else np.nan,
        "median_kl": np.median(kl) if kl else np.nan,
        "median_iterations": np.median([fit.iterations for fit in ended]) if ended else np.nan,
        "not_converged": len(fits) - sum(fit.converged for fit in ended),
        "nan": len(fits) - len(kl),
        "lost": lost,
    }


def _fit_or_none(network: ls.Network, model: dict[str, Any]) -> ls.Fit | None:
    """A fit that is refused, as when it overflows at the start, counts as not finite."""
    try:
        return ls.fit(network, **model)
    except ls.InputError as error:
        print(f"Refused: {error}", flush=True)
        return None


PARTS = {
    part.__name__: part for part in (paths, nodes, intervals, dimension, overdispersion, clusters)
}

if __name__ == "__main__":
    parser = harness.command_line(__doc__, PARTS)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the data sets")
    harness.run("study", PARTS, parser)
