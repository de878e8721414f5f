"""`compare`: several methods on the same networks, with their cost and accuracy in one table."""

import dataclasses
import time
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import kl_div

from lsrem_jax.engine.em.model import Method
from lsrem_jax.engine.model.families import Family
from lsrem_jax.errors import ConvergenceWarning, InputError
from lsrem_jax.fitting.batch import fit_batch, options_of
from lsrem_jax.network.network import Network
from lsrem_jax.problem.options import METHODS, Options, choose
from lsrem_jax.results.fit import Fit, Unfitted
from lsrem_jax.results.tables import coefficient_estimates

#: The keywords of `fit_batch` that are not fields of `Options`.
_BATCH_KEYWORDS = fit_batch.__kwdefaults__ or {}
_FIRST = ("network", "method", "compile_seconds", "run_seconds", "iterations", "converged")
#: No coefficient may take one of these names.
_RESERVED = (*_FIRST, "objective", "kl", "dim", "dispersion", "message")


def compare(
    networks: Any, methods: Any = ("ekf", "ukf"), truth: Any = None, **options: Any
) -> pd.DataFrame:
    """Fit one model to each network by each method, and tabulate the times and the estimates.

    It is meant for simulation studies of the methods. To choose between models, use `select`.

    >>> compare(simulate_batch(20), family="poisson", effects="1")  # doctest: +SKIP

    Args:
        networks: A `Network`, or a list or a dictionary of them. A `Simulation` can be given in
            place of a network, and its `rates` are then the default `truth`.
        methods: A method's name or an object such as `EKF(guarded=False)`; a list of them; or a
            dictionary whose keys are their labels.
        truth: The true means, as a `Simulation` or an (n, p, p) array: one for all networks, or a
            list or a dictionary with one for each.
        options: The keywords of `fit_batch`, except `method`.

    Returns:
        A table with a row for each network and method, and these columns:

        network, method: Their labels. A network's is its key, or its index in the list.
        compile_seconds, run_seconds: The time that the method's whole batch took to compile and to
            run, divided by the number of networks.
        iterations, converged, message: How the fit ended.
        objective: Its final value. The methods have different objectives, so it cannot rank them.
        kl: Only with a truth. The Kullback–Leibler divergence of the fitted from the true
            distribution of a cell, averaged over the observed cells. It ignores the dispersion, so
            for counts it is that between two Poisson distributions.

        The other columns are estimates: each fixed coefficient, each variance (as
            `<name>_variance`), `dispersion`, and `dim` if that was "auto". For a network that could
            not be fitted they are NaN, and `message` says why.

    Raises:
        InputError: If an argument is invalid, or if a method suits none of the networks.

    Warns:
        ConvergenceWarning: Once, with the number of fits that failed or did not converge.
    """
    if "method" in options:
        raise InputError("compare takes methods=, such as methods=['ekf', 'ukf'], not method=.")
    given, chosen = _labelled("networks", networks), _methods(methods)
    members = [_network_of(label, member) for label, member in given.items()]
    model = options_of({k: v for k, v in options.items() if k not in _BATCH_KEYWORDS})
    for method in chosen.values():
        _require_one_to_suit(members, dataclasses.replace(model, method=method))
    truths = _truths(given, members, truth, model.family)

    rows = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        # One thread may compile while another runs, so the running time is measured only once all
        # is compiled. `max_iterations` is a traced value, so a warm-up of one iteration compiles
        # every program that the full batch needs.
        warm_up = options | {"max_iterations": 1, "checkpoint": None}
        before = {name: _timed(members, method, warm_up)[1:] for name, method in chosen.items()}
        for name, method in chosen.items():
            fits, compiling, running = _timed(members, method, options)
            # A cluster's workers do not report compiling, so the whole warm-up is counted as that.
            compiling += before[name][0] if options.get("client") is None else sum(before[name])
            shares = compiling / len(fits), running / len(fits)
            for label, fit, true in zip(given, fits, truths, strict=True):
                first = label, name, *shares, fit.iterations, fit.converged
                rows[label, name] = dict(zip(_FIRST, first, strict=True)) | _results(fit, true)
    table = pd.DataFrame([rows[label, name] for label in given for name in chosen])
    table["message"] = table.pop("message")
    if failed := [row for row in rows.values() if not row["converged"]]:
        message = "{} of {} fits did not converge. Network {network!r} by {method}: {message}"
        warnings.warn(
            message.format(len(failed), len(rows), **failed[0]), ConvergenceWarning, stacklevel=2
        )
    return table


def _labelled(what: str, given: Any) -> dict[Any, Any]:
    """One item or several, as a dictionary. Items without keys are labelled by their index."""
    if isinstance(given, Mapping):
        found = dict(given)
    else:
        found = dict(enumerate(given if _is_several(given) else [given]))
    if not found:
        raise InputError(f"{what} is empty, so there is nothing to compare.")
    return found


def _is_several(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str | Network)


def _methods(methods: Any) -> dict[Any, Method]:
    """The methods by label. The default label is the name, with any non-default settings."""
    found = {}
    for label, given in _labelled("methods", methods).items():
        method = choose("method", given, METHODS, Method)
        if not isinstance(methods, Mapping):
            fields = ((x, str(getattr(method, x.name))) for x in dataclasses.fields(method))
            changed = [f"{x.name}={value}" for x, value in fields if value != str(x.default)]
            label = f"{method.name}({', '.join(changed)})" if changed else method.name
        if label in found:
            raise InputError(
                f"Two methods are called {label!r}. Drop one, or label them in a dictionary."
            )
        found[label] = method
    return found


def _is_simulation(given: Any) -> bool:
    return hasattr(given, "network") and hasattr(getattr(given, "rates", None), "shape")


def _network_of(label: Any, member: Any) -> Network:
    network = member.network if _is_simulation(member) else member
    if not isinstance(network, Network):
        raise InputError(
            f"Network {label!r} must be a Network or a Simulation, not {type(member).__name__}. "
            "Make one with read_events(...).to_network(...) or Network.from_counts(...)."
        )
    return network


def _require_one_to_suit(networks: list[Network], options: Options) -> None:
    """Raise if the options suit none of the networks, since that is a mistake in the call."""
    refusals = []
    for network in networks:
        try:
            return options.check(network)
        except InputError as error:
            refusals.append(error)
    raise refusals[0]


def _truths(given: dict[Any, Any], networks: list[Network], truth: Any, family: Family) -> list:
    """For each network, its true means or None."""
    if truth is None:
        simulated = [_is_simulation(member) for member in given.values()]
        if not any(simulated):
            return [None] * len(given)
        if not all(simulated):
            raise InputError(
                "Only some of the networks are simulations. Give truth= for all, or leave the "
                "truth out by passing each simulation's network."
            )
        truth = given
    if isinstance(truth, Mapping):
        if truth.keys() != given.keys():
            odd = next(x for x in (*given, *truth) if (x in given) != (x in truth))
            raise InputError(f"truth and networks must have the same keys, but one lacks {odd!r}.")
        each = [truth[label] for label in given]
    else:
        several = _is_several(truth) and getattr(truth, "ndim", 4) == 4
        each = list(truth) if several else [truth] * len(given)
    if len(each) != len(given):
        raise InputError(
            f"truth has {len(each)} members, and networks has {len(given)}. Give one for each "
            "network, or a single one for all."
        )
    return [_true_means(*x, family) for x in zip(given, networks, each, strict=True)]


def _true_means(label: Any, network: Network, truth: Any, family: Family) -> np.ndarray:
    about = f"The truth of network {label!r}"
    try:
        means = np.asarray(truth.rates if _is_simulation(truth) else truth, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{about} must be a Simulation or an array of rates, not {type(truth).__name__}."
        ) from None
    if means.shape != network.shape:
        raise InputError(f"{about} has shape {means.shape}, but the network has {network.shape}.")
    with np.errstate(all="ignore"):
        possible = np.isfinite(_divergences(network, family, means, means)).all()
    if not possible:
        raise InputError(
            f"{about} is missing in an observed cell, or is not a possible mean of the "
            f"{family.name} family there."
        )
    return means


def _divergences(
    network: Network, family: Family, true: np.ndarray, fitted: np.ndarray
) -> np.ndarray:
    """The Kullback–Leibler divergence in each observed cell, from the means alone.

    Dispersions are ignored: counts are taken as Poisson, real values as normal with variance one,
    and positive values as exponential.
    """
    cells = network.at_risk() & (network.coverage > 0)[:, None, None]
    cells = cells if network.directed else np.triu(cells)
    true, fitted = true[cells], fitted[cells]
    if family.support == "real":
        return (true - fitted) ** 2 / 2
    if family.support == "positive":
        return kl_div(fitted, true) / fitted
    if family.support in ("binary", "trials"):
        exposure = network.exposure() if family.support == "trials" else 1
        trials = np.broadcast_to(exposure, cells.shape)[cells]
        return kl_div(true, fitted) + kl_div(trials - true, trials - fitted)
    return kl_div(true, fitted)


def _timed(
    networks: list[Network], method: Method, options: dict[str, Any]
) -> tuple[list[Fit], float, float]:
    """Fit a batch. Returns the fits, the seconds in which any thread compiled, and the rest."""
    spans = []

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):  # tracing, lowering and XLA's own work
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    began = reached = time.time()  # JAX reports its spans in `time.time()`
    try:
        fits = fit_batch(networks, method=method, **options)
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    seconds, compiling = time.time() - began, 0.0
    for start, end in sorted(spans):
        compiling += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return fits, compiling, seconds - compiling


def _results(fit: Fit, truth: np.ndarray | None) -> dict[str, Any]:
    row = {"objective": np.nan} | ({} if truth is None else {"kl": np.nan})
    if isinstance(fit, Unfitted):
        return row | {"message": fit.message}
    problem = fit._analysis.problem
    row["objective"] = fit.history[-1]
    if truth is not None:
        row["kl"] = _divergences(fit.network, problem.options.family, truth, fit.rates()).mean()
    if problem.options.chosen_dim:
        row["dim"] = problem.options.dim
    variances = {f"{k}_variance": v for k, v in ({"step": 0.0} | dict(fit.variances)).items()}
    for name, value in coefficient_estimates(fit._analysis).to_dict().items():
        row[f"{name}_coefficient" if name in (*_RESERVED, *variances) else name] = value
    return row | variances | {"dispersion": fit.dispersion, "message": fit.message}
