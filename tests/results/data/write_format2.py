"""Writes format2.lsrem, and in format2.json what it must answer.

    python -m tests.results.data.write_format2

Once format 2 is released these two files stay as they are. A new format gets a new pair.
"""

import json
from pathlib import Path

import numpy as np

import lsrem_jax as ls


def fitted():
    """What format 1 could not hold: two modes, sampled pairs, activity and smooth paths."""
    random, intervals = np.random.default_rng(0), 5
    users, items = (random.normal(0, 0.9, (size, 2)) for size in (9, 7))
    users = users + np.arange(intervals)[:, None, None] * random.normal(0, 0.15, users.shape)
    eta = 1.5 - ((users[:, :, None] - items) ** 2).sum(-1)
    for shape in ((intervals, 9, 1), (intervals, 1, 7), (9, 1), (1, 7), (9, 7)):
        eta = eta + random.normal(0, 0.5, shape)
    nodes = [list(range(9)), list(range(7))]
    network = ls.Network.from_counts(
        random.poisson(np.exp(eta)), nodes=nodes, two_mode=True, mode_names=("user", "item")
    )
    return ls.fit(network, walk="smooth", pairs="sampled", seed=3)


def answers(fit):
    numbers = {
        "counts": fit.network.counts[-1, :9, 9:],
        "positions": fit.positions[-1],
        "position_cov": fit.position_cov[-1, :3],
        "rates": fit.rates()[-1, :9, 9:],
        "coefficients": fit.coefficients[["estimate", "std_error"]],
        "activity": fit.activity().estimate[-16:],
        "next_positions": fit.forecast().positions[0],
        "variances": fit.variances,
        "dispersion": fit.dispersion,
        "log_likelihood": fit.log_likelihood,
    }
    facts = fit.summary().facts
    text = {
        "nodes": list(fit.nodes),
        "terms": [*fit.coefficients.index, *fit.variances.index],
        "facts": [facts[x] for x in ("modes", "pairs", "seed", "walk", "converged", "iterations")],
    }
    return {"text": text, "numbers": {k: np.ravel(x).tolist() for k, x in numbers.items()}}


if __name__ == "__main__":
    fit = fitted()
    fit.save(Path(__file__).with_name("format2.lsrem"))
    text = json.dumps(answers(fit), indent=1, allow_nan=False)
    Path(__file__).with_name("format2.json").write_text(text + "\n", "utf-8")
