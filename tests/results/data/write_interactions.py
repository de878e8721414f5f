"""Writes interactions1.lsrem or interactions2.lsrem, and beside it what it must answer.

    python write_interactions.py 1      # with the release that wrote format 1; likewise 2

Those releases left out the first level of every category in a product. The files stay as they are.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import lsrem_jax as ls

EFFECTS = "sender(team):receiver(team) + dist:sender(team)"
NODES = list("abcdef")
COVARIATES = [
    pd.DataFrame({"node": NODES, "team": list("xxyyzz")}),
    pd.DataFrame({"sender": np.repeat(NODES, 6), "receiver": np.tile(NODES, 6)}).assign(
        dist=2 + np.cos(np.arange(36) ** 2)
    ),
]


def network(intervals):
    counts = np.arange(6 * 36).reshape(6, 6, 6) ** 2 % 7 + np.arange(6)[:, None] // 2
    return ls.Network.from_counts(counts[intervals] * (1 - np.eye(6)), True, nodes=NODES)


def answers(fit):
    later = fit.update(network(slice(4, None)))
    numbers = {
        "coefficients": fit.coefficients[["estimate", "std_error"]],
        "rates": fit.rates()[-1],
        "forecast": fit.forecast(2).rates()[-1],
        "updated": later.rates()[-1],
    }
    text = {"terms": list(fit.coefficients.index)}
    return {"text": text, "numbers": {k: np.ravel(x).tolist() for k, x in numbers.items()}}


if __name__ == "__main__":
    fit = ls.fit(network(slice(4)), 0, effects=EFFECTS, covariates=COVARIATES, family="poisson")
    path = Path(__file__).with_name(f"interactions{sys.argv[1]}.lsrem")
    fit.save(path)
    path.with_suffix(".json").write_text(json.dumps(answers(fit), allow_nan=False) + "\n", "utf-8")
