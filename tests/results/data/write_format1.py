"""Writes format1.lsrem, and in format1.json what it must answer.

    python -m tests.results.data.write_format1

Once format 1 is released these two files stay as they are. A new format gets a new pair.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import lsrem_jax as ls
from tests.results import examples

LABELS = dict(zip("abcdef", ["007", "=1+1", "<b>", "NA", "Zoë", "f"], strict=True))
EFFECTS = "sender + dyad + interval + same(team) + s(time, k=4) + reciprocity(half_life='1D')"


def fitted():
    """Dates in a zone, a mask, an exposure, a covariate, event times and every kind of term."""
    log = examples.event_log(count=400, end=5)
    start = pd.Timestamp("2024-01-01", tz="Europe/Zurich")
    log = log.assign(
        sender=log.sender.map(LABELS),
        receiver=log.receiver.map(LABELS),
        time=start + pd.to_timedelta(log.time, "D"),
    )
    network = ls.read_events(log).to_network("1D", directed=True)
    network = network.with_observed(np.random.default_rng(0).random(network.shape) > 0.1)
    network = network.with_exposure(np.linspace(1, 1.5, 6)[:, None])
    teams = pd.DataFrame({"node": list(LABELS.values()), "team": list("xxxyyy")})
    return ls.fit(network, effects=EFFECTS, covariates=teams, continuous=True)


def answers(fit):
    numbers = {
        "counts": fit.network.counts[-1],
        "positions": fit.positions[-1],
        "position_cov": fit.position_cov[-1],
        "rates": fit.rates()[-1],
        "coefficients": fit.coefficients[["estimate", "std_error"]],
        "sender": fit.random_effects("sender")[["estimate", "std_error"]],
        "curve": fit.curve("s(time)", points=4).estimate,
        "variances": fit.variances,
        "dispersion": fit.dispersion,
        "log_likelihood": fit.log_likelihood,
        "caic": fit.caic,
        "forecast": fit.forecast(2).rates()[-1],
    }
    text = {
        "nodes": list(fit.nodes),
        "intervals": [start.isoformat() for start in fit.network.intervals],
        "terms": [*fit.coefficients.index, *fit.variances.index],
        "ending": [fit.converged, fit.iterations],
    }
    return {"text": text, "numbers": {k: np.ravel(x).tolist() for k, x in numbers.items()}}


if __name__ == "__main__":
    fit = fitted()
    fit.save(Path(__file__).with_name("format1.lsrem"))
    text = json.dumps(answers(fit), indent=1, allow_nan=False)
    Path(__file__).with_name("format1.json").write_text(text + "\n", "utf-8")
