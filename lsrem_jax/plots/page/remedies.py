"""What to try next, as options of the command or of `fit`, according to how the fit was made."""

import shlex

import numpy as np

from lsrem_jax.plots.page import adequacy
from lsrem_jax.plots.page.assessment import Assessment
from lsrem_jax.plots.page.markup import code

#: A largest degree that is this many times the model's is worth a look at the data.
_OUTLYING = 1.5
#: If this share of the non-zero counts are one, the data are in effect binary.
_MOSTLY_SINGLE = 0.95


def remedies(found: Assessment) -> list[str]:
    """HTML sentences, most urgent first. None of them offers an option that is already in use."""
    fit, facts = found.fit, found.summary.facts
    network, is_command = fit.network, fit._provenance is not None

    def option(name: str, value: str | int) -> str:
        flag = f"--{name.replace('_', '-')} {shlex.quote(str(value))}"
        return code(flag if is_command else f"{name}={value!r}")

    failures, texts = adequacy.failed(found.checks).index, []
    if found.warns_of("convergence") and "max_iterations" in fit.message:
        more = max(4 * fit._analysis.problem.options.max_iterations, 2000)
        texts.append(f"Let the fit finish, with {option('max_iterations', more)}.")
    elif found.warns_of("convergence"):
        texts.append("Fit again as the first warning suggests, until the fit converges.")
    if found.warns_of("precision"):
        texts.append(f"Compute with more digits: {option('dtype', 'float64')}.")
    if found.warns_of("overdispersion"):
        texts.append(f"Allow for bursts of events, with {option('family', 'negbin')}.")
    if found.warns_of("dimension"):
        texts.append(f"Let the fit choose the number of dimensions, with {option('dim', 'auto')}.")
    missing = ["interval"] * found.warns_of("confounding")
    if network.shape[0] > 1 and (len(found.moved) or len(failures)):
        missing += found.lacks("activity", *["drift"] * (not facts["few_repeats"]))
    if missing:
        effects = option("effects", " + ".join([facts["effects"], *missing]).removeprefix("1 + "))
        reason = " without any node moving" * (found.dim > 0)
        texts.append(f"Let the rates change over time{reason}, with {effects}.")
    elif _has_outlying_burst(found):
        texts.append(
            "Look at that busiest node's events. If they are a broadcast or come from an "
            "automatic account, and not what you want to study, remove those rows and fit again."
        )
    single = float(np.mean(network.cells.value == 1))
    if "mean degree" in failures and facts["link"] == "log" and single >= _MOSTLY_SINGLE:
        pairs, first = "No pair has", ""
        if single < 1:
            pairs, first = "Few pairs have", "keep one row for each pair and interval, and "
        texts.append(
            f"{pairs} two events in an interval, which a model of counts cannot match. So "
            f"{first}use {option('family', 'bernoulli')}."
        )
    placed = int(found.placed.sum())
    if found.dim and 10 <= placed < 0.75 * len(fit.nodes):
        busiest = f"--busiest {placed}" if is_command else f"events.busiest({placed})"
        texts.append(f"For a clearer map, keep only the busiest nodes: {code(busiest)}.")
    if not network._presence_stated and len(found.turnover.left.node):
        stays = "--presence TABLE" if is_command else "network.with_presence(table)"
        texts.append(f"If you know when nodes came and went, state it with {code(stays)}.")
    if network.shape[0] > 2:
        end = str(network._timeline.axis.plain(float(network.edges[-2]))).removesuffix("T00:00:00")
        steps = (
            f"fit with {option('end', end)}, run {code('lsrem forecast')}"
            if is_command
            else f"fit {code('network[:-1]')}, call {code('forecast()')}"
        )
        texts.append(f"To test the forecasts, {steps}, and compare it with the last interval.")
    return texts


def _has_outlying_burst(found: Assessment) -> bool:
    failures = adequacy.failed(found.checks)
    excess = failures["observed"] > _OUTLYING * failures["simulated"]
    return bool(excess.get("largest degree", False))
